"""Average partial effects: the mean over rows of ``dE[y | x] / dx``, or of a discrete change in ``E[y | x]``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._options import check_alpha
from ivsmooth._wording import not_found
from ivsmooth.analysis.effects.changes import Change, Derivative, changes_in, is_identifier
from ivsmooth.analysis.effects.population import Averager, Population, cdf_cost, choose_rows
from ivsmooth.analysis.predict.latent import Latent, truncation_by_last
from ivsmooth.analysis.predict.matrix import (
    LazyMatrix,
    ModelMatrix,
    difference,
    warn_of_extrapolation,
    with_values,
)
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import DataError, IVSmoothError, IVSmoothWarning, warn
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters

_STEP = 1e-4


class ExpectedResponse:
    """One equation's expected response; if `given_selection`, given that the row is one of its own.

    Attributes
    ----------
    equations : list of Equation
        The equation and, given selection, the one that selects.
    positions : list of int
    edges : (int, int) or None
        The thresholds between which the selecting equation's latent value lies.
    """

    def __init__(self, fit: Fit, equation: Equation, given_selection: bool) -> None:
        self.fit, last = fit, fit.spec.equations[-1]
        self.equations = [equation, last] if given_selection else [equation]
        self.positions = [fit.spec.position(each) for each in self.equations]
        self.edges: tuple[int, int] | None = None
        if given_selection and fit.spec.kind == "switching":
            self.edges = self.positions[0], self.positions[0] + 1
        elif given_selection:
            self.edges = last.response.selected_edges

    @property
    def is_linear(self) -> bool:
        """Whether the expected response is the index."""
        return self.edges is None and not self.equations[0].response.limited

    @property
    def cost(self) -> float:
        """The rough work of one effect on one row."""
        points, response = self.fit.parameters, self.equations[0].response
        thresholds = response.mean_cost
        if self.edges is not None:
            return 3 * (3 * cdf_cost(points) + thresholds * cdf_cost(points, 2))
        pieces = 1 if points.outcome_law is None else points.outcome_law.weights.shape[1]
        return 1 + 1.5 * pieces * thresholds * cdf_cost(points)

    def indices(self, designs: list[LazyMatrix], points: Parameters) -> list[Array]:
        """Return each equation's (S, rows) index, given its design."""
        return [design.index(points.coefs[j]) for j, design in zip(self.positions, designs, strict=True)]

    def expected(self, indices: list[Array], points: Parameters) -> Array:
        """Return the (S, rows) expected responses."""
        j = self.positions[0]
        known = self.edges and truncation_by_last(self.fit.spec, j, self.edges, indices[1], points)
        return self.equations[0].response.mean(Latent.at(points, j, indices[0], known))

    def slope(self, indices: list[Array], n: int, points: Parameters) -> Array:
        """Return the derivative of `expected` in the `n`-th index."""
        j, response = self.positions[n], self.equations[n].response
        scale = np.sqrt(points.cov[:, j, j, None])
        if self.edges is not None:
            low, high = (
                self.expected([x + step * scale * (m == n) for m, x in enumerate(indices)], points)
                for step in (-_STEP, _STEP)
            )
            return (high - low) / (2 * _STEP * scale)
        return response.mean_slope(Latent.at(points, j, indices[0]))


def marginal_effects(
    fit: Fit,
    variables: str | Sequence[str] | None,
    equation: str | None = None,
    given_selection: bool = False,
    subset: Any = None,
    data: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Tabulate the average partial effects of one equation, or of each arm."""
    check_alpha(alpha)
    spec = fit.spec
    equations = _choose_equations(spec, equation, given_selection)
    tables = []
    for each in equations:
        surface = ExpectedResponse(fit, each, given_selection)
        changes = _choose_changes(spec, surface.equations, variables)
        rows = _choose_rows(surface, subset, data)
        averager = Averager(fit, rows, each)
        prefix = each.prefix if len(equations) > 1 else ""
        cost = surface.cost * sum(map(len, changes.values())) * len(equations)
        for column, found in changes.items():
            effects = {change.label: _effect(surface, change, rows, averager, cost) for change in found}
            for label, values in (effects or {column: None}).items():
                values = np.full(len(fit.parameters), np.nan) if values is None else values
                tables.append(fit.uncertainty.table(values[:, None], [prefix + label], alpha))
    return pd.concat(tables).rename_axis("variable")


def _choose_equations(spec: Spec, name: str | None, given_selection: bool) -> Sequence[Equation]:
    known = {equation.name: equation for equation in spec.equations}
    if name is not None and (not isinstance(name, str) or name not in known):
        raise IVSmoothError(not_found("equation", name, known))
    chosen = spec.outcomes if name is None else [known[name]]
    if given_selection and (spec.kind not in ("selection", "switching") or chosen[0] not in spec.outcomes):
        raise IVSmoothError("given_selection=True needs the outcome of a selection or switching model.")
    return chosen


def _choose_changes(spec: Spec, equations: list[Equation], variables: Any) -> dict[str, list[Change]]:
    known = list(dict.fromkeys(column for equation in equations for column in equation.variable_order))
    if variables is None:
        chosen = [column for column in known if not is_identifier(spec, equations, column)]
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
            changes[column] = changes_in(spec, equations, column)
        except DataError as error:
            _give_up(column, str(error))
            changes[column] = []
    return changes


def _choose_rows(surface: ExpectedResponse, subset: Any, data: Any) -> Population:
    spec, last = surface.fit.spec, surface.equations[-1]
    if surface.edges is not None and spec.kind == "switching":
        rows = choose_rows(spec, data, subset, surface.equations, also=last.response_variables)
        arm = last.observed(rows.frame) == surface.edges[0]
        rows = rows.where(arm, f"none of those chosen is in the arm {surface.equations[0].name}")
    else:
        selected = surface.equations[0].rows if surface.edges is not None and data is None else None
        rows = choose_rows(spec, data, subset, surface.equations, among=selected)
    for equation in surface.equations:
        warn_of_extrapolation(equation, rows.frame)
    return rows.merged()


def _effect(
    surface: ExpectedResponse, change: Change, rows: Population, averager: Averager, cost: float
) -> Array | None:
    """Return one change's (S,) average effects, or None with a warning if a term cannot follow it."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            if surface.is_linear:
                (equation,) = surface.equations
                row = LazyMatrix(equation, rows.frame, partial(_design_change, equation, change)).mean(
                    rows.shares
                )
                values = surface.fit.parameters.coefs[surface.positions[0]] @ row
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


def _design_change(equation: Equation, change: Change, frame: pd.DataFrame) -> ModelMatrix:
    before, after = change.settings(frame)
    per = after[change.column] - before[change.column] if isinstance(change, Derivative) else None
    return difference(equation, frame, before, after, per)


def _slope(surface: ExpectedResponse, change: Change, rows: Population) -> Callable[[Parameters], Array]:
    """Use the chain rule: the response's slope in each index, times that index's slope in the variable."""
    levels = [LazyMatrix.at(equation, rows.frame) for equation in surface.equations]
    slopes = {
        n: LazyMatrix(equation, rows.frame, partial(_design_change, equation, change))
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


def _step(surface: ExpectedResponse, change: Change, rows: Population) -> Callable[[Parameters], Array]:
    def design(equation: Equation, side: int, frame: pd.DataFrame) -> ModelMatrix:
        return ModelMatrix(*equation.design(with_values(frame, change.settings(frame)[side])))

    before, after = (
        [LazyMatrix(equation, rows.frame, partial(design, equation, side)) for equation in surface.equations]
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
