"""A series in the selection index, which needs no distribution for the outcome's error (Lee, 1982; Newey, 2009)."""

from dataclasses import replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.analysis.checks.fitted_equation import FittedEquation
from ivsmooth.analysis.checks.moment_tests import NotCheckable
from ivsmooth.analysis.checks.residuals import observed_response
from ivsmooth.analysis.checks.subsample import Subsample
from ivsmooth.analysis.instruments.strength import corrects_for_selection
from ivsmooth.analysis.predict.latent import pdf
from ivsmooth.analysis.predict.matrix import central_point
from ivsmooth.analysis.predict.row_errors import RowErrors, error_equations_for
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import (
    IVDesign,
    add_terms,
    constant_block,
    given_block,
)
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec

# The probit starts at the joint estimate, so a few steps do. It stops once the index moves by less than this.
_SCORING_STEPS, _TOLERANCE = 4, 0.05
# Beyond this index a probability is too near zero or one to divide by.
_MAX_INDEX = 5.0
# A slope that varies by less than this share of its size is constant, up to rounding.
_CONSTANT = 1e-9


def _row_errors(fit: Fit, rows: Array, positions: list[int]) -> RowErrors:
    frame = fit.spec.data.iloc[rows if fit.spec.error_equations else slice(0)]
    return RowErrors.on(fit.spec, central_point(fit), frame, positions)


def _loadings(fit: Fit) -> list[Array]:
    """Return each row's slope of the outcome's error on the rule's, standardised, if the fit lets that vary."""
    spec, last, rows = fit.spec, len(fit.spec.equations) - 1, fit.spec.equations[0].rows
    parts, explained = error_equations_for(spec, [0, last]), spec.explained_by(range(last + 1))
    if not parts or any(each.variables & explained for each in parts):  # A control must be exogenous.
        return []
    errors = _row_errors(fit, rows, [0, last])
    slope = (errors.scale(0) * errors.correlation(0, last))[0]
    if slope.std() <= _CONSTANT * np.abs(slope).max():
        return []
    loading = np.zeros(len(spec.data))
    loading[rows] = (slope - slope.mean()) / slope.std()
    return [loading]


class SelectionSeries:
    """Controls for the mean of the outcome's error on the selected rows, whatever its distribution.

    A binary rule's index is fitted again by itself, so that a wrong distribution for the outcome cannot bias it. It may
    be nonlinear in the instruments (Das, Newey and Vella, 2003): a series in a wrong index can be more biased than the
    joint fit. Where scales or correlations have equations, the index and the error's mean follow each row's own.

    Attributes
    ----------
    terms : list of (nobs,)
        The controls to add to the outcome's regression.
    """

    def __init__(self, fit: Fit) -> None:
        spec, rule = fit.spec, fit.spec.equations[-1]
        if not corrects_for_selection(spec):
            raise NotCheckable(
                "Selection depends on an endogenous variable, which a two-step fit cannot allow for."
            )
        last = len(spec.equations) - 1
        fitted = FittedEquation(fit, last, Subsample(spec, rule, rule.rows, Vcov()), {})
        response = observed_response(fit, last, rule.rows)
        scale, self._loadings = _row_errors(fit, rule.rows, [last]).scale(last)[0], _loadings(fit)
        self._probit: ReducedForm | None = None
        if not rule.response.has_levels:
            error = (response.y - response.index) / scale
            self.terms = [error * each for each in (1, error, error * error, *self._loadings)]
            return
        self._index, self._scale = response.index / scale, scale
        instruments, controls, _ = fitted.indices
        self._nonlinear_terms = [instruments * instruments, instruments * controls]
        for _ in range(_SCORING_STEPS):
            if np.sqrt(np.mean(np.square(self._scoring_step(spec, rule)))) < _TOLERANCE:
                break
        index = self._index = np.clip(self._index, -_MAX_INDEX, 2 * _MAX_INDEX)
        ratio = pdf(index, None) / special.ndtr(index)
        self.terms = [ratio * each for each in (1, index, index * index, *self._loadings)]

    def _scoring_step(self, spec: Spec, rule: Equation) -> Array:
        """Take one step of Fisher's scoring, and return the change in the index."""
        index = np.clip(self._index, -_MAX_INDEX, _MAX_INDEX)
        probability, density = special.ndtr(index), pdf(index, None)
        density = density / self._scale
        self._information = density**2 / (probability * (1 - probability))
        working = (rule.y - probability) / density
        # The weights are not rescaled, so that the form's cross-product is the probit's information.
        weights = self._information * weights_or_ones(spec.rows.sampling, spec.nobs)
        view = IVDesign(
            replace(spec.rows, sampling=weights),
            rule.rows,
            [constant_block()],
            fixed_effects=rule.fixed_effects,
        )
        add_terms(view, rule, frozenset(), rule.variables, False)
        view.controls += [given_block(f"nonlinear {k}", each) for k, each in enumerate(self._nonlinear_terms)]
        view.outcome = [given_block("working", working)]
        form = self._probit = ReducedForm(view, Vcov())
        change = working - form.within.times(form.to_residuals(np.ones((1, 1)), form.n_controls))[:, 0]
        change = change / self._scale
        self._index = self._index + change
        return np.asarray(change)

    def added_variance(self, form: ReducedForm, influence: Array, residual: Array) -> Array:
        """Return what estimating the index adds to each effect's variance, by the delta method.

        `influence` takes the orthonormal instruments' moments to the effects, and `residual` combines the form's
        regressors and outcome into the residual.
        """
        if self._probit is None:
            return np.zeros(len(influence))
        probit, rows, n_controls = self._probit, form.view.rows, form.n_controls
        fitted = -form.to_residuals(residual, n_controls)[:, 0]
        last = sum(len(block.names) for block in form.view.controls)
        a, b, c, *more = fitted[last - len(self.terms) : last]
        a = a + sum(size * each[rows] for size, each in zip(more, self._loadings, strict=True))
        index, ratio = self._index[rows], self.terms[0][rows]
        slope = ratio * (b + 2 * c * index - (index + ratio) * (a + b * index + c * index * index))
        gradients = np.zeros((len(self._index), len(influence)))
        gradients[rows] = form.within.times(form.lifted(form.orthonormal[:, n_controls:] @ influence.T))
        gradients[rows] *= (slope / (self._information * self._scale)[rows])[:, None]
        return np.asarray(
            np.square(probit.lifted(probit.orthonormal).T @ probit.within.project(gradients)).sum(axis=0)
        )
