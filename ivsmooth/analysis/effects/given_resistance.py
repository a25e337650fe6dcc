"""Treatment effects as integrals of the MTE, after a control function in the propensity score.

A population is a set of rows, each with an interval of resistances (Heckman and Vytlacil, 2005). A treated row's runs
from zero to its propensity score, and an untreated row's from there to one. A complier's lies between the scores at
the instrument's two values, and the row counts by that interval's length.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.estimand import SINGLE_ARM_KINDS, Estimand
from ivsmooth.analysis.effects.population import CURVE_DRAWS, Population
from ivsmooth.analysis.predict.given_score import (
    GivenResistance,
    Resistance,
    describe_extrapolation,
    scaling_coefs,
    share_outside,
)
from ivsmooth.analysis.predict.matrix import LazyMatrix
from ivsmooth.estimators.selection import resistance
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.parameters import Parameters

# The work of one row's two integrals, if they are linear and if they are not.
_LINEAR_COST, _NONLINEAR_COST = 20, 2 * resistance.COARSE.count


class _Rows:
    """An estimand's designs on some rows."""

    def __init__(self, estimand: Estimand, rows: Population) -> None:
        self._estimand, self.shares, equations = estimand, rows.shares, estimand.fit.spec.equations
        self._arms = {
            arm.equation: LazyMatrix.at(equations[arm.equation], rows.frame) for arm in estimand.contrast.arms
        }
        settings = () if estimand.kind in ("ate", "mte") else estimand.instrument_settings or ({},)
        self._scores = [LazyMatrix.at(equations[-1], rows.frame, setting) for setting in settings]

    def outcomes(self, points: Parameters) -> list[GivenResistance]:
        """Return the two potential outcomes."""
        spec = self._estimand.fit.spec
        return [
            GivenResistance(
                spec, j, points, design.index(points.coefs[j]), design.index(scaling_coefs(points, j))
            )
            for j, design in self._arms.items()
        ]

    def population(self, points: Parameters) -> tuple[Resistance, Resistance, Array]:
        """Return the ends of the rows' intervals, and the density of the population's weight within them."""
        estimand = self._estimand
        scores = [resistance.propensity(design.index(points.coefs[-1])) for design in self._scores]
        if not scores:
            return 0.0, 1.0, self.shares
        if estimand.kind in SINGLE_ARM_KINDS:
            arm = estimand.contrast.arms[SINGLE_ARM_KINDS[estimand.kind]]
            lower, upper = resistance.arm_interval(scores[0], arm.code == 1)
            return lower, upper, self.shares / (upper - lower)
        lower, upper = np.minimum(*scores), np.maximum(*scores)
        if not (total := (upper - lower) @ self.shares).all():
            raise IVSmoothError(
                f"Nobody complies: {estimand.instrument} moves no propensity score. Choose other instrument_values=."
            )
        return lower, upper, self.shares / total[:, None]


def integrated_means(estimand: Estimand) -> Array:
    """Return the (S, 2) means of the two potential outcomes in the estimand's population."""

    def measure(some: Population) -> Callable[[Parameters], Array]:
        rows = _Rows(estimand, some)

        def means(points: Parameters) -> Array:
            lower, upper, density = rows.population(points)
            return np.column_stack(
                [(each.integral(lower, upper) * density).sum(axis=1) for each in rows.outcomes(points)]
            )

        return means

    response = estimand.outcome.response
    cost = _LINEAR_COST if response.is_additive else _NONLINEAR_COST
    return estimand.averager.evaluate(measure, cost, bounds=response.mean_range)


def fitted_mte(estimand: Estimand, grid: Array) -> Array:
    """Return the (S, m) average effects at some resistances."""
    estimand.check_subset()
    fit, normal_scores = estimand.fit, special.ndtri(grid)

    def effects(outcomes: list[GivenResistance], shares: Array) -> Array:
        before, after = outcomes
        return np.column_stack([(after.mean_at(v) - before.mean_at(v)) @ shares for v in normal_scores])

    if estimand.outcome.response.is_additive:  # Then the mean of the design's rows stands for them all.
        rows, points, arms = estimand.regressors, fit.parameters, []
        for j in (arm.equation for arm in estimand.contrast.arms):
            row = LazyMatrix.at(fit.spec.equations[j], rows.frame).mean(rows.shares)[:, None]
            arms.append(
                GivenResistance(fit.spec, j, points, points.coefs[j] @ row, scaling_coefs(points, j) @ row)
            )
        return effects(arms, np.ones(1))

    def measure(some: Population) -> Callable[[Parameters], Array]:
        rows = _Rows(estimand, some)
        return lambda points: effects(rows.outcomes(points), rows.shares)

    return estimand.averager.evaluate(measure, 2 * len(grid), points=fit.points(CURVE_DRAWS))


def weight_outside_support(estimand: Estimand) -> float:
    """Return the share of an average effect's weight that lies on resistances outside the common support."""
    averager = estimand.averager
    rows = _Rows(estimand, averager.sample(100_000))
    return share_outside(estimand.fit, *rows.population(averager.centre))


def extrapolation_note(estimands: list[Estimand]) -> str:
    """Say how much of an effect, or at most of each group's, is extrapolated; warn if that is much."""
    subject = "its weight" if len(estimands) == 1 else "some group's weight"
    return describe_extrapolation(estimands[0].fit, max(map(weight_outside_support, estimands)), subject)
