"""From the regressions' draws to a fit's `Parameters`."""

from collections.abc import Sequence

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.selection import resistance
from ivsmooth.estimators.selection.limited_draws import limited_draws
from ivsmooth.estimators.selection.regression import ArmRegression
from ivsmooth.estimators.selection.resistance import COARSE
from ivsmooth.estimators.semiparametric.fit_from_draws import residual_distribution
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Mixture, Parameters

# The cells are pooled at these positions, into strata that are each summed up by one normal distribution.
_STRATA = np.array([0, 9, 12, 14, 16, 18, 20, 23])
_LEAST_VARIANCE = 1e-6


def join_draws(
    spec: Spec,
    outcomes: Sequence[tuple[ArmRegression, Array]],
    earlier: Sequence[tuple[GLMFit, Array]],
    top: float,
) -> tuple[Parameters, dict[str, Array]]:
    """Join each equation's (S, k) working coefficients; also return the linear ones by name.

    An error's variance is that on its own rows.
    """
    response, size = spec.equations[0].response, len(outcomes[0][1])
    coefs, smooths, variances, distribution = [], [], [], None
    for outcome, working in outcomes:
        fit, mean = outcome.fit, outcome.sample.mean
        own, smooth = _coefs(fit, working), outcome.resistance_coefs(working)
        if response.is_additive:
            errors = fit.residuals + fit.design.times(fit.coefs * ~outcome.in_equation)
            variances.append(float(mean((errors - mean(errors)) ** 2)))
            if spec.kind == "selection":
                distribution = residual_distribution(errors - mean(errors), outcome.sample, size)
        else:
            own, smooth[:, : resistance.SIZE] = limited_draws(
                outcome, working, own, smooth[:, : resistance.SIZE]
            )
            # A count's latent error is given the variance that accounts for its overdispersion.
            excess = mean(fit.residuals**2 - outcome.equation.y) / mean(fit.curvature**2)
            variances.append(
                1.0 if response.is_probability else float(np.log1p(max(float(excess), _LEAST_VARIANCE)))
            )
        coefs.append(own)
        smooths.append(smooth)
    if not response.is_additive:
        distribution = _error_distribution(smooths, variances, response.is_probability, top)
    coefs += [_coefs(fit, working) for fit, working in earlier]
    variances += [float(fit.design.sample.mean(fit.residuals**2)) for fit, _ in earlier[:-1]]
    named: dict[str, Array] = {}
    for j, equation in enumerate(spec.equations):
        coefs[j], reported = np.hsplit(coefs[j], [equation.size])
        coefs[j][:, equation.n_estimated : len(equation.columns)] = equation.held
        names = equation.column_names[: equation.n_estimated]
        named |= {equation.prefix + name: reported[:, at].copy() for at, name in enumerate(names)}
    coefs = [np.ascontiguousarray(each) for each in coefs]
    cov = np.tile(np.where(np.eye(len(coefs)), [*variances, 1.0], np.nan), (size, 1, 1))
    cuts = (np.empty((size, 0)),) * len(coefs)
    return Parameters(tuple(coefs), cuts, cov, outcome_law=distribution, resistance=tuple(smooths)), named


def _coefs(fit: GLMFit, working: Array) -> Array:
    """Return an equation's coefficients, and then those that are reported.

    The second are those of the line that fits the equation's index best, to which the added terms are orthogonal. In
    the first, the added terms' splines have their own linear parts.
    """
    to_equation = fit.design.to_equation()
    is_added = np.array([term.orthogonal_to > 0 for term in fit.design.terms])[fit.design.term_of]
    linear = to_equation[: sum(term.basis.shape[1] for term in fit.design.terms[:2])]
    return np.asarray(working @ np.vstack([to_equation, linear * ~is_added]).T)


def _error_distribution(
    smooths: Sequence[Array], variances: Sequence[float], is_binary: bool, top: float
) -> Mixture:
    """Return the distributions of limited outcomes' errors, over the resistances up to `top`."""
    widths = np.array([*COARSE.overlaps(0.0, top)])
    starts = _STRATA[widths[_STRATA] > 0]
    shares = np.add.reduceat(widths, starts)

    def within_strata(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values * widths, starts, axis=1) / shares)

    size = len(smooths[0])
    means = np.empty((size, len(starts), len(smooths)))
    covs = np.zeros((*means.shape, len(smooths)))
    for j, (coefs, variance) in enumerate(zip(smooths, variances, strict=True)):
        values = coefs[:, : resistance.SIZE] @ COARSE.basis.T
        if is_binary:
            means[:, :, j] = within_strata(values)
            noise = 1 - resistance.variance(coefs[:, : resistance.SIZE])
            covs[:, :, j, j] = noise + within_strata(values**2) - means[:, :, j] ** 2
        else:
            means[:, :, j], covs[:, :, j, j] = np.log(within_strata(np.exp(values))) - variance / 2, variance
    return Mixture(np.tile(shares / top, (size, 1)), means, covs, np.zeros(size))
