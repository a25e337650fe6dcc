"""Nonparametric instrumental variables, from ``E[y - f(d) - g(x) | z, x] = 0`` alone (Newey and Powell, 2003).

With m the sum of the moment functions times the residuals, and W the inverse of its covariance, ``exp(-m'Wm / 2)``
stands in for a likelihood (Kato, 2013), and the smooths keep their priors. With linear terms alone that is two-step
GMM (Hansen, 1982).
"""

from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power
from ivsmooth._wording import count
from ivsmooth.estimators.curves.columns import inverse, square_root
from ivsmooth.estimators.curves.draws import Draws
from ivsmooth.estimators.curves.identification import check_identified, has_one_plain_curve
from ivsmooth.estimators.curves.instruments import (
    Instruments,
    Splines,
    choose_instruments,
    expansions,
    written_instruments,
)
from ivsmooth.estimators.curves.record import Doubt, curve_fit, law_of_residuals
from ivsmooth.estimators.curves.regression import Regression, completed, free_response, pieces_of
from ivsmooth.estimators.curves.restate import endogenous_columns, for_moments
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.curves.second_opinion import missed_detail
from ivsmooth.estimators.curves.smoothing import Caution, Smoothing, mixture_draws
from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.least_squares import fit_linear
from ivsmooth.estimators.linear.projection import literal_design
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.exceptions import IdentificationError, ReliabilityWarning
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters

_UPDATES = 2
# The instruments blur a curve, so they can hardly show that it is straight: the prior keeps away from that.
_CAUTION = Caution(lean=0.4, scale=0.7, df=6.0)


def fit_moments(
    spec: Spec, vcov: Vcov, *, draws: int | None = None, seed: Any = None, second_opinion: bool = True
) -> Fit:
    """Fit the outcome's equation to its moment conditions, and perhaps compare it with a control function."""
    wanted, sample, fitted = Draws.read(draws, seed), Sample(spec.rows, vcov), for_moments(spec)
    equation = fitted.equations[0]
    coefs, edf, used, doubts = (_linear if _is_linear(spec) else _curved)(spec, fitted, sample, wanted)
    linear, others = equation.design(spec.data)
    mean = np.split(coefs.mean(axis=0), [linear.shape[1]])
    residuals = equation.y - linear @ mean[0] - (0 if others is None else others @ mean[1])
    parameters = Parameters(
        (coefs,),
        (np.empty((wanted.count, 0)),),
        np.full((wanted.count, 1, 1), sample.mean(residuals**2)),
        outcome_law=law_of_residuals(residuals, sample, wanted.count),
    )
    doubts += missed_detail(spec, equation, coefs, vcov) if second_opinion else []
    record = SemiparametricDetails(seed=wanted.seed, facts=[("Moments", used)], controls={})
    return curve_fit(fitted, "moments", sample, parameters, edf, record, doubts)


def moments_identify(spec: Spec, vcov: Vcov) -> bool:
    """Tell whether the instruments vary enough for `fit_moments`, without fitting."""
    if has_one_plain_curve(spec):
        return True
    try:
        if not _is_linear(spec):
            _conditions(spec, for_moments(spec), Sample(spec.rows, vcov))
    except IdentificationError:
        return False
    return True


def _is_linear(spec: Spec) -> bool:
    """Tell whether the model has no smooths, and an instrument as written for each endogenous column."""
    if spec.smooth_names:
        return False
    form = ReducedForm(literal_design(spec, True), Vcov())
    return bool(form.n_instruments >= len(form.names))


def _linear(
    spec: Spec, fitted: Spec, sample: Sample, wanted: Draws
) -> tuple[Array, dict[str, float], str, list[Doubt]]:
    """Draw from the law of two-step GMM."""
    gmm, equation = fit_linear(spec, sample.vcov, method="gmm"), fitted.equations[0]
    points, read = gmm.parameters.coefs[0][:, : len(equation.columns)], gmm.uncertainty
    coefs = read.centre(points) + wanted.normals(points.shape[1], read.df) @ square_root(read.cov(points))
    return completed(equation, coefs), {}, "the instruments as written, which is two-step GMM", []


def _conditions(spec: Spec, fitted: Spec, sample: Sample) -> tuple[Regression, Instruments, list[Doubt]]:
    """Choose the moment functions, and refuse an equation that they do not identify."""
    equation, endogenous = fitted.equations[0], endogenous_columns(spec)
    pieces = pieces_of(equation, sample, endogenous, _CAUTION)
    regression = Regression.of(pieces, sample, sample.absorber(equation))
    exogenous = np.array([not piece.variables & endogenous for piece in pieces])[regression.owners]
    written, splines = written_instruments(spec, sample), Splines()
    smooths = [smooth for stage in spec.equations[1:] for smooth in stage.smooths]
    if (
        np.count_nonzero(~exogenous) > sum(block.shape[1] for block in written)
        or not exogenous[regression.n_free :].all()
        or any(smooth.columns - equation.variables - endogenous for smooth in smooths)
    ):
        splines = expansions(spec, sample)
    instruments = choose_instruments(regression, exogenous, written, splines, sample)
    size = len(instruments.loadings)
    if 2 * size > sample.size - regression.n_effects:
        raise IdentificationError(
            f"{sample.size:,} rows are too few for method='moments', which needs {size} moment conditions here and "
            "two rows for each. Use fewer terms, or a lower k."
        )
    return regression, instruments, check_identified(spec, regression, instruments, splines.n_values, sample)


