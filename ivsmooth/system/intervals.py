"""The probability that normal or t errors lie in given intervals, with its derivatives."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.kernels.normal import FAR, TABLE, fill_integrals, fill_intervals

_TINY = 1e-300
# Open ends are coded as FAR, and may have been standardised since. A bound beyond this is one of them.
_OPEN_END = 1e50
# Above this correlation, quadrature from zero correlation loses digits.
MODERATE = 0.92
_BOX_POINTS = 32
_SHORT_RULE, _LONG_RULE = (np.polynomial.legendre.leggauss(count) for count in (12, 20))


def _cdf(x: Array, df: float | Array) -> Array:
    return special.ndtr(x) if np.all(np.isinf(df)) else special.stdtr(df, x)


def _kernel(distance: Array, df: float, dimension: int) -> Array:
    """Return the distribution's density up to a constant, at a squared distance."""
    if math.isinf(df):
        return np.exp(-0.5 * distance)
    return np.exp(-0.5 * (df + dimension) * np.log1p(distance / df))


def _pdf(x: Array, df: float) -> Array:
    constant = math.sqrt(2 * math.pi) if math.isinf(df) else math.sqrt(df) * special.beta(0.5, df / 2)
    return _kernel(x * x, df, 1) / constant


def _reflect(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Move each interval into the lower tail; return the sign used, and its near and far ends."""
    flip = lower + upper > 0
    return np.where(flip, -1.0, 1.0), np.where(flip, -lower, upper), np.where(flip, -upper, lower)


def _restore(sign: Array, d_near: Array, d_far: Array) -> tuple[Array, Array]:
    return np.where(sign < 0, -d_near, d_far), np.where(sign < 0, -d_far, d_near)


def interval(lower: Array, upper: Array, df: float) -> Array:
    """Return the log probabilities, and their derivatives in the lower and upper bounds, as (3, rows)."""
    if math.isinf(df):
        out = np.empty((3, len(lower)))
        fill_intervals(lower, upper, TABLE, out)
        return out
    sign, near, far = _reflect(lower, upper)
    probability, bounded = special.stdtr(df, near), far > -_OPEN_END
    probability[bounded] -= special.stdtr(df, far[bounded])
    probability = np.maximum(probability, _TINY)
    slopes = _restore(sign, _pdf(near, df) / probability, -_pdf(far, df) / probability)
    return np.array([np.log(probability), *slopes])


def bivariate_t_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike, df: ArrayLike) -> Array:
    """Return the standard bivariate t distribution function, normal for infinite `df`; arguments broadcast."""
    shape = np.broadcast_shapes(*map(np.shape, (h, k, rho, df)))
    x, y, r, nu = (np.broadcast_to(np.asarray(a, dtype=float), shape).flatten() for a in (h, k, rho, df))
    x, y = np.clip(x, -FAR, FAR), np.clip(y, -FAR, FAR)
    negative = r < 0
    y = np.where(negative, -y, y)
    integral = np.empty(len(x))
    fill_integrals(x, y, np.minimum(np.abs(r), 1.0), nu, integral)
    probability = _cdf(np.minimum(x, y), nu) - integral
    # At a correlation of -1 the probability is that of lying between y and x.
    between = negative & (x > y)
    _, near, far = _reflect(y[between], x[between])
    integral[between] += _cdf(near, nu[between]) - _cdf(far, nu[between])
    return np.clip(np.where(negative, integral, probability), 0.0, 1.0).reshape(shape)


def moderate_normal_cdf(h: Array, k: Array, rho: Array) -> Array:
    """Return the bivariate normal distribution function for correlations of one moderate size, of either sign.

    It integrates outwards from zero correlation, on nodes that all the rows share, which is ten times faster.
    """
    nodes, weights = _SHORT_RULE if abs(rho[0]) < 0.7 else _LONG_RULE
    angle = math.asin(abs(rho[0]))
    sines, signs = np.sin(angle * (1 + nodes) / 2), np.sign(rho)
    terms = np.column_stack([sines, np.full(len(sines), -0.5)]) / (1 - sines**2)[:, None]
    exponents = terms @ np.array([signs * h * k, h * h + k * k])
    product = special.ndtr(h) * special.ndtr(k)
    probability = product + signs * (
        weights * angle / (4 * math.pi) @ np.exp(np.maximum(exponents, -700, out=exponents))
    )
    if len(cancelled := np.flatnonzero(probability < np.maximum(1e-4 * product, 1e-12))):
        probability[cancelled] = bivariate_t_cdf(h[cancelled], k[cancelled], rho[cancelled], math.inf)
    return probability


def _normal_cdf_by_row(h: Array, k: Array, rho: Array) -> Array:
    """Return the same for correlations of any size, with nodes for each row."""
    nodes, weights = _SHORT_RULE if np.abs(rho).max() < 0.7 else _LONG_RULE
    angles = np.arcsin(rho)
    sines = np.sin(angles * (1 + nodes[:, None]) / 2)
    exponents = (sines * (h * k) - 0.5 * (h * h + k * k)) / (1 - sines**2)
    product = special.ndtr(h) * special.ndtr(k)
    probability = product + angles / (4 * math.pi) * (weights @ np.exp(np.maximum(exponents, -700)))
    if len(
        hard := np.flatnonzero((probability < np.maximum(1e-4 * product, 1e-12)) | (abs(rho) >= MODERATE))
    ):
        probability[hard] = bivariate_t_cdf(h[hard], k[hard], rho[hard], math.inf)
    return probability


def _corner(h: Array, k: Array, rho: Array, df: float, is_shared: bool) -> Array:
    """Return the distribution function and its derivatives in h, k and rho. A shared rho differs only in sign."""
    free = 1 - (rho[0] if is_shared else rho) ** 2
    slopes = []
    for x, y in ((h, k), (k, h)):
        scale = np.sqrt(free if math.isinf(df) else free * (df + x * x) / (df + 1))
        slopes.append(_pdf(x, df) * _cdf((y - rho * x) / scale, df + 1))
    d_rho = _kernel((h * h + k * k - 2 * rho * h * k) / free, df, 0) / (2 * math.pi * np.sqrt(free))
    if not math.isinf(df) or (is_shared and abs(rho[0]) >= MODERATE):
        probability = bivariate_t_cdf(h, k, rho, df)
    else:
        probability = (moderate_normal_cdf if is_shared else _normal_cdf_by_row)(h, k, rho)
    return np.array([probability, *slopes, d_rho])


def rectangle(lower: Array, upper: Array, rho: float | Array, df: float) -> tuple[Array, Array, Array, Array]:
    """Return the log probabilities of rectangles with (2, rows) bounds, and their derivatives.

    Those are in the lower bounds, in the upper bounds, and in the correlation, which may differ by row.
    """
    sign, near, far = _reflect(lower, upper)
    both = sign[0] * sign[1]
    ends = np.array([near, far])
    probability, d_rho, d_ends = np.zeros(len(both)), np.zeros(len(both)), np.zeros_like(ends)
    for first, second in ((0, 0), (0, 1), (1, 0), (1, 1)):
        used = np.flatnonzero((ends[first, 0] > -_OPEN_END) & (ends[second, 1] > -_OPEN_END))
        if len(used):
            corner = _corner(
                ends[first, 0, used], ends[second, 1, used], (rho * both)[used], df, np.ndim(rho) == 0
            )
            corner *= 1 if first == second else -1
            probability[used] += corner[0]
            d_ends[first, 0, used] += corner[1]
            d_ends[second, 1, used] += corner[2]
            d_rho[used] += corner[3]
    lost = ~(probability > _TINY)
    probability[lost] = np.inf
    d_lower, d_upper = _restore(sign, *(d_ends / probability))
    return (
        np.where(lost, -np.inf, np.log(probability)),
        d_lower,
        d_upper,
        both * d_rho / probability,
    )


def simulated_box(lower: Array, upper: Array, correlations: Array, df: float) -> Array:
    """Return the log probabilities of boxes with (k, rows) bounds, by the GHK simulator (Keane, 1994).

    All rows and all calls share one set of evenly spread points, so the result is smooth in its arguments.
    """
    root, total = np.linalg.cholesky(correlations), np.zeros(lower.shape[1])
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53] * 4)[: len(lower)]
    points = (np.arange(1, _BOX_POINTS // 2 + 1)[:, None] * steps) % 1
    for point in np.vstack([points, 1 - points]):
        radius = 1.0 if math.isinf(df) else math.sqrt(special.chdtri(df, point[-1]) / df)
        drawn, probability = np.zeros(lower.shape), np.ones(len(total))
        for k, row in enumerate(root):
            sign, near, far = _reflect(
                *((radius * ends[k] - row @ drawn) / row[k] for ends in (lower, upper))
            )
            below = special.ndtr(far)
            inside = special.ndtr(near) - below
            share = np.where(sign > 0, point[k], 1 - point[k])
            drawn[k] = sign * special.ndtri(np.clip(below + share * inside, _TINY, 1 - 1e-16))
            probability *= inside
        total += probability
    return np.log(np.maximum(total / _BOX_POINTS, _TINY))
