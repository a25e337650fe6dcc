"""Labels and cells as plain text, and the labels that users write in LaTeX."""

import re
import unicodedata
from collections.abc import Sequence

from ivsmooth.report.latex_escapes import escape_latex

Row = Sequence[str]

_DIGITS = r"-?[0-9][0-9,]*(\.[0-9]+)?(e[-+][0-9]+)?"
NUMBER = re.compile(rf"[(\[<]?{_DIGITS}[)\]]?\**†?")
_INTERVAL = re.compile(rf"[(\[]({_DIGITS}|-inf), ({_DIGITS}|inf)[)\]]")
# Terminals obey control characters, and XML and UTF-8 forbid some of these altogether.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Latex(str):
    r"""A label written in LaTeX, which ``as_latex()`` leaves as it is. Every other label is escaped.

    Call it as ``Latex(source, text=None)``, with a `source` such as ``r"$\log$ wage"``. The other formats show
    `text` or, without it, the source as plain text.
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> "Latex":
        """Make the label, which as a string is its plain text."""
        label = super().__new__(cls, source if text is None else text)
        label.source = str(source)
        return label


def as_label(value: object) -> str:
    """Return any value as text, and `Latex` as it is."""
    return value if isinstance(value, Latex) else str(value)


def joined(*parts: str) -> str:
    """Concatenate labels, so that LaTeX still escapes all but those marked as `Latex`."""
    text = "".join(parts)
    if not any(isinstance(part, Latex) for part in parts):
        return text
    sources = (part.source if isinstance(part, Latex) else escape_latex(part) for part in parts)
    return Latex("".join(sources), text)


def separated(labels: Sequence[str], separator: str) -> str:
    """Concatenate labels as `joined` does, with a separator between them."""
    return joined(*[part for label in labels for part in (separator, label)][1:])


def in_latex(text: str) -> str:
    """Escape a text for LaTeX, unless it is marked as such."""
    return text.source if isinstance(text, Latex) else escape_latex(one_line(text))


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number or an interval, with any brackets and marks."""
    return not isinstance(cell, Latex) and bool(NUMBER.fullmatch(cell) or _INTERVAL.fullmatch(cell))


def one_line(text: str) -> str:
    """Turn each run of white space into one space, and other control characters into the replacement character."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", " ".join(text.split()))


def display_width(text: str) -> int:
    """Count the columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
