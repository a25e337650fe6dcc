"""Whatever the labels, titles and notes hold, every format prints it as text."""

import re
import shutil
import subprocess
import unicodedata
from html.parser import HTMLParser

import pytest

import ivsmooth as ivs
from ivsmooth.report.document import Section, Summary
from ivsmooth.report.latex_escapes import escape_latex

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def everywhere(text):
    return Summary(text, [(text, text)], [Section(text, ["", text], [[text, text]])], [text])


def compiled(source, folder, preamble=""):
    text = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}{source}\end{{document}}"
    (folder / "paper.tex").write_text(text, "ascii")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "paper"]
    run = subprocess.run(command, cwd=folder, capture_output=True, input=b"")
    assert run.returncode == 0, run.stdout[-1000:]
    return (folder / "paper.log").read_text("latin-1")


class Page(HTMLParser):
    """The elements of a page, and its pieces of text."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("Δw ≤ \N{MINUS SIGN}2", r"\ensuremath{\Delta}w \ensuremath{\leq} \ensuremath{-}2"),
        ("β\N{COMBINING CIRCUMFLEX ACCENT}", r"\ensuremath{\hat{\ensuremath{\beta}}}"),
        ("Győr, Győr", r"Gy\H{o}r, Gy\H{o}r"),
        ("x\N{SUBSCRIPT ONE} €", r"x\textsubscript{1} {\texteuro}"),
        ("\N{LATIN SMALL LIGATURE FI}rm\N{ZERO WIDTH JOINER}s", "firms"),
        ("Việt", r"Vi\d{\^{e}}t"),
        ("a--b?`c`", "a-{}-b?{}`c`"),
        ("工", r"\ivsmoothchar{5DE5}{^^e5^^b7^^a5}"),
    ],
)
def test_latex_names_each_character(text, source):
    assert escape_latex(text) == source


@needs_pdflatex
def test_no_character_stops_pdflatex(tmp_path):
    """All below the ideographs, where every character with a command lies, and a sample of the rest."""
    points = [
        *range(0x3100),
        *range(0xFB00, 0xFB10),
        *range(0x1D400, 0x1D800, 7),
        *range(0x3100, 0x20000, 499),
    ]
    letters = [chr(point) for point in points]
    letters += [base + chr(mark) for base in "aiQøβΩ1 " for mark in range(0x300, 0x330)]
    letters += ["e\N{COMBINING OGONEK}\N{COMBINING ACUTE ACCENT}", "\ud800", "\uffff"]
    rows = [" ".join(letters[at : at + 40]) for at in range(0, len(letters), 40)]
    compiled(Summary("All", [], [], rows).as_latex(), tmp_path)


@needs_pdflatex
def test_a_table_compiles_with_such_characters_in_every_place(frame, tmp_path):
    text = "Δ≥ «Łódź» ą ŷ² Доход 工\x00 ٣"
    fit = ivs.iv("wage ~ x + [d ~ z]", frame).fit("2sls")
    table = ivs.table(
        {text: fit, "Other": fit},
        rename={"x": text, "z": ivs.Latex("$z$"), "d": text + "!"},
        extra={text: [text, "٣"]},
        first_stage=True,
        caption=text,
        label="tab:main",
        notes=[text],
    )
    source = rf"\listoftables {table.as_latex()} {everywhere(text).as_latex()}"
    for preamble in ("", r"\usepackage[T1]{fontenc}"):  # The second run also reads the caption back.
        compiled(source, tmp_path, preamble)


@needs_pdflatex
def test_pdflatex_sets_a_character_that_the_document_has_set_up(tmp_path):
    source = everywhere("工").as_latex()
    assert "set up by the user" in compiled(
        source, tmp_path, r"\DeclareUnicodeCharacter{5DE5}{\typeout{set up by the user}}"
    )


BLOCKS = [
    "1. Men",
    "2) Men",
    "10.",
    "- Men",
    "+ Men",
    "---",
    "===",
    "> Men",
    "# Men",
    "~~~",
    ": Men",
    "!!! note",
]
INLINE = [
    "a:x:b:100:c",
    "a:heavy_plus_sign:",
    "a^b^c",
    "x==1 or y==2",
    "++a++",
    "~~a~~",
    "a {: .b }",
    "[^1]",
    "a\\",
]


@pytest.mark.parametrize("text", BLOCKS + INLINE)
def test_markdown_reads_no_markup_into_a_text(text):
    import markdown
    from markdown_it import MarkdownIt

    source = everywhere(text).as_markdown()
    commonmark = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for page in map(
        Page, (commonmark.render(source), markdown.markdown(source, extensions=["extra", "admonition"]))
    ):
        assert page.tags - {"span"} == {
            "p",
            "strong",
            "ul",
            "li",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
        }
        lines = [line for line in "".join(page.pieces).splitlines() if line]
        assert lines == [text, f"{text}: {text}", *[text] * 5]
        # GitHub looks for emoji in each piece of the rendered text.
        assert not any(re.search(r":[\w+-]+:", piece) for piece in page.pieces)
    assert not re.search(r"\^\S+\^|==\S+==|\+\+\S+\+\+", source)


@pytest.mark.parametrize("text", ["(a) Men", "iv. Men", "B) Men", "Table: men", "% Men", "@smith says"])
def test_markdown_starts_no_note_as_pandoc_starts_a_list_or_a_citation(text):
    import html

    note = everywhere(text).as_markdown().splitlines()[-1]
    assert note.split()[0] != text.split()[0] and html.unescape(note) == text


def test_ordinary_markdown_is_left_readable():
    text = "95% intervals: I(x^2) + a:b, where g == 1 (see p. 3)."
    assert everywhere(text).as_markdown().endswith("\n" + text)


def test_html_opens_no_mathematics():
    text = r"\(a\) \[b\] $c$ \begin{d}e\end{d}"
    page = Page(everywhere(text).as_html())
    assert "".join(page.pieces).count(text) == 8
    assert not any(re.search(r"\\[(\[]|\\begin|\$.*\$", piece) for piece in page.pieces)


def test_control_characters_reach_no_format(tmp_path):
    import docx

    summary = everywhere("a\x1b[31m\x00\x7f\x9b\ud800\uffffb")
    summary.as_docx(tmp_path / "summary.docx")
    word = "".join(each.text for each in docx.Document(tmp_path / "summary.docx").paragraphs)
    for text in (summary.as_text(), summary.as_html(), summary.as_markdown(), summary.as_latex(), word):
        assert {unicodedata.category(char) for char in text.replace("\n", "")}.isdisjoint({"Cc", "Cs", "Cn"})
