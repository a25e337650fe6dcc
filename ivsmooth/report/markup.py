"""Plain text, made safe and aligned for a terminal, HTML, LaTeX and Markdown."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

Row = Sequence[str]

_DIGITS = r"-?\d[\d,]*(\.\d+)?(e[-+]\d+)?"
_NUMBER = re.compile(rf"[(\[<]?{_DIGITS}[)\]]?\**†?")
_INTERVAL = re.compile(rf"[(\[]({_DIGITS}|-inf), ({_DIGITS}|inf)[)\]]")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\(\sim\)", "^": r"\textasciicircum{}", "†": r"\(\dagger\)"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line break, LaTeX would read a bare [ or * as the break's option.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
# Entities where the dialects of Markdown disagree about a backslash.
_MARKDOWN = str.maketrans(
    {char: "\\" + char for char in "\\`*_[]|#"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;"}
)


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


class Line(NamedTuple):
    """A row of a table, and whether a rule stands above it. A panel's title is one cell across the table."""

    kind: Literal["header", "panel", "body", "footer"]
    cells: Row
    is_ruled: bool = False
    spans: Sequence[int] = ()

    @property
    def merged(self) -> list[tuple[str, int]]:
        """Each cell, with the number of columns that it covers."""
        return list(zip(self.cells, self.spans or [1] * len(self.cells), strict=True))


def as_label(value: object) -> str:
    """Return any value as text, and `Latex` as it is."""
    return value if isinstance(value, Latex) else str(value)


def joined(*parts: str) -> str:
    """Put labels together, so that LaTeX still escapes all but those marked as `Latex`."""
    text = "".join(parts)
    if not any(isinstance(part, Latex) for part in parts):
        return text
    return Latex("".join(part.source if isinstance(part, Latex) else _escaped(part) for part in parts), text)


def is_numeric(cell: str) -> bool:
    """Tell whether a cell is a number or an interval, with any brackets and marks."""
    return not isinstance(cell, Latex) and bool(_NUMBER.fullmatch(cell) or _INTERVAL.fullmatch(cell))


def one_line(text: str) -> str:
    """Turn each run of white space into one space."""
    return " ".join(text.split())


def length(text: str) -> int:
    """Count the columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def wrap(text: str, width: int, lead: str = "") -> list[str]:
    """Break a text into lines, which hang under a `lead`."""
    return textwrap.wrap(
        one_line(text),
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def align(cells: list[str], body: list[bool]) -> list[str]:
    """Line up the numbers in a table's body on their decimal points, and all else on the right."""
    tails = [
        len(re.sub(r"^[(\[<]?-?[\d,]+", "", cell)) if inside and _NUMBER.fullmatch(cell) else None
        for cell, inside in zip(cells, body, strict=True)
    ]
    longest = max(tail or 0 for tail in tails)
    padded = [
        cell if tail is None else cell + " " * (longest - tail)
        for cell, tail in zip(cells, tails, strict=True)
    ]
    width = max(map(length, padded)) + 1
    return [" " * (width - length(cell)) + cell for cell in padded]


def in_html(text: str) -> str:
    """Escape a text for HTML."""
    # In a span of its own, a dollar sign cannot open mathematics in a notebook.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def in_markdown(text: str) -> str:
    """Escape a text for Markdown."""
    return one_line(text).translate(_MARKDOWN)


def in_latex(text: str) -> str:
    """Escape a text for LaTeX, unless it is marked as such."""
    return text.source if isinstance(text, Latex) else _escaped(one_line(text))


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", re.sub(r"\s", " ", text).translate(_LATEX))


def latex_row(row: Row) -> str:
    """Write a label and its cells, with the numbers as mathematics."""
    return " & ".join([in_latex(row[0]), *map(_latex_cell, row[1:])]) + r" \\"


def _latex_cell(text: str) -> str:
    if not is_numeric(text):
        return in_latex(text)
    text = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text)
    text = re.sub(r"([*†]+)$", r"{}^{\1}", re.sub(r",(?=\d)", "{,}", text))
    return "$" + text.replace("†", r"\dagger").replace("inf", r"\infty") + "$"
