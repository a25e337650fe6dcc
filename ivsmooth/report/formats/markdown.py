"""A document as Markdown with pipe tables, escaped for GitHub's, Pandoc's and MkDocs' dialects."""

import re

from ivsmooth.report.grid import Document, Grid
from ivsmooth.report.markup import one_line

# Entities where the dialects disagree about a backslash.
_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "\\`*_[]{}|#"}
    | {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;"}
)
# The first character of ^superscript^, ==mark==, ++insert++, @citation, and of -- as a dash.
_INLINE_MARKER = re.compile(r"\^(?=\S*\^)|=(?==\S)|\+(?=\+)|(?<!\w)@(?=\w)|-(?=-)")
# GitHub looks for :emoji: in the rendered text, where backslashes and entities are gone. An element splits the name.
_EMOJI_COLON = re.compile(r":(?=[\w+-]+:)")
# At the start of a line, the punctuation that would open a list, a rule, a definition, a caption or an admonition.
_BLOCK_MARKER = re.compile(
    r"^(\(?(?:\d+|[a-zA-Z]|[ivxlcdm]+|[IVXLCDM]+|@)(?=[.)](?: |$))|[tT]able(?=:)|(?=[-+=:!?%/]))(.)"
)


def render_markdown(document: Document) -> str:
    """Return the document as blocks with blank lines between them."""
    blocks = _heading(document.title)
    if document.facts:
        blocks.append("\n".join(f"- {_paragraph(f'{label}: {text}')}" for label, text in document.facts))
    for grid in document.grids:
        blocks += [*_heading(grid.title), _table(grid, ":-:" if document.for_paper else "--:")]
    return "\n\n".join([*blocks, *map(_paragraph, document.paragraphs_of_notes)])


def _heading(title: str) -> list[str]:
    return [f"**{_escaped(title)}**"] if title.strip() else []


def _table(grid: Grid, alignment: str) -> str:
    headings = grid.headings
    rows = [list(map(_escaped, headings)), [":--", *[alignment] * (len(headings) - 1)]]
    for row in grid.rows:
        if row.kind == "panel":
            rows.append([f"*{_escaped(row.cells[0])}*", *[""] * (len(headings) - 1)])
        elif row.kind != "header":
            rows.append(list(map(_escaped, row.cells)))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _paragraph(text: str) -> str:
    return _BLOCK_MARKER.sub(lambda match: match[1] + _entity(match[2]), _escaped(text))


def _escaped(text: str) -> str:
    # Names of emoji may hold underscores, so they are found before those are escaped.
    pieces = (piece.translate(_ESCAPES) for piece in _EMOJI_COLON.split(one_line(text)))
    return _INLINE_MARKER.sub(lambda match: _entity(match[0]), "<span>:</span>".join(pieces))


def _entity(char: str) -> str:
    return f"&#{ord(char)};"
