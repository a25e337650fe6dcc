"""Tests of endogeneity and selection under a mixture, whose errors can be uncorrelated and still confounded.

The null is that one error's mean does not depend on another, over the range in which the data show that.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.analysis.hypotheses.terms import band_test
from ivsmooth.analysis.predict.error_distribution import control_function, error_residuals
from ivsmooth.analysis.predict.latent import Truncation, pdf
from ivsmooth.estimators.fit import Fit
from ivsmooth.report.inference import HypothesisTest
from ivsmooth.system.mixture import typical_indices
from ivsmooth.system.parameters import Mixture

# The band covers the middle 95% of an observed error, or a latent one's threshold at this many typical indices.
_QUANTILES, _INDICES = np.linspace(0.025, 0.975, 39), 9


def mean_dependence_test(
    fit: Fit, pairs: list[tuple[int, int]], title: str, claim: str, finding: str
) -> HypothesisTest:
    """Test, by a simultaneous band, that the first error of each pair is mean-independent of the second."""
    equations = fit.spec.equations
    curves, nulls = zip(*(_dependence(fit, j, k) for j, k in pairs), strict=True)
    test = band_test(fit, np.hstack(curves), title, f"{claim}: {'; '.join(nulls)}", finding)
    names = ["rho({},{})".format(*(equations[j].name for j in sorted(pair))) for pair in pairs]
    estimates = fit.uncertainty.table(np.column_stack([fit.named[name] for name in names]), names)
    return replace(test, estimates=estimates)


def _dependence(fit: Fit, j: int, k: int) -> tuple[Array, str]:
    """Return (S, m) values that are all zero under the null, and the words for that."""
    spec, points = fit.spec, fit.parameters
    equation, other = spec.equations[j], spec.equations[k]
    is_partial = len(equation.rows) < spec.nobs
    if not other.response.limited:
        curve = control_function(
            fit, other.name, np.quantile(error_residuals(fit, k), _QUANTILES), equation.name
        )
        values = cast(Array, curve.draws)
        if is_partial or equation.response.limited:  # The error's mean over all rows is not identified.
            return values - values.mean(axis=1, keepdims=True), f"{curve.name} is flat"
        return values, f"{curve.name} = 0 everywhere"
    system, mixture = spec.system, cast(Mixture, points.mixture)
    predictor, edges = system.predictors[k], other.response.edges(points.cuts[k])
    weights = weights_or_ones(system.weights, system.n_rows)
    index = typical_indices(predictor, points.coefs[k], weights[predictor.rows], _INDICES)
    null = f"E(error of {equation.name} | error of {other.name}) is flat"
    if is_partial and k == len(spec.equations) - 1:
        ends = (j, j + 1) if spec.kind == "switching" else other.response.selected_edges
        values = _mean_between(mixture, j, k, *(edges[:, end, None] - index for end in ends))
        return values - values.mean(axis=1, keepdims=True), null
    finite = np.flatnonzero(np.isfinite(edges[0]))
    threshold, far = edges[:, finite[len(finite) // 2], None] - index, np.full(index.shape, np.inf)
    return _mean_between(mixture, j, k, threshold, far) - _mean_between(mixture, j, k, -far, threshold), null


def _mean_between(mixture: Mixture, j: int, k: int, lower: Array, upper: Array) -> Array:
    """Return the mean of error j given that error k lies between (S, m) bounds."""
    mass, total = np.zeros((2, *lower.shape))
    for c in range(mixture.weights.shape[1]):
        weight, means, sd = (
            mixture.weights[:, c, None],
            mixture.means[:, c],
            np.sqrt(mixture.covs[:, c, k, k, None]),
        )
        low, high = ((edge - means[:, k, None]) / sd for edge in (lower, upper))
        inside = Truncation(low, high, np.zeros(1), None).mass
        tilt = mixture.covs[:, c, j, k, None] / sd * (pdf(low, None) - pdf(high, None))
        mass, total = mass + weight * inside, total + weight * (means[:, j, None] * inside + tilt)
    return total / np.maximum(mass, 1e-300)
