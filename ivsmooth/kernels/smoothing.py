"""The draw of a smoothing variance that mixes well, whether the curve is straight or strongly nonlinear.

A term's coefficients are ordered from those that the data determine to those that the prior does. The leading
ones are integrated out, and the rest are held in units of their prior standard deviation. Neither then says
much about the variance, and only the few leading ones need factorising.
"""

import math

from ivsmooth._arrays import Array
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
def _log_posterior(
    block: Array, precision: Array, size: int, log_variance: float, change: float, prior: Array, work: Array
) -> float:
    """Return the log density of a move of the log variance, and leave the leading factor in `work`.

    Below its square, `block` has the leading coefficients' linear term, its change for each unit by which the
    rest are scaled, and then the rest's own linear and quadratic terms.
    """
    scale = math.exp(0.5 * change)
    for i in range(size):
        for j in range(i + 1):
            work[i, j] = block[i, j]
        work[i, i] += precision[i] / (scale * scale)
        work[size, i] = block[size, i] - scale * block[size + 1, i]
    total = scale * (block[size + 2, 0] - 0.5 * scale * block[size + 2, 1])
    total -= 0.5 * size * change + factorise(work, size, size + 1)
    for i in range(size):
        total += 0.5 * work[size, i] * work[size, i]
    total += log_variance_prior(log_variance + change, prior[0], prior[1], prior[2])
    return total - 0.5 * change * (prior[0] == HALF_T)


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
    """Slice-sample the log variance once a row of `uniforms`; draw the leading coefficients into ``work[size]``."""
    # A half-t posterior has a long tail in the log variance and none in its root, so that is what is sliced.
    on_roots = prior[0] == HALF_T
    width = _ROOT_WIDTH if on_roots else _LOG_WIDTH
    current = _log_posterior(block, precision, size, log_variance, 0.0, prior, work)
    change, last = 0.0, uniforms.shape[1]
    for move in range(len(uniforms)):
        start, level = change, current + math.log1p(-uniforms[move, 0])
        low = start - width * uniforms[move, 1]
        high = low + width
        # A last trial, back at the start, ends a fruitless search.
        for trial in range(2, last + 1):
            if trial == last:
                change = start
            elif on_roots:
                change = low + 2 * math.log1p(uniforms[move, trial] * math.expm1(0.5 * (high - low)))
            else:
                change = low + (high - low) * uniforms[move, trial]
            current = _log_posterior(block, precision, size, log_variance, change, prior, work)
            if current > level:
                break
            low, high = (change, high) if change < start else (low, change)
    for i in range(size):
        work[size, i] += normals[i]
    back_substitute(work, size)
    return change
