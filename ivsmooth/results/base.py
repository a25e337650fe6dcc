"""The results that every model and backend returns."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.results import error_law, summary
from ivsmooth.results.coefficients import Coefficients
from ivsmooth.results.core import ResultsCore, UnavailableError
from ivsmooth.results.curve import Curve
from ivsmooth.results.document import Section, Summary
from ivsmooth.results.effects import EffectsMixin
from ivsmooth.results.equations import EquationResults, Equations
from ivsmooth.results.evidence import EvidenceMixin
from ivsmooth.results.formatting import number, probability
from ivsmooth.results.names import find_smooths
from ivsmooth.results.predict import outcomes, predict_outcome, residuals
from ivsmooth.results.prediction import Prediction
from ivsmooth.results.smooths import smooth_curve
from ivsmooth.results.testing.mixin import TestsMixin
from ivsmooth.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ivsmooth.backends.records import Optimum, Sample
    from ivsmooth.models.base import Model

_NEEDS_DRAWS = "needs posterior draws. Fit with method='mcmc', or use params, bse and conf_int()."
_NEEDS_MAXIMUM = (
    "needs a maximum-likelihood fit (method='ml'). Posteriors are compared by log_marginal_likelihood(), "
    "loo() or ivs.compare()."
)


def _unavailable(name: str, reason: str) -> Any:
    """Make a member that only some backends have; their classes override it."""

    def refuse(self: Results) -> Any:
        raise UnavailableError(f"`{name}` {reason}")

    return property(refuse, doc=f"This member {reason}")


class Results(Coefficients, EffectsMixin, EvidenceMixin, TestsMixin, ResultsCore):
    """A fitted model. `MCMCResults` and `MLResults` add what only their backend has.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    _method: ClassVar[str]
    _short_method: ClassVar[str]

    draws = _unavailable("draws", _NEEDS_DRAWS)
    diagnostics = _unavailable("diagnostics", _NEEDS_DRAWS)
    n_clusters = _unavailable("n_clusters", _NEEDS_DRAWS)
    row_weights = _unavailable("row_weights", _NEEDS_DRAWS)
    plot_trace = _unavailable("plot_trace", _NEEDS_DRAWS)
    to_arviz = _unavailable("to_arviz", _NEEDS_DRAWS)
    llf = _unavailable("llf", _NEEDS_MAXIMUM)
    aic = _unavailable("aic", _NEEDS_MAXIMUM)
    bic = _unavailable("bic", _NEEDS_MAXIMUM)

    def __init__(self, model: Model, record: Sample | Optimum, uncertainty: Uncertainty) -> None:
        super().__init__(_labelled(model, record.named), record.parameters, record.named, uncertainty)
        self._record = record

    @property
    def nobs(self) -> int:
        """The number of rows used, unselected ones included."""
        return self.model.nobs

    @property
    def equations(self) -> Mapping[str, EquationResults]:
        """Each equation's own view of the fit, by the name of its response."""
        return Equations(self)

    @property
    def error_cov(self) -> pd.DataFrame:
        """The errors' covariance; under t errors, their scale matrix.

        Two arms of a switching model are never seen together, so their entry is NaN.
        """
        names = [equation.name for equation in self.model.equations]
        return pd.DataFrame(self._uncertainty.centre(self._parameters.cov), names, names)

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome's structural prediction, on the caller's index: the same as ``predict()``."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`; NaN on rows that were dropped or not selected."""
        return residuals(self, outcomes(self.model))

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
        """
        return self.get_prediction(data, which=which, given_selection=given_selection, arm=arm).predicted_mean

    def get_prediction(
        self, data: Any = None, *, which: str = "mean", given_selection: bool = False, arm: Any = None
    ) -> Prediction:
        """Predict with standard errors and intervals; the arguments are those of `predict`."""
        return predict_outcome(self, data, which, given_selection, arm)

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
        """
        return smooth_curve(self, *find_smooths(self.model, term), grid)

    def control_function(
        self, given: str | None = None, grid: Any = None, *, outcome: str | None = None
    ) -> Curve:
        """Return the mean of the outcome's error, as a function of another equation's error.

        It is a straight line under normal and t errors, and may bend under a mixture.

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
        return error_law.control_function(self, given, grid, outcome)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Summary
            Prints as text, and has ``as_html()``, ``as_latex()`` and ``as_markdown()``.
        """
        return Summary(
            self._summary_title(), self._summary_facts(), self._summary_sections(alpha), self._summary_notes()
        )

    def plot(self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw every smooth with its intervals, band and rug; or, if there are none, the coefficients.

        Parameters
        ----------
        terms : str or list of str, optional
            Draw only these smooths.
        alpha : float
            One minus the coverage of the intervals and bands.
        """
        from ivsmooth.results.plots.overview import plot_fit

        return plot_fit(self, terms, alpha)

    def plot_errors(self) -> Figure:
        """Draw the errors' densities, singly and in pairs, against the normal law and the residuals."""
        from ivsmooth.results.plots.errors import plot_errors

        return plot_errors(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the data that it used, to a file that `ivsmooth.load` opens.

        If writing fails, a file that was already there is left as it was.
        """
        from ivsmooth.results.storage.fits import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model.formula!r} on {self.nobs:,} rows; see summary()>"

    def _edf(self) -> dict[str, float]:
        return {}

    def _summary_title(self) -> str:
        return f"{summary.model_title(self.model)}, by {self._method}"

    def _summary_facts(self) -> list[tuple[str, str]]:
        return summary.facts(self) + super()._summary_facts()

    def _summary_sections(self, alpha: float) -> list[Section]:
        return summary.sections(self, alpha) + super()._summary_sections(alpha)

    def _summary_notes(self) -> list[str]:
        return summary.notes(self) + super()._summary_notes()

    def _summary_cells(self, alpha: float) -> tuple[list[str], dict[str, list[str]]]:
        """Return the headings of a table of parameters, and each parameter's row."""
        ends, rows = self._interval_cells(alpha)
        for name, z, p in zip(rows, self.tvalues, self.pvalues, strict=True):
            rows[name] += ["", ""] if summary.is_positive(name) else [f"{z:.2f}", probability(p)]
        return ["estimate", "s.e.", *ends, "z", "p-value"], rows

    def _interval_cells(self, alpha: float) -> tuple[list[str], dict[str, list[str]]]:
        table = self._table(self._matrix(), self._labels(), alpha)
        rows = {name: [number(x, spread=row[1]) for x in row] for name, *row in table.itertuples()}
        return [f"{50 * alpha:.10g}%", f"{100 - 50 * alpha:.10g}%"], rows


def _labelled(model: Any, named: dict[str, Array]) -> Model:
    """Give the model the two attributes from which statsmodels' tables take their labels."""
    names = list(named)
    if getattr(model, "exog_names", names) != names:
        model = copy.copy(model)  # Another backend has fitted it, and reports other parameters.
    model.exog_names = names
    model.endog_names = summary.outcome_name(model)
    return model
