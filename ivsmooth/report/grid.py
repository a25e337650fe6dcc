"""What the output formats render: tables as grids of plain text, with a title and notes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class GridRow(NamedTuple):
    """A row of a table.

    Attributes
    ----------
    kind : {"header", "panel", "body", "footer"}
        A panel's title is one cell across the table.
    cells : sequence of str
        The row's label, then its other cells.
    has_rule : bool
        Whether a horizontal rule stands above it.
    spans : sequence of int
        The number of columns that each cell covers; empty if each covers one.
    """

    kind: Literal["header", "panel", "body", "footer"]
    cells: Sequence[str]
    has_rule: bool = False
    spans: Sequence[int] = ()

    @property
    def spanned_cells(self) -> list[tuple[str, int]]:
        """Each cell, with the number of columns that it covers."""
        return list(zip(self.cells, self.spans or [1] * len(self.cells), strict=True))

    @property
    def by_column(self) -> list[str]:
        """The text above or in each column, so that a cell which covers several is repeated."""
        return [text for text, span in self.spanned_cells for _ in range(span)]


class Grid(NamedTuple):
    """One table: its title, which may be empty, and its rows from the header down."""

    title: str
    rows: Sequence[GridRow]

    @property
    def headings(self) -> list[str]:
        """Each column's headings, joined into one line."""
        headers = (row.by_column for row in self.rows if row.kind == "header")
        return [": ".join(filter(None, column)) for column in zip(*headers, strict=True)]


class Document(NamedTuple):
    """Tables with the text around them. Nothing in it is escaped yet.

    Attributes
    ----------
    title : str
    facts : sequence of (label, text)
        The lines between the title and the first table.
    grids : sequence of Grid
    notes : sequence of str
    for_paper : bool
        Set one table as a journal does: the title as its caption, centred columns, and the notes as one paragraph.
        Otherwise it is a report, whose columns are flush right and whose notes each start a line.
    label : str or None
        The key by which LaTeX refers to the table.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]
    for_paper: bool = False
    label: str | None = None

    @property
    def paragraphs_of_notes(self) -> Sequence[str]:
        """The notes as plain text, one item for each paragraph."""
        return [" ".join(self.notes)] if self.for_paper and self.notes else self.notes
