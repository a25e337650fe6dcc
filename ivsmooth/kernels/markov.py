"""A Kalman filter and simulation smoother for a curve's level and slope."""

import math

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import strict_kernel


@strict_kernel
def filter_variances(gaps: Array, steps: Array, weights: Array, filtered: Array) -> None:
    """Fill, for each point, the filtered state's covariance and the factor by which its datum shrank it.

    The rows of `filtered` are the level's variance, the slope's regression on the level, the slope's
    variance given the level, and that factor.
    """
    level = regression = rest = 0.0
    for at in range(len(gaps)):
        gap = gaps[at]
        carried = 1.0 + gap * regression
        innovation = rest + steps[at]
        predicted = carried * carried * level + gap * gap * innovation
        regression = (regression * carried * level + gap * innovation) / predicted
        rest = level * innovation / predicted
        gain = 1.0 + weights[at + 1] * predicted
        level = predicted / gain
        filtered[0, at + 1] = level
        filtered[1, at + 1] = regression
        filtered[2, at + 1] = rest
        filtered[3, at + 1] = gain


@strict_kernel
def smooth_columns(
    gaps: Array,
    steps: Array,
    weights: Array,
    filtered: Array,
    columns: Array,
    noise: Array,
    levels: Array,
    slopes: Array,
) -> None:
    """Fill `levels`, which starts as zeros, with each column's posterior mean; add any noise to the first."""
    last, width = len(gaps), columns.shape[1]
    for at in range(1, last + 1):
        for k in range(width):
            predicted = levels[at - 1, k] + gaps[at - 1] * slopes[at - 1, k]
            update = filtered[0, at] * (columns[at, k] - weights[at] * predicted)
            levels[at, k] = predicted + update
            slopes[at, k] = slopes[at - 1, k] + filtered[1, at] * update
    if len(noise):
        shock = math.sqrt(filtered[0, last]) * noise[0]
        levels[last, 0] += shock
        slopes[last, 0] += filtered[1, last] * shock + math.sqrt(filtered[2, last]) * noise[last]
    for at in range(last - 1, 0, -1):
        share = filtered[2, at] / (filtered[2, at] + steps[at])
        for k in range(width):
            level = levels[at + 1, k] - gaps[at] * slopes[at + 1, k]
            slope = slopes[at, k] + filtered[1, at] * (level - levels[at, k])
            levels[at, k] = level
            slopes[at, k] = slope + share * (slopes[at + 1, k] - slope)
        if len(noise):
            slopes[at, 0] += math.sqrt(share * steps[at]) * noise[at]
