"""A table for a paper: one grid with panels, a caption and notes."""

from dataclasses import dataclass, field

import pandas as pd

from ivsmooth.report.document import Summary
from ivsmooth.report.grid import Document, Grid, GridRow


@dataclass(frozen=True, repr=False)
class Table(Summary):
    """Several fits side by side. `ivsmooth.table` makes it; the constructor is not public.

    It prints as text, and shows as HTML in a notebook. Names from the data stay text in every format.
    """

    _label: str | None = None
    _spanning_header: GridRow | None = None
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
        index = pd.MultiIndex.from_tuples(
            [(str(title), str(row[0])) for title, row in rows], names=[None, None]
        )
        cells = [list(map(str, row[1:])) for _, row in rows]
        headings = self._grid().headings[1:]
        return pd.DataFrame(cells, index if len(self.sections) > 1 else index.droplevel(0), headings)

    def _document(self) -> Document:
        return Document(self.title, (), [self._grid()], self.notes, for_paper=True, label=self._label)

    def _grid(self) -> Grid:
        """Stack the sections as panels under one header."""
        header, spanning = self.sections[0].header, self._spanning_header
        rows = [GridRow("header", header, has_rule=spanning is None)]
        if spanning is not None:
            rows.insert(0, spanning)
        for section in self.sections:
            body = section.grid_rows
            if section.title:
                rows.append(GridRow("panel", [section.title], has_rule=True, spans=[len(header)]))
                body[0] = body[0]._replace(has_rule=False)
            rows += body
        return Grid("", rows)
