"""Draws of smoothing variances with their terms' coefficients integrated out."""

import math

from ivsmooth._typing import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.triangular import back_substitute, factorise

INVERSE_GAMMA, HALF_T = 0.0, 1.0
SLICE_WIDTH = 7.0


@kernel
def log_variance_prior(log_variance: float, family: float, shape: float, scale: float) -> float:
    """Return the log density of a log variance: the variance is inverse gamma, or its root is half t."""
    if family == INVERSE_GAMMA:
        return shape * (math.log(scale) - log_variance) - scale * math.exp(-log_variance) - math.lgamma(shape)
    ratio = math.exp(log_variance) / (shape * scale * scale)
    constant = math.lgamma(0.5 * shape + 0.5) - math.lgamma(0.5 * shape) - 0.5 * math.log(math.pi * shape)
    return constant + 0.5 * log_variance - math.log(scale) - 0.5 * (shape + 1) * math.log1p(ratio)


@kernel
def _log_evidence(
    gram: Array, linear: Array, precision: Array, first: int, size: int, change: float, work: Array
) -> float:
    """Integrate out one block, its log variance moved by `change`; leave its factor and solve in `work`."""
    factor = math.exp(-change)
    for i in range(size):
        source, target = gram[first + i, first:], work[i]
        for j in range(i + 1):
            target[j] = source[j]
        work[i, i] += precision[first + i] * factor
        work[size, i] = linear[i]
    total = -0.5 * size * change - factorise(work, size, size + 1)
    for i in range(size):
        total += 0.5 * work[size, i] * work[size, i]
    return total


@kernel
def draw_smoothing_variances(
    gram: Array,
    linear: Array,
    coefs: Array,
    precision: Array,
    blocks: Array,
    priors: Array,
    log_variances: Array,
    uniforms: Array,
    normals: Array,
    work: Array,
) -> None:
    """Slice-sample each variance, and then draw its block of coefficients given the other blocks.

    The log likelihood is ``linear @ coefs - coefs @ gram @ coefs / 2``. `coefs`, their prior `precision` and
    `log_variances` are updated in place. `work` is square, with two more rows than the largest block.
    """
    given = work[len(work) - 1]
    for h in range(len(blocks)):
        first, size = blocks[h, 0], blocks[h, 1] - blocks[h, 0]
        for i in range(size):
            coefs[first + i] = 0.0
        for i in range(size):
            total = linear[first + i]
            for j in range(len(coefs)):
                total -= gram[first + i, j] * coefs[j]
            given[i] = total
        low = -SLICE_WIDTH * uniforms[h, 0]
        high, level, change = low + SLICE_WIDTH, 0.0, 0.0
        last = uniforms.shape[1]
        # The first trial, at the current value, sets the slice; a last one there ends a fruitless search.
        for trial in range(1, last + 1):
            change = low + (high - low) * uniforms[h, trial] if 1 < trial < last else 0.0
            value = _log_evidence(gram, given, precision, first, size, change, work)
            value += log_variance_prior(log_variances[h] + change, priors[h, 0], priors[h, 1], priors[h, 2])
            if trial == 1:
                level = value + math.log1p(-uniforms[h, 1])
            elif value > level:
                break
            elif change < 0:
                low = change
            else:
                high = change
        log_variances[h] += change
        factor = math.exp(-change)
        for i in range(size):
            precision[first + i] *= factor
            work[size, i] += normals[h, i]
        back_substitute(work, size)
        for i in range(size):
            coefs[first + i] = work[size, i]
