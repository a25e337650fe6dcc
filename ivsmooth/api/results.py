"""The results that every model and estimator returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth.analysis.checks.assumptions import findings, with_caveat
from ivsmooth.analysis.display.arviz import to_arviz
from ivsmooth.analysis.display.summary import summarize
from ivsmooth.analysis.effects.marginal import marginal_effects
from ivsmooth.analysis.effects.treatment import mte, predictive_densities, quantile_effects, treatment_effect
from ivsmooth.analysis.evidence.loo import LeaveOneOut, loo
from ivsmooth.analysis.evidence.marginal_likelihood import (
    criterion,
    log_marginal_likelihood,
)
from ivsmooth.analysis.hypotheses.contrasts import smooth_difference
from ivsmooth.analysis.hypotheses.endogeneity import endogeneity_test, selection_test
from ivsmooth.analysis.hypotheses.restrictions import (
    estimate_function,
    posterior_probability,
    t_test,
    wald_test,
)
from ivsmooth.analysis.hypotheses.terms import linearity_test, term_test
from ivsmooth.analysis.instruments.diagnostics import InstrumentTests, instrument_tests
from ivsmooth.analysis.instruments.sensitivity import Sensitivity, sensitivity
from ivsmooth.analysis.instruments.wild_bootstrap import WildBootstrap, wild_bootstrap
from ivsmooth.analysis.predict.error_law import control_function
from ivsmooth.analysis.predict.fixed_effects import fixed_effects
from ivsmooth.analysis.predict.outcome import predict_outcome, residuals
from ivsmooth.analysis.predict.prediction import Prediction
from ivsmooth.analysis.predict.smooths import find_curve
from ivsmooth.api.coefficients import NEEDS_DRAWS, Coefficients, EquationResults, Equations, draws_frame
from ivsmooth.api.model import Model, model_of
from ivsmooth.api.storage.fits import save_fit
from ivsmooth.estimators.details import LaplaceDetails, LinearDetails, MCMCDetails, MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.mcmc.sampling import chain_diagnostics
from ivsmooth.estimators.table import fit_reduced_form
from ivsmooth.exceptions import IVSmoothError, UnavailableError
from ivsmooth.report.checks import Checks
from ivsmooth.report.curve import Curve
from ivsmooth.report.document import Summary
from ivsmooth.report.inference import Estimate, HypothesisTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDS_MAXIMUM = (
    "needs a maximum-likelihood fit (method='ml'). Posteriors are compared by log_marginal_likelihood(), "
    "loo() or ivs.compare()."
)


def unavailable(name: str, reason: str) -> Any:
    """Make a member that only some estimators have; their classes override it."""

    def refuse(self: Any) -> Any:
        raise UnavailableError(f"`{name}` {reason}")

    return property(refuse, doc=f"This member {reason}")


class Results(Coefficients):
    """A fitted model. `MCMCResults` and `MLResults` add what only their method has.

    After MCMC, a test's ``pvalue`` is a share of the posterior draws and not a frequentist p-value; its
    ``pvalue_kind`` says which. The exception is `test_instruments`, which is always frequentist.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    draws = unavailable("draws", NEEDS_DRAWS)
    diagnostics = unavailable("diagnostics", NEEDS_DRAWS)
    n_clusters = unavailable("n_clusters", NEEDS_DRAWS)
    row_weights = unavailable("row_weights", NEEDS_DRAWS)
    plot_trace = unavailable("plot_trace", NEEDS_DRAWS)
    to_arviz = unavailable("to_arviz", NEEDS_DRAWS)
    llf = unavailable("llf", _NEEDS_MAXIMUM)
    aic = unavailable("aic", _NEEDS_MAXIMUM)
    bic = unavailable("bic", _NEEDS_MAXIMUM)

    def __init__(self, model: Model, record: Fit) -> None:
        super().__init__(record.named, record.uncertainty)
        if model.spec is not record.spec or getattr(model, "exog_names", [*record.named]) != [*record.named]:
            model = model_of(type(model), record.spec)  # The first keeps the labels of its own fit.
        model.exog_names, model.endog_names = list(record.named), record.spec.outcome_name
        self.model, self.record = model, record

    @property
    def nobs(self) -> int:
        """The number of rows used, unselected ones included."""
        return self.record.nobs

    @property
    def equations(self) -> Mapping[str, EquationResults]:
        """Each equation's own view of the fit, by the name of its response."""
        return Equations(self.record)

    @property
    def error_cov(self) -> pd.DataFrame:
        """The errors' covariance; under t errors, their scale matrix.

        Two arms of a switching model are never seen together, so their entry is NaN. With ``sigma()`` or ``rho()``
        parts it is that of a row with their mean indexes; ``equations["sigma(y)"].predict()`` has each row's.
        """
        names = [equation.name for equation in self.model.equations]
        return pd.DataFrame(self._uncertainty.centre(self.record.parameters.cov), names, names)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome's structural prediction, on the caller's index: the same as ``predict()``."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`; NaN on rows that were dropped or not selected."""
        return residuals(self.record, self.record.spec.outcomes)

    def summary(self, alpha: float = 0.05, *, fold: bool = True) -> Summary:
        """Describe the fit: the checks' verdict, each effect beside its rivals, and then every equation.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        fold : bool
            Show a run of ten or more dummies as one line.

        Returns
        -------
        Summary
            Prints as text, and has ``as_html()``, ``as_latex()`` and ``as_markdown()``.

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
        >>> res.summary().title
        'Instrumental variables, by maximum likelihood'
        """
        return summarize(self.record, alpha, fold)

    def check(self) -> Checks:
        """Report what the data say of the fit's assumptions.

        A joint fit is compared with an estimate under fewer assumptions, and its interval with a robust one. Its
        confounding, its equations and its errors' law are tested, with the fit's weights and clusters. A control
        function is compared with the moment conditions. Any fit's instruments are judged.

        Returns
        -------
        Checks
            Prints in plain words, and has ``passed``, ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml").check().passed
        True
        """
        return Checks(*findings(self.record), partial(_plot_checks, self.record))

    def predict(
        self, data: Any = None, *, which: str = "mean", given_selection: bool = False, arm: Any = None
    ) -> Any:
        """Predict the outcome from its own equation, with every regressor set to its value in the row.

        Parameters
        ----------
        data : DataFrame or dict of columns, optional
            New rows; by default those that the model was given.
        which : {"mean", "linear", "prob", "selection"}
            The expected response (for a binary one, the probability of a 1); the latent index; the
            probability of each category; or, in a selection model, the probability of being selected.
        given_selection : bool
            Condition on the row's being selected or, in a switching model, on its own treatment.
        arm : label, optional
            In a switching model, the treatment level whose outcome to predict; by default each row's own.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the index of `data`, with NaN in rows that cannot be predicted. ``"prob"`` gives a frame with
            one column for each category.

        Warns
        -----
        ExtrapolationWarning
            If a smooth is evaluated outside the range of its data.

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
        >>> res.predict({"educ": [12, 16], "exper": [10, 10]}).round(1).tolist()
        [6.5, 7.1]
        """
        return self.get_prediction(data, which=which, given_selection=given_selection, arm=arm).predicted_mean

    def get_prediction(
        self, data: Any = None, *, which: str = "mean", given_selection: bool = False, arm: Any = None
    ) -> Prediction:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        data, which, given_selection, arm
            As for `predict`.

        Returns
        -------
        Prediction
        """
        return predict_outcome(self.record, data, which, given_selection, arm)

    def smooth(self, term: str, grid: Any = None) -> Curve:
        """Return a fitted smooth, surface, or set of group effects.

        Parameters
        ----------
        term : str
            Its name, such as ``"s(educ)"`` or ``"educ~s(age)"``. The formula's own text works too, and so
            does a shorter name that can mean only one term.
        grid : array-like, optional
            Values of the smooth's argument; for a surface, a pair of sequences to cross or a frame of
            points; for groups, some of their labels. By default, the range of the data.

        Returns
        -------
        Curve

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [s(educ) ~ meduc]", wages).fit(seed=1)
        >>> list(res.smooth("s(educ)").to_frame().columns)
        ['mean', 'sd', 'lower', 'upper', 'band_lower', 'band_upper']
        """
        return find_curve(self.record, term, grid)

    def smooth_difference(
        self, a: Any, b: Any, grid: Any = None, *, term: str | None = None, main_effect: bool = True
    ) -> Curve:
        """Return the curve of one level of a ``by=`` smooth less that of another.

        Parameters
        ----------
        a, b : label or str
            Two levels, or their curves' whole names, such as ``"s(x):g[a]"``.
        grid : array-like, optional
            As for `smooth`. By default, the range in which both levels have data.
        term : str, optional
            The smooth; needed if several have these levels.
        main_effect : bool
            Add the mean gap that the other terms put between the two levels, so that zero means no gap in the
            outcome's index. If fixed effects absorb that gap, the difference is centred, and its name says so.
            False subtracts the two curves as `smooth` returns them.

        Returns
        -------
        Curve
        """
        return smooth_difference(self.record, a, b, term, grid, main_effect)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the fitted fixed effects.

        The first set of intercepts holds the equation's level, and each other set has a mean of zero. Where the
        groups of two sets are not all connected, the split between them is arbitrary.

        Returns
        -------
        dict of pandas.Series
            By term, such as ``"fe(id)"``, ``"fe(id):t"`` or a first stage's ``"d~fe(id)"``; indexed by group.
        """
        return fixed_effects(self.record)

    def reduced_form(self) -> Results:
        """Regress the outcome on the instruments and controls, with this fit's weights and kind of standard errors.

        With a randomised instrument this is the intention-to-treat effect. The outcome is taken as a number, so a
        binary one gets a linear probability model. The fit is by least squares, or by MCMC if an instrument or a
        control has a penalised term.

        Returns
        -------
        Results

        Examples
        --------
        >>> import ivsmooth as ivs
        >>> card = ivs.datasets.load("card")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ nearc4]", card).fit("2sls")
        >>> list(res.reduced_form().params.index)
        ['Intercept', 'exper', 'nearc4']
        """
        fit = fit_reduced_form(self.record)
        if isinstance(fit.details, LaplaceDetails):
            return type(self)(self.model, fit)
        if isinstance(fit.details, MLDetails):
            return MLResults(self.model, fit)
        return (MCMCResults if fit.has_draws else ClassicalResults)(self.model, fit)

    def control_function(
        self, given: str | None = None, grid: Any = None, *, outcome: str | None = None
    ) -> Curve:
        """Return the mean of the outcome's error, as a function of another equation's error.

        It is a straight line under normal and t errors, and may bend under a mixture. After
        ``method="control"`` it is the fitted smooth, for a row whose first-stage error has the average spread.

        Parameters
        ----------
        given : str, optional
            The other equation; needed if there are several.
        grid : array-like, optional
            Values of its error. By default, the middle 99% of them.
        outcome : str, optional
            The equation whose error is averaged; by default the first. A switching model needs it.

        Returns
        -------
        Curve
        """
        return control_function(self.record, given, grid, outcome)

    def treatment_effect(
        self,
        kind: str = "ate",
        *,
        treatment: str | None = None,
        levels: Sequence[Any] | None = None,
        instrument: str | None = None,
        instrument_values: Sequence[Any] | None = None,
        subset: Any = None,
        data: Any = None,
        scale: str = "difference",
    ) -> Estimate:
        """Return the average effect of the treatment on the outcome, in some population.

        The effect is on the expected response: for a binary outcome, on its probability. Every term that
        uses the treatment is evaluated again with the treatment set.

        Parameters
        ----------
        kind : {"ate", "att", "atu", "late", "predictive_complier"}
            The population: everybody; the treated rows; the untreated rows; the Imbens-Angrist compliers,
            whose treatment the instrument decides; or Chib's predictive compliers, who are everybody,
            reweighted by their covariates. The middle three include selection on unobservables.
        treatment : str, optional
            The regressor to set; by default the only endogenous one.
        levels : pair, optional
            Its values without and with treatment; by default the two lowest levels. A continuous
            treatment has no default, and only the kind ``"ate"``.
        instrument : str, optional
            For compliers, the instrument to switch; by default the only one.
        instrument_values : pair, optional
            Its two values; needed if it has more than two.
        subset : str or array of bool, optional
            A subgroup defined by covariates: a mask, a column of them, or a condition such as
            ``"age < 30"``.
        data : DataFrame or dict of columns, optional
            Rows to average over, in place of the fitted ones.
        scale : {"difference", "ratio"}
            How the two potential outcomes' means are compared. For a count the ratio is the rate ratio, and for a
            binary outcome the risk ratio.

        Returns
        -------
        Estimate
            Its uncertainty is that of the parameters; the rows are taken as given.

        Examples
        --------
        >>> card = ivs.datasets.load("card")
        >>> res = ivs.switching("lwage ~ exper + black | college ~ nearc4 + .", card).fit("ml")
        >>> res.treatment_effect("att", subset="black == 1").name
        'ATT of college on lwage, where black == 1'
        """
        effect = treatment_effect(
            self.record,
            kind,
            scale,
            treatment=treatment,
            levels=levels,
            instrument=instrument,
            instrument_values=instrument_values,
            subset=subset,
            data=data,
        )
        return with_caveat(self.record, effect)

    def quantile_effects(
        self,
        q: float | Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        kind: str = "ate",
        *,
        treatment: str | None = None,
        levels: Sequence[Any] | None = None,
        instrument: str | None = None,
        instrument_values: Sequence[Any] | None = None,
        subset: Any = None,
        data: Any = None,
    ) -> Curve:
        """Return the differences between the quantiles of the two potential outcomes.

        These compare two distributions. They are not quantiles of the individual effects, which no data
        identify.

        Parameters
        ----------
        q : float or list of float
            Probabilities strictly between 0 and 1.
        kind, treatment, levels, instrument, instrument_values, subset, data
            The population and the comparison, as for `treatment_effect`.

        Returns
        -------
        Curve
            Indexed by `q`; it has ``to_frame()`` and ``plot()``.
        """
        effect = quantile_effects(
            self.record,
            q,
            kind,
            treatment=treatment,
            levels=levels,
            instrument=instrument,
            instrument_values=instrument_values,
            subset=subset,
            data=data,
        )
        return with_caveat(self.record, effect)

    def mte(
        self,
        u: float | Sequence[float] | None = None,
        *,
        treatment: str | None = None,
        levels: Sequence[Any] | None = None,
        subset: Any = None,
        data: Any = None,
    ) -> Curve:
        """Return the marginal treatment effect: the average effect at each resistance to treatment.

        The resistance is uniform on (0, 1), and a row takes a binary treatment when its propensity score
        exceeds its resistance. So those on the left are the keenest, and the curve's mean is the ATE.

        Parameters
        ----------
        u : float or list of float, optional
            Resistances strictly between 0 and 1; by default 0.02, 0.04, ..., 0.98.
        treatment, levels, subset, data
            As for `treatment_effect`.

        Returns
        -------
        Curve
        """
        effect = mte(self.record, u, treatment=treatment, levels=levels, subset=subset, data=data)
        return with_caveat(self.record, effect)

    def predictive_densities(
        self,
        kind: str = "ate",
        *,
        grid: Any = None,
        treatment: str | None = None,
        levels: Sequence[Any] | None = None,
        instrument: str | None = None,
        instrument_values: Sequence[Any] | None = None,
        subset: Any = None,
        data: Any = None,
    ) -> Curve:
        """Return the densities of both potential outcomes for a new member of a population.

        A binary or ordered outcome has the probability of each level instead. A censored one has its
        density between the limits, which leaves out the probability of lying at them.

        Parameters
        ----------
        grid : array-like, optional
            Values of the outcome; by default a range that holds nearly all of both laws.
        kind, treatment, levels, instrument, instrument_values, subset, data
            The population and the comparison, as for `treatment_effect`.

        Returns
        -------
        Curve
            Indexed by the treatment's level and the outcome's value. For draws, its ``mean`` is the
            posterior predictive density.
        """
        effect = predictive_densities(
            self.record,
            kind,
            grid,
            treatment=treatment,
            levels=levels,
            instrument=instrument,
            instrument_values=instrument_values,
            subset=subset,
            data=data,
        )
        return with_caveat(self.record, effect)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        equation: str | None = None,
        given_selection: bool = False,
        subset: Any = None,
        data: Any = None,
        alpha: float = 0.05,
        scale: str = "difference",
    ) -> pd.DataFrame:
        """Return each variable's average partial effect on the expected response.

        A variable acts through every term that uses it, with the equation's other variables held fixed.
        A number has its average derivative, a 0/1 variable the change from 0 to 1, and a category the
        change from its reference level, as in ``g[b vs a]``. A number whose terms jump, such as
        ``I(x > 12)``, has the effect of one more unit, as in ``x[+1]``.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data. By default all in the equation, but for the groups of random or spatial
            effects and categories with more than 50 levels.
        equation : str, optional
            By default the outcome's; in a switching model, each arm's, with prefixed names.
        given_selection : bool
            Use the expected outcome given selection, averaged over the selected rows, so that variables act
            through the selection equation too. In a switching model, given the row's own arm.
        subset, data
            The rows to average over, as for `treatment_effect`.
        alpha : float
            One minus the intervals' coverage.
        scale : {"difference", "ratio"}
            With ``"ratio"``, for a count or a binary response, the factor by which the mean over the rows changes. A
            derivative is that of the mean's logarithm, exponentiated. A count's plain term has ``exp(coefficient)``.

        Returns
        -------
        pandas.DataFrame
            Indexed by variable, with ``mean``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
        >>> res.marginal_effects("educ")["mean"].round(2).to_dict()
        {'educ': 0.15}
        """
        return marginal_effects(self.record, variables, equation, given_selection, subset, data, alpha, scale)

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

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
        >>> res.t_test("educ = 0").pvalue < 0.001
        True
        """
        return t_test(self.record, text)

    def wald_test(self, text: str | Sequence[str]) -> HypothesisTest:
        """Test equalities together, as in ``"educ = 0, exper = 2 * age"``.

        Parameters
        ----------
        text : str or list of str
            As for `t_test`.

        Returns
        -------
        HypothesisTest
        """
        return wald_test(self.record, text)

    def wild_bootstrap(
        self,
        text: str | Sequence[str],
        reps: int = 999,
        seed: int | None = None,
        *,
        weights: str | None = None,
        tails: str = "equal",
    ) -> WildBootstrap:
        """Test linear restrictions by the wild cluster bootstrap, which stays reliable with few clusters.

        It is Davidson and MacKinnon's (2010) restricted efficient bootstrap, and needs a clustered fit by ``"ols"``,
        ``"2sls"``, ``"liml"`` or ``"fuller"``.

        Parameters
        ----------
        text : str or list of str
            The null, about the outcome's coefficients: ``"d = 0"``, ``"d > 2 * x"``, or several equalities together.
        reps : int
            The number of samples. If the weights can give no more, each possible sample is taken once.
        seed : int, optional
        weights : {"rademacher", "webb"}, optional
            Random signs, or Webb's six values. By default the first, unless there are fewer than 10 clusters.
        tails : {"equal", "symmetric"}
            Whether a two-sided p-value doubles the smaller tail of t, or ranks its absolute value.

        Returns
        -------
        WildBootstrap
            With ``pvalue``, ``conf_int()`` and ``confidence_set()``.

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("2sls", cov_type="cluster", groups="tenure")
        >>> res.wild_bootstrap("educ = 0", seed=1).pvalue < 0.05
        True
        """
        return wild_bootstrap(self.record, text, reps, seed, weights, tails)

    def probability(self, event: str | Sequence[str] | Callable[[pd.DataFrame], Any]) -> HypothesisTest:
        """Return the posterior probability of inequalities, as the result's ``pvalue``.

        Parameters
        ----------
        event : str or function
            Such as ``"0 < educ < 0.1 and rho(lwage,educ) > 0"``; or a function from a frame of draws to
            booleans.

        Returns
        -------
        HypothesisTest
        """
        return posterior_probability(self.record, event)

    def estimate(self, function: str | Callable[[pd.DataFrame], Any]) -> Estimate:
        """Estimate a function of `params`, from the draws or by the delta method.

        Parameters
        ----------
        function : str or function
            Such as ``"-exper / (2 * expersq)"``; or a function from a frame with a column for each parameter
            to one number for each row. The delta method needs it to be smooth.

        Returns
        -------
        Estimate
        """
        return estimate_function(self.record, function)

    def test_term(self, term: str) -> HypothesisTest:
        """Test that a term is zero: a smooth by its simultaneous band, and linear columns together.

        Parameters
        ----------
        term : str
            Such as ``"s(age)"``, ``"C(region)"`` or ``"educ~meduc"``. In a switching model, a linear term's
            bare name means every arm.

        Returns
        -------
        HypothesisTest
        """
        return term_test(self.record, term)

    def test_linearity(self, term: str) -> HypothesisTest:
        """Test that a curve is a straight line, or a surface a plane.

        Parameters
        ----------
        term : str
            A smooth, which is judged by the simultaneous band of its distance from its own line. Or a
            variable that enters through unpenalised terms, such as ``x + I(x**2)`` or ``bs(x, df=5)``.

        Returns
        -------
        HypothesisTest
        """
        return linearity_test(self.record, term)

    def test_endogeneity(self, regressors: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the outcome's error is uncorrelated with those of the endogenous regressors.

        Under mixture errors, and after ``method="control"``, the null is that the control function is zero
        everywhere. After least squares it is Wu and Hausman's augmented regression.

        Parameters
        ----------
        regressors : str or list of str, optional
            By default all of them, together.

        Returns
        -------
        HypothesisTest
        """
        return endogeneity_test(self.record, regressors)

    def test_selection(self, equations: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the error of selection, or of the choice of an arm, is uncorrelated with others.

        Parameters
        ----------
        equations : str or list of str, optional
            The other equations. By default, all that are seen on only some rows.

        Returns
        -------
        HypothesisTest
        """
        return selection_test(self.record, equations)

    def test_link(self) -> Any:
        """Test a binary model's link. Other models have none.

        Returns
        -------
        LinkTest
        """
        raise IVSmoothError(
            "test_link() is defined for ivsmooth.binary, which can estimate its link. In a system, the "
            "errors' law is the link: compare errors='normal' with errors='t' by ivsmooth.compare, or see "
            "plot_ppc()."
        )

    def test_instruments(
        self,
        alpha: float = 0.05,
        *,
        cov_type: str | None = None,
        groups: Any = None,
        time: Any = None,
        lags: int | None = None,
    ) -> InstrumentTests:
        """Report first-stage strength, over-identification, and Anderson-Rubin, CLR and tF confidence sets.

        These come from least squares on the data, whatever method fitted the model.

        Parameters
        ----------
        alpha : float
            One minus the sets' coverage.
        cov_type : {"nonrobust", "robust", "cluster", "hac"}, optional
            By default the fit's own. After MCMC, a random effect with many groups gives the clusters.
        groups, time, lags
            As in `fit`.

        Returns
        -------
        InstrumentTests

        Examples
        --------
        >>> wages = ivs.datasets.load("wage2")
        >>> res = ivs.iv("lwage ~ exper + [educ ~ meduc]", wages).fit("ml")
        >>> res.test_instruments().statistic > 10
        True
        """
        return instrument_tests(self.record, alpha, cov_type, groups, time, lags)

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
        measure = (lambda fit: effect(type(self)(self.model, fit))) if callable(effect) else effect
        return sensitivity(self.record, instrument, direct_effects, measure, alpha, n_jobs)

    def log_marginal_likelihood(
        self, method: str = "auto", *, draws: int | None = None, seed: int | None = None
    ) -> Estimate:
        """Estimate the log density of all the responses under the model and its priors.

        The value is in natural logs, on the data's own scale. It takes short chains of its own, whatever the
        fit's length, and is remembered. A Laplace fit has the value already, from its importance weights, and runs
        chains only if it is given a `method`, `draws` or a `seed`.

        Parameters
        ----------
        method : {"auto", "bridge", "chib"}
            ``"auto"`` is bridge sampling. Chib's method is slower, and serves as a check on it.
        draws : int, optional
            Posterior draws for each run. By default, runs go on until the error is at most 0.1, up to a cap.
        seed : int, optional
            By default the fit's own, so a fit gives the same value again after it is saved and loaded.

        Returns
        -------
        Estimate
            Its ``se`` is the numerical error.

        Raises
        ------
        IVSmoothError
            Without posterior draws, under mixture errors, and if a row has more than two responses that are
            binary, ordered or censored.

        Warns
        -----
        ReliabilityWarning
            If the error is above 0.3, or may be understated.
        """
        return log_marginal_likelihood(self.record, method, draws, seed)

    def loo(self, *, draws: int | None = None) -> LeaveOneOut:
        """Score how well each row's responses are predicted from the other rows.

        It uses Pareto-smoothed importance sampling on the observed-data likelihood, so nothing is refitted.
        Unlike the marginal likelihood, it hardly depends on how wide a weak prior is.

        Parameters
        ----------
        draws : int, optional
            The most draws to use. By default 4,000, and for more than 50,000 rows fewer, down to 400.

        Returns
        -------
        LeaveOneOut
            With ``elpd``, ``se``, ``p_loo``, and each row's ``pointwise`` score and ``pareto_k``.

        Warns
        -----
        ReliabilityWarning
            If leaving out some row would move the posterior too far for importance sampling.
        """
        return loo(self.record, draws)

    def plot(
        self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, fold: bool = True
    ) -> Figure:
        """Draw every smooth with its intervals, band and rug; or, if there are none, the coefficients.

        Parameters
        ----------
        terms : str or list of str, optional
            Draw only these smooths.
        alpha : float
            One minus the coverage of the intervals and bands.
        fold : bool
            Show a run of ten or more dummies as one line.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.analysis.display.overview import plot_fit

        return plot_fit(self.record, terms, alpha, fold)

    def plot_errors(self) -> Figure:
        """Draw the errors' densities, singly and in pairs, against the normal law and the residuals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.analysis.display.adequacy import plot_errors

        return plot_errors(self.record)

    def plot_ppc(self, replicates: int = 100, *, seed: int | None = 0) -> Figure:
        """Draw each response's observed distribution against those of data simulated from the fit.

        Parameters
        ----------
        replicates : int
            The number of simulated data sets: each from its own posterior draw, or all from the estimate.
        seed : int or None

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.analysis.display.adequacy import plot_ppc

        return plot_ppc(self.record, replicates, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the data that it used, to a file that `ivsmooth.load` opens.

        If writing fails, a file that was already there is left as it was.

        Parameters
        ----------
        path : str or path
        """
        save_fit(self.record, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model.formula!r} on {self.nobs:,} rows; see summary()>"


class MCMCResults(Results):
    """A posterior sample. Whatever is derived from it is computed for each draw and then summarised.

    Attributes
    ----------
    seed : int
        The seed that gives these draws again, also when `fit` was given none.
    cov_type : str
        The kind of standard errors to which the draws are scaled.
    """

    def __init__(self, model: Model, record: Fit) -> None:
        super().__init__(model, record)
        self._run = record.details_of(MCMCDetails)
        self.seed, self.cov_type = self._run.seed, record.vcov.cov_type or "nonrobust"

    @property
    def draws(self) -> pd.DataFrame:
        """The posterior draws of `params`, indexed by chain and draw."""
        return draws_frame(self.record, self._named)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each of `params`: ``ess_bulk``, ``ess_tail``, ``rhat``, ``mcse`` and ``inefficiency``."""
        return chain_diagnostics(self.record).copy()

    @property
    def converged(self) -> bool:
        """Whether every parameter has an R-hat of at most 1.01 and a bulk ESS of at least 400."""
        return self.record.converged

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom."""
        return pd.Series(self.record.edf, dtype=float, name="edf")

    @property
    def n_clusters(self) -> pd.Series:
        """Under mixture errors, the posterior probability of each number of occupied clusters."""
        mixture = self.record.parameters.mixture
        if mixture is None:
            raise UnavailableError("`n_clusters` needs mixture errors. Fit the model with errors='dpm'.")
        counts = pd.Series(np.count_nonzero(mixture.weights, axis=1), name="clusters")
        return counts.value_counts(normalize=True).sort_index().rename("probability")

    @property
    def row_weights(self) -> pd.Series:
        """Under t or mixture errors, each row's precision in the outcome equation over the median row's.

        A row with a small weight is an outlier that the fit discounts.
        """
        if self._run.row_weights is None:
            raise UnavailableError(
                "`row_weights` needs errors='t' without weights, or errors='dpm': no other fit draws a precision "
                "for each row."
            )
        return self.record.spec.rows.on_callers_index(self._run.row_weights).rename("weight")

    def plot_trace(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw each chain's density and path.

        Parameters
        ----------
        names : str or list of str, optional
            Which of `params`. By default all or, of more than ten, the endogenous effects, the error
            correlations and those that mix worst.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.analysis.display.overview import plot_trace

        return plot_trace(self.record, names)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """Export the draws of `params`, and of each smooth on its default grid, to ArviZ.

        Parameters
        ----------
        log_likelihood : bool
            Add each row's log-likelihood for each draw, which takes 8 bytes for each such pair.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The first with ArviZ 1.0 and later, the second before it.
        """
        return to_arviz(self.record, log_likelihood)


class MLResults(Results):
    """A maximum-likelihood fit. Whatever is derived from it has a delta-method standard error.

    Attributes
    ----------
    converged : bool
        Whether the optimiser reached a maximum.
    cov_type : str
        The kind of standard errors.
    """

    def __init__(self, model: Model, record: Fit) -> None:
        super().__init__(model, record)
        self.converged, self.cov_type = record.converged, record.vcov.cov_type

    @property
    def llf(self) -> float:
        """The maximised log-likelihood; under sampling weights, the pseudo-likelihood with weights of mean one."""
        return criterion(self.record, "llf")

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts every estimated parameter, scales and shapes included."""
        return criterion(self.record, "aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` rows and the parameters that `aic` counts."""
        return criterion(self.record, "bic")


class ClassicalResults(Results):
    """A fit by least squares, with or without instruments, or in two steps.

    After a linear estimator, `params` holds the outcome's coefficients,
    then those of each endogenous column's linear first stage. After two steps it holds the joint model's
    parameters, and ``lambda(y)`` for each inverse Mills ratio.

    Attributes
    ----------
    cov_type : str
        The kind of standard errors.
    kappa : float or None
        The k-class constant of 2SLS, LIML and Fuller's estimator.
    """

    def __init__(self, model: Model, record: Fit) -> None:
        super().__init__(model, record)
        self.cov_type = record.vcov.cov_type
        self.kappa = record.details.kappa if isinstance(record.details, LinearDetails) else None


def _plot_checks(fit: Fit) -> Figure:
    from ivsmooth.analysis.display.checks import plot_checks

    return plot_checks(fit)
