"""Bivariate normal and t probabilities, as integrals of their derivative in the correlation.

With the correlation written as the cosine of an angle, that derivative is
``kernel((h - k) ** 2 / sin ** 2 + 2 * h * k / (1 + cos)) / (2 * pi)`` (Plackett, 1954), where the kernel is
``exp(-q / 2)`` for the normal law and ``(1 + q / df) ** (-df / 2)`` for the t.
"""

import math

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.kernels.jit import kernel

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
_PANELS = 44


@kernel
def _fill_panel(low: float, high: float, panel: Array) -> None:
    for node in range(len(NODES)):
        angle = 0.5 * (low + high + (high - low) * NODES[node])
        panel[0, node] = 1 / math.sin(angle) ** 2
        panel[1, node] = 2 / (1 + math.cos(angle))
        panel[2, node] = (high - low) * WEIGHTS[node] / (4 * math.pi)


@kernel
def fill_integrals(h: Array, k: Array, rho: Array, df: Array, out: Array) -> None:
    """Integrate from each non-negative correlation up to one.

    The panels halve towards a correlation of one, where the integrand can fall steeply. Rows with the same
    correlation as the row before reuse its nodes.
    """
    panels = np.empty((_PANELS, 3, len(NODES)))
    current, angle, ready = -1.0, 0.0, 0
    for row in range(len(out)):
        if rho[row] != current:
            current, angle, ready = rho[row], math.acos(rho[row]), 0
        apart, product, total = (h[row] - k[row]) ** 2, h[row] * k[row], 0.0
        for at in range(_PANELS if angle > 0 else 0):
            if at == ready:
                _fill_panel(angle * 0.5 ** (at + 1), angle * 0.5**at, panels[at])
                ready += 1
            part = value = 0.0
            for node in range(len(NODES) - 1, -1, -1):
                distance = apart * panels[at, 0, node] + product * panels[at, 1, node]
                exponent = distance if df[row] > 1e15 else df[row] * math.log1p(distance / df[row])
                value = math.exp(-0.5 * exponent)
                part += value * panels[at, 2, node]
            total += part
            # Past its peak the integrand only falls, so its last value bounds what is left.
            width = angle * 0.5 ** (at + 1)
            if value * width <= 1e-13 * total and (part < total or apart * panels[at, 0, 0] > abs(product)):
                break
        out[row] = total
