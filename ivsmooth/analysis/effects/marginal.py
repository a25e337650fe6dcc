"""Average partial effects: the mean over rows of ``dE[y | x] / dx``, or of a discrete change in ``E[y | x]``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import not_found
from ivsmooth.analysis.effects.changes import Change, Derivative, changes_in, is_identifier
from ivsmooth.analysis.effects.expected import ExpectedResponse, check_selection
from ivsmooth.analysis.effects.outcome_scale import OutcomeScale
from ivsmooth.analysis.effects.population import Averager, Population
from ivsmooth.analysis.effects.ratios import check_means, check_scale, uncertainty_of
from ivsmooth.analysis.effects.subsets import composition_note, crossed, subgroups
from ivsmooth.analysis.predict.given_score import warn_of_level
from ivsmooth.analysis.predict.matrix import LazyMatrix, ModelMatrix, difference, with_values
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.uncertainty import link_slope, to_link
from ivsmooth.exceptions import DataError, IVSmoothError, IVSmoothWarning, warn
from ivsmooth.formula.equation import Equation
from ivsmooth.report.contrasts import RATIO_BOUNDS, SCALE_SUFFIXES, compare
from ivsmooth.report.estimates import Estimates
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters


def marginal_effects(
    fit: Fit,
    variables: str | Sequence[str] | None,
    equation: str | None = None,
    given_selection: bool = False,
    subset: Any = None,
    data: Any = None,
    scale: str = "difference",
    by: Any = None,
    unselected: Any = None,
    outcome: OutcomeScale = OutcomeScale(),  # noqa: B008
) -> Estimates:
    """Return the average partial effects of one equation, or of each arm, perhaps by subgroup."""
    uncertainty, (groups, subsets) = uncertainty_of(fit), subgroups(fit.spec, data, subset, by)
    if equation in (None, *(each.name for each in fit.spec.outcomes)):
        fit = outcome.applied_to(fit, given_selection=given_selection or unselected is not None)
    elif outcome.back_transform:
        raise IVSmoothError("back_transform= applies only to the outcome's equation.")
    else:
        fit = outcome.applied_to(fit, _choose_equations(fit.spec, equation, False)[0])
    effects = [
        partial_effects(fit, variables, equation, given_selection, each, data, scale, unselected)
        for each in subsets
    ]
    values = np.column_stack([values for group in effects for _, values in group])
    labels = pd.Index([label for label, _ in effects[0]], name="variable")
    uncertainty = uncertainty if scale == "difference" else uncertainty.of_ratios()
    if groups is None:
        return Estimates("Marginal effects", labels, values, uncertainty)
    (first, *_), suffix = _choose_equations(fit.spec, equation, False), SCALE_SUFFIXES[scale]
    name = first.response.mean_label(equation or fit.spec.outcome_name) + suffix
    note = "".join(composition_note(fit.spec, by))
    if len(labels) == 1:
        return Estimates(f"Marginal effect of {labels[0]} on {name}", groups, values, uncertainty, note=note)
    return Estimates(f"Marginal effects on {name}", crossed(groups, labels), values, uncertainty, note=note)


def partial_effects(
    fit: Fit,
    variables: str | Sequence[str] | None,
    equation: str | None = None,
    given_selection: bool = False,
    subset: Any = None,
    data: Any = None,
    scale: str = "difference",
    unselected: Any = None,
) -> list[tuple[str, Array]]:
    """Return each effect's label, and its (S,) values at the fit's points."""
    spec, labelled = fit.spec, []
    check_selection(spec, given_selection, unselected)
    equations = _choose_equations(spec, equation, given_selection or unselected is not None)
    check_scale(scale, equations[0])
    surfaces = [ExpectedResponse(fit, each, given_selection, unselected) for each in equations]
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
        if surface.edges is None:
            warn_of_level(fit, each, scale)
        rows = surface.rows(data, subset).merged()
        averager = Averager(fit, rows, each)
        prefix = each.prefix if len(equations) > 1 else ""
        cost = surface.cost * sum(map(len, changes.values())) * len(equations)
        for column, found in changes.items():
            effects = {
                change.label: _effect(surface, change, rows, averager, cost, scale) for change in found
            }
            for label, values in (effects or {column: None}).items():
                values = np.full(len(fit.parameters), np.nan) if values is None else values
                labelled.append((prefix + label, values))
    return labelled


def _choose_equations(spec: Spec, name: str | None, is_selected: bool) -> Sequence[Equation]:
    known = {equation.name: equation for equation in spec.all_equations}
    if name is not None and (not isinstance(name, str) or name not in known):
        raise IVSmoothError(not_found("equation", name, known))
    chosen = spec.outcomes if name is None else [known[name]]
    if is_selected and chosen[0] not in spec.outcomes:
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


def _effect(
    surface: ExpectedResponse, change: Change, rows: Population, averager: Averager, cost: float, scale: str
) -> Array | None:
    """Return one change's (S,) average effects, or None with a warning if a term cannot follow it."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            if surface.is_linear:
                values = _linear_effect(surface, change, rows, scale)
            else:
                if scale != "difference" and surface.bounds[0] != 0:
                    means = surface.average(rows)
                    check_means(uncertainty_of(surface.fit), means, scale, surface.equations[0])
                measure = _slope if isinstance(change, Derivative) else _step
                values = averager.evaluate(partial(measure, surface, change, scale), cost)[:, 0]
                values = values if scale == "difference" else np.exp(values)
    except DataError as error:
        _warn_of_nan(change.label, str(error))
        return None
    if not np.isfinite(values).all():
        _warn_of_nan(
            change.label, "The expected response is not finite on some rows, or at some parameter values."
        )
        return None
    return values


