"""The tF interval of Lee, McCrary, Moreira and Porter (2022): 2SLS with a critical value that depends on F.

With one instrument, the t test is at its worst when the errors are perfectly correlated. Then
``t = f (f - m) / m``, where f is the first stage's own t statistic and is normal about m. The critical values are the
ones that give that case the right size at every m, so each point of the curve fixes another further along it.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.instruments.anderson_rubin import ConfidenceSet
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.uncertainty import critical_value

TF_LEVELS = (0.01, 0.1)
_START, _SEQUENCES = 1e-3, 2000


def tf_interval(form: ReducedForm, alpha: float) -> ConfidenceSet:
    """Return the interval for the one regressor of a form with one instrument."""
    reach = tf_critical_value(form.wald(np.array([1.0, 0.0])), alpha)
    if not np.isfinite(reach):
        return ConfidenceSet(((-np.inf, np.inf),))
    first, second = form.coefs[0]
    error = np.array([-second / first, 1])
    # Among few clusters the interval is never to be shorter than the usual one.
    reach = (
        max(reach, critical_value(alpha, form.df)) * np.sqrt(max(form.cov_of(error)[0, 0], 0)) / abs(first)
    )
    return ConfidenceSet(((float(second / first - reach), float(second / first + reach)),))


def tf_critical_value(f: float, alpha: float) -> float:
    """Return what replaces 1.96 at a first-stage F. It is infinite unless that F is itself significant."""
    normal = critical_value(alpha, None)
    if not f > normal**2:
        return np.inf
    roots, values = _curve(alpha)
    if f < roots[0] ** 2:
        return float(_near_asymptote(np.array(f), normal**2))
    return float(np.exp(np.interp(np.log(np.sqrt(f) - normal), np.log(roots - normal), np.log(values))))


def _near_asymptote(f: Array, q: float) -> Array:
    return np.sqrt(q**3 / (f - q) - (3 * q - q**2 / 2 + q**3 / 6))


@lru_cache(maxsize=16)
def _curve(alpha: float) -> tuple[Array, Array]:
    """Return increasing roots of F and their critical values, up to where the curve turns flat."""
    normal = critical_value(alpha, None)

    def step(roots: Array, values: Array) -> tuple[Array, Array]:
        """Take points for the lower ends of acceptance regions, and return the upper ends."""
        roots, values = roots[values > roots], values[values > roots]
        means = roots**2 / (values - roots)
        above = -special.ndtri(alpha - special.ndtr(-roots - means))
        return means + above, (means + above) * above / means

    # The sequences start between one point and its successor, and so fill the whole curve.
    first = np.sqrt([normal**2 + _START])
    roots = np.linspace(
        first[0], step(first, _near_asymptote(first**2, normal**2))[0][0], _SEQUENCES, endpoint=False
    )
    points = [(roots, _near_asymptote(roots**2, normal**2))]
    while len(points[-1][0]):
        points.append(step(*points[-1]))
    roots, values = np.concatenate(points, axis=1)
    # Only the last steps spread the sequences out.
    kept = np.flatnonzero((roots > normal + 0.5) | (np.arange(len(roots)) % (_SEQUENCES // 10) == 0))
    roots, values = roots[kept], values[kept]
    # Between zero and m, |t| has a hump. Once that reaches the curve a third region rejects, and the curve stops.
    hump = roots > values
    lowest_mean = np.min(roots[hump] ** 2 / (roots[hump] - values[hump]))
    one_sided = -special.ndtri(alpha)
    return roots, np.maximum(values, max(normal, one_sided * (1 + one_sided / lowest_mean)))
