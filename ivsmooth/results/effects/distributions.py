"""The potential outcomes' marginal quantiles and densities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results import predictor
from ivsmooth.results.effects.averaging import cdf_cost
from ivsmooth.results.effects.means import constant_effect
from ivsmooth.results.effects.outcome_law import OutcomeLaw
from ivsmooth.results.effects.population import Population
from ivsmooth.results.effects.potential import PotentialOutcomes
from ivsmooth.results.effects.question import OBSERVED, Question
from ivsmooth.results.targets import interval_edges
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Binary, Censored, Ordered

_MOST_STEPS = 200
# Newton's last step leaves an error of about its square, in units of the outcome's scale.
_LAST_STEP_OF_A_DRAW, _LAST_STEP = 1e-2, 1e-5
_GRID_POINTS, _GRID_TAIL = 81, 0.002


def quantile_effects(question: Question, q: Array) -> Array:
    """Return the (S, m) differences between the two potential outcomes' quantiles."""
    response = question.outcome.response
    if isinstance(response, Binary | Ordered):
        raise IVSmoothError(
            f"{question.contrast.outcome!r} is {response.kind}, so its quantiles only jump from level to "
            "level. Use treatment_effect(), or predictive_densities() for each level's probability."
        )
    if (constant := constant_effect(question)) is not None:
        return np.repeat(constant[:, None], len(q), axis=1)
    question.check_subset()
    starts = _central_quantiles(question, q)
    tolerance = _LAST_STEP_OF_A_DRAW if question.res._has_draws else _LAST_STEP

    def measure(rows: Population) -> Callable[[Parameters], Array]:
        outcomes = PotentialOutcomes(question, rows)

        def latent_quantiles(points: Parameters) -> Array:
            return np.column_stack(
                [
                    _solve(law, level, law.centre() + offset, tolerance)
                    for law, offsets in zip(outcomes.laws(points), starts, strict=True)
                    for level, offset in zip(q, offsets, strict=True)
                ]
            )

        return latent_quantiles

    cost = 2 * len(q) * 2 * (_cdf_cost(question) + _density_cost(question))
    values = question.averager.evaluate(measure, cost, question.pieces)
    if isinstance(response, Censored):
        values = np.clip(values, response.lower, response.upper)
    return values[:, len(q) :] - values[:, : len(q)]


def densities(question: Question, grid: Array | None) -> tuple[Array, Array]:
    """Return the grid, and the (S, 2 * m) densities on it of one potential outcome and then the other."""
    question.check_subset()
    response = question.outcome.response
    lower, upper = (response.lower, response.upper) if isinstance(response, Censored) else (-np.inf, np.inf)
    if grid is None:
        ends = _central_quantiles(question, np.array([_GRID_TAIL, 1 - _GRID_TAIL]), relative=False)
        start, end = np.clip([ends.min(), ends.max()], lower, upper)
        grid = np.unique(np.linspace(start, end, _GRID_POINTS))

    def measure(rows: Population) -> Callable[[Parameters], Array]:
        outcomes = PotentialOutcomes(question, rows)
        return lambda points: np.column_stack(
            [law.density(np.full(len(points), y)) for law in outcomes.laws(points) for y in grid]
        )

    values = question.averager.evaluate(measure, 2 * len(grid) * _density_cost(question), question.pieces)
    return grid, np.maximum(values, 0) * np.tile((grid >= lower) & (grid <= upper), 2)


def probabilities(question: Question) -> Array:
    """Return the (S, 2 * levels) probabilities of a discrete outcome's levels, in one arm and the other."""
    question.check_subset()
    outcome = question.outcome

    def of_levels(law: OutcomeLaw, points: Parameters, j: int) -> Array:
        above = [law.above(edge) for edge in interval_edges(outcome, points.cuts[j]).T[1:-1]]
        return -np.diff(np.column_stack(above), prepend=1.0, append=0.0)

    def measure(rows: Population) -> Callable[[Parameters], Array]:
        outcomes, arms = PotentialOutcomes(question, rows), question.contrast.arms
        return lambda points: np.hstack(
            [
                of_levels(law, points, arm.equation)
                for arm, law in zip(arms, outcomes.laws(points), strict=True)
            ]
        )

    cost = 2 * max(1, outcome.response.n_cuts) * (_cdf_cost(question) + 1)
    return question.averager.evaluate(measure, cost, question.pieces)


def _central_quantiles(question: Question, q: Array, relative: bool = True) -> Array:
    """Return rough (2, m) latent quantiles at the central point; if `relative`, less the mean index."""
    laws = PotentialOutcomes(question, question.averager.sample()).laws(question.averager.centre)
    return np.array(
        [
            [_solve(law, level, law.centre(), _LAST_STEP)[0] - relative * law.centre()[0] for level in q]
            for law in laws
        ]
    )


def _solve(law: OutcomeLaw, q: float, y: Array, tolerance: float) -> Array:
    """Find (S,) quantiles by Newton's method on the probit scale, kept inside a shrinking bracket."""
    scale = law.scale()
    low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    stride = 4 * scale
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            score = -special.ndtri(np.clip(law.above(y), 0, 1))
            gap = score - special.ndtri(q)
            low, high = np.where(gap <= 0, y, low), np.where(gap >= 0, y, high)
            step = -gap * predictor.pdf(score, None) / law.density(y)
            trusted = (np.abs(step) <= stride) & (y + step >= low) & (y + step <= high)
            fallback = np.where(np.isfinite(high - low), (low + high) / 2, y - np.sign(gap) * stride)
            y, stride = np.where(trusted, y + step, fallback), np.where(trusted, stride, 2 * stride)
            settled = trusted & (np.abs(step) <= tolerance * scale) & (np.abs(gap) <= tolerance)
            if (settled | (high - low <= tolerance**2 * scale) | np.isnan(y)).all():
                break
    return y


def _windows(question: Question) -> int:
    """Return the number of finite ends that the window on the treatment's error usually has."""
    return (
        0 if question.treatment is None else 1 if question.kind in OBSERVED else 2 * (question.kind == "late")
    )


def _cdf_cost(question: Question) -> float:
    points = question.res._parameters
    return _windows(question) * cdf_cost(points, 2) or cdf_cost(points)


def _density_cost(question: Question) -> float:
    points = question.res._parameters
    return (0.7 if points.df is None else 1.5) + _windows(question) * cdf_cost(points)
