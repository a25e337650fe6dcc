"""Draws of further estimates that are joint with a fit's own, and with one another's in separate calls.

The part of an estimate's error that the LATE's explains is taken from the fit's draws. The rest is a multiplier
bootstrap whose multipliers depend on the seed alone. Rows are first added up, with random signs, in a few bins, so
that the cost does not grow with rows times draws.
"""

import numpy as np

from ivsmooth._arrays import Array, indicators
from ivsmooth._linalg import covariance_root
from ivsmooth.estimators.curves.draws import DrawOptions
from ivsmooth.estimators.details import DMLDetails
from ivsmooth.estimators.dml.roles import effect_positions
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import definite_meat
from ivsmooth.spec.spec import memoized

# Within one call the covariance is exact. Between calls, a correlation is off by about one over this number's root.
_BINS = 1000


def shared_noise(fit: Fit, influence: Array, of_effect: Array) -> Array:
    """Return (S, m) draws of the errors of estimates, from their (rows, m) influence and the LATE's, with weights."""
    effect = fit.parameters.coefs[0][:, effect_positions(fit.spec.as_written)[0]]
    cov = definite_meat(fit.vcov, np.column_stack([of_effect, influence]))
    slopes, shock = cov[0, 1:] / cov[0, 0], effect - effect.mean()
    root = covariance_root(cov[1:, 1:] - np.outer(slopes, cov[0, 1:]))
    size = max(_BINS, len(root))
    binned = _bins(fit, size).T @ (influence - np.outer(of_effect, slopes))
    # The nearest values to the bins' totals that have the right covariance, under any kind of standard errors.
    scales = np.where(cov.diagonal()[1:] > 0, cov.diagonal()[1:], 1.0)
    left, _, right = np.linalg.svd(binned / scales @ root.T, full_matrices=False)
    rest = _multipliers(fit, size) @ (left @ right @ root)
    rest -= np.outer(shock, shock @ rest / (shock @ shock))
    # The fit's own draws include any small-sample factor, and a t distribution's greater spread.
    spread = effect.std(ddof=1) / np.sqrt(cov[0, 0])
    return np.asarray(np.outer(shock, slopes) + spread * rest)


@memoized
def _bins(fit: Fit, size: int) -> Array:
    """Return the (rows, size) map to the bins. A cluster's rows share their bin and their sign."""
    groups, counts = fit.vcov.groups, fit.vcov.counts
    units = np.arange(fit.spec.nobs) if groups is None else groups
    rng = np.random.default_rng([fit.details_of(DMLDetails).seed, 2])
    places, signs = rng.permutation(units.max() + 1) % size, rng.choice([-1.0, 1.0], units.max() + 1)
    scales = 1.0 if counts is None or groups is not None else counts**-0.5
    return indicators(places[units], size, signs[units] * scales)


@memoized
def _multipliers(fit: Fit, size: int) -> Array:
    return DrawOptions(len(fit.parameters), fit.details_of(DMLDetails).seed + 1).normals(size, None)
