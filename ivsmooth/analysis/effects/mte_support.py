"""The propensity scores behind an MTE, and the resistances at which they let the data show it."""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.estimand import Estimand
from ivsmooth.analysis.predict.given_score import has_resistance, score_range
from ivsmooth.analysis.predict.matrix import central_point
from ivsmooth.analysis.predict.outcome import on_own_rows
from ivsmooth.estimators.selection.support import common_support
from ivsmooth.exceptions import ExtrapolationWarning, warn
from ivsmooth.report.curve import ScoreDistribution

_GRID, _FEWEST_POINTS = np.arange(1, 50) / 50, 10
_BINS = np.linspace(0, 1, 51)


def score_distribution(estimand: Estimand) -> ScoreDistribution:
    """Return the scores of all the fitted rows. That of an ordered treatment is for reaching the higher level."""
    fit, k = estimand.fit, estimand.contrast.equation
    assert k is not None
    treatment, level = fit.spec.equations[k], max(arm.code or 0 for arm in estimand.contrast.arms)
    scores = (
        on_own_rows(fit, treatment).values("prob", central_point(fit), slice(None))[0, :, level:].sum(axis=1)
    )
    is_treated, weights = treatment.y >= level, fit.spec.rows.weights
    counts = [
        np.histogram(scores[arm], _BINS, weights=None if weights is None else weights[arm])[0]
        for arm in (~is_treated, is_treated)
    ]
    support = score_range(fit) if has_resistance(fit) else common_support(scores, is_treated, fit.spec.rows)
    return ScoreDistribution(support, _BINS, *counts)


def resistance_grid(estimand: Estimand, asked: Array | None) -> Array:
    """Return the grid of an MTE. With no error distribution to extend the curve, the default stays in the support."""
    if not has_resistance(estimand.fit):
        return _GRID if asked is None else asked
    low, high = score_range(estimand.fit)
    if asked is None:
        inside = _GRID[(low <= _GRID) & (high >= _GRID)]
        return inside if len(inside) >= _FEWEST_POINTS else np.linspace(low, high, _FEWEST_POINTS)
    if beyond := int(np.sum((asked < low) | (asked > high))):
        warn(
            f"{beyond:,} of the {len(asked):,} resistances lie outside the propensity scores' common support, from "
            f"{low:.2f} to {high:.2f}. There the MTE is extrapolated.",
            ExtrapolationWarning,
        )
    return asked
