"""The keywords of models that name equations."""

from typing import Any

from ivsmooth._wording import suggestion
from ivsmooth.exceptions import IVSmoothError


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
