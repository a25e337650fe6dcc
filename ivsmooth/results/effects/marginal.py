"""Average partial effects on the expected response."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError, IVSmoothError, IVSmoothWarning, warn
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.effects.averaging import Averager
from ivsmooth.results.effects.changes import Change, Derivative, changes_in, is_identifier
from ivsmooth.results.effects.designs import LazyDesign, difference
from ivsmooth.results.effects.population import Population, choose_rows, with_values
from ivsmooth.results.effects.surface import Surface
from ivsmooth.results.names import not_found
from ivsmooth.results.predict import outcomes
from ivsmooth.results.rows import Design, warn_of_extrapolation
from ivsmooth.results.uncertainty import check_alpha
from ivsmooth.system.parameters import Parameters

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model


def marginal_effects(
    res: ResultsCore,
    variables: str | Sequence[str] | None,
    equation: str | None,
    given_selection: bool,
    subset: Any,
    data: Any,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the average partial effects of one equation, or of each arm."""
    check_alpha(alpha)
    model = res.model
    equations = _choose_equations(model, equation, given_selection)
    tables = []
    for each in equations:
        surface = Surface(res, each, given_selection)
        changes = _choose_changes(model, surface.equations, variables)
        rows = _choose_rows(surface, subset, data)
        averager = Averager(res, rows, each)
        prefix = each.prefix if len(equations) > 1 else ""
        cost = surface.cost * sum(map(len, changes.values())) * len(equations)
        for column, found in changes.items():
            effects = {change.label: _effect(surface, change, rows, averager, cost) for change in found}
            for label, values in (effects or {column: None}).items():
                values = np.full(len(res._parameters), np.nan) if values is None else values
                tables.append(res._table(values[:, None], [prefix + label], alpha))
    return pd.concat(tables).rename_axis("variable")


def _choose_equations(model: Model, name: str | None, given_selection: bool) -> Sequence[Equation]:
    known = {equation.name: equation for equation in model.equations}
    if name is not None and (not isinstance(name, str) or name not in known):
        raise IVSmoothError(not_found("equation", name, known))
    chosen = outcomes(model) if name is None else [known[name]]
    if given_selection and (model.kind not in ("selection", "switching") or chosen[0] not in outcomes(model)):
        raise IVSmoothError("given_selection=True needs the outcome of a selection or switching model.")
    return chosen


def _choose_changes(model: Model, equations: list[Equation], variables: Any) -> dict[str, list[Change]]:
    known = list(dict.fromkeys(column for equation in equations for column in equation.variable_order))
    if variables is None:
        chosen = [column for column in known if not is_identifier(model, equations, column)]
    else:
        chosen = list(variables) if pd.api.types.is_list_like(variables) else [variables]
    if not chosen:
        raise IVSmoothError(f"There is no variable to vary in the equation for {equations[0].name!r}.")
    changes: dict[str, list[Change]] = {}
    for column in chosen:
        if not isinstance(column, str) or column not in known:
            raise IVSmoothError(
                not_found(f"variable in the equation for {equations[0].name!r} called", column, known)
            )
        try:
            changes[column] = changes_in(model, equations, column)
        except DataError as error:
            _give_up(column, str(error))
            changes[column] = []
    return changes


def _choose_rows(surface: Surface, subset: Any, data: Any) -> Population:
    model, last = surface.res.model, surface.equations[-1]
    if surface.edges is not None and model.kind == "switching":
        rows = choose_rows(model, data, subset, surface.equations, also=last.response_variables)
        arm = last.observed(rows.frame) == surface.edges[0]
        rows = rows.where(arm, f"none of those chosen is in the arm {surface.equations[0].name}")
    else:
        selected = surface.equations[0].rows if surface.edges is not None and data is None else None
        rows = choose_rows(model, data, subset, surface.equations, among=selected)
    for equation in surface.equations:
        warn_of_extrapolation(equation, rows.frame)
    return rows.merged()


def _effect(
    surface: Surface, change: Change, rows: Population, averager: Averager, cost: float
) -> Array | None:
    """Return one change's (S,) average effects, or None with a warning if a term cannot follow it."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            if surface.is_linear:
                (equation,) = surface.equations
                row = LazyDesign(equation, rows.frame, partial(_design_change, equation, change)).mean(
                    rows.shares
                )
                values = surface.res._parameters.coefs[surface.positions[0]] @ row
            else:
                measure = _slope if isinstance(change, Derivative) else _step
                values = averager.evaluate(partial(measure, surface, change), cost)[:, 0]
    except DataError as error:
        _give_up(change.label, str(error))
        return None
    if not np.isfinite(values).all():
        _give_up(
            change.label, "The expected response is not finite on some rows, or at some parameter values."
        )
        return None
    return values


def _design_change(equation: Equation, change: Change, frame: pd.DataFrame) -> Design:
    before, after = change.settings(frame)
    per = after[change.column] - before[change.column] if isinstance(change, Derivative) else None
    return difference(equation, frame, before, after, per)


def _slope(surface: Surface, change: Change, rows: Population) -> Callable[[Parameters], Array]:
    """Use the chain rule: the response's slope in each index, times that index's slope in the variable."""
    levels = [LazyDesign.at(equation, rows.frame) for equation in surface.equations]
    slopes = {
        n: LazyDesign(equation, rows.frame, partial(_design_change, equation, change))
        for n, equation in enumerate(surface.equations)
        if change.column in equation.variables
    }

    def average(points: Parameters) -> Array:
        indices = surface.indices(levels, points)
        terms = (
            surface.slope(indices, n, points) * design.index(points.coefs[surface.positions[n]])
            for n, design in slopes.items()
        )
        return np.sum([term @ rows.shares for term in terms], axis=0)[:, None]

    return average


def _step(surface: Surface, change: Change, rows: Population) -> Callable[[Parameters], Array]:
    def design(equation: Equation, side: int, frame: pd.DataFrame) -> Design:
        return Design(*equation.design(with_values(frame, change.settings(frame)[side])))

    before, after = (
        [LazyDesign(equation, rows.frame, partial(design, equation, side)) for equation in surface.equations]
        for side in (0, 1)
    )

    def average(points: Parameters) -> Array:
        low, high = (
            surface.expected(surface.indices(designs, points), points) for designs in (before, after)
        )
        return ((high - low) @ rows.shares)[:, None]

    return average


def _give_up(label: str, reason: str) -> None:
    warn(f"The marginal effect of {label} is reported as NaN. {reason}", IVSmoothWarning)
