"""A document as a LaTeX fragment that needs only the ``booktabs`` package."""

import re
from itertools import accumulate

from ivsmooth.report.grid import Document, Grid, GridRow
from ivsmooth.report.latex_escapes import UNICODE_MACRO, UNICODE_MACRO_DEFINITION
from ivsmooth.report.markup import in_latex, is_numeric


def render_latex(document: Document) -> str:
    """Return the document as source for the body of a paper."""
    source = "\n".join(_paper_table(document) if document.for_paper else _report(document))
    return f"{UNICODE_MACRO_DEFINITION}\n{source}" if UNICODE_MACRO in source else source


def _report(document: Document) -> list[str]:
    parts = [rf"\noindent\textbf{{{in_latex(document.title)}}}\par"] if document.title else []
    parts += [rf"\noindent {in_latex(label)}: {in_latex(text)}\par" for label, text in document.facts]
    for grid in document.grids:
        if grid.title:
            parts.append(rf"\medskip\noindent\textbf{{{in_latex(grid.title)}}}\par\nopagebreak")
        parts.append(rf"\noindent{_tabular(grid, 'r')}\par\smallskip")
    return parts + [rf"\noindent{{\footnotesize {in_latex(note)}\par}}" for note in document.notes]


def _paper_table(document: Document) -> list[str]:
    """Set one table with its notes, and as a float if it has a caption."""
    (grid,) = document.grids
    text, measure = _tabular(grid, "c"), []
    if document.notes:  # The notes are as wide as the table, but never a thin column.
        measure = [rf"\sbox0{{{text}}}%"]
        text = "\n".join(
            [
                r"\begin{minipage}{\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi}",
                r"\centerline{\usebox0}\smallskip\footnotesize",
                *map(in_latex, document.notes),
                r"\end{minipage}",
            ]
        )
    if not document.title:
        return [r"\noindent", *measure, rf"{text}\par"]
    parts = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{in_latex(document.title)}}}"]
    if document.label:
        parts.append(rf"\label{{{document.label}}}")
    # In a box of the line's width, a wider table stays under its caption and takes both margins equally.
    return [*parts, r"\smallskip", *measure, rf"\makebox[\linewidth]{{{text}}}", r"\end{table}"]


def _tabular(grid: Grid, alignment: str) -> str:
    parts = [rf"\begin{{tabular}}{{l{alignment * (len(grid.headings) - 1)}}}", r"\toprule"]
    for at, row in enumerate(grid.rows):
        if at and row.has_rule:
            parts.append(r"\midrule")
        parts.append(_row(row))
    return "\n".join([*parts, r"\bottomrule", r"\end{tabular}"])


def _row(row: GridRow) -> str:
    if row.kind == "panel":
        return rf"\multicolumn{{{row.spans[0]}}}{{l}}{{\itshape {in_latex(row.cells[0])}}} \\"
    if row.kind != "header":
        return " & ".join([in_latex(row.cells[0]), *map(_cell, row.cells[1:])]) + r" \\"
    cells = (
        rf"\multicolumn{{{span}}}{{c}}{{{in_latex(text)}}}" if span > 1 else in_latex(text)
        for text, span in row.spanned_cells
    )
    rules = "".join(
        rf"\cmidrule(lr){{{end - span + 1}-{end}}}"
        for span, end in zip(row.spans, accumulate(row.spans), strict=True)
        if span > 1
    )
    return " & ".join(cells) + r" \\" + (f"\n{rules}" if rules else "")


def _cell(text: str) -> str:
    """Write a number as mathematics, for its minus sign and its stars, and anything else as text."""
    if not is_numeric(text):
        return in_latex(text)
    text = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", text)
    text = re.sub(r"([*†]+)$", r"{}^{\1}", re.sub(r",(?=\d)", "{,}", text))
    return "$" + text.replace("†", r"\dagger").replace("inf", r"\infty") + "$"
