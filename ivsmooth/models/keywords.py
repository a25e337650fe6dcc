"""Checks on the keywords of models and of `fit`."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.wording import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


class UnknownKeywordError(IVSmoothError, TypeError):
    """A call has a keyword that it does not take. Python's own error for this is a TypeError."""


def strict_keywords(function: Function) -> Function:
    """Make a method answer an unknown keyword with its near matches."""
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in known:
                owner = type(args[0]).__name__ + f".{function.__name__}".removesuffix(".__init__")
                raise UnknownKeywordError(
                    f"{owner} has no option {name!r}. {suggestion(name, known, 'options')}"
                )
        return function(*args, **kwargs)

    return cast(Function, checked)


def check_choice(option: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise IVSmoothError(f"{option}={value!r} is not known. {suggestion(str(value), choices)}")


def find_equations(option: str, name: Any, names: dict[str, list[int]]) -> list[int]:
    """Return the equations that a name in an option refers to."""
    if isinstance(name, str):
        for spelling, found in names.items():
            if name in (spelling, f"`{spelling}`"):
                return found
        for spelling, found in names.items():
            if "".join(spelling.split()) == "".join(name.split()):
                return found
    raise IVSmoothError(
        f"{option}= names {name!r}, which is no equation's response. "
        f"{suggestion(str(name), names, 'equations')}"
    )


def uncorrelated_pairs(value: Any, names: dict[str, list[int]]) -> frozenset[frozenset[int]]:
    """Turn the `uncorrelated` keyword into pairs of equations."""
    if value is None or value is False:
        return frozenset()
    if value is True:
        everyone = {j for found in names.values() for j in found}
        return frozenset(frozenset((j, k)) for j in everyone for k in everyone if j < k)
    if isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(name, str) for name in value):
        value = [value]
    groups = list | tuple | set | frozenset
    if not isinstance(value, groups) or not all(
        isinstance(pair, groups) and len(pair) == 2 for pair in value
    ):
        raise IVSmoothError(
            f"uncorrelated= takes True, or a list of pairs of responses such as [('y', 'd')], not {value!r}."
        )
    pairs = set()
    for pair in value:
        first, second = (find_equations("uncorrelated", name, names) for name in pair)
        if set(first) & set(second):
            raise IVSmoothError(f"uncorrelated= pairs an equation with itself: {pair!r}.")
        pairs |= {frozenset((j, k)) for j in first for k in second}
    return frozenset(pairs)
