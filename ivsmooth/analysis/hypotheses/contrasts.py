"""The difference between two levels' curves of a smooth with a categorical `by`.

Each curve is centred on its own rows when another term holds the levels' main effect. A plain difference would then
have an arbitrary zero, so the gap that the other terms put between the levels is added to it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth._wording import listing, not_found
from ivsmooth.analysis.names import family_name, find_smooths
from ivsmooth.analysis.predict.matrix import LazyMatrix, difference
from ivsmooth.analysis.predict.smooths import grid_inputs
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import is_nested
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.report.curve import Curve

_POINTS = {1: 100, 2: 40}


def smooth_difference(fit: Fit, a: Any, b: Any, term: str | None, grid: Any, main_effect: bool) -> Curve:
    """Return the curve of level `a` less that of level `b`."""
    equation, first, second = _find_pair(fit, a, b, term)
    frame, coefs = fit.spec.data.iloc[equation.rows], fit.parameters.all_coefs[fit.spec.position(equation)]
    name = f"{equation.prefix}{family_name(first)}[{first.by_level} - {second.by_level}]"
    if grid is None:
        inputs = _shared_grid(first, second)
    else:
        inputs, _ = (grid_inputs(equation.prefix + each.name, each, grid) for each in (first, second))

    def gaps(basis: str, at: Any) -> Array:
        own, other = (
            getattr(each.term, basis)(at) @ coefs[:, equation.span(each)].T for each in (first, second)
        )
        return np.asarray(own - other).T

    values, weights = gaps("basis", inputs), fit.spec.rows.weights_of(equation.rows)
    weights = weights_or_ones(weights, len(frame))
    members = [np.asarray(each.by(frame)) != 0 for each in (first, second)]
    if main_effect and _is_absorbed(equation, first, frame, members):
        rows = members[0] | members[1]
        # Beyond a level's own data its curve is a guess, which should not set the zero.
        shared = rows & ~(first.term.outside(first.inputs(frame)) | second.term.outside(second.inputs(frame)))
        rows = shared if shared.any() else rows
        shares, at = weights[rows] / weights[rows].sum(), [x[rows] for x in first.inputs(frame)]
        own, other = (
            coefs[:, equation.span(each)] @ (shares @ each.term.basis(at)) for each in (first, second)
        )
        values, name = values - (own - other)[:, None], f"{name}, centred"
    elif main_effect:
        values = values + (coefs @ _other_terms(equation, first, frame, members, weights))[:, None]
    is_curve = len(inputs) == 1
    index = (
        pd.Index(inputs[0], name=first.variables[0])
        if is_curve
        else pd.MultiIndex.from_arrays(inputs, names=first.variables)
    )
    return Curve(
        values, index, name, fit.uncertainty, slope=partial(gaps, "slope", inputs) if is_curve else None
    )


def _find_pair(fit: Fit, a: Any, b: Any, term: str | None) -> tuple[Equation, Smooth, Smooth]:
    """Find two curves of one term, each by its level or by its whole name."""
    families: dict[str, tuple[Equation, list[Smooth]]] = {}
    for equation in fit.spec.all_equations:
        for smooth in equation.smooths:
            if smooth.by_level is not None and not smooth.term.by_group:
                families.setdefault(equation.prefix + family_name(smooth), (equation, []))[1].append(smooth)
    if term is not None:
        name, equation, (smooth, *_) = find_smooths(fit.spec, term)
        if (key := equation.prefix + family_name(smooth)) not in families:
            raise IVSmoothError(
                f"{name} is not a curve for each level, as s(x, by=C(g)) is, so it has no two to compare."
            )
        families = {key: families[key]}
    if not families:
        raise IVSmoothError(
            "smooth_difference() needs a curve for each level, as in s(x, by=C(g)), and the model has none."
        )

    def find(equation: Equation, smooths: list[Smooth], level: Any) -> Smooth | None:
        by_value = (each for each in smooths if np.ndim(level) == 0 and each.by_level == level)
        by_name = (
            each for each in smooths if str(level) in (str(each.by_level), equation.prefix + each.name)
        )
        return next(by_value, None) or next(by_name, None)

    found = {name: (own[0], find(*own, a), find(*own, b)) for name, own in families.items()}
    pairs = {name: (equation, one, other) for name, (equation, one, other) in found.items() if one and other}
    if len(pairs) > 1:  # A first stage often repeats the outcome's term.
        pairs = {name: each for name, each in pairs.items() if each[0] in fit.spec.outcomes} or pairs
    if len(pairs) > 1:
        raise IVSmoothError(f"Several smooths have these levels: {listing(pairs)}. Name one with term=.")
    if not pairs:
        for level, place in ((a, 1), (b, 2)):
            if not any(each[place] for each in found.values()):
                levels = dict.fromkeys(str(each.by_level) for _, own in families.values() for each in own)
                raise IVSmoothError(not_found(f"level of {' or '.join(families)} called", level, levels))
        raise IVSmoothError(f"{a!r} and {b!r} are levels of different smooths.")
    ((equation, one, other),) = pairs.values()
    if one is other:
        raise IVSmoothError(f"{a!r} and {b!r} are the same level. Name two.")
    return equation, one, other


def _shared_grid(first: Smooth, second: Smooth) -> Sequence[Array]:
    """Return even points over the range in which both levels have data."""
    axes = []
    for name, one, other in zip(first.variables, first.term.grid(), second.term.grid(), strict=True):
        low, high = max(one.min(), other.min()), min(one.max(), other.max())
        if not low < high:
            raise IVSmoothError(
                f"The levels {first.by_level!r} and {second.by_level!r} share no range of {name}, so the data do not "
                "compare their curves. To extrapolate, give a grid."
            )
        axes.append(np.linspace(low, high, _POINTS[len(first.variables)]))
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


def _is_absorbed(equation: Equation, smooth: Smooth, frame: pd.DataFrame, members: list[Array]) -> bool:
    """Tell whether fixed effects, or columns in other variables, take up a level's main effect."""
    by = smooth.source.by
    assert by is not None
    for term in equation.fixed_effects:
        if term.slope is None and any(
            is_nested(term.codes(frame), len(term.levels), each) for each in members
        ):
            return True
    apart = [
        at for at, used in enumerate(equation.column_variables) if used.isdisjoint(by.expression.columns)
    ]
    columns = np.column_stack([np.ones(len(frame)), equation.columns.take(apart).matrix(frame)])
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    levels = np.column_stack(members).astype(float)
    return bool((np.abs(levels - columns @ np.linalg.lstsq(columns, levels)[0]).max(axis=0) < 1e-6).any())


def _other_terms(
    equation: Equation, smooth: Smooth, frame: pd.DataFrame, members: list[Array], weights: Array
) -> Array:
    """Return the mean change in the rest of the design when every row moves from the second level to the first."""
    by = smooth.source.by
    assert by is not None
    columns = list(by.expression.columns)
    if any((frame.loc[rows, columns].nunique() > 1).any() for rows in members):
        raise IVSmoothError(
            f"A level of {smooth.by_name} stands for several values of {listing(columns)}, so its main effect is not "
            "defined. Make the levels a column of the data, or pass main_effect=False."
        )
    after, before = ({name: frame[name].iloc[[rows.argmax()]] for name in columns} for rows in members)
    change = LazyMatrix(equation, frame, lambda part: difference(equation, part, before, after))
    row = change.mean(weights / weights.sum())
    for other in equation.smooths:
        if other.source is smooth.source:
            row[equation.span(other)] = 0
    return row