def _curved(
    spec: Spec, fitted: Spec, sample: Sample, wanted: Draws
) -> tuple[Array, dict[str, float], str, list[Doubt]]:
    """Draw from the quasi-posterior."""
    equation = fitted.equations[0]
    regression, instruments, doubts = _conditions(spec, fitted, sample)
    y = regression.within(free_response(equation, sample))
    smoothing, root = _solve(regression, instruments, y, regression.spread(y, sample, equation.name), sample)
    edf, k = float(smoothing.edf.sum()), regression.size
    factor, normals = sample.correction(equation, edf), wanted.normals(2 * k, sample.df(equation, edf))
    noise = normals[:, :k] @ root * np.sqrt(factor if sample.vcov.small else 1.0)
    coefs = completed(equation, mixture_draws(smoothing, noise, normals[:, k:]) @ regression.to_equation().T)
    omitted = factor if equation.fixed_effects else 1.0
    doubts += [(text, ReliabilityWarning) for text in vcov_warnings(sample.vcov, omitted, {})]
    size, controls = len(instruments.loadings), instruments.n_controls
    used = f"{count(size - controls, 'function')} of the instruments, {controls} of the controls"
    return coefs, regression.edf(smoothing), used, doubts


def _solve(
    regression: Regression, instruments: Instruments, y: Array, spread: float, sample: Sample
) -> tuple[Smoothing, Array]:
    """Update W from the residuals; return the last fit, and a root of its scores' covariance."""
    loadings, columns, transform = instruments.loadings, instruments.columns, instruments.transform
    moments = transform.T @ columns.project(sample.weights * y)
    covariance = _MomentCovariance(instruments, sample)
    cov = np.eye(len(loadings)) * sample.dispersion(np.full(len(y), spread), sample.weights, 0)
    smoothing = None
    # The share of the errors' variance that the fixed effects leave in the residuals.
    left = 1 - regression.n_effects / sample.size * (not sample.vcov.n_clusters)
    for _ in range(1 + _UPDATES):
        pull = inverse(cov / left) @ loadings
        smoothing = Smoothing(loadings.T @ pull, pull.T @ moments, regression.bends, spread, smoothing)
        cov = covariance(y - regression.times(smoothing.mode))
    assert smoothing is not None
    return smoothing, square_root(pull.T @ cov @ pull)


class _MomentCovariance:
    """The covariance of the moments, guarded against the directions in which its estimate is too small by chance.

    Inverting it would lean on exactly those. So each row's variance is raised by its leverage, and where rows
    are dependent, no direction may have less than equally correlated errors of one variance would give it.
    """

    def __init__(self, instruments: Instruments, sample: Sample) -> None:
        self._columns, self._transform, self._sample = instruments.columns, instruments.transform, sample
        if sample.vcov.is_sandwich:
            ones = np.ones(len(self._columns))
            lost = sample.leverage_meat(self._columns, self._transform, ones, ones)
            self._lost = self._transform.T @ lost @ self._transform
        if sample.vcov.n_clusters:
            self._tied = sample.meat(self._columns.rows, self._transform)

    def __call__(self, residuals: Array) -> Array:
        sample, size = self._sample, self._transform.shape[1]
        plain = sample.dispersion(residuals, sample.weights, 0)
        if not sample.vcov.is_sandwich:
            return plain * np.eye(size)
        cov = sample.meat(lambda part: self._columns.rows(part) * residuals[part, None], self._transform)
        cov += sample.mean(residuals**2) * self._lost
        if not sample.vcov.n_clusters:
            return cov + 1e-8 * plain * np.eye(size)
        tied = self._tied * sample.effective_size / sample.weights.sum()
        excess = np.trace(tied) - size
        share = np.clip((np.trace(cov) / plain - size) / excess, 0, 0.99) if excess > 0.1 * size else 0.0
        floor = matrix_power(plain * ((1 - share) * np.eye(size) + share * tied), 0.5)
        floor += 1e-4 * np.sqrt(plain) * np.eye(size)
        sizes, axes = np.linalg.eigh(np.linalg.solve(floor, np.linalg.solve(floor, cov).T))
        return np.asarray(floor @ (axes * np.maximum(sizes, 1)) @ axes.T @ floor)
