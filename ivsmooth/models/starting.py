"""Rough fits of one equation at a time, which start the backends and scale the default priors."""

import numpy as np
from scipy import linalg, special

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError
from ivsmooth.formula import Equation
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.responses import Continuous

_EXACT = 1e-7
# Residuals have gross outliers if their root mean square is this many times the scale of the central 90%.
_GROSS = 3.0


def rough_fit(predictor: Predictor, target: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Fit a working response by lightly penalised least squares; return the coefficients and residuals."""
    design = predictor.design
    weights = np.ones(len(target)) if weights is None else weights
    gram = design.cross(design, weights, design.rows)
    ridge = np.where(np.arange(design.size) < design.n_fixed, 0.0, 1.0 + 1e-10 * np.diag(gram))
    factor = linalg.cho_factor(gram + np.diag(ridge))
    coefs = linalg.cho_solve(factor, design.project((weights * target)[None], design.rows)[0])
    fitted = np.empty(len(target))
    design.times(coefs, fitted)
    return coefs, target - fitted


def _without_gross_outliers(
    predictor: Predictor, target: Array, coefs: Array, residuals: Array
) -> tuple[Array, float]:
    """Refit until a few wild rows no longer set the residuals' scale, as they would the default priors'."""
    scale = float(np.sqrt(np.mean(residuals**2)))
    for _ in range(6):
        central = float(np.quantile(np.abs(residuals), 0.9)) / 1.645
        if not _EXACT < _GROSS * central < 0.99 * scale:
            break
        scale = _GROSS * central
        weights = (scale / np.maximum(np.abs(residuals), scale)) ** 2
        coefs, residuals = rough_fit(predictor, target, np.maximum(weights, 1e-10))
    return coefs, scale


def starting_values(
    equation: Equation, predictor: Predictor, values: Array, codes: Array, robust: bool
) -> tuple[Array, float]:
    """Return working coefficients to start from, and the rough working scale of the error."""
    if equation.response.unit_variance:
        counts = np.bincount(codes)
        below = np.cumsum(counts) / len(codes)
        scores = special.ndtri(below - counts / len(codes) / 2) - special.ndtri(below[0])
        coefs, sd = rough_fit(predictor, scores[codes])[0], 1.0
    else:
        coefs, residuals = rough_fit(predictor, values)
        sd = float(np.sqrt(np.mean(residuals**2)))
        if sd < _EXACT:
            raise DataError(
                f"The regressors of {equation.name!r} fit it exactly on the {len(values):,} rows used, so it "
                "has no error to model. Remove the regressor that is made from it, or use more rows."
            )
        if robust:
            coefs, sd = _without_gross_outliers(predictor, values, coefs, residuals)
        if not isinstance(equation.response, Continuous):
            sd /= float(values.std())
    # A tight prior will hold a coefficient near its mean, and a start far from there would mislead the rest.
    trust = 1 / (1 + np.exp(-predictor.prior_log_variance) * sd**2 / len(values))
    return predictor.prior_mean + trust * (coefs - predictor.prior_mean), sd
