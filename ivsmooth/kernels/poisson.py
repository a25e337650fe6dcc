"""The probability of a Poisson count whose log mean is normal, jointly with an interval on a correlated normal value.

With z the standardised log mean, the integrand is ``Poisson(y | exp(m + s z)) phi(z) P(lower < u < upper | z)``.
Its log is concave. Where it is nearly a parabola, Gauss-Hermite nodes are placed by its mode and curvature (Liu and
Pierce, 1994), which makes large counts the easiest. A strong correlation cuts a cliff into it, and so does a zero
under a wide distribution. There Gauss-Legendre panels end at the cliff's foot and shoulder.
"""

import math

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.normal import fill_intervals, log_cdf

_NEARER = 1e50
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Each Hermite rule serves up to a rate of growth of the log mean, and of the interval's ends, in a width.
_SIZES = np.array([8, 12, 20, 32])
_MOST_GROWTH = np.array([0.11, 0.24, 0.42, 0.62])
_MOST_SLOPE = np.array([0.4, 0.7, 1.1, 1.55])
_PANEL = 11
# Panels reach to where the log integrand has fallen by this much.
_FALL = 21.0
# Break points: standardised distances inside an end of the interval, and log means.
_SHOULDER, _LOG_MEANS = 5.0, (-5.0, -1.0)
_MOST_BREAKS, _MOST_STEPS = 9, 100


def _rules() -> Array:
    """Return the nodes and weights of each Hermite rule, for a weight function of one, and then Legendre's."""
    rules = np.zeros((len(_SIZES) + 1, 2, _SIZES[-1]))
    for rule, size in zip(rules, _SIZES, strict=False):
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
        rule[:, :size] = nodes, weights * np.exp(nodes**2 / 2)
    rules[-1, :, :_PANEL] = np.polynomial.legendre.leggauss(_PANEL)
    return rules


RULES = _rules()


@kernel
def _interval(lower: float, upper: float, table: Array) -> tuple[float, float, float]:
    """Return a standard normal interval's log probability, and its derivatives in the two ends."""
    flip = lower + upper > 0
    near, far = (-lower, -upper) if flip else (upper, lower)
    value, d_near = log_cdf(near, table)
    d_far = 0.0
    if far > -_NEARER:
        beyond, hazard = log_cdf(far, table)
        share = -math.expm1(beyond - value)
        value, d_near, d_far = value + math.log(share), d_near / share, -hazard * (1 - share) / share
    return (value, -d_near, -d_far) if flip else (value, d_far, d_near)


@kernel
def _log_integrand(z: float, row: tuple, table: Array) -> tuple[float, float, float]:
    """Return it, less its constants, with its slope and minus its curvature."""
    y, log_y, m, s, lower, upper, slope = row
    mean, low, high = math.exp(min(m + s * z, 300.0)), lower - slope * z, upper - slope * z
    value, d_low, d_high = _interval(low, high, table)
    curvature = min(max(low * d_low + high * d_high + (d_low + d_high) ** 2, 0.0), 1.0)
    value += y * (m + s * z - log_y) + (y - mean) - 0.5 * z * z
    return value, s * (y - mean) - z - slope * (d_low + d_high), 1 + s * s * mean + slope * slope * curvature


@kernel
def _mode(row: tuple, table: Array) -> tuple[float, float, float]:
    """Return the mode, the log integrand there, and its width. Newton's steps are kept in a bracket."""
    y, _, m, s = row[:4]
    z = s * (y + 0.5) * (math.log(y + 0.5) - m) / (1 + s * s * (y + 0.5))
    low, high, value, curvature = -np.inf, np.inf, 0.0, 1.0
    for _ in range(_MOST_STEPS):
        value, gradient, curvature = _log_integrand(z, row, table)
        if not gradient * gradient > 1e-4 * curvature:
            return z + gradient / curvature, value, 1 / math.sqrt(curvature)
        # The curvature is at least one, so the mode is no further away than the slope.
        low, high = (z, min(high, z + gradient)) if gradient > 0 else (max(low, z + gradient), z)
        z += gradient / curvature
        if not low <= z <= high:
            z = 0.5 * (low + high)
    return z, value, 1 / math.sqrt(curvature)


