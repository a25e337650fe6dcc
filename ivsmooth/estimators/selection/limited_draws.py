"""The draws of a binary outcome's or a count's regression, made to agree with what the data pin down.

The data show the mean within an arm, which is not linear in the smooth. Where that smooth is poorly known, normal draws
of it would make even the arm's own mean uncertain. So each draw's level is set to give that mean its linearised value.
"""

import numpy as np

from ivsmooth._arrays import Array, weighted_sd
from ivsmooth.estimators.selection import resistance
from ivsmooth.estimators.selection.regression import ArmRegression
from ivsmooth.estimators.selection.resistance import COARSE, MeanFunction

# The smooth may have at most this share of a binary outcome's variance within an arm, which leaves the rest a density.
_MOST_EXPLAINED = 0.95
# Three points that stand for the regressors' index, in its standard deviations, and their weights.
_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6
_STEP, _NEWTON_STEPS = 1e-4, 4


def limited_draws(outcome: ArmRegression, working: Array, coefs: Array, smooth: Array) -> tuple[Array, Array]:
    """Return the (S, any) coefficients and smooths that are reported, given those at the `working` draws."""
    function, sample = MeanFunction.of(outcome.equation.response), outcome.sample
    # The mean and the standard deviation of the regressors' index are rescaled along with the coefficients.
    offset = outcome.equation.offset(sample.frame) + np.zeros(len(sample))
    mean = working @ (outcome.mean_row() * outcome.in_equation) + sample.mean(offset)
    sd = weighted_sd(outcome.fitted(outcome.in_equation) + offset, sample.weights)
    coefs = np.column_stack([coefs, mean, np.full(len(mean), sd)])
    coefs, smooth = _with_controls_in_error(outcome, working, coefs, smooth)
    weights, shares = outcome.typical_intervals()

    def arm_level(coefs: Array, smooth: Array, noise: Array | float) -> Array:
        values = smooth @ COARSE.basis.T + coefs[:, -2:-1]
        means = [
            function.mean((values + node * coefs[:, -1:]) / noise) @ (weights @ shares) for node in _NODES
        ]
        return function.inverse(_WEIGHTS @ means)[:, None]

    noise: Array | float = 1.0
    centres = coefs.mean(axis=0), smooth.mean(axis=0)
    centre, near = (
        arm_level(centres[0] + step * (coefs - centres[0]), centres[1] + step * (smooth - centres[1]), noise)
        for step in (0, _STEP)
    )
    target = centre + (near - centre) / _STEP
    if outcome.equation.response.is_probability:
        coefs, smooth = _on_unit_scale(coefs, smooth, weights, shares)
        noise = np.sqrt(1 - resistance.variance(smooth))
    for _ in range(_NEWTON_STEPS):
        level, above = (arm_level(coefs, smooth + step, noise) for step in (0, _STEP))
        # The B-splines sum to one, so a constant adds to all their coefficients alike.
        smooth = smooth + np.clip((target - level) / np.maximum((above - level) / _STEP, 0.5), -2, 2)
    return coefs[:, :-2], smooth


def _with_controls_in_error(
    outcome: ArmRegression, working: Array, coefs: Array, smooth: Array
) -> tuple[Array, Array]:
    """Average over the control functions of endogenous regressors, which are to be set from outside."""
    mean, values = outcome.sample.mean, outcome.fitted(outcome.in_controls)
    moves = (working - outcome.fit.coefs) * outcome.in_controls
    if not outcome.equation.response.is_probability:
        level = mean(np.exp(values))
        return coefs, smooth + np.log(level) + moves @ outcome.mean_row(np.exp(values) / level)[:, None]
    centred = values - mean(values)
    smooth = smooth + mean(values) + moves @ outcome.mean_row()[:, None]
    return _rescaled(coefs, smooth, 1 + mean(centred**2), moves @ outcome.mean_row(centred)[:, None])


def _rescaled(coefs: Array, smooth: Array, variance: Array, half_changes: Array) -> tuple[Array, Array]:
    """Divide draws, to first order, by the root of a variance that changes from draw to draw."""
    first, second = (
        (each - half_changes / variance * each.mean(axis=0)) / np.sqrt(variance) for each in (coefs, smooth)
    )
    return first, second


def _on_unit_scale(coefs: Array, smooth: Array, weights: Array, shares: Array) -> tuple[Array, Array]:
    """Rescale a probit's draws so that the whole error has variance one, as in the joint model.

    What the data pin down is the index over the error's standard deviation within an arm, so the draws are taken to be
    normal on that scale.
    """
    means, centre = shares @ COARSE.basis, smooth.mean(axis=0)
    within = COARSE.basis.T * (weights @ shares) @ COARSE.basis - means.T * weights @ means
    coefs, smooth = _rescaled(
        coefs, smooth, 1 + centre @ within @ centre, (smooth - centre) @ within @ centre[:, None]
    )
    explained = np.sum(smooth @ within * smooth, axis=1)[:, None]
    smooth = smooth / np.sqrt(np.maximum(explained / _MOST_EXPLAINED, 1))
    scale = np.sqrt(1 - np.minimum(explained, _MOST_EXPLAINED) + resistance.variance(smooth))
    return coefs / scale, smooth / scale
