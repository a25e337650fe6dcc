"""Small changes to a formula's text, which leave the rest as the user typed it."""

import re
from collections.abc import Iterable, Mapping

from ivsmooth.formula.parser import spanning, split_equations
from ivsmooth.formula.scanner import Token, scan

_BEFORE_A_TERM, _AFTER_A_TERM = ("~", "+"), ("+", "-", "]", "|", "end")


def _replaced(formula: str, edits: Iterable[tuple[int, int, str]]) -> str:
    for start, end, text in sorted(edits, reverse=True):
        formula = formula[:start] + text + formula[end:]
    return " ".join(formula.split()) if "\n" in formula else formula


def _spelled(token: Token) -> str:
    return token.text.replace("`", "").replace(" ", "")


def _lone_terms(formula: str, name: str) -> list[Token]:
    """Return the places where a term stands by itself on the right of a ``~``."""
    tokens, wanted = scan(formula), name.replace("`", "").replace(" ", "")
    return [
        token
        for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if _spelled(token) == wanted and before.kind in _BEFORE_A_TERM and after.kind in _AFTER_A_TERM
    ]


def with_smooths(formula: str, names: Iterable[str]) -> str:
    """Turn some terms into smooths, wherever they stand by themselves."""
    places = [token for name in names for token in _lone_terms(formula, name)]
    return _replaced(
        formula, ((each.start, each.end, f"s({formula[each.start : each.end]})") for each in places)
    )


def without_smooths(formula: str, terms: Mapping[str, str]) -> str:
    """Replace each plain smooth of some variables, whatever its options, by the term that is given for it."""
    edits = (
        (token.start, token.end, term)
        for token in scan(formula)
        for variable, term in terms.items()
        if re.match(rf"s\({re.escape(variable.replace(' ', ''))}[,)](?!.*\bby=)", _spelled(token))
    )
    return _replaced(formula, edits)


def with_interaction(formula: str, first: str, second: str) -> str:
    """Add the interaction of two terms to each equation in which the second stands by itself."""
    edits = (
        (each.end, each.end, f" + {first}:{formula[each.start : each.end]}")
        for each in _lone_terms(formula, second)
    )
    return _replaced(formula, edits)


def without_term(formula: str, name: str) -> str:
    """Remove a term wherever it stands by itself beside another."""
    tokens, edits = scan(formula), []
    for token in _lone_terms(formula, name):
        before, _, after = tokens[(at := tokens.index(token)) - 1 : at + 2]
        if before.kind == "+":
            edits.append((tokens[at - 2].end, token.end, ""))
        elif after.kind == "+":
            edits.append((token.start, tokens[at + 2].start, ""))
    return _replaced(formula, edits)


def with_outcome(formula: str, outcome: str) -> str:
    """Replace the left side of the first equation."""
    left = spanning(split_equations(scan(formula))[0][0][:-1])
    return _replaced(formula, [(left.start, left.end, outcome)])


def with_parts(formula: str, parts: Iterable[str]) -> str:
    """Add equations at the end."""
    return " | ".join([_replaced(formula, []).strip(), *parts])
