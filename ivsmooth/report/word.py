"""Tables in a Word file, ruled as a journal's are."""

import io
import os
import re
from collections.abc import Sequence
from typing import Any

from ivsmooth.report.files import atomic_write
from ivsmooth.report.markup import Line, is_numeric, length, one_line

_FONT, _SIZES, _NOTE_SIZE = "Times New Roman", (10, 9, 8), 8
# A character's width over its size, with room for a wider font if ours is missing; and a cell's margins in points.
_CHARACTER, _MARGINS = 0.64, 13
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class WordDocument:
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
        self._width = self._room()

    def heading(self, text: str) -> None:
        """Add a bold line that stays with what follows it, unless there is no text."""
        if text:
            paragraph = self._document.add_paragraph()
            paragraph.add_run(_clean(text)).bold = True
            paragraph.paragraph_format.keep_with_next = True
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = self._points(6)

    def notes(self, texts: Sequence[str]) -> None:
        """Add a paragraph in small type for each text, no wider than the last table."""
        room = self._room()
        for text in texts:
            paragraph = self._document.add_paragraph()
            paragraph.add_run(_clean(text)).font.size = self._points(_NOTE_SIZE)
            paragraph.paragraph_format.right_indent = self._points(
                max(room - max(self._width, 0.6 * room), 0)
            )

    def table(self, lines: Sequence[Line]) -> None:
        """Add a table whose header repeats on each page. A wide one gets smaller type, and then sideways pages."""
        page = self._document.sections[0]
        if sum(_widths(lines, _SIZES[-1])) > self._room() and page.page_width < page.page_height:
            page.orientation = self._docx.enum.section.WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        size = next((size for size in _SIZES if sum(_widths(lines, size)) <= self._room()), _SIZES[-1])
        widths = _widths(lines, size)
        widths = [width * min(1.0, self._room() / sum(widths)) for width in widths]
        self._width = sum(widths)
        table = self._document.add_table(len(lines), len(widths))
        table.autofit, style = False, self._style(size)
        for column, width in zip(table.columns, widths, strict=True):
            column.width = self._points(width)
        for line, row in zip(lines, table.rows, strict=True):
            cells, start = row.cells, 0
            for cell, width in zip(cells, widths, strict=True):
                cell.width = self._points(width)
            if line.kind == "header":
                row._tr.get_or_add_trPr().append(self._element("tblHeader"))  # noqa: SLF001
            for text, span in line.merged:
                cell = cells[start].merge(cells[start + span - 1]) if span > 1 else cells[start]
                self._fill(cell, text, line, style, is_label=not start)
                rules = {"top": (8 if line is lines[0] else 4) * line.is_ruled}
                rules["bottom"] = 8 if line is lines[-1] else 4 * (line.kind == "header" and span > 1)
                self._rule(cell, rules)
                start += span

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file. If that fails, an earlier file is left as it was."""
        # After a failed write python-docx leaves its zip open, so it is only given memory to write to.
        content = io.BytesIO()
        self._document.save(content)
        with atomic_write(path) as file:
            file.write(content.getvalue())

    def _room(self) -> float:
        page = self._document.sections[0]
        return float((page.page_width - page.left_margin - page.right_margin) / self._points(1))

    def _style(self, size: int) -> Any:
        """Return the style of cells in this type. A size on the text alone would leave empty cells taller."""
        styles, name = self._document.styles, f"Table {size} pt"
        if name not in styles:
            style = styles.add_style(name, self._docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
            style.base_style, style.font.size = styles["Normal"], self._points(size)
        return styles[name]

    def _fill(self, cell: Any, text: str, line: Line, style: Any, is_label: bool) -> None:
        paragraph, marks = cell.paragraphs[0], ""
        paragraph.style = style
        if not is_label:
            paragraph.alignment = self._docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
        if not is_label and line.kind != "header" and is_numeric(text):
            digits = text.rstrip("*†")
            text, marks = digits.replace("-", "\N{MINUS SIGN}"), text[len(digits) :]
        paragraph.add_run(_clean(text)).italic = line.kind == "panel" or None
        if marks:
            paragraph.add_run(marks).font.superscript = True

    def _rule(self, cell: Any, sizes: dict[str, int]) -> None:
        """Draw lines at a cell's sides, with their sizes in eighths of a point."""
        if any(sizes.values()):
            borders = self._element("tcBorders")
            borders.extend(
                self._element(side, val="single", sz=str(size), color="000000")
                for side, size in sizes.items()
                if size
            )
            cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001

    def _element(self, tag: str, **attributes: str) -> Any:
        oxml = self._docx.oxml
        return oxml.OxmlElement(
            f"w:{tag}", {oxml.ns.qn(f"w:{key}"): text for key, text in attributes.items()}
        )

    def _points(self, size: float) -> Any:
        return self._docx.shared.Pt(size)


def _widths(lines: Sequence[Line], size: float) -> list[float]:
    rows = [line.cells for line in lines if not line.spans]
    return [_MARGINS + _CHARACTER * size * max(map(length, column)) for column in zip(*rows, strict=True)]


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", one_line(text))
