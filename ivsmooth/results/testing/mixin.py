"""The test methods of a results object."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ivsmooth.exceptions import IVSmoothError, WeakInstrumentWarning, warn
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.estimate import Estimate
from ivsmooth.results.testing import correlations, instruments, refits, restrictions, strength, terms
from ivsmooth.results.testing.instruments import InstrumentTests
from ivsmooth.results.testing.reduced_form import ReducedForm
from ivsmooth.results.testing.report import HypothesisTest
from ivsmooth.results.testing.sensitivity import Sensitivity, sensitivity
from ivsmooth.results.testing.strength import WEAK, Errors, f_text
from ivsmooth.results.uncertainty import check_alpha

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ivsmooth.results.base import Results


class TestsMixin(ResultsCore):
    """Tests of a fit, and of its instruments.

    After MCMC, a test's ``pvalue`` is a share of the posterior draws and not a frequentist p-value; its
    ``pvalue_kind`` says which. The exception is `test_instruments`, which is always frequentist.
    """

    def t_test(self, text: str | Sequence[str]) -> HypothesisTest:
        """Test restrictions on `params`, each by itself.

        Parameters
        ----------
        text : str or list of str
            The null, as in ``"educ = 0.1"``, ``"educ~meduc > 0"`` or ``"exper / age = 2, south"``. It may use
            any of the parameters' names, arithmetic, and ``exp``, ``log``, ``sqrt``, ``abs``, ``tanh``,
            ``atanh``, ``expit`` and ``Phi``. A bare expression is set to zero.

        Returns
        -------
        HypothesisTest
            With several restrictions, its ``statistic`` and ``pvalue`` are series.
        """
        return restrictions.t_test(self, text)

    def wald_test(self, text: str | Sequence[str]) -> HypothesisTest:
        """Test equalities together, as in ``"educ = 0, exper = 2 * age"``. `t_test` describes the text."""
        return restrictions.wald_test(self, text)

    def probability(self, event: str | Sequence[str] | Callable[[pd.DataFrame], Any]) -> HypothesisTest:
        """Return the posterior probability of inequalities, as the result's ``pvalue``.

        Parameters
        ----------
        event : str or function
            Such as ``"0 < educ < 0.1 and rho(lwage,educ) > 0"``; or a function from a frame of draws to
            booleans.
        """
        return restrictions.probability(self, event)

    def estimate(self, function: str | Callable[[pd.DataFrame], Any]) -> Estimate:
        """Estimate a function of `params`, from the draws or by the delta method.

        Parameters
        ----------
        function : str or function
            Such as ``"-exper / (2 * expersq)"``; or a function from a frame with a column for each parameter
            to one number for each row. The delta method needs it to be smooth.
        """
        return restrictions.estimate(self, function)

    def test_term(self, term: str) -> HypothesisTest:
        """Test that a term is zero: a smooth by its simultaneous band, and linear columns together.

        Parameters
        ----------
        term : str
            Such as ``"s(age)"``, ``"C(region)"`` or ``"educ~meduc"``. In a switching model, a linear term's
            bare name means every arm.
        """
        return terms.term_test(self, term)

    def test_linearity(self, term: str) -> HypothesisTest:
        """Test that a curve is a straight line, or a surface a plane.

        Parameters
        ----------
        term : str
            A smooth, which is judged by the simultaneous band of its distance from its own line. Or a
            variable that enters through unpenalised terms, such as ``x + I(x**2)`` or ``bs(x, df=5)``.
        """
        return terms.linearity_test(self, term)

    def test_endogeneity(self, regressors: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the outcome's error is uncorrelated with those of the endogenous regressors.

        Under mixture errors the null is that the control function is zero everywhere.

        Parameters
        ----------
        regressors : str or list of str, optional
            By default all of them, together.
        """
        return correlations.endogeneity_test(cast("Results", self), regressors)

    def test_selection(self, equations: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the error of selection, or of the choice of an arm, is uncorrelated with others.

        Parameters
        ----------
        equations : str or list of str, optional
            The other equations. By default, all that are seen on only some rows.
        """
        return correlations.selection_test(cast("Results", self), equations)

    def test_link(self) -> Any:
        """Test a binary model's link. Other models have none."""
        raise IVSmoothError(
            "test_link() is defined for ivsmooth.binary, which can estimate its link. In a system, the "
            "errors' law is the link: compare errors='normal' with errors='t' by ivsmooth.compare, or see "
            "plot_ppc()."
        )

    def test_instruments(
        self, alpha: float = 0.05, *, cov_type: str | None = None, groups: Any = None
    ) -> InstrumentTests:
        """Report first-stage strength, over-identification and Anderson-Rubin confidence sets.

        These come from least squares on the data, whatever method fitted the model.

        Parameters
        ----------
        alpha : float
            One minus the sets' coverage.
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            By default the fit's own. After MCMC, a random effect with many groups gives the clusters.
        groups : str or array-like, optional
            The clusters, as in `fit`.

        Returns
        -------
        InstrumentTests
        """
        check_alpha(alpha)
        if cov_type is None and groups is None:
            return self._instrument_tests(self._errors, alpha)
        if cov_type not in ("nonrobust", "robust", "cluster") or (cov_type == "cluster") == (groups is None):
            raise IVSmoothError(
                "Pass cov_type='nonrobust' or 'robust' alone, or cov_type='cluster' together with groups=."
            )
        return self._instrument_tests(Errors(cov_type, self.model._group_codes(groups)), alpha)

    def sensitivity(
        self,
        instrument: str,
        direct_effects: Any,
        *,
        effect: str | Callable[[Any], Any] | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> Sensitivity:
        """Show how the effect moves if an instrument also acts on the outcome directly.

        The model is refitted by the same method for each value, so after MCMC give only a few.

        Parameters
        ----------
        instrument : str
            An excluded numeric variable, or an excluded column such as ``"C(g)[T.a]"``.
        direct_effects : array-like
            The change in the outcome, or in its latent index, for each unit of the instrument.
        effect : str or function, optional
            A function of the parameters as `estimate` reads it, or a function from a fit to an `Estimate`. By
            default the endogenous regressor's coefficient; its average marginal effect if it has no single
            one; or, in a switching model, the ATE.
        alpha : float
            One minus the intervals' coverage.
        n_jobs : int, optional
            How many chains run at once.

        Returns
        -------
        Sensitivity
            With ``to_frame()``, ``plot()``, ``conf_int()`` and ``breakdown``.
        """
        check_alpha(alpha)
        return sensitivity(cast("Results", self), instrument, direct_effects, effect, alpha, n_jobs)

    def plot_ppc(self, replicates: int = 100, *, seed: int | None = 0) -> Figure:
        """Draw each response's observed distribution against those of data simulated from the fit.

        Parameters
        ----------
        replicates : int
            The number of simulated data sets: each from its own posterior draw, or all from the estimate.
        seed : int or None
        """
        from ivsmooth.results.testing.plots import plot_ppc

        for name, value, lowest in (("replicates", replicates, 2), ("seed", 0 if seed is None else seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < lowest:
                raise IVSmoothError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")
        return plot_ppc(self, replicates, np.random.default_rng(seed))

    @property
    def _errors(self) -> Errors:
        record = cast("Results", self)._record
        return Errors(getattr(record, "cov_type", None), getattr(record, "groups", None))

    def _reduced_forms(self, errors: Errors) -> list[ReducedForm]:
        return strength.forms_of(self, errors)

    def _instrument_tests(self, errors: Errors, alpha: float) -> InstrumentTests:
        return instruments.instrument_tests(self, errors, alpha)

    def _with_direct_effect(self, instrument: refits.Instrument, effect: float, n_jobs: int | None) -> Any:
        return refits.with_direct_effect(
            cast("Results", self), instrument, effect, self._errors.groups, n_jobs
        )

    @cached_property
    def _strength(self) -> tuple[pd.Series, str]:
        """Each regressor's F, and what kind of F it is."""
        forms = self._reduced_forms(self._errors)
        if not forms:
            return pd.Series(dtype=float), ""
        conditional = 1 < len(forms[0].names) <= forms[0].n_instruments
        kind = "conditional on the other regressors; " * conditional + strength.errors_text(forms[0])
        return strength.deciding_f(strength.first_stages(forms)), kind

    def _weakness(self) -> str | None:
        values = self._strength[0]
        if not (values < WEAK).any():
            return None
        listed = " and ".join(f"{f_text(f)} for {name}" for name, f in values[values < WEAK].items())
        return (
            f"The instruments are weak: the first-stage F is {listed}, below {WEAK:g}. Estimates can be "
            "biased and intervals too short, or rest on the model's form and priors. See test_instruments()."
        )

    def _warn_if_weak(self) -> None:
        if message := self._weakness():
            warn(message, WeakInstrumentWarning)

    def _summary_facts(self) -> list[tuple[str, str]]:
        values, kind = self._strength
        listed = ", ".join(f"{f_text(f)} for {name}" for name, f in values.items())
        return [("First stage", f"F = {listed} ({kind})")] * bool(listed) + super()._summary_facts()

    def _summary_notes(self) -> list[str]:
        message = self._weakness()
        return [f"Warning: {message}"] * bool(message) + super()._summary_notes()
