"""A titled set of tables that renders as text, HTML, LaTeX, Markdown and Word."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ivsmooth._options import StrictMethods
from ivsmooth.report.formatting import WIDTH
from ivsmooth.report.markup import (
    Line,
    Row,
    align,
    in_html,
    in_latex,
    in_markdown,
    latex_row,
    length,
    one_line,
    wrap,
)
from ivsmooth.report.word import WordDocument


@dataclass(frozen=True)
class Section:
    """One table of plain, unescaped text. Without a title, it continues the section before it."""

    title: str
    header: Row
    rows: Sequence[Row]
    footer: Sequence[Row] = ()

    @property
    def lines(self) -> list[Line]:
        """The rows and then the footer, each under a rule."""
        return [
            *(Line("body", row, not at) for at, row in enumerate(self.rows)),
            *(Line("footer", row, not at) for at, row in enumerate(self.footer)),
        ]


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
        width = max([WIDTH if self.title else 0, *(length(line) for table in tables for line in table)])
        lines = [*wrap(self.title, width), "=" * width]
        indent = max((length(label) for label, _ in self.facts), default=0) + 3
        for label, text in self.facts:
            lines += wrap(text, width, f"{label}:".ljust(indent))
        for position, (section, table) in enumerate(zip(self.sections, tables, strict=True)):
            if position or self.facts:
                lines.append("")
            if section.title:
                lines += [*wrap(section.title, width), "-" * width]
            body = 1 + len(section.rows)
            lines += [table[0], *["-" * width] * (not self.title), *table[1:body]]
            if section.footer:
                lines += ["-" * width, *table[body:]]
        lines.append("=" * width)
        for note in self.notes:
            lines += wrap(note, max(width, WIDTH))
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the tables as an HTML fragment.

        Returns
        -------
        str
        """
        parts = ['<div class="ivsmooth-summary">']
        if self.title:
            parts.append(f"<h4>{in_html(self.title)}</h4>")
        if self.facts:
            facts = (f"<b>{in_html(label)}:</b> {in_html(text)}" for label, text in self.facts)
            parts.append(f"<p>{'<br>'.join(facts)}</p>")
        for section in self.sections:
            if section.title:
                parts.append(f"<p><b>{in_html(section.title)}</b></p>")
            parts += ["<table>", f"<thead>{_html_row(section.header, 'th')}</thead>"]
            for tag, rows in (("tbody", section.rows), ("tfoot", section.footer)):
                if rows:
                    parts += [f"<{tag}>", *(_html_row(row, "td") for row in rows), f"</{tag}>"]
            parts.append("</table>")
        if self.notes:
            parts.append(f"<p><small>{'<br>'.join(map(in_html, self.notes))}</small></p>")
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return the tables as a LaTeX fragment, which needs the ``booktabs`` package.

        Returns
        -------
        str
        """
        parts = [rf"\noindent\textbf{{{in_latex(self.title)}}}\par"] if self.title else []
        parts += [rf"\noindent {in_latex(label)}: {in_latex(text)}\par" for label, text in self.facts]
        for section in self.sections:
            if section.title:
                parts.append(rf"\medskip\noindent\textbf{{{in_latex(section.title)}}}\par\nopagebreak")
            columns = ("r" if self.title else "c") * (len(section.header) - 1)
            parts += [rf"\noindent\begin{{tabular}}{{l{columns}}}", r"\toprule"]
            parts.append(" & ".join(map(in_latex, section.header)) + r" \\")
            for rows in filter(None, (section.rows, section.footer)):
                parts += [r"\midrule", *map(latex_row, rows)]
            parts += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
        parts += [rf"\noindent{{\footnotesize {in_latex(note)}\par}}" for note in self.notes]
        return "\n".join(parts)

    def as_markdown(self) -> str:
        """Return the tables as Markdown, with pipe tables.

        Returns
        -------
        str
        """
        blocks = [f"**{in_markdown(self.title)}**"] if self.title else []
        if self.facts:
            blocks.append(
                "\n".join(f"- {in_markdown(label)}: {in_markdown(text)}" for label, text in self.facts)
            )
        for section in self.sections:
            if section.title:
                blocks.append(f"**{in_markdown(section.title)}**")
            rows = [[in_markdown(cell) for cell in row] for row in _all_rows(section)]
            rows.insert(1, [":--", *["--:"] * (len(section.header) - 1)])
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join([*blocks, *map(in_markdown, self.notes)])

    def as_docx(self, path: str | os.PathLike[str]) -> None:
        """Write the tables to a Word file. It needs python-docx, which the extra ``docx`` installs.

        Parameters
        ----------
        path : str or path
        """
        document = WordDocument()
        document.heading(self.title)
        document.notes([f"{label}: {text}" for label, text in self.facts])
        for section in self.sections:
            document.heading(section.title or " ")  # Word joins two tables that nothing stands between.
            document.table([Line("header", section.header, True), *section.lines])
        document.notes(self.notes)
        document.save(path)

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


def _text_tables(sections: Sequence[Section]) -> list[list[str]]:
    """Lay out every table, so that those with the same column headings line up with each other."""
    tables: list[list[str]] = [[] for _ in sections]
    names = max((length(one_line(row[0])) for s in sections for row in _all_rows(s)), default=0)
    for headings in {tuple(section.header[1:]) for section in sections}:
        alike = [k for k, section in enumerate(sections) if tuple(section.header[1:]) == headings]
        rows = [(k, row) for k in alike for row in _all_rows(sections[k])]
        body = [0 < at <= len(sections[k].rows) for k in alike for at in range(len(_all_rows(sections[k])))]
        columns = [align([one_line(row[c + 1]) for _, row in rows], body) for c in range(len(headings))]
        for position, (k, row) in enumerate(rows):
            name = one_line(row[0])
            cells = [name + " " * (names - length(name)), *(column[position] for column in columns)]
            tables[k].append("  ".join(cells).rstrip())
    return tables


def _html_row(row: Row, tag: str) -> str:
    cells = (
        f'<{tag} style="text-align:{"right" if column else "left"}">{in_html(cell)}</{tag}>'
        for column, cell in enumerate(row)
    )
    return f"<tr>{''.join(cells)}</tr>"
