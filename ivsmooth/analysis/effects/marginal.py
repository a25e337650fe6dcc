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
from ivsmooth.analysis.effects.ratios import wants_ratio
from ivsmooth.analysis.predict.latent import Latent, truncation_by_last
from ivsmooth.analysis.predict.matrix import (
    LazyMatrix,
    ModelMatrix,
    difference,
    warn_of_extrapolation,
    with_values,
)
from ivsmooth.analysis.predict.prediction import interval_within
from ivsmooth.analysis.predict.row_errors import RowErrors, error_equations_for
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
        The equation; given selection, the one that selects; and those of their errors that matter to the mean.
    positions : list of int
    edges : (int, int) or None
        The thresholds between which the selecting equation's latent value lies.
    """

    def __init__(self, fit: Fit, equation: Equation, given_selection: bool) -> None:
        self.fit, last = fit, fit.spec.equations[-1]
        self.equations = [equation, last] if given_selection else [equation]
        self._n_responses = len(self.equations)
        if given_selection or not equation.response.is_additive:
            self.equations += error_equations_for(fit.spec, map(fit.spec.position, self.equations))
        self.positions = [fit.spec.position(each) for each in self.equations]
        self.edges: tuple[int, int] | None = None
        if given_selection and fit.spec.kind == "switching":
            self.edges = self.positions[0], self.positions[0] + 1
        elif given_selection:
            self.edges = last.response.selected_edges

    @property
    def is_linear(self) -> bool:
        """Whether the expected response is the index."""
        return self.edges is None and self.equations[0].response.is_additive

    @property
    def cost(self) -> float:
        """The rough work of one effect on one row."""
        points, response = self.fit.parameters, self.equations[0].response
        thresholds = response.mean_cost
        mixture = points.mixture or points.outcome_law
        n_components = 1 if mixture is None else np.count_nonzero(mixture.weights) / len(points)
        if self.edges is not None:
            return 3 * n_components * (3 * cdf_cost(points) + thresholds * cdf_cost(points, 2))
        return 1 + 1.5 * n_components * thresholds * cdf_cost(points)

    def indices(self, designs: list[LazyMatrix], points: Parameters) -> list[Array]:
        """Return each equation's (S, rows) index, given its design."""
        return [design.index(points.all_coefs[j]) for j, design in zip(self.positions, designs, strict=True)]

    def _latent(self, indices: list[Array], points: Parameters) -> Latent:
        spec, j, first = self.fit.spec, self.positions[0], self._n_responses
        errors = RowErrors(spec, points, dict(zip(self.equations[first:], indices[first:], strict=True)))
        known = self.edges and truncation_by_last(spec, j, self.edges, indices[1], points, errors)
        return Latent.at(points, j, indices[0], known, errors)

    def expected(self, indices: list[Array], points: Parameters) -> Array:
        """Return the (S, rows) expected responses."""
        return self.equations[0].response.mean(self._latent(indices, points))

    def slope(self, indices: list[Array], n: int, points: Parameters) -> Array:
        """Return the derivative of `expected` in the `n`-th index."""
        if self.edges is None and n == 0:
            return self.equations[0].response.mean_slope(self._latent(indices, points))
        j = self.positions[n]
        scale = np.sqrt(points.cov[:, j, j, None]) if n < self._n_responses else 1.0
        low, high = (
            self.expected([x + step * scale * (m == n) for m, x in enumerate(indices)], points)
            for step in (-_STEP, _STEP)
        )
        return (high - low) / (2 * _STEP * scale)


def marginal_effects(
    fit: Fit,
    variables: str | Sequence[str] | None,
    equation: str | None = None,
    given_selection: bool = False,
    subset: Any = None,
    data: Any = None,
    alpha: float = 0.05,
    scale: str = "difference",
) -> pd.DataFrame:
    """Tabulate the average partial effects of one equation, or of each arm."""
    check_alpha(alpha)
    effects = partial_effects(fit, variables, equation, given_selection, subset, data, scale)
    tables = [fit.uncertainty.table(values[:, None], [label], alpha) for label, values in effects]
    for table, (_, values) in zip(tables, effects if scale == "ratio" else (), strict=False):
        table["lower"], table["upper"] = interval_within(
            fit.uncertainty, values[:, None], alpha, (0.0, np.inf)
        )
    return pd.concat(tables).rename_axis("variable")


