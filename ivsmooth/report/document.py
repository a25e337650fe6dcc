"""A titled set of tables that renders as text, HTML, LaTeX and Markdown."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ivsmooth._options import StrictMethods

Row = Sequence[str]

_WIDTH = 78
_NUMBER = re.compile(r"[(\[<]?-?\d[\d,]*(\.\d+)?(e[-+]\d+)?[)\]]?\**")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\(\sim\)", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line break, LaTeX would read a bare [ or * as the break's option.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
# Entities where the dialects of Markdown disagree about a backslash.
_MARKDOWN = str.maketrans(
    {char: "\\" + char for char in "\\`*_[]|#"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;"}
)


@dataclass(frozen=True)
class Section:
    """One table of plain, unescaped text. Without a title, it continues the section before it."""

    title: str
    header: Row
    rows: Sequence[Row]
    footer: Sequence[Row] = ()


@dataclass(frozen=True, repr=False)
class Summary(StrictMethods):
    """Tables with a title, leading facts and closing notes.

    It prints as text, and shows as HTML in a notebook. Names from the data stay text in every format.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    sections: Sequence[Section]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the tables as aligned plain text.

        Returns
        -------
        str
        """
        tables = _text_tables(self.sections)
        width = max([_WIDTH if self.title else 0, *(_length(line) for table in tables for line in table)])
        lines = [*_wrap(self.title, width), "=" * width]
        indent = max((_length(label) for label, _ in self.facts), default=0) + 3
        for label, text in self.facts:
            lines += _wrap(text, width, f"{label}:".ljust(indent))
        for position, (section, table) in enumerate(zip(self.sections, tables, strict=True)):
            if position or self.facts:
                lines.append("")
            if section.title:
                lines += [*_wrap(section.title, width), "-" * width]
            body = 1 + len(section.rows)
            lines += [table[0], *["-" * width] * (not self.title), *table[1:body]]
            if section.footer:
                lines += ["-" * width, *table[body:]]
        lines.append("=" * width)
        for note in self.notes:
            lines += _wrap(note, max(width, _WIDTH))
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the tables as an HTML fragment.

        Returns
        -------
        str
        """
        parts = ['<div class="ivsmooth-summary">']
        if self.title:
            parts.append(f"<h4>{_html(self.title)}</h4>")
        if self.facts:
            facts = (f"<b>{_html(label)}:</b> {_html(text)}" for label, text in self.facts)
            parts.append(f"<p>{'<br>'.join(facts)}</p>")
        for section in self.sections:
            if section.title:
                parts.append(f"<p><b>{_html(section.title)}</b></p>")
            parts += ["<table>", f"<thead>{_html_row(section.header, 'th')}</thead>"]
            for tag, rows in (("tbody", section.rows), ("tfoot", section.footer)):
                if rows:
                    parts += [f"<{tag}>", *(_html_row(row, "td") for row in rows), f"</{tag}>"]
            parts.append("</table>")
        if self.notes:
            parts.append(f"<p><small>{'<br>'.join(map(_html, self.notes))}</small></p>")
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return the tables as a LaTeX fragment, which needs the ``booktabs`` package.

        Returns
        -------
        str
        """
        parts = [rf"\noindent\textbf{{{_latex(self.title)}}}\par"] if self.title else []
        parts += [rf"\noindent {_latex(label)}: {_latex(text)}\par" for label, text in self.facts]
        for section in self.sections:
            if section.title:
                parts.append(rf"\medskip\noindent\textbf{{{_latex(section.title)}}}\par\nopagebreak")
            columns = ("r" if self.title else "c") * (len(section.header) - 1)
            parts += [rf"\noindent\begin{{tabular}}{{l{columns}}}", r"\toprule"]
            parts.append(" & ".join(map(_latex, section.header)) + r" \\")
            for rows in filter(None, (section.rows, section.footer)):
                parts += [r"\midrule", *map(_latex_row, rows)]
            parts += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
        parts += [rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in self.notes]
        return "\n".join(parts)

    def as_markdown(self) -> str:
        """Return the tables as Markdown, with pipe tables.

        Returns
        -------
        str
        """
        blocks = [f"**{_markdown(self.title)}**"] if self.title else []
        if self.facts:
            blocks.append("\n".join(f"- {_markdown(label)}: {_markdown(text)}" for label, text in self.facts))
        for section in self.sections:
            if section.title:
                blocks.append(f"**{_markdown(section.title)}**")
            rows = [[_markdown(cell) for cell in row] for row in _all_rows(section)]
            rows.insert(1, [":--", *["--:"] * (len(section.header) - 1)])
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join([*blocks, *map(_markdown, self.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.as_text())


def _all_rows(section: Section) -> list[Row]:
    return [section.header, *section.rows, *section.footer]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _length(text: str) -> int:
    """Count the columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _wrap(text: str, width: int, lead: str = "") -> list[str]:
    return textwrap.wrap(
        _one_line(text),
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _text_tables(sections: Sequence[Section]) -> list[list[str]]:
    """Lay out every table, so that those with the same column headings line up with each other."""
    tables: list[list[str]] = [[] for _ in sections]
    names = max((_length(_one_line(row[0])) for s in sections for row in _all_rows(s)), default=0)
    for headings in {tuple(section.header[1:]) for section in sections}:
        alike = [k for k, section in enumerate(sections) if tuple(section.header[1:]) == headings]
        rows = [(k, row) for k in alike for row in _all_rows(sections[k])]
        body = [0 < at <= len(sections[k].rows) for k in alike for at in range(len(_all_rows(sections[k])))]
        columns = [_align([_one_line(row[c + 1]) for _, row in rows], body) for c in range(len(headings))]
        for position, (k, row) in enumerate(rows):
            name = _one_line(row[0])
            cells = [name + " " * (names - _length(name)), *(column[position] for column in columns)]
            tables[k].append("  ".join(cells).rstrip())
    return tables


def _align(cells: list[str], body: list[bool]) -> list[str]:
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
    width = max(map(_length, padded)) + 1
    return [" " * (width - _length(cell)) + cell for cell in padded]


def _html(text: str) -> str:
    # In a span of its own, a dollar sign cannot open mathematics in a notebook.
    return html.escape(_one_line(text)).replace("$", "<span>$</span>")


def _html_row(row: Row, tag: str) -> str:
    cells = (
        f'<{tag} style="text-align:{"right" if column else "left"}">{_html(cell)}</{tag}>'
        for column, cell in enumerate(row)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _latex(text: str) -> str:
    return _one_line(text).translate(_LATEX).replace("--", "-{}-")


def _latex_row(row: Row) -> str:
    def cell(text: str) -> str:
        if not _NUMBER.fullmatch(text):
            return _latex(text)
        text = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text)
        return "$" + re.sub(r"(\*+)$", r"{}^{\1}", text.replace(",", "{,}")) + "$"

    return " & ".join([_latex(row[0]), *map(cell, row[1:])]) + r" \\"


def _markdown(text: str) -> str:
    return _one_line(text).translate(_MARKDOWN)
