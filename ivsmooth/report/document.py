"""A titled set of tables that renders as text, HTML, LaTeX, Markdown and Word."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ivsmooth._options import StrictMethods
from ivsmooth.report.formats.html import render_html
from ivsmooth.report.formats.latex import render_latex
from ivsmooth.report.formats.markdown import render_markdown
from ivsmooth.report.formats.text import render_text
from ivsmooth.report.formats.word import write_word
from ivsmooth.report.grid import Document, Grid, GridRow
from ivsmooth.report.markup import Row


@dataclass(frozen=True)
class Section:
    """One table of plain, unescaped text. Without a title, it continues the section before it."""

    title: str
    header: Row
    rows: Sequence[Row]
    footer: Sequence[Row] = ()

    @property
    def grid_rows(self) -> list[GridRow]:
        """The rows and then the footer, each starting with a rule."""
        return [
            *(GridRow("body", row, has_rule=at == 0) for at, row in enumerate(self.rows)),
            *(GridRow("footer", row, has_rule=at == 0) for at, row in enumerate(self.footer)),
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
        return render_text(self._document())

    def as_html(self) -> str:
        """Return the tables as an HTML fragment.

        Returns
        -------
        str
        """
        return render_html(self._document())

    def as_latex(self) -> str:
        """Return the tables as a LaTeX fragment, which needs only the ``booktabs`` package.

        The source is ASCII, and a `Table` with a caption is a floating ``table``.

        Returns
        -------
        str
        """
        return render_latex(self._document())

    def as_markdown(self) -> str:
        """Return the tables as Markdown, with pipe tables.

        Returns
        -------
        str
        """
        return render_markdown(self._document())

    def as_docx(self, path: str | os.PathLike[str]) -> None:
        """Write the tables to a Word file. It needs python-docx, which the extra ``docx`` installs.

        If writing fails, a file that was already there is left as it was.

        Parameters
        ----------
        path : str or path
        """
        write_word(self._document(), path)

    def _document(self) -> Document:
        grids = [
            Grid(section.title, [GridRow("header", section.header, has_rule=True), *section.grid_rows])
            for section in self.sections
        ]
        return Document(self.title, self.facts, grids, self.notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.as_text())
