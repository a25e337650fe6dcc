"""How a formula's equations feed one another, and the keywords that name them. None of it needs data."""

import graphlib
from collections.abc import Iterable
from typing import Any

from ivsmooth._wording import suggestion
from ivsmooth.exceptions import FormulaError, IVSmoothError
from ivsmooth.formula.plan import Plan


def check_distinct_responses(plan: Plan, exempt: int | None = None) -> None:
    """Refuse two equations for one variable. The `exempt` one may explain a function of another's."""
    for k, spec in enumerate(plan.equations):
        for j, earlier in enumerate(plan.equations[:k]):
            shared = plan.explains[j] & plan.explains[k]
            # Two functions of two variables, such as a sum and a difference, are two responses.
            repeated = shared and len(plan.explains[j] | plan.explains[k]) == 1 and k != exempt
            if spec.name == earlier.name or repeated:
                name = spec.name if spec.name == earlier.name else min(shared)
                raise FormulaError(
                    f"Two equations explain {name!r}. Keep one: it covers every term that the variable "
                    "enters, squares and interactions included."
                )


def check_recursive(plan: Plan) -> None:
    """Refuse equations that explain one another in a circle."""
    try:
        graphlib.TopologicalSorter({j: plan.regressors(j) for j in range(len(plan.equations))}).prepare()
    except graphlib.CycleError as error:
        circle = " -> ".join(plan.equations[j].name for j in error.args[1])
        raise FormulaError(
            f"The equations form a cycle: {circle}. Only recursive systems can be fitted. On the right of an "
            "endogenous regressor's equation, put the instruments and the exogenous variables, not the "
            "outcome."
        ) from None


def check_used(plan: Plan, equations: Iterable[int]) -> None:
    """Refuse an equation whose response is nobody's regressor, and show what was probably meant."""
    unused = [k for k in equations if not plan.users(k)]
    if not unused:
        return
    name, first = plan.equations[unused[0]].name, plan.equations[0]
    if 0 in plan.regressors(unused[0]):
        order = [unused[0], *(j for j in range(len(plan.equations)) if j != unused[0])]
        raise FormulaError(
            f"No equation uses {name!r}, while its own uses {first.name!r}. The outcome's equation comes "
            f"first:\n    {' | '.join(plan.equations[j].text for j in order)}"
        )
    added = " + ".join(plan.equations[k].response.expression.spelling for k in unused)
    meant = [f"{first.left} ~ {added}" + ("" if first.right == "1" else f" + {first.right}")]
    for k, spec in list(enumerate(plan.equations))[1:]:
        if spec.right:  # an equation from square brackets is in the first one's text
            meant.append(spec.text + (" + ." if k in unused and first.variables - spec.variables else ""))
    raise FormulaError(
        f"No other equation uses {name!r}, so its equation instruments nothing. Unlike in fixest, nothing is "
        f"added to the outcome's equation. You probably meant:\n    {' | '.join(meant)}\n"
        "If it decides which rows are seen, use ivsmooth.selection; for separate outcomes, ivsmooth.sur."
    )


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