def partial_effects(
    fit: Fit,
    variables: str | Sequence[str] | None,
    equation: str | None = None,
    given_selection: bool = False,
    subset: Any = None,
    data: Any = None,
    scale: str = "difference",
) -> list[tuple[str, Array]]:
    """Return each effect's label, and its (S,) values at the fit's points."""
    spec = fit.spec
    equations = _choose_equations(spec, equation, given_selection)
    labelled, is_ratio = [], wants_ratio(scale, fit, equations[0])
    surfaces = [ExpectedResponse(fit, each, given_selection) for each in equations]
    columns = _choose_columns(spec, [each for surface in surfaces for each in surface.equations], variables)
    for each, surface in zip(equations, surfaces, strict=True):
        # Arms may have terms of their own.
        known = [column for equation in surface.equations for column in equation.variable_order]
        own = [
            column
            for column in (known if variables is None else columns)
            if column in known and column in columns
        ]
        if not (
            changes := {column: _changes(spec, surface.equations, column) for column in dict.fromkeys(own)}
        ):
            continue
        rows = _choose_rows(surface, subset, data)
        averager = Averager(fit, rows, each)
        prefix = each.prefix if len(equations) > 1 else ""
        cost = surface.cost * sum(map(len, changes.values())) * len(equations)
        for column, found in changes.items():
            effects = {
                change.label: _effect(surface, change, rows, averager, cost, is_ratio) for change in found
            }
            for label, values in (effects or {column: None}).items():
                values = np.full(len(fit.parameters), np.nan) if values is None else values
                labelled.append((prefix + label, values))
    return labelled


def _choose_equations(spec: Spec, name: str | None, given_selection: bool) -> Sequence[Equation]:
    known = {equation.name: equation for equation in spec.all_equations}
    if name is not None and (not isinstance(name, str) or name not in known):
        raise IVSmoothError(not_found("equation", name, known))
    chosen = spec.outcomes if name is None else [known[name]]
    if given_selection and (spec.kind not in ("selection", "switching") or chosen[0] not in spec.outcomes):
        raise IVSmoothError("given_selection=True needs the outcome of a selection or switching model.")
    return chosen


def _choose_columns(spec: Spec, equations: list[Equation], variables: Any) -> list[str]:
    known = list(dict.fromkeys(column for equation in equations for column in equation.variable_order))
    if variables is None:
        chosen = [column for column in known if not is_identifier(spec, equations, column)]
    else:
        chosen = list(variables) if pd.api.types.is_list_like(variables) else [variables]
    if not chosen:
        raise IVSmoothError(f"There is no variable to vary in the equation for {equations[0].name!r}.")
    for column in chosen:
        if not isinstance(column, str) or column not in known:
            raise IVSmoothError(
                not_found(f"variable in the equation for {equations[0].name!r} called", column, known)
            )
    return chosen


def _changes(spec: Spec, equations: list[Equation], column: str) -> list[Change]:
    try:
        return changes_in(spec, equations, column)
    except DataError as error:
        _warn_of_nan(column, str(error))
        return []


def _choose_rows(surface: ExpectedResponse, subset: Any, data: Any) -> Population:
    spec, last = surface.fit.spec, surface.fit.spec.equations[-1]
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
    surface: ExpectedResponse,
    change: Change,
    rows: Population,
    averager: Averager,
    cost: float,
    is_ratio: bool,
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
                values = averager.evaluate(partial(measure, surface, change, is_ratio), cost)[:, 0]
                values = np.exp(values) if is_ratio else values
    except DataError as error:
        _warn_of_nan(change.label, str(error))
        return None
    if not np.isfinite(values).all():
        _warn_of_nan(
            change.label, "The expected response is not finite on some rows, or at some parameter values."
        )
        return None
    return values


def _design_change(equation: Equation, change: Change, frame: pd.DataFrame) -> ModelMatrix:
    before, after = change.settings(frame)
    per = after[change.column] - before[change.column] if isinstance(change, Derivative) else None
    return difference(equation, frame, before, after, per)


def _slope(
    surface: ExpectedResponse, change: Change, in_logs: bool, rows: Population
) -> Callable[[Parameters], Array]:
    """Use the chain rule: the response's slope in each index, times that index's slope in the variable.

    With `in_logs` it is the slope of the log of the mean over the rows.
    """
    levels = [LazyMatrix.at(equation, rows.frame) for equation in surface.equations]
    slopes = {
        n: LazyMatrix(equation, rows.frame, partial(_design_change, equation, change))
        for n, equation in enumerate(surface.equations)
        if change.column in equation.variables
    }

    def average(points: Parameters) -> Array:
        indices = surface.indices(levels, points)
        terms = (
            surface.slope(indices, n, points) * design.index(points.all_coefs[surface.positions[n]])
            for n, design in slopes.items()
        )
        slope = np.sum([term @ rows.shares for term in terms], axis=0)
        return (slope / (surface.expected(indices, points) @ rows.shares) if in_logs else slope)[:, None]

    return average


def _step(
    surface: ExpectedResponse, change: Change, in_logs: bool, rows: Population
) -> Callable[[Parameters], Array]:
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
        change = (high - low) @ rows.shares
        return (np.log1p(change / (low @ rows.shares)) if in_logs else change)[:, None]

    return average


def _warn_of_nan(label: str, reason: str) -> None:
    warn(f"The marginal effect of {label} is reported as NaN. {reason}", IVSmoothWarning)
