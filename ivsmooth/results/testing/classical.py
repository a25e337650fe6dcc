"""Two-stage least squares and limited-information maximum likelihood."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.base import Results
from ivsmooth.results.testing import design, instruments, projection
from ivsmooth.results.testing.correlations import chosen
from ivsmooth.results.testing.instruments import InstrumentTests
from ivsmooth.results.testing.least_squares import ClassicalFit, estimate
from ivsmooth.results.testing.reduced_form import ReducedForm
from ivsmooth.results.testing.refits import Instrument
from ivsmooth.results.testing.report import P_VALUE, HypothesisTest, verdict
from ivsmooth.results.testing.strength import Errors
from ivsmooth.results.uncertainty import DeltaMethod

if TYPE_CHECKING:
    from ivsmooth.models.base import Model

_METHODS = {"2sls": "two-stage least squares", "liml": "limited-information maximum likelihood"}


def fit_classical(model: Model, method: str, cov_type: str, groups: Array | None) -> ClassicalResults:
    """Fit a linear `IVModel` by ``"2sls"`` or ``"liml"``. `groups` holds a cluster's code for each row."""
    projection.check_linear(model, method)
    form = ReducedForm(projection.literal_view(model), cov_type, groups)
    projection.check_rank(form, method)
    return ClassicalResults(
        model, estimate(form, list(model.equations[0].column_names), method, groups), form
    )


def _needs_error_law(name: str) -> Callable[..., Any]:
    def refuse(self: ClassicalResults, *args: Any, **kwargs: Any) -> NoReturn:
        raise IVSmoothError(
            f"{name}() needs a law for the errors, which {self._short_method} does not fit. Use method='ml' "
            "or 'mcmc'; the effects of this linear equation are in params and marginal_effects()."
        )

    refuse.__doc__ = "Not defined without a law for the errors."
    return refuse


class ClassicalResults(Results):
    """A 2SLS or LIML fit, with linearmodels' standard errors, which have no small-sample correction.

    `params` holds the outcome's coefficients, then those of each endogenous column's linear first stage.

    Attributes
    ----------
    cov_type : str
        The kind of standard errors.
    kappa : float
        The k-class constant: one for 2SLS.
    """

    def __init__(self, model: Model, fit: ClassicalFit, form: ReducedForm | None = None) -> None:
        form = form or ReducedForm(projection.literal_view(model), fit.cov_type, fit.groups)
        super().__init__(projection.linearised(model, form), fit, DeltaMethod(fit.step))  # type: ignore[arg-type]
        self.cov_type, self.kappa = fit.cov_type, fit.kappa
        self._method, self._short_method = _METHODS[fit.method], fit.method.upper()  # type: ignore[misc]
        self._written, self._fit, self._form = model, fit, form
        self._departures = projection.departures(model, form)

    control_function = _needs_error_law("control_function")
    plot_ppc = _needs_error_law("plot_ppc")
    treatment_effect = _needs_error_law("treatment_effect")
    quantile_effects = _needs_error_law("quantile_effects")
    mte = _needs_error_law("mte")
    predictive_densities = _needs_error_law("predictive_densities")

    def test_endogeneity(self, regressors: Any = None) -> HypothesisTest:
        """Test that the endogenous columns are exogenous, by Wu and Hausman's augmented regression."""
        form, names = self._form, self._form.names
        if len(chosen(regressors, "endogenous regressor", names)) < len(names):
            raise IVSmoothError(
                f"After {self._short_method} the endogenous columns are tested together. To test some of "
                "them, fit with method='ml'."
            )
        stages = zip(self.model.equations[1:], self._parameters.coefs[1:], strict=True)
        fitted = [design.given(each.name, each.linear(self.model.data) @ coefs[0]) for each, coefs in stages]
        view = replace(form.view, controls=[*form.view.controls, *form.view.regressors], regressors=[])
        augmented = ReducedForm(replace(view, instruments=fitted), self.cov_type, self._fit.groups)
        count = augmented.n_instruments
        statistic, pvalue = augmented.f_test(np.ones(1), count) if count else (np.nan, np.nan)
        if np.isnan(statistic):
            raise IVSmoothError(
                "Endogeneity cannot be tested: the instruments fit the regressors exactly, or the clusters "
                "are too few."
            )
        null = f"{names[0]} is exogenous" if len(names) == 1 else f"{' and '.join(names)} are exogenous"
        reading = verdict(pvalue, P_VALUE, f"{' or '.join(names)} is endogenous")
        df = count, augmented.df
        return HypothesisTest(
            "Test of endogeneity", null, statistic, pvalue, P_VALUE, "Wu-Hausman F", reading, df
        )

    def _reduced_forms(self, errors: Errors) -> list[ReducedForm]:
        if errors.cov_type == self.cov_type and errors.groups is self._fit.groups:
            return [self._form]
        return [ReducedForm(self._form.view, errors.cov_type or "nonrobust", errors.groups)]

    def _instrument_tests(self, errors: Errors, alpha: float) -> InstrumentTests:
        forms = self._reduced_forms(errors)
        return instruments.with_outcome_tests(instruments.report(forms, alpha), forms[0], [])

    def _with_direct_effect(self, instrument: Instrument, effect: float, n_jobs: int | None) -> Any:
        model, outcome = copy.copy(self._written), copy.copy(self._written.equations[0])
        outcome.y = outcome.y - effect * instrument(model.data)
        model.equations = (outcome, *model.equations[1:])
        return fit_classical(model, self._fit.method, self.cov_type, self._fit.groups)

    def _summary_facts(self) -> list[tuple[str, str]]:
        form = self._form
        named = {"nonrobust": "homoskedastic", "robust": "robust (sandwich)"}
        errors = named.get(self.cov_type, f"clustered, {form.n_groups:,} groups")
        own = {
            "Instruments": ("Instruments", f"{', '.join(form.instruments)} for {', '.join(form.names)}"),
            "Errors": ("Std. errors", f"{errors}, without small-sample correction"),
        }
        facts = [own.get(label, (label, text)) for label, text in super()._summary_facts()]
        return facts + [("Kappa", f"{self.kappa:.6f}")] * (self._fit.method == "liml")

    def _summary_notes(self) -> list[str]:
        return [*self._departures, *super()._summary_notes()]
