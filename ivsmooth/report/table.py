"""A table for a paper: one grid with panels, a caption and notes."""

import os
from dataclasses import dataclass, field
from itertools import accumulate

import pandas as pd

from ivsmooth.report.document import Summary
from ivsmooth.report.formatting import WIDTH
from ivsmooth.report.markup import (
    Line,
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


@dataclass(frozen=True, repr=False)
class Table(Summary):
    """Several fits side by side. `ivsmooth.table` makes it; the constructor is not public.

    It prints as text, and shows as HTML in a notebook. Names from the data stay text in every format.
    """

    _label: str | None = None
    _groups: Line | None = None
    _numbers: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)

    def to_frame(self, *, numeric: bool = False) -> pd.DataFrame:
        """Return the table's cells, or the numbers behind its estimates.

        Parameters
        ----------
        numeric : bool
            Give a row for each estimate shown, with its ``fit``, ``stage``, ``name``, ``estimate``, ``se``,
            ``lower``, ``upper``, ``pvalue`` and ``latent``, unrounded.

        Returns
        -------
        pandas.DataFrame
            By default the text as printed, indexed by the rows' labels and, if there are panels, by their titles.
        """
        if numeric:
            return self._numbers.copy()
        rows = [(section.title, row) for section in self.sections for row in section.rows]
        rows += [("", row) for row in self.sections[-1].footer]
        index = pd.MultiIndex.from_tuples([(str(title), str(row[0])) for title, row in rows])
        cells = [list(map(str, row[1:])) for _, row in rows]
        return pd.DataFrame(
            cells, index if len(self.sections) > 1 else index.droplevel(0), self._headings()[1:]
        )

    def as_text(self) -> str:
        """Return the table as aligned plain text.

        Returns
        -------
        str
        """
        lines = self._lines()
        grid = [line for line in lines if line.kind != "panel"]
        rows = [[one_line(text) for text, span in line.merged for _ in range(span)] for line in grid]
        labels, *columns = zip(*rows, strict=True)
        labels = tuple(label + " " * (max(map(length, labels)) - length(label)) for label in labels)
        aligned = (align(list(column), [line.kind == "body" for line in grid]) for column in columns)
        texts = ["  ".join(cells).rstrip() for cells in zip(labels, *aligned, strict=True)]
        width, remaining = max(map(length, texts)), iter(texts)
        text = [*wrap(self.title, max(width, WIDTH)), "=" * width]
        for line in lines:
            text += ["-" * width] * (line.is_ruled and line is not lines[0])
            text.append(one_line(line.cells[0]) if line.kind == "panel" else next(remaining))
        text.append("=" * width)
        return "\n".join(text + [line for note in self.notes for line in wrap(note, max(width, WIDTH))])

    def as_html(self) -> str:
        """Return the table as an HTML fragment.

        Returns
        -------
        str
        """
        lines, parts = self._lines(), ['<div class="ivsmooth-summary">', "<table>"]
        parts += [f"<caption>{in_html(self.title)}</caption>"] * bool(self.title)
        for tag, kinds in (("thead", ["header"]), ("tbody", ["panel", "body"]), ("tfoot", ["footer"])):
            if rows := [_html_row(line) for line in lines if line.kind in kinds]:
                parts += [f"<{tag}>", *rows, f"</{tag}>"]
        notes = [f"<p><small>{' '.join(map(in_html, self.notes))}</small></p>"] * bool(self.notes)
        return "\n".join([*parts, "</table>", *notes, "</div>"])

    def as_latex(self) -> str:
        """Return the table as a LaTeX fragment, which needs only the ``booktabs`` package.

        With a caption it is a floating ``table``.

        Returns
        -------
        str
        """
        lines = self._lines()
        parts = [rf"\begin{{tabular}}{{l{'c' * (len(self.sections[0].header) - 1)}}}", r"\toprule"]
        for line in lines:
            parts += [r"\midrule"] * (line.is_ruled and line is not lines[0]) + _latex_rows(line)
        text = "\n".join([*parts, r"\bottomrule", r"\end{tabular}"])
        measure = []
        if self.notes:  # The notes are as wide as the table, but never a thin column.
            measure = [rf"\sbox0{{{text}}}%"]
            text = "\n".join(
                [
                    r"\begin{minipage}{\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi}",
                    r"\centerline{\usebox0}\smallskip\footnotesize",
                    *map(in_latex, self.notes),
                    r"\end{minipage}",
                ]
            )
        if not self.title:
            return "\n".join([r"\noindent", *measure, rf"{text}\par"])
        lead = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{in_latex(self.title)}}}"]
        lead += [rf"\label{{{self._label}}}"] * bool(self._label)
        # In a box of the line's width, a wider table stays under its caption and takes both margins equally.
        return "\n".join([*lead, r"\smallskip", *measure, rf"\makebox[\linewidth]{{{text}}}", r"\end{table}"])

    def as_markdown(self) -> str:
        """Return the table as Markdown, with a pipe table.

        Returns
        -------
        str
        """
        headings = self._headings()
        rows = [list(map(in_markdown, headings)), [":--", *[":-:"] * (len(headings) - 1)]]
        for line in self._lines():
            if line.kind == "panel":
                rows.append([f"*{in_markdown(line.cells[0])}*", *[""] * (len(headings) - 1)])
            elif line.kind != "header":
                rows.append(list(map(in_markdown, line.cells)))
        blocks = [f"**{in_markdown(self.title)}**"] * bool(self.title)
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join(blocks + [" ".join(map(in_markdown, self.notes))] * bool(self.notes))

    def as_docx(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a Word file. It needs python-docx, which the extra ``docx`` installs.

        Parameters
        ----------
        path : str or path
        """
        document = WordDocument()
        document.heading(self.title)
        document.table(self._lines())
        document.notes([" ".join(self.notes)] * bool(self.notes))
        document.save(path)

    def _lines(self) -> list[Line]:
        header = self.sections[0].header
        lines = [*filter(None, [self._groups]), Line("header", header, self._groups is None)]
        for section in self.sections:
            own = section.lines
            if section.title:
                own = [
                    Line("panel", [section.title], True, [len(header)]),
                    own[0]._replace(is_ruled=False),
                    *own[1:],
                ]
            lines += own
        return lines

    def _headings(self) -> list[str]:
        """Return each column's headings in one line."""
        header = self.sections[0].header
        above = [""] * len(header)
        if self._groups is not None:
            above = [text for text, span in self._groups.merged for _ in range(span)]
        return [": ".join(filter(None, pair)) for pair in zip(above, header, strict=True)]


def _html_row(line: Line) -> str:
    tag, cells = "th" if line.kind == "header" else "td", []
    for at, (text, span) in enumerate(line.merged):
        style = f"text-align:{'center' if at else 'left'}" + ";border-top:1px solid" * line.is_ruled
        style += ";font-style:italic" * (line.kind == "panel")
        across = f' colspan="{span}"' * (span > 1)
        cells.append(f'<{tag} style="{style}"{across}>{in_html(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _latex_rows(line: Line) -> list[str]:
    if line.kind == "panel":
        return [rf"\multicolumn{{{line.spans[0]}}}{{l}}{{\itshape {in_latex(line.cells[0])}}} \\"]
    if line.kind != "header":
        return [latex_row(line.cells)]
    cells = [
        rf"\multicolumn{{{span}}}{{c}}{{{in_latex(text)}}}" if span > 1 else in_latex(text)
        for text, span in line.merged
    ]
    rules = "".join(
        rf"\cmidrule(lr){{{end - span + 1}-{end}}}"
        for span, end in zip(line.spans, accumulate(line.spans), strict=True)
        if span > 1
    )
    return [" & ".join(cells) + r" \\", *filter(None, [rules])]
