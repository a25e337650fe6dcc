"""The score test that a seen error bends in a hidden one (Lee, 1984).

A bend changes both the seen error's mean on the rows that show it and its skewness. Each alone is weak evidence,
since the correlation can mimic it, and the score weighs the two together.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.moments import Evidence, Sample, inverse_root
from ivsmooth.analysis.checks.residuals import Residuals


def bend_test(
    sample: Sample, columns: Array, seen: Residuals, hidden: Residuals, rho: float
) -> list[Evidence]:
    """Test that the part v of the seen error that the hidden u leaves neither bends nor fans out with u.

    `hidden` is given `seen`, so their scores e and w are independent. Then ``u = rho e + s w`` and
    ``v = s e - rho w``, and Hermite polynomials of u and v are sums of products of those of e and w.
    """
    (e1, e2, e3), (w1, w2, w3) = ([each.hermite(order) for order in (1, 2, 3)] for each in (seen, hidden))
    s = np.sqrt(1 - rho**2)
    bend = rho**2 * s * e3 + rho * (2 * s**2 - rho**2) * e2 * w1 + s * (s**2 - 2 * rho**2) * e1 * w2
    fan = rho * s**2 * e3 + s * (s**2 - 2 * rho**2) * e2 * w1 + rho * (rho**2 - 2 * s**2) * e1 * w2
    moments = np.column_stack([bend - rho * s**2 * w3, fan + rho**2 * s * w3])
    mean = s * e1 - rho * w1
    scale = s**2 * e2 - 2 * rho * s * e1 * w1 + rho**2 * w2
    slope = rho * s * (e2 - w2) + (s**2 - rho**2) * e1 * w1
    estimated = np.column_stack([columns * mean[:, None], mean, scale, slope])
    root = inverse_root(estimated.T * sample.weights @ estimated)
    left = moments - estimated @ (root @ (root.T @ (estimated.T * sample.weights @ moments)))
    return list(filter(None, [sample.test(left[:, :1], [""]), sample.test(left, ["", ""])]))