@kernel
def _foot(mode: float, top: float, reach: float, row: tuple, table: Array) -> float:
    """Return a point on one side at which the integrand has become negligible, but not much beyond."""
    most = math.sqrt(2 * _FALL)
    z = mode + most * reach
    for _ in range(_MOST_STEPS):
        value, gradient, _ = _log_integrand(z, row, table)
        if not abs(top - value - _FALL) > 1.0:
            break
        z = min(max(z + (top - value - _FALL) / gradient, mode - most), mode + most)
    return z


@kernel
def _fill_breaks(mode: float, top: float, width: float, row: tuple, table: Array, breaks: Array) -> int:
    """Write the panels' ends in order, and return their number."""
    _, _, m, s, lower, upper, slope = row
    first, last = _foot(mode, top, -width, row, table), _foot(mode, top, width, row, table)
    breaks[0], breaks[1], breaks[2], count = first, mode, last, 3
    for candidate in range(6):
        if candidate < 2:
            z = (_LOG_MEANS[candidate] - m) / s if s * (last - first) > 6 else first
        else:
            end = (
                lower + _SHOULDER * (candidate - 2) if candidate < 4 else upper - _SHOULDER * (candidate - 4)
            )
            z = end / slope if abs(slope) * (last - first) > 8 else first
        if first < z < last:
            at = count
            while breaks[at - 1] > z:
                breaks[at], at = breaks[at - 1], at - 1
            breaks[at], count = z, count + 1
    return count


@kernel
def fill_counts(rows: Array, rules: Array, table: Array, out: Array) -> None:
    """Fill `out` with the log probabilities, and their derivatives in each of the arguments after y.

    `rows` holds y, m, s, the two ends and the correlation; both are (6, n). The log probabilities are relative to
    that of y under a Poisson distribution with mean y, which keeps the digits of large counts.
    """
    most = _PANEL * _MOST_BREAKS
    nodes, masses, lows, highs = np.empty(most), np.empty(most), np.empty(most), np.empty(most)
    terms, breaks = np.empty((3, most)), np.empty(_MOST_BREAKS)
    for i in range(rows.shape[1]):
        y, m, s, rho = rows[0, i], rows[1, i], rows[2, i], rows[5, i]
        rest = math.sqrt(max((1 - rho) * (1 + rho), 1e-14))
        lower, upper, slope = rows[3, i] / rest, rows[4, i] / rest, rho / rest
        log_y = math.log(max(y, 1.0))
        row = (y, log_y, m, s, lower, upper, slope)
        mode, top, width = _mode(row, table)
        # The width that the interval has not narrowed, which is the one on a cliff's flat side.
        wide = 1 / math.sqrt(1 + s * s * math.exp(min(m + s * mode, 300.0)))
        rule = 0
        while rule < len(_SIZES) and (s * wide > _MOST_GROWTH[rule] or abs(slope) * wide > _MOST_SLOPE[rule]):
            rule += 1
        if rule < len(_SIZES):
            size = _SIZES[rule]
            for node in range(size):
                nodes[node], masses[node] = mode + width * rules[rule, 0, node], width * rules[rule, 1, node]
        else:
            size = _PANEL * (_fill_breaks(mode, top, width, row, table, breaks) - 1)
            for node in range(size):
                at, own = divmod(node, _PANEL)
                half = 0.5 * (breaks[at + 1] - breaks[at])
                nodes[node] = breaks[at] + half * (1 + rules[rule, 0, own])
                masses[node] = half * rules[rule, 1, own]
        for node in range(size):
            lows[node], highs[node] = lower - slope * nodes[node], upper - slope * nodes[node]
        fill_intervals(lows[:size], highs, table, terms)
        total = d_m = d_s = d_lower = d_upper = d_slope = 0.0
        for node in range(size):
            z = nodes[node]
            gap = y - math.exp(min(m + s * z, 300.0))
            mass = masses[node] * math.exp(terms[0, node] + y * (m + s * z - log_y) + gap - 0.5 * z * z - top)
            if mass > 0:
                total, d_m, d_s = total + mass, d_m + mass * gap, d_s + mass * gap * z
                d_lower, d_upper = d_lower + mass * terms[1, node], d_upper + mass * terms[2, node]
                d_slope -= mass * (terms[1, node] + terms[2, node]) * z
        out[0, i] = top + math.log(total) - _LOG_ROOT_TWO_PI
        out[1, i], out[2, i] = d_m / total, d_s / total
        out[3, i], out[4, i] = d_lower / (total * rest), d_upper / (total * rest)
        out[5, i] = (rho * rest * (lower * d_lower + upper * d_upper) + d_slope) / (total * rest**3)
