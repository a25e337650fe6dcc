"""From an estimator's draws to its `Fit`, with the empirical distribution of the outcome's error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.semiparametric.ranks import Ranks
from ivsmooth.estimators.separation import PendingWarning
from ivsmooth.estimators.uncertainty import Posterior
from ivsmooth.exceptions import IVSmoothWarning, ReliabilityWarning, warn
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Mixture, Parameters

# The quantiles that bound the strata. They are even in normal scores, so that the tails have several.
_STRATUM_ENDS = special.ndtr(np.linspace(-2.5, 2.5, 11))
# The mean of the draws of a count's average may be this many times its estimate, judged on these rows and draws.
_MOST_INFLATION, _ROWS, _DRAWS = 1.1, 5000, 100


def strata(values: Array, sample: EstimationSample) -> Array:
    """Return each row's stratum by its value, numbered from zero without gaps. Ties stay together."""
    ranks = Ranks.of(values, sample.weights)
    # The margin keeps rounding from deciding the stratum of a value whose rank is exactly an end, as a median's is.
    numbers = np.searchsorted(_STRATUM_ENDS + 1e-9, ranks.shares)
    return np.asarray(np.unique(numbers, return_inverse=True)[1][ranks.codes])


def normal_mixture(shares: Array, means: Array, variances: Array) -> Mixture:
    """Return one error's distribution at S points, from (K,) shares and (S, K) means and variances."""
    weights = np.tile(shares, (len(means), 1))
    return Mixture(weights, means[:, :, None], variances[:, :, None, None], np.zeros(len(means)))


def residual_distribution(residuals: Array, sample: EstimationSample, size: int) -> Mixture:
    """Return the residuals' distribution at `size` points, as one normal for each stratum of them."""
    codes = strata(residuals, sample)
    mass = np.bincount(codes, sample.weights)
    means = np.bincount(codes, sample.weights * residuals) / mass
    variances = np.bincount(codes, sample.weights * (residuals - means[codes]) ** 2) / mass
    variances += 1e-6 * sample.mean(residuals**2)
    return normal_mixture(mass / mass.sum(), np.tile(means, (size, 1)), np.tile(variances, (size, 1)))


def warn_of_wide_draws(fit: Fit) -> Fit:
    """Warn if a count's log mean is so uncertain on some rows that their draws dominate the average prediction."""
    spec, equation = fit.spec, fit.spec.equations[0]
    if not equation.response.has_own_noise:
        return fit
    linear, others = equation.design(spec.data.iloc[spec.rows.representatives(equation.rows, _ROWS)])
    own, rest = np.split(fit.points(_DRAWS).coefs[0].T, [linear.shape[1]])
    index = linear @ own + (0 if others is None else others @ rest)
    centre = index.mean(axis=1)
    if special.logsumexp(centre + index.var(axis=1) / 2) - special.logsumexp(centre) < np.log(
        _MOST_INFLATION
    ):
        return fit
    text = (
        f"The log mean of {equation.name!r} is very uncertain on some rows, as in a smooth's tail or with a weak "
        "instrument. A few draws then dominate the estimates and standard errors of predictions and of differences "
        "in means. Rely on their intervals and on the coefficients and curves, or leave such rows out with subset=."
    )
    warn(text, ReliabilityWarning)
    return replace(fit, warnings=(*fit.warnings, text))


def fit_from_draws(
    spec: Spec,
    method: str,
    sample: EstimationSample,
    parameters: Parameters,
    edf: dict[str, float],
    details: SemiparametricDetails,
    pending: Sequence[PendingWarning],
) -> Fit:
    """Name the parameters, and give the warnings."""
    named = {
        equation.prefix + name: coefs[:, at]
        for equation, coefs in zip(spec.equations, parameters.coefs, strict=True)
        for at, name in enumerate(equation.column_names[: equation.n_estimated])
    }
    if spec.options["priors"] is not None:
        text = f"method={method!r} has priors of its own, so priors= plays no part in this fit."
        pending = [*pending, (text, IVSmoothWarning)]
    for text, category in pending:
        warn(text, category)
    return Fit(
        spec,
        method,
        parameters,
        named | parameters.scalars,
        Posterior(),
        sample.vcov,
        True,
        details,
        edf={name: edf[name] for name in spec.smooth_names},
        warnings=tuple(text for text, _ in pending),
    )
