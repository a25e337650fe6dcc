"""The score test that an observed error is linear in a latent one (Lee, 1984).

A nonlinearity changes both the observed error's mean on the rows that show it and its skewness. Each alone is weak
evidence, since the correlation can mimic it, and the score weighs the two together.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.moment_tests import MomentTest, leave_one_out, moment_test
from ivsmooth.analysis.checks.residuals import GeneralisedResiduals
from ivsmooth.analysis.checks.subsample import Subsample


def lee_tests(
    sample: Subsample,
    columns: Array,
    observed: GeneralisedResiduals,
    latent: GeneralisedResiduals,
    rho: float,
) -> list[MomentTest]:
    """Test that neither the mean nor the variance of v changes with the latent error u.

    Here v is the observed error less its regression on u. `latent` is conditional on `observed`, so their normal
    scores e and w are independent. Then ``u = rho e + s w`` and ``v = s e - rho w``, and Hermite polynomials of u
    and v are sums of products of those of e and w.
    """
    (e1, e2, e3), (w1, w2, w3) = ([each.hermite(order) for order in (1, 2, 3)] for each in (observed, latent))
    s = np.sqrt(1 - rho**2)
    in_mean = rho**2 * s * e3 + rho * (2 * s**2 - rho**2) * e2 * w1 + s * (s**2 - 2 * rho**2) * e1 * w2
    in_variance = rho * s**2 * e3 + s * (s**2 - 2 * rho**2) * e2 * w1 + rho * (rho**2 - 2 * s**2) * e1 * w2
    moments = np.column_stack([in_mean - rho * s**2 * w3, in_variance + rho**2 * s * w3])
    # The scores of the parameters that were estimated.
    mean = s * e1 - rho * w1
    scale = s**2 * e2 - 2 * rho * s * e1 * w1 + rho**2 * w2
    slope = rho * s * (e2 - w2) + (s**2 - rho**2) * e1 * w1
    scores = np.column_stack([columns * mean[:, None], mean, scale, slope])
    net = sample.partial_out(moments, scores)
    return [
        test
        for each in (net[:, :1], net)
        for test in moment_test(sample, each, None, leave_one_out(sample, each, scores))
    ]
