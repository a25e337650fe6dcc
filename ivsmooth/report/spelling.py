"""The structure of a parameter's name, so that ``x:z`` and ``z:x`` are known for the same parameter."""

import re
from functools import cache

_CODED = re.compile(r"C\((\w+)\)(?=\[)")
_CORRELATION = re.compile(r"rho\((.+)\)", re.DOTALL)
_CALL = re.compile(r"[\w.]+\([^'\"`]*\)")


def split_name(name: str) -> tuple[str, list[str]]:
    """Return the equation that a name starts with, or ``""``, and the factors of its term.

    ``d~x:C(g)[T.a:b]`` has the equation ``d``, and the factors ``x`` and ``C(g)[T.a:b]``.
    """
    *equation, term = _split(name, "~")
    return "~".join(equation), _factors(term)


@cache
def canonical(name: str) -> str:
    """Return the one text that all spellings of a parameter share. It is for comparing them, and never shown.

    The order of an interaction's factors does not count, nor does that of a correlation's two equations. Nor do
    ``C()`` around a category, spaces in a call, or statsmodels' ``const`` for the intercept. A level's coding does:
    ``g[T.b]`` is a difference from the reference level, ``g[b]`` is not, and pyfixest's ``g::b`` can be either.
    """
    if correlation := _CORRELATION.fullmatch(name):
        return f"rho({','.join(sorted(_split(correlation[1], ',')))})"
    # A first stage may explain an interaction, so the equation's name is sorted like the term.
    return "~".join(":".join(sorted(map(_canonical_factor, _factors(part)))) for part in _split(name, "~"))


def _canonical_factor(factor: str) -> str:
    if factor == "const":
        return "Intercept"
    if coded := _CODED.match(factor):
        return coded[1] + factor[coded.end() :]
    return factor.replace(" ", "") if _CALL.fullmatch(factor) else factor


def _factors(term: str) -> list[str]:
    return _split(term, "(?<!:):(?!:)")  # pyfixest writes a level as g::b.


def _split(text: str, separator: str) -> list[str]:
    """Split at a regular expression where it stands outside all brackets.

    Brackets are counted and not matched, because a level such as ``(0, 5]`` mixes them.
    """
    pieces, depth, start = [], 0, 0
    for found in re.finditer(rf"[(\[{{}}\])]|{separator}", text):
        if found[0] in "([{":
            depth += 1
        elif found[0] in ")]}":
            depth = max(depth - 1, 0)
        elif depth == 0:
            pieces.append(text[start : found.start()])
            start = found.end()
    return [*pieces, text[start:]]
