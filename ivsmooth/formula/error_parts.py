"""The left sides ``sigma(y)`` and ``rho(y,d)``, and the responses that they name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ivsmooth._wording import suggestion
from ivsmooth.formula.scanner import QUOTED, Token, without_arm
from ivsmooth.formula.scope import Scope

SIGMA, RHO = "sigma", "rho"
_USAGE = {SIGMA: "one response, as in sigma(y) ~ x", RHO: "two responses, as in rho(y,d) ~ x"}


@dataclass(frozen=True)
class ErrorPart:
    """A scale or a correlation as written.

    Attributes
    ----------
    responses : one or two pairs
        An equation's name, and the label of an arm or None.
    """

    responses: tuple[tuple[str, str | None], ...]
    place: Token

    @property
    def kind(self) -> str:
        """The word that opens it."""
        return SIGMA if len(self.responses) == 1 else RHO


def is_error_part(left: Sequence[Token], scope: Scope) -> bool:
    """Say whether a left side, with its ~, is one. The caller's own function of that name still transforms a column."""
    found = re.fullmatch(rf"({SIGMA}|{RHO}) *\(.*\)", left[0].text, re.DOTALL)
    return (
        len(left) == 2 and left[0].kind == "code" and bool(found and not callable(scope.supplied(found[1])))
    )


def read_error_part(token: Token, spellings: Sequence[tuple[str, str]], arms: bool) -> ErrorPart:
    """Find the responses among the equations, which are given by their names and their left sides as typed."""
    kind, _, inner = token.text[:-1].partition("(")
    arguments = _arguments(inner)
    if len(arguments) != (1 if kind.strip() == SIGMA else 2) or not all(arguments):
        raise token.error(f"{kind.strip()}() takes {_USAGE[kind.strip()]}.")

    def plain(text: str) -> tuple[str, str | None]:
        bare, arm = without_arm(replace(token, text=text)) if arms else (replace(token, text=text), None)
        return re.sub(r"[\s`'\"]", "", bare.text), arm

    known = {plain(text)[0]: name for name, left in spellings for text in (left, name)}
    responses = []
    for argument in arguments:
        text, arm = plain(argument)
        if text not in known:
            names = list(dict.fromkeys(known.values()))
            raise token.error(
                f"{argument!r} is no equation's response. {suggestion(argument, names, 'responses')}"
            )
        responses.append((known[text], arm))
    return ErrorPart(tuple(responses), token)


def _arguments(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    masked = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    arguments, depth, start = [], 0, 0
    for at, char in enumerate(masked + ","):
        depth += (char in "([{") - (char in ")]}")
        if char == "," and depth == 0:
            arguments.append(text[start:at].strip())
            start = at + 1
    return arguments
