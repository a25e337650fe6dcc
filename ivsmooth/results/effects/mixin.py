"""The effects that every results object offers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning, warn
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.curve import Curve
from ivsmooth.results.effects import distributions, marginal, means
from ivsmooth.results.effects.level_curve import LevelCurve
from ivsmooth.results.effects.question import KINDS, Question, ask, check_kind
from ivsmooth.results.estimate import Estimate
from ivsmooth.results.smooths import numeric_grid
from ivsmooth.system.responses import Binary, Ordered

_WHOM = {
    "att": ", treated",
    "atu": ", untreated",
    "late": ", compliers",
    "predictive_complier": ", predictive compliers",
}


class EffectsMixin(ResultsCore):
    """Treatment effects and marginal effects, each with its uncertainty."""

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

        Returns
        -------
        Estimate
            Its uncertainty is that of the parameters; the rows are taken as given.

        Examples
        --------
        >>> res = ivsmooth.switching("lwage ~ exper | college ~ nearc4 + .", card).fit(seed=1)
        >>> res.treatment_effect("att", subset="black == 1")
        """
        question = ask(self, check_kind(kind), treatment, levels, instrument, instrument_values, subset, data)
        name = f"{KINDS[question.kind]} of {question.contrast.label} on {_scale(question)}"
        if question.instrument is not None:
            name += f", by {question.instrument}"
        if isinstance(subset, str):
            name += f", where {subset}"
        return self._estimate(_checked(means.mean_effect(question)), name)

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
        grid = _probabilities(q, "q")
        question = ask(self, check_kind(kind), treatment, levels, instrument, instrument_values, subset, data)
        values = _checked(distributions.quantile_effects(question, grid))
        name = f"quantile effect of {question.contrast.label}{_WHOM.get(question.kind, '')}"
        return self._curve(values, pd.Index(grid, name="quantile"), name)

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
        grid = np.arange(1, 50) / 50 if u is None else _probabilities(u, "u")
        question = ask(self, "mte", treatment, levels, None, None, subset, data)
        values = _checked(means.marginal_treatment_effect(question, grid))
        name = f"MTE of {question.contrast.label} on {_scale(question)}"
        return self._curve(values, pd.Index(grid, name="resistance"), name)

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
        question = ask(self, check_kind(kind), treatment, levels, instrument, instrument_values, subset, data)
        contrast, response = question.contrast, question.outcome.response
        whom = _WHOM.get(question.kind, "")

        def index(at: Any) -> pd.Index:
            arms = [arm.level for arm in contrast.arms]
            return pd.MultiIndex.from_product([arms, at], names=[contrast.name, contrast.outcome])

        if isinstance(response, Binary | Ordered):
            if grid is not None:
                raise IVSmoothError(f"{contrast.outcome!r} is {response.kind}: its levels are the only grid.")
            values = _checked(distributions.probabilities(question))
            return LevelCurve(
                values, index(response.levels), f"predictive probability{whom}", self._uncertainty
            )
        grid = None if grid is None else numeric_grid(grid, "the predictive densities")
        grid, values = distributions.densities(question, grid)
        return Curve(
            _checked(values), index(grid), f"predictive density{whom}", self._uncertainty, by_levels=True
        )

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        equation: str | None = None,
        given_selection: bool = False,
        subset: Any = None,
        data: Any = None,
        alpha: float = 0.05,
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

        Returns
        -------
        pandas.DataFrame
            Indexed by variable, with ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return marginal.marginal_effects(self, variables, equation, given_selection, subset, data, alpha)


def _scale(question: Question) -> str:
    response, name = question.outcome.response, question.contrast.outcome
    if not isinstance(response, Binary):
        return name
    return f"P({name})" if response.levels[1] == 1 else f"P({name} = {response.levels[1]})"


def _probabilities(values: Any, keyword: str) -> Array:
    try:
        grid = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or not ((grid > 0) & (grid < 1)).all():
        raise IVSmoothError(
            f"{keyword} must be one or more numbers strictly between 0 and 1, not {values!r}."
        )
    return grid


def _checked(values: Array) -> Array:
    if not np.isfinite(values).all():
        warn(
            "The effect is NaN: at some of the fitted parameter values, a row's own treatment has "
            "probability zero. Look for wild covariates, and leave their rows out with subset=.",
            IVSmoothWarning,
        )
    return values