def _linear_effect(surface: ExpectedResponse, change: Change, rows: Population, scale: str) -> Array:
    """Return an effect on a mean that is the index, which needs only the mean of the design's rows."""
    (equation,), coefs = surface.equations, surface.fit.parameters.all_coefs[surface.positions[0]]
    effect = coefs @ LazyMatrix(equation, rows.frame, partial(_design_change, equation, change)).mean(
        rows.shares
    )
    if scale == "difference":
        return np.asarray(effect)
    uncertainty = uncertainty_of(surface.fit)
    before = coefs @ LazyMatrix(equation, rows.frame, partial(_design, equation, change, 0)).mean(rows.shares)
    check_means(uncertainty, before, scale, equation)
    if not isinstance(change, Derivative):
        check_means(uncertainty, before + effect, scale, equation)
        return compare(uncertainty, before + effect, before, scale)[0]
    return np.exp(effect * link_slope(before, RATIO_BOUNDS[scale]))


def _design(equation: Equation, change: Change, side: int, frame: pd.DataFrame) -> ModelMatrix:
    return ModelMatrix(*equation.design(with_values(frame, change.settings(frame)[side])))


def _design_change(equation: Equation, change: Change, frame: pd.DataFrame) -> ModelMatrix:
    before, after = change.settings(frame)
    per = after[change.column] - before[change.column] if isinstance(change, Derivative) else None
    return difference(equation, frame, before, after, per)


def _slope(
    surface: ExpectedResponse, change: Change, scale: str, rows: Population
) -> Callable[[Parameters], Array]:
    """Use the chain rule: the response's slope in each index, times that index's slope in the variable.

    For a ratio it is the slope of the log, or of the log odds, of the mean over the rows.
    """
    levels = surface.designs(rows.frame)
    slopes = {
        n: LazyMatrix(equation, rows.frame, partial(_design_change, equation, change))
        for n, equation in enumerate(surface.equations)
        if change.column in equation.variables
    }

    def average(points: Parameters) -> Array:
        indices = surface.indices(levels, points)
        terms = (
            surface.slope(indices, n, points) * design.index(surface.coefs(n, points))
            for n, design in slopes.items()
        )
        slope = np.sum([term @ rows.shares for term in terms], axis=0)
        if scale != "difference":
            slope = slope * link_slope(surface.expected(indices, points) @ rows.shares, RATIO_BOUNDS[scale])
        return slope[:, None]

    return average


def _step(
    surface: ExpectedResponse, change: Change, scale: str, rows: Population
) -> Callable[[Parameters], Array]:
    """Take the difference of the two means over the rows; for a ratio, of their logs or their log odds."""
    before, after = (
        [LazyMatrix(each, rows.frame, partial(_design, each, change, side)) for each in surface.equations]
        for side in (0, 1)
    )

    def average(points: Parameters) -> Array:
        low, high = (
            surface.expected(surface.indices(designs, points), points) for designs in (before, after)
        )
        if scale == "difference":
            return ((high - low) @ rows.shares)[:, None]
        return np.diff(to_link(np.column_stack([low @ rows.shares, high @ rows.shares]), RATIO_BOUNDS[scale]))

    return average


def _warn_of_nan(label: str, reason: str) -> None:
    warn(f"The marginal effect of {label} is reported as NaN. {reason}", IVSmoothWarning)
