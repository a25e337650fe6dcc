"""A document as aligned plain text."""

import re
from collections.abc import Sequence

from ivsmooth.report.formatting import WIDTH, wrapped
from ivsmooth.report.grid import Document, Grid
from ivsmooth.report.markup import NUMBER, display_width, one_line


def render_text(document: Document) -> str:
    """Return the document as a terminal shows it."""
    tables = _aligned(document.grids)
    widest = max((display_width(line) for table in tables for line in table), default=0)
    prose_width = max(widest, WIDTH)
    width = widest if document.for_paper else prose_width
    lines = [*wrapped(one_line(document.title), width=prose_width), "=" * width]
    indent = max((display_width(label) for label, _ in document.facts), default=0) + 3
    for label, text in document.facts:
        lines += wrapped(one_line(text), f"{one_line(label)}:".ljust(indent), prose_width)
    for position, (grid, table) in enumerate(zip(document.grids, tables, strict=True)):
        if position or document.facts:
            lines.append("")
        if grid.title:
            lines += [*wrapped(one_line(grid.title), width=prose_width), "-" * width]
        aligned = iter(table)
        for at, row in enumerate(grid.rows):
            # A report has its rule under the title, and a second under the header would crowd it.
            if at and row.has_rule and (document.for_paper or row.kind == "footer"):
                lines.append("-" * width)
            lines.append(one_line(row.cells[0]) if row.kind == "panel" else next(aligned))
    lines.append("=" * width)
    for note in document.notes:
        lines += wrapped(one_line(note), width=prose_width)
    return "\n".join(lines)


def _aligned(grids: Sequence[Grid]) -> list[list[str]]:
    """Return each grid's lines, but for the panels' titles. Grids with the same headings share their columns."""
    rows = [(at, row) for at, grid in enumerate(grids) for row in grid.rows if row.kind != "panel"]
    label_width = max((display_width(one_line(row.cells[0])) for _, row in rows), default=0)
    headings = [tuple(grid.headings[1:]) for grid in grids]
    tables: list[list[str]] = [[] for _ in grids]
    for shared in set(headings):
        alike = [(at, row) for at, row in rows if headings[at] == shared]
        labels, *columns = zip(*(map(one_line, row.by_column) for _, row in alike), strict=True)
        in_body = [row.kind == "body" for _, row in alike]
        padded = [label + " " * (label_width - display_width(label)) for label in labels]
        lines = zip(padded, *(_aligned_column(column, in_body) for column in columns), strict=True)
        for (at, _), cells in zip(alike, lines, strict=True):
            tables[at].append("  ".join(cells).rstrip())
    return tables


def _aligned_column(cells: Sequence[str], in_body: list[bool]) -> list[str]:
    """Line up the numbers in a table's body on their decimal points, and all else on the right."""
    fraction_widths = [
        len(re.sub(r"^[(\[<]?-?[\d,]+", "", cell)) if is_body and NUMBER.fullmatch(cell) else None
        for cell, is_body in zip(cells, in_body, strict=True)
    ]
    longest = max(fraction or 0 for fraction in fraction_widths)
    padded = [
        cell if fraction is None else cell + " " * (longest - fraction)
        for cell, fraction in zip(cells, fraction_widths, strict=True)
    ]
    width = max(map(display_width, padded)) + 1
    return [" " * (width - display_width(cell)) + cell for cell in padded]
