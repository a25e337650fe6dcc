"""The draws of a binary outcome's or a count's regression, made to agree with what the data pin down.

The data show the mean within an arm, which is not linear in the smooth. Where that smooth is poorly known, normal draws
of it would make even the arm's own mean uncertain. So each draw's level is set to give that mean its linearised value.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.selection import resistance
from ivsmooth.estimators.selection.regression import ArmRegression
from ivsmooth.estimators.selection.resistance import COARSE, MeanFunction

# The smooth may have at most this share of a binary outcome's variance within an arm, which leaves the rest a density.
_MOST_EXPLAINED = 0.95
# Three points that stand for the regressors' index, in its standard deviations, and their weights.
_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6
_STEP, _NEWTON_STEPS = 1e-4, 4


def limited_draws(
    outcome: ArmRegression, coefs: Array, smooth: Array, controls: Array
) -> tuple[Array, Array]:
    """Return the reported (S, any) coefficients and smooths, given those as drawn.

    The last two `coefs` are the mean and the standard deviation of the regressors' index, and are left off. `controls`
    holds the rows' control functions for endogenous regressors, which become part of the error.
    """
    function, mean = MeanFunction.of(outcome.equation.response), outcome.sample.mean
    weights, shares = outcome.typical_intervals()

    def arm_level(coefs: Array, smooth: Array, noise: Array | float) -> Array:
        values = smooth @ COARSE.basis.T + coefs[:, -2:-1]
        means = [
            function.mean((values + node * coefs[:, -1:]) / noise) @ (weights @ shares) for node in _NODES
        ]
        return function.inverse(_WEIGHTS @ means)[:, None]

    noise: Array | float = 1.0
    if outcome.equation.response.is_probability:
        noise = np.sqrt(1 + mean((controls - mean(controls)) ** 2))
        smooth = smooth + mean(controls)
    else:
        smooth = smooth + np.log(mean(np.exp(controls)))
    centre, near = (
        arm_level(*(each.mean(axis=0) + step * (each - each.mean(axis=0)) for each in (coefs, smooth)), noise)
        for step in (0, _STEP)
    )
    target = centre + (near - centre) / _STEP
    if outcome.equation.response.is_probability:
        coefs, smooth = _on_unit_scale(coefs / noise, smooth / noise, weights, shares)
        noise = np.sqrt(1 - resistance.variance(smooth))
    for _ in range(_NEWTON_STEPS):
        level, above = (arm_level(coefs, smooth + step, noise) for step in (0, _STEP))
        # The B-splines sum to one, so a constant adds to all their coefficients alike.
        smooth = smooth + np.clip((target - level) / np.maximum((above - level) / _STEP, 0.5), -2, 2)
    return coefs[:, :-2], smooth


def _on_unit_scale(coefs: Array, smooth: Array, weights: Array, shares: Array) -> tuple[Array, Array]:
    """Rescale a probit's draws so that the whole error has variance one, as in the joint model.

    What the data pin down is the index over the error's standard deviation within an arm, so the draws are taken to be
    normal on that scale.
    """
    means, centre = shares @ COARSE.basis, smooth.mean(axis=0)
    within = COARSE.basis.T * (weights @ shares) @ COARSE.basis - means.T * weights @ means
    variance = 1 + centre @ within @ centre
    change = (smooth - centre) @ within @ centre[:, None] / variance
    coefs, smooth = ((each - change * each.mean(axis=0)) / np.sqrt(variance) for each in (coefs, smooth))
    explained = np.sum(smooth @ within * smooth, axis=1)[:, None]
    smooth = smooth / np.sqrt(np.maximum(explained / _MOST_EXPLAINED, 1))
    scale = np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED) + resistance.variance(smooth))
    return coefs / scale, smooth / scale
