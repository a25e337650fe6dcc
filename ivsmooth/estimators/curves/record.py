"""From an estimator's draws to its `Fit`."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.uncertainty import Posterior
from ivsmooth.exceptions import IVSmoothWarning, warn
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Mixture, Parameters

Doubt = tuple[str, type[IVSmoothWarning]]
"""A warning's text and kind."""

# The shares of the rows at which a law is cut into strata: even in normal scores, so that the tails have several.
_CUTS = special.ndtr(np.linspace(-2.5, 2.5, 11))


def strata(values: Array, sample: Sample) -> Array:
    """Return each row's stratum by its value, numbered from zero without gaps. Ties stay together."""
    distinct, codes = np.unique(values, return_inverse=True)
    mass = np.bincount(codes, sample.weights, len(distinct)) / sample.weights.sum()
    return np.asarray(
        np.unique(np.searchsorted(_CUTS, np.cumsum(mass) - mass / 2), return_inverse=True)[1][codes]
    )


def normal_mixture(shares: Array, means: Array, variances: Array) -> Mixture:
    """Return one error's law at S points, from (K,) shares and (S, K) means and variances."""
    weights = np.tile(shares, (len(means), 1))
    return Mixture(weights, means[:, :, None], variances[:, :, None, None], np.zeros(len(means)))


def law_of_residuals(residuals: Array, sample: Sample, size: int) -> Mixture:
    """Return the residuals' law, as one normal for each stratum of them."""
    codes = strata(residuals, sample)
    mass = np.bincount(codes, sample.weights)
    means = np.bincount(codes, sample.weights * residuals) / mass
    variances = np.bincount(codes, sample.weights * (residuals - means[codes]) ** 2) / mass
    variances += 1e-6 * sample.mean(residuals**2)
    return normal_mixture(mass / mass.sum(), np.tile(means, (size, 1)), np.tile(variances, (size, 1)))


def curve_fit(
    spec: Spec,
    method: str,
    sample: Sample,
    parameters: Parameters,
    edf: dict[str, float],
    record: SemiparametricDetails,
    doubts: Sequence[Doubt],
) -> Fit:
    """Name the parameters, and give the warnings."""
    named = {
        equation.prefix + name: coefs[:, at]
        for equation, coefs in zip(spec.equations, parameters.coefs, strict=True)
        for at, name in enumerate(equation.column_names[: len(equation.columns) - len(equation.held)])
    }
    if spec.options["priors"] is not None:
        text = f"method={method!r} has priors of its own, so priors= plays no part in this fit."
        doubts = [*doubts, (text, IVSmoothWarning)]
    for text, kind in doubts:
        warn(text, kind)
    return Fit(
        spec,
        method,
        parameters,
        named | parameters.scalars,
        Posterior(),
        sample.vcov,
        True,
        record,
        edf={name: edf[name] for name in spec.smooth_names},
        warnings=tuple(text for text, _ in doubts),
    )
