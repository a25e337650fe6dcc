"""Student's t distribution for any degrees of freedom, on the log scale, with its derivative in them.

SciPy has no such derivative, and its logarithms underflow in the tails, where a binary likelihood needs them.
Near the centre a series of positive terms gives the mass between 0 and t. Further out, Gauss's continued
fraction for 2F1(1/2, 1; nu/2 + 1; -nu/t^2) gives the tail. Neither subtracts, whatever nu is.
"""

import math

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import strict_kernel

_TERMS = 96
_TOLERANCE = 1e-16


@strict_kernel
def _prepare(nu: float, table: Array) -> tuple[float, float]:
    """Tabulate both expansions' coefficients; return the log density at zero, and its derivative in nu."""
    a = 0.5 * nu
    for k in range(_TERMS):
        table[0, k] = (a + 0.5 + k) / (1.5 + k)
        table[1, k] = 0.5 / (a + 0.5 + k)
        m = (k + 1) // 2
        weight, top = (m + 0.5, a + m) if k % 2 == 0 else (float(m), a + (m - 0.5))
        table[2, k] = weight * (top / (a + k)) / (a + k + 1)
        table[3, k] = 0.5 * table[2, k] * (1 / top - 1 / (a + k) - 1 / (a + k + 1))
    # log Gamma(a + 1/2) - log Gamma(a), by an asymptotic series: two lgamma calls would cancel for large nu.
    ratio, slope, b = 1.0, 0.0, a
    while b < 20:
        ratio *= b / (b + 0.5)
        slope += 1 / b - 1 / (b + 0.5)
        b += 1
    r = 1 / (b * b)
    series = (-1 / 8 + r * (1 / 192 + r * (-1 / 640 + r * (17 / 14336 - r * 31 / 18432)))) / b
    slope += r * (1 / 8 + r * (-1 / 64 + r * (1 / 128 + r * (-17 / 2048 + r * 31 / 2048))))
    return series + math.log(ratio * math.sqrt(b / (2 * math.pi * a))), 0.5 * (slope + (0.5 / b - 0.5 / a))


@strict_kernel
def _half(t: float, nu: float, log_peak: float, peak_slope: float, table: Array) -> tuple[float, ...]:
    """At t >= 0: the log tail, the mass between 0 and t, the log density, and d(quantile)/d(nu)."""
    square = t * t
    if square < 9 and square < 0.5 * nu:
        y = square / (nu + square)
        log_base = math.log1p(square / nu)
        log_pdf = log_peak - 0.5 * (nu + 1) * log_base
        term, total, rate, total_slope, step = 1.0, 1.0, 0.0, 0.0, 1 / (nu + square)
        for k in range(_TERMS):
            term *= table[0, k] * y
            rate += table[1, k] - step
            total += term
            total_slope += term * rate
            if term < _TOLERANCE * total:
                break
        inner = t * math.exp(log_pdf) * total
        pdf_slope = peak_slope - 0.5 * log_base + 0.5 * (1 + 1 / nu) * y
        return math.log(0.5 - inner), inner, log_pdf, -t * (pdf_slope * total + total_slope)

    z = nu / square
    log_base = math.log1p(square / nu) if t < 1e100 else 2 * math.log(t) - math.log(nu)
    log_pdf = log_peak - 0.5 * (nu + 1) * log_base
    top, last_top, bottom, last_bottom, gap = 1.0, 0.0, 1.0, 1.0, 1.0
    d_top = d_last_top = d_bottom = d_last_bottom = 0.0
    for k in range(_TERMS):
        c, d_c = table[2, k] * z, (table[3, k] + table[2, k] * (1 / nu)) * z
        d_top, d_last_top = d_top + c * d_last_top + d_c * last_top, d_top
        d_bottom, d_last_bottom = d_bottom + c * d_last_bottom + d_c * last_bottom, d_bottom
        top, last_top = top + c * last_top, top
        bottom, last_bottom = bottom + c * last_bottom, bottom
        gap *= c
        if gap < _TOLERANCE * top * last_bottom:
            break
    mills = (t / nu + 1 / t) * top / bottom
    log_tail = log_pdf + math.log(mills) if t < 1e100 else log_pdf + math.log(t) - math.log(nu)
    tail_slope = peak_slope - 0.5 * log_base + 0.5 * (nu - 1) / (nu * (1 + z))
    tail_slope += d_top / top - d_bottom / bottom
    return log_tail, 0.5 - math.exp(log_tail), log_pdf, tail_slope * mills


@strict_kernel
def student_distribution(x: Array, shapes: Array, out: Array) -> None:
    """Fill `out` (4, S, n) with the log cdf, log sf, log pdf and d(quantile)/d(nu) at `x` (S, n)."""
    table = np.empty((4, _TERMS))
    for s in range(x.shape[0]):
        nu = shapes[s, 0]
        log_peak, peak_slope = _prepare(nu, table)
        for i in range(x.shape[1]):
            t = abs(x[s, i])
            if t < math.inf:
                small, inner, log_pdf, d_quantile = _half(t, nu, log_peak, peak_slope, table)
                large = math.log(0.5 + inner) if inner < 0.499 else math.log1p(-math.exp(small))
            else:
                small, large, log_pdf, d_quantile = -t, -1 / t, -t, 1 / t
            if x[s, i] < 0:
                small, large, d_quantile = large, small, -d_quantile
            out[0, s, i], out[1, s, i], out[2, s, i], out[3, s, i] = large, small, log_pdf, d_quantile


@strict_kernel
def student_quantile(p: Array, shapes: Array, out: Array) -> None:
    """Fill `out` (2, S, n) with the quantiles at `p` (S, n), and their derivatives in nu."""
    table = np.empty((4, _TERMS))
    for s in range(p.shape[0]):
        nu = shapes[s, 0]
        log_peak, peak_slope = _prepare(nu, table)
        for i in range(p.shape[1]):
            tail = min(p[s, i], 1 - p[s, i])
            if not 0 < tail < 0.5:
                out[0, s, i] = 0.0 if tail == 0.5 else (p[s, i] - 0.5) * math.inf if tail == 0 else math.nan
                out[1, s, i] = 0.0
                continue
            # Start above the root: the density's power law bounds the tail, and so does a normal-like tail.
            log_target, d_quantile = math.log(tail), 0.0
            t = math.exp((log_peak + 0.5 * (nu - 1) * math.log(nu) - log_target) / nu)
            if nu > 2:
                t = min(t, math.sqrt(nu * math.expm1(-2 * log_target / (nu - 1))))
            if tail > 0.4:
                t = (0.5 - tail) * math.exp(-log_peak)
            for _ in range(200):
                if t == math.inf:
                    break
                log_tail, inner, log_pdf, d_quantile = _half(t, nu, log_peak, peak_slope, table)
                if tail > 0.4:  # The inner mass is concave in t, and the log tail is concave in log t.
                    step = math.log1p((0.5 - tail - inner) * math.exp(-log_pdf - math.log(t)))
                else:
                    step = (log_tail - log_target) * math.exp(log_tail - log_pdf - math.log(t))
                t *= math.exp(step)
                if abs(step) < 1e-10:
                    break
            sign = 1.0 if p[s, i] > 0.5 else -1.0
            out[0, s, i], out[1, s, i] = sign * t, sign * d_quantile
