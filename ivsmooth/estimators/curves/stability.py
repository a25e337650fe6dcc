"""The score test that a control function is the same on all rows."""

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.glm.irls import GLMFit

# The check fails if its test rejects at this level, and the answer would move by this share of its size.
_ALPHA, _MATERIAL = 0.01, 0.05


def joint_information(outcome: GLMFit, interactions: Array) -> Array:
    """Return the (k + q, k + q) precision that the outcome's regression would have with q more columns."""
    design, weights = outcome.design, outcome.design.weights / outcome.dispersion
    cross = np.column_stack([design.project(column) for column in interactions.T]) / outcome.dispersion
    return np.block(
        [[outcome.smoothing.precision, cross], [cross.T, interactions.T * weights @ interactions]]
    )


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
