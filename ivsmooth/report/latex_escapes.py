"""Any text as ASCII that LaTeX sets without further packages, whether by pdfLaTeX, XeLaTeX or LuaLaTeX."""

import re
import unicodedata
from functools import cache

UNICODE_MACRO = r"\ivsmoothchar"
# It takes a character's code point and its UTF-8 bytes. XeLaTeX and LuaLaTeX set any character. pdfLaTeX stops at one
# that the document has not set up (as T2A does Cyrillic), so it prints the code point instead.
UNICODE_MACRO_DEFINITION = (
    rf"\providecommand{{{UNICODE_MACRO}}}[2]"
    r'{\ifdefined\Uchar\Uchar"#1 \else\ifcsname u8:\detokenize{#2}\endcsname#2\else{[}U+#1{]}\fi\fi}%'
)

_SPECIAL = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\(\sim\)", "^": r"\textasciicircum{}", "†": r"\(\dagger\)"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line break, LaTeX would read a bare [ or * as the break's option.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
# Between these pairs, TeX's fonts would make a dash, an inverted mark or a low quotation mark.
_LIGATURE = re.compile("(?<=-)(?=-)|(?<=[!?])(?=`)|(?<=,)(?=,)")
# The part of pylatexenc's table that is used. Much of the rest needs amssymb, tipa or other packages.
_IN_PLAIN_LATEX = re.compile(
    "[\u00a1-\u0148\u014a-\u017f\u0391-\u03c9\u03d1\u03d5\u03d6\u03f1\u03f5"  # Latin and Greek
    "\u02bc\u02db\u2010\u2012-\u2031\u2039-\u2044\u20a0-\u20bf"  # Punctuation and currencies
    "\u2190-\u2199\u21d0-\u21d5\u27e8\u27e9"  # Arrows and angle brackets
    "\u2113\u2202\u2206-\u220d\u220f-\u2213\u2215\u2217-\u221e\u2223\u2225\u2227-\u222b\u2236"  # Operators
    "∀∃\u223c≃≅≈≠≡≤≥≪≫≺≻⊂⊃⊆⊇⊕⊗⊥⋅⋆⋯⌈⌉⌊⌋]"
)
# pdfLaTeX's default font encoding lacks these letters and quotation marks, and the ogonek.
_NEEDS_T1 = "«»ÐÞðþĐđŊŋ\u02db\u201a„\u2039\u203a\N{COMBINING OGONEK}"
# Each combining accent's command for letters, and for mathematical symbols such as the Greek letters.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": ("`", "grave"),
    "\N{COMBINING ACUTE ACCENT}": ("'", "acute"),
    "\N{COMBINING CIRCUMFLEX ACCENT}": ("^", "hat"),
    "\N{COMBINING TILDE}": ("~", "tilde"),
    "\N{COMBINING MACRON}": ("=", "bar"),
    "\N{COMBINING OVERLINE}": ("=", "bar"),
    "\N{COMBINING BREVE}": ("u", "breve"),
    "\N{COMBINING DOT ABOVE}": (".", "dot"),
    "\N{COMBINING DIAERESIS}": ('"', "ddot"),
    "\N{COMBINING RING ABOVE}": ("r", "mathring"),
    "\N{COMBINING CARON}": ("v", "check"),
    "\N{COMBINING DOUBLE ACUTE ACCENT}": ("H", None),
    "\N{COMBINING DOT BELOW}": ("d", None),
    "\N{COMBINING COMMA BELOW}": ("textcommabelow", None),
    "\N{COMBINING CEDILLA}": ("c", None),
    "\N{COMBINING OGONEK}": ("k", None),
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_WITH_ACCENTS = re.compile(f".[{''.join(_ACCENTS)}]*")


def escape_latex(text: str) -> str:
    """Return LaTeX source that prints the text. If it holds `UNICODE_MACRO`, the definition must come first."""
    text = unicodedata.normalize("NFC", re.sub(r"\s", " ", text))
    return _LIGATURE.sub("{}", "".join(map(_letter, _WITH_ACCENTS.findall(text))))


@cache
def _letter(letter: str) -> str:
    """Write one character with the accents on it."""
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents and all(accent in _ACCENTS for accent in accents) and (source := _accented(base, accents)):
        return _in_its_encoding(source, "".join(accents) + base)
    return "".join(map(_character, letter))


def _accented(base: str, accents: list[str]) -> str | None:
    """Put accents on a Latin or Greek letter. Return None if LaTeX cannot."""
    if not (base.isalpha() and (base.isascii() or _IN_PLAIN_LATEX.match(base))):
        return None
    source = _character(base)
    is_math = source.startswith(r"\ensuremath")
    # TeX centres an accent only over a bare letter, so those above go on before those below.
    for accent in sorted(accents, key=unicodedata.combining, reverse=True):
        text_command, math_command = _ACCENTS[accent]
        if is_math and math_command is None:
            return None
        source = (
            rf"\ensuremath{{\{math_command}{{{source}}}}}" if is_math else rf"\{text_command}{{{source}}}"
        )
    return source


def _character(char: str) -> str:
    if char in _SPECIAL:
        return _SPECIAL[char]
    if " " <= char <= "~":
        return char
    category = unicodedata.category(char)
    if category == "Cf":  # Invisible marks, such as the zero-width space.
        return ""
    if category in ("Cc", "Cs"):  # TeX cannot even read these.
        return f"{{[}}U+{ord(char):04X}{{]}}"
    if _IN_PLAIN_LATEX.match(char) and (command := _commands().get(ord(char))):
        source = command if command.startswith(r"\ensuremath") else f"{{{command}}}"
        return _in_its_encoding(source, char)
    if (
        simpler := unicodedata.normalize("NFKC", char)
    ) != char:  # A ligature, a subscript or another variant.
        script = _SCRIPTS.get(unicodedata.decomposition(char).split()[0])
        return f"{script}{{{escape_latex(simpler)}}}" if script else escape_latex(simpler)
    utf8 = "".join(f"^^{byte:02x}" for byte in char.encode())
    return f"{UNICODE_MACRO}{{{ord(char):04X}}}{{{utf8}}}"


def _in_its_encoding(source: str, characters: str) -> str:
    if not any(char in _NEEDS_T1 for char in characters):
        return source
    return rf"{{\ifdefined\Uchar\else\fontencoding{{T1}}\selectfont\fi{source}}}"


@cache
def _commands() -> dict[int, str]:
    from pylatexenc.latexencode import get_builtin_uni2latex_dict

    return dict(get_builtin_uni2latex_dict())
