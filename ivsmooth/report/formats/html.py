"""A document as an HTML fragment."""

import html
import re

from ivsmooth.report.grid import Document, Grid, GridRow
from ivsmooth.report.markup import one_line

_ROW_GROUPS = {"thead": ["header"], "tbody": ["panel", "body"], "tfoot": ["footer"]}
# A notebook's MathJax opens mathematics at these, unless they stand in an element of their own.
_OPENS_MATH = re.compile(r"\$|\\(?=[(\[]|begin|ref|eqref)")


def render_html(document: Document) -> str:
    """Return the document as one ``div``."""
    parts = ['<div class="ivsmooth-summary">']
    if document.title and not document.for_paper:
        parts.append(f"<h4>{_escaped(document.title)}</h4>")
    if document.facts:
        facts = (f"<b>{_escaped(label)}:</b> {_escaped(text)}" for label, text in document.facts)
        parts.append(f"<p>{'<br>'.join(facts)}</p>")
    for grid in document.grids:
        parts += _table(grid, document)
    if document.notes:
        parts.append(f"<p><small>{'<br>'.join(map(_escaped, document.paragraphs_of_notes))}</small></p>")
    return "\n".join([*parts, "</div>"])


def _table(grid: Grid, document: Document) -> list[str]:
    parts = [f"<p><b>{_escaped(grid.title)}</b></p>", "<table>"] if grid.title else ["<table>"]
    if document.title and document.for_paper:
        parts.append(f"<caption>{_escaped(document.title)}</caption>")
    for tag, kinds in _ROW_GROUPS.items():
        if rows := [_row(row, document.for_paper) for row in grid.rows if row.kind in kinds]:
            parts += [f"<{tag}>", *rows, f"</{tag}>"]
    return [*parts, "</table>"]


def _row(row: GridRow, for_paper: bool) -> str:
    tag = "th" if row.kind == "header" else "td"
    alignment = "center" if for_paper else "right"
    rule = ";border-top:1px solid" if for_paper and row.has_rule else ""
    italic = ";font-style:italic" if row.kind == "panel" else ""
    cells = []
    for at, (text, span) in enumerate(row.spanned_cells):
        style = f"text-align:{alignment if at else 'left'}{rule}{italic}"
        colspan = f' colspan="{span}"' if span > 1 else ""
        cells.append(f'<{tag} style="{style}"{colspan}>{_escaped(text)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _escaped(text: str) -> str:
    return _OPENS_MATH.sub(r"<span>\g<0></span>", html.escape(one_line(text)))
