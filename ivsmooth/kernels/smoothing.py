"""The draw of a smoothing variance that does not stick, whether the curve is straight or strongly bent.

A term's coefficients are ordered from those that the data determine to those that the prior does. The leading
ones are integrated out, and the rest are held in units of their prior standard deviation. Neither then says
much about the variance, and only the few leading ones need factorising.
"""

import math

from ivsmooth._typing import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.triangular import back_substitute, factorise

INVERSE_GAMMA, HALF_T = 0.0, 1.0
_LOG_WIDTH, _ROOT_WIDTH = 10.0, 24.0


@kernel
def log_variance_prior(log_variance: float, family: float, shape: float, scale: float) -> float:
    """Return the log density of a log variance: the variance is inverse gamma, or its root is half t."""
    if family == INVERSE_GAMMA:
        return shape * (math.log(scale) - log_variance) - scale * math.exp(-log_variance) - math.lgamma(shape)
    ratio = math.exp(log_variance) / (shape * scale * scale)
    constant = math.lgamma(0.5 * shape + 0.5) - math.lgamma(0.5 * shape) - 0.5 * math.log(math.pi * shape)
    return constant + 0.5 * log_variance - math.log(scale) - 0.5 * (shape + 1) * math.log1p(ratio)


@kernel
def _log_evidence(block: Array, precision: Array, size: int, change: float, work: Array) -> float:
    """Return the log likelihood of a move of the log variance, and leave the leading factor in `work`.

    Below its square, `block` has the leading coefficients' linear term, its change for each unit by which the
    rest are stretched, and then the rest's own linear and quadratic terms.
    """
    stretch = math.exp(0.5 * change)
    for i in range(size):
        for j in range(i + 1):
            work[i, j] = block[i, j]
        work[i, i] += precision[i] / (stretch * stretch)
        work[size, i] = block[size, i] - stretch * block[size + 1, i]
    total = stretch * (block[size + 2, 0] - 0.5 * stretch * block[size + 2, 1])
    total -= 0.5 * size * change + factorise(work, 0, size, size + 1)
    for i in range(size):
        total += 0.5 * work[size, i] * work[size, i]
    return total


@kernel
def draw_log_variance_change(
    block: Array,
    precision: Array,
    size: int,
    log_variance: float,
    prior: Array,
    uniforms: Array,
    normals: Array,
    work: Array,
) -> float:
    """Slice-sample a move of the log variance, and draw the `size` leading coefficients into ``work[size]``."""
    # A half-t posterior has a long tail in the log variance and none in its root, so that is what is sliced.
    on_roots = prior[0] == HALF_T
    width = _ROOT_WIDTH if on_roots else _LOG_WIDTH
    low, high = -width * uniforms[0], width * (1 - uniforms[0])
    level, change, last = 0.0, 0.0, len(uniforms)
    # The first trial, at the current value, sets the slice; a last one there ends a fruitless search.
    for trial in range(1, last + 1):
        if trial == 1 or trial == last:
            change = 0.0
        elif on_roots:
            change = low + 2 * math.log1p(uniforms[trial] * math.expm1(0.5 * (high - low)))
        else:
            change = low + (high - low) * uniforms[trial]
        value = _log_evidence(block, precision, size, change, work) - 0.5 * change * on_roots
        value += log_variance_prior(log_variance + change, prior[0], prior[1], prior[2])
        if trial == 1:
            level = value + math.log1p(-uniforms[1])
        elif value > level:
            break
        elif change < 0:
            low = change
        else:
            high = change
    for i in range(size):
        work[size, i] += normals[i]
    back_substitute(work, size)
    return change
