"""The score test that a control function is the same on all rows."""

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.glm.stacking import Step

# The check fails if its test rejects at this level, and the answer would move by this share of its size.
_ALPHA, _MATERIAL = 0.01, 0.05
# Columns that keep less than this share of their information lie in the span of the others.
_SPANNED = 1e-6


def joint_information(outcome: GLMFit, interactions: Array) -> Array:
    """Return the (k + q, k + q) precision that the outcome's regression would have with q more columns."""
    design, k, step = outcome.design, outcome.design.size, Step.of(outcome, extra=interactions)
    cross = np.reshape([design.project(column) for column in interactions.T], (interactions.shape[1], k)).T
    whole = np.block([[design.gram, cross], [cross.T, interactions.T * design.weights @ interactions]])
    whole -= outcome.response.profiled_information(step.columns, step.transform, outcome.index)
    whole /= outcome.dispersion
    whole[:k, :k] = outcome.smoothing.precision
    return whole


def is_testable(outcome: GLMFit, information: Array) -> bool:
    """Tell whether the interactions add to the outcome's terms, as they do not if an instrument has too few values."""
    k = outcome.design.size
    own, cross = np.trace(information[k:, k:]), information[:k, k:]
    return bool(own - np.trace(cross.T @ outcome.smoothing.covariance @ cross) > _SPANNED * own)


def score_test(
    outcome: GLMFit, interactions: Array, information: Array, root: Array, endogenous: Array
) -> tuple[float, bool]:
    """Return the p-value of the score test that the interactions add nothing, and whether the fit passes.

    It also passes if adding them would hardly move the fit of the `endogenous` working columns.
    """
    smoothing, k = outcome.smoothing, outcome.design.size
    scores = (outcome.design.sample.weights * outcome.residuals) @ interactions / outcome.dispersion
    projection = smoothing.covariance @ information[:k, k:]
    efficient = np.vstack(
        [root[:, k:] - root[:, :k] @ projection, np.sqrt(smoothing.prior_noise)[:, None] * projection]
    )
    statistic = np.sum((matrix_power(efficient.T @ efficient, -0.5) @ scores) ** 2)
    pvalue = float(special.chdtrc(len(scores), statistic))
    schur = information[k:, k:] - information[k:, :k] @ projection
    shift = (projection @ matrix_power(schur, -1.0) @ scores)[endogenous]
    own = np.ix_(endogenous, endogenous)
    precision, coefs = smoothing.precision[own], outcome.coefs[endogenous]
    noise = np.sum(precision * smoothing.covariance[own])
    matters = shift @ precision @ shift > max(noise, _MATERIAL**2 * (coefs @ precision @ coefs))
    return pvalue, not (matters and pvalue < _ALPHA)
