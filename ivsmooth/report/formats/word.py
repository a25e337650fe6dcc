"""A document as a Word file, with its tables ruled as a journal's are."""

import io
import os
from collections.abc import Sequence
from typing import Any

from ivsmooth.report.files import atomic_write
from ivsmooth.report.grid import Document, GridRow
from ivsmooth.report.markup import display_width, is_numeric, one_line

_FONT, _SIZES, _NOTE_SIZE = "Times New Roman", (10, 9, 8), 8
# A character's width over its size, with room for a wider font if ours is missing; and a cell's margins in points.
_CHARACTER_WIDTH, _CELL_MARGINS = 0.64, 13
_OUTER_RULE, _INNER_RULE = 8, 4  # In eighths of a point.


def write_word(document: Document, path: str | os.PathLike[str]) -> None:
    """Write the document to a Word file."""
    writer = WordWriter()
    writer.heading(document.title)
    writer.notes([f"{label}: {text}" for label, text in document.facts])
    for grid in document.grids:
        if not document.for_paper:
            writer.heading(grid.title or " ")  # Word joins two tables that nothing stands between.
        writer.table(grid.rows)
    writer.notes(document.paragraphs_of_notes)
    writer.save(path)


class WordWriter:
    """Headings, tables and notes, in the order in which they are added."""

    def __init__(self) -> None:
        try:
            import docx
        except ImportError as error:
            raise ImportError('as_docx() needs python-docx: pip install "ivsmooth[docx]".') from error
        self._docx: Any = docx
        self._document: Any = docx.Document()
        properties = self._document.core_properties
        properties.author = properties.comments = ""
        page = self._document.sections[0]
        page.left_margin = page.right_margin = docx.shared.Inches(1)
        style = self._document.styles["Normal"]
        style.font.name, style.font.size = _FONT, docx.shared.Pt(_SIZES[0])
        style.paragraph_format.space_before = style.paragraph_format.space_after = docx.shared.Pt(1)
        style.paragraph_format.line_spacing = 1.0
        self._width = self._text_width()

    def heading(self, text: str) -> None:
        """Add a bold line that stays with what follows it, unless there is no text."""
        if text:
            paragraph = self._document.add_paragraph()
            paragraph.add_run(one_line(text)).bold = True
            paragraph.paragraph_format.keep_with_next = True
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = self._points(6)

    def notes(self, texts: Sequence[str]) -> None:
        """Add a paragraph in small type for each text, no wider than the last table."""
        room = self._text_width()
        for text in texts:
            paragraph = self._document.add_paragraph()
            paragraph.add_run(one_line(text)).font.size = self._points(_NOTE_SIZE)
            paragraph.paragraph_format.right_indent = self._points(
                max(room - max(self._width, 0.6 * room), 0)
            )

    def table(self, rows: Sequence[GridRow]) -> None:
        """Add a table whose header repeats on each page. A wide one gets smaller type, and then sideways pages."""
        page = self._document.sections[0]
        if sum(_widths(rows, _SIZES[-1])) > self._text_width() and page.page_width < page.page_height:
            page.orientation = self._docx.enum.section.WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        size = next((size for size in _SIZES if sum(_widths(rows, size)) <= self._text_width()), _SIZES[-1])
        widths = _widths(rows, size)
        widths = [width * min(1.0, self._text_width() / sum(widths)) for width in widths]
        self._width = sum(widths)
        table = self._document.add_table(len(rows), len(widths))
        table.autofit, style = False, self._style(size)
        for column, width in zip(table.columns, widths, strict=True):
            column.width = self._points(width)
        for row, word_row in zip(rows, table.rows, strict=True):
            cells, start = word_row.cells, 0
            for cell, width in zip(cells, widths, strict=True):
                cell.width = self._points(width)
            if row.kind == "header":
                word_row._tr.get_or_add_trPr().append(self._element("tblHeader"))  # noqa: SLF001
            for text, span in row.spanned_cells:
                cell = cells[start].merge(cells[start + span - 1]) if span > 1 else cells[start]
                self._fill(cell, text, row, style, is_label=not start)
                rules = {}
                if row.has_rule:
                    rules["top"] = _OUTER_RULE if row is rows[0] else _INNER_RULE
                if row is rows[-1]:
                    rules["bottom"] = _OUTER_RULE
                elif row.kind == "header" and span > 1:
                    rules["bottom"] = _INNER_RULE
                self._draw_rules(cell, rules)
                start += span

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file. If that fails, an earlier file is left as it was."""
        # After a failed write python-docx leaves its zip open, so it is only given memory to write to.
        content = io.BytesIO()
        self._document.save(content)
        with atomic_write(path) as file:
            file.write(content.getvalue())

    def _text_width(self) -> float:
        page = self._document.sections[0]
        return float((page.page_width - page.left_margin - page.right_margin) / self._points(1))

    def _style(self, size: int) -> Any:
        """Return the style of cells in this type. A size on the text alone would leave empty cells taller."""
        styles, name = self._document.styles, f"Table {size} pt"
        if name not in styles:
            style = styles.add_style(name, self._docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
            style.base_style, style.font.size = styles["Normal"], self._points(size)
        return styles[name]

    def _fill(self, cell: Any, text: str, row: GridRow, style: Any, is_label: bool) -> None:
        paragraph, marks = cell.paragraphs[0], ""
        paragraph.style = style
        if not is_label:
            paragraph.alignment = self._docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
        if not is_label and row.kind != "header" and is_numeric(text):
            digits = text.rstrip("*†")
            text, marks = digits.replace("-", "\N{MINUS SIGN}"), text[len(digits) :]
        paragraph.add_run(one_line(text)).italic = row.kind == "panel" or None
        if marks:
            paragraph.add_run(marks).font.superscript = True

    def _draw_rules(self, cell: Any, sizes: dict[str, int]) -> None:
        """Draw lines at a cell's sides."""
        if sizes:
            borders = self._element("tcBorders")
            borders.extend(
                self._element(side, val="single", sz=str(size), color="000000")
                for side, size in sizes.items()
            )
            cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001

    def _element(self, tag: str, **attributes: str) -> Any:
        oxml = self._docx.oxml
        return oxml.OxmlElement(
            f"w:{tag}", {oxml.ns.qn(f"w:{key}"): text for key, text in attributes.items()}
        )

    def _points(self, size: float) -> Any:
        return self._docx.shared.Pt(size)


def _widths(rows: Sequence[GridRow], size: float) -> list[float]:
    cells = [row.cells for row in rows if not row.spans]
    return [
        _CELL_MARGINS + _CHARACTER_WIDTH * size * max(map(display_width, column))
        for column in zip(*cells, strict=True)
    ]
