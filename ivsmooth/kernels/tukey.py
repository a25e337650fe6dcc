"""The generalised Tukey lambda distribution, whose quantile function is (u^a - 1)/a - ((1 - u)^b - 1)/b.

Its distribution function is found by root-finding in log u, on the side of the median where u is the smaller
tail, so that both tails keep their relative accuracy. The other side is the mirror image, a and b swapped.
"""

import math

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import strict_kernel

_LOG_HALF = -math.log(2.0)
_KNOTS = 128
_SPACING = 0.05


@strict_kernel
def _box_cox(log_u: float, a: float) -> tuple[float, float, float]:
    """Return u^a, (u^a - 1)/a, and the latter's derivative in a."""
    y = a * log_u
    if abs(y) < 0.1:  # The series passes through the removable singularity at a = 0.
        rest = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
        rest = 1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * rest)))
        ratio = 1 + y * rest
        return 1 + y * ratio, log_u * ratio, log_u * log_u * (ratio - rest)
    power = math.exp(y)
    value = (power - 1) / a
    return power, value, (log_u * power - value) / a


@strict_kernel
def _log_complement(u: float) -> float:
    """Return log(1 - u), avoiding the slower log1p where it gains nothing."""
    if u > 0.02:
        return math.log(1 - u)
    rest = 1 / 5 + u * (1 / 6 + u * (1 / 7 + u * (1 / 8 + u * (1 / 9))))
    return -u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u * rest))))


@strict_kernel
def _tabulate(a: float, b: float, knots: Array) -> None:
    """Fill `knots` with the quantile and its reciprocal slope at evenly falling values of log u."""
    for k in range(_KNOTS):
        s = _LOG_HALF - k * _SPACING
        u = math.exp(s)
        left, first, _ = _box_cox(s, a)
        right, second, _ = _box_cox(_log_complement(u), b)
        knots[k, 0], knots[k, 1] = first - second, (1 - u) / (left * (1 - u) + right * u)


@strict_kernel
def _upper_bound(x: float, a: float, b: float) -> float:
    """Bound log u above: the quantile function's second term is positive, so invert the first alone."""
    s, room = _LOG_HALF, 1 + a * x
    if x < 0:
        if room == math.inf:
            return (math.log(-a) + math.log(-x)) / a
        s = min(s, x if abs(a * x) < 1e-17 else math.log1p(a * x) / a)
    if a > 1:  # Then the second term decides how close to the edge x is.
        s = min(s, math.log(2 * room / a) - max(b - 1, 0.0) * _LOG_HALF)
    return s


@strict_kernel
def _lower_half(x: float, a: float, b: float, s: float) -> tuple[float, float, float, float, float]:
    """At or below the median: log u, log(1 - u), the log density, and d(quantile)/da and /db.

    `s` is a guess at log u, or NaN.
    """
    room = 1 + a * x
    if x == -math.inf or (a > 0 and room <= 0):
        return -math.inf, 0.0, -math.inf, 0.0, 0.0
    low, high = -math.inf, _LOG_HALF + 1e-3
    if not s < high:
        s = _upper_bound(x, a, b)
        high = s + 1e-3
    for _ in range(200):
        u = math.exp(s)
        log_v = _log_complement(u)
        left, first, d_a = _box_cox(s, a)
        right, second, d_b = _box_cox(log_v, b)
        per_v = 1 / (1 - u)
        odds = u * per_v
        slope = left + right * odds
        if not 0 < slope < math.inf:
            return s, log_v, (1 - a) * s, d_a, -d_b
        # Beside the edge, measure from it: x + 1/a has digits there that x has lost.
        miss = ((left - room) / a if a > 0 and room < 0.5 else first - x) - second
        step, share = miss / slope, left / slope
        growth = a * share + (1 - share) * (1 - b * u) * per_v
        correction = 0.5 * step * growth
        if abs(step) * (1 + abs(a) + abs(b)) < 1e-6 or abs(step) < -1e-15 * s:
            # So short a step is taken by Taylor's formula, which saves evaluating everything again.
            step *= 1 + correction
            log_pdf = s - step - math.log(slope) + growth * step
            d_a, d_b = d_a - s * left * step, d_b + log_v * right * odds * step
            return s - step, log_v + odds * step * (1 - 0.5 * step * per_v), log_pdf, d_a, -d_b
        if miss > 0:
            high = s
        else:
            low = s
        s -= (
            step / (1 - correction) if abs(correction) < 0.5 else step
        )  # Halley's step, or far from the root Newton's.
        if not low < s < high:
            s = 0.5 * (low + high)
    return math.nan, math.nan, math.nan, math.nan, math.nan


@strict_kernel
def tukey_distribution(x: Array, shapes: Array, out: Array) -> None:
    """Fill `out` (5, S, n) with the log cdf, log sf, log pdf and d(quantile)/d(alpha, delta) at `x`."""
    knots = np.empty((2, _KNOTS, 2))
    for s in range(x.shape[0]):
        a, b = shapes[s, 0] - shapes[s, 1], shapes[s, 0] + shapes[s, 1]
        median = _box_cox(_LOG_HALF, a)[1] - _box_cox(_LOG_HALF, b)[1]
        out[0, s] = math.nan
        if x.shape[1] > _KNOTS:  # Cubic interpolation in a table then nearly always lands within one step.
            _tabulate(a, b, knots[0])
            _tabulate(b, a, knots[1])
            for i in range(x.shape[1]):
                side = int(x[s, i] > median)
                value, k, stride = x[s, i] * (1 - 2 * side), 0, _KNOTS // 2
                while stride:
                    k += stride * int(knots[side, k + stride, 0] > value)
                    stride >>= 1
                if k < _KNOTS - 1:
                    width = knots[side, k + 1, 0] - knots[side, k, 0]
                    t = (value - knots[side, k, 0]) / width
                    near = width * knots[side, k, 1] + _SPACING
                    far = width * knots[side, k + 1, 1] + _SPACING
                    if abs(near) + abs(far) < _SPACING:  # Otherwise the knots have merged, beside an edge.
                        out[0, s, i] = (
                            _LOG_HALF - (k + t) * _SPACING + t * (1 - t) * (near - t * (near + far))
                        )
        for i in range(x.shape[1]):
            if x[s, i] <= median:
                log_cdf, log_sf, log_pdf, d_a, d_b = _lower_half(x[s, i], a, b, out[0, s, i])
            elif x[s, i] > median:
                log_sf, log_cdf, log_pdf, d_b, d_a = _lower_half(-x[s, i], b, a, out[0, s, i])
                d_a, d_b = -d_a, -d_b
            else:
                log_cdf = log_sf = log_pdf = d_a = d_b = math.nan
            out[0, s, i], out[1, s, i], out[2, s, i] = log_cdf, log_sf, log_pdf
            out[3, s, i], out[4, s, i] = d_a + d_b, d_b - d_a


@strict_kernel
def tukey_quantile(p: Array, shapes: Array, out: Array) -> None:
    """Fill `out` (3, S, n) with the quantiles at `p` (S, n), and their derivatives in alpha and delta."""
    for s in range(p.shape[0]):
        a, b = shapes[s, 0] - shapes[s, 1], shapes[s, 0] + shapes[s, 1]
        for i in range(p.shape[1]):
            u = p[s, i]
            _, first, d_a = _box_cox(math.log(u), a)
            _, second, d_b = _box_cox(math.log1p(-u), b)
            if u == 0 and a == 0:
                first = -math.inf
            if u == 1 and b == 0:
                second = -math.inf
            out[0, s, i], out[1, s, i], out[2, s, i] = first - second, d_a - d_b, -d_a - d_b
