"""Predictions with their uncertainty."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.new_observation import error_quantiles, even_uniforms
from ivsmooth.results.targets import Target
from ivsmooth.results.uncertainty import check_alpha
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Binary, Censored, Continuous, Response

_MOST_DRAWS = 2000
_DRAWS_IN_TAILS, _MOST_SIMULATIONS = 100, 200_000
_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


class Prediction:
    """Predictions for some rows, with the members that statsmodels gives to its own.

    `Results.get_prediction` makes one; the constructor is not public. Each member is computed when it is
    asked for, on the caller's index, with NaN in rows that cannot be predicted.
    """

    def __init__(
        self, res: ResultsCore, targets: Sequence[Target], index: pd.Index, which: str, response: Response
    ) -> None:
        self._res = res
        self._targets = targets
        self._index = index
        self._which = which
        self._response = response
        self._categories = categories(response) if which == "prob" else None

    @property
    def predicted_mean(self) -> Any:
        """The predictions: a series, or for ``which="prob"`` a frame with a column for each category."""
        means = self._blank()
        for target in self._targets:
            points = self._points_for_mean(target)
            for part in predictor.chunks(len(target.places), len(points) * means.shape[1]):
                means[target.places[part]] = target.values(self._which, points, part).mean(axis=0)
        return self._labelled(means)

    @property
    def se_mean(self) -> Any:
        """Their posterior standard deviations, or their standard errors."""
        errors = self._blank()
        for places, values in self._chunks():
            errors[places] = self._res._uncertainty.sd(values)
        return self._labelled(errors)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` ends of the predictions' intervals.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        obs : bool
            Give intervals for a new observation, not for its mean.
        """
        check_alpha(alpha)
        if not obs:
            return self._frame(dict(zip(["lower", "upper"], self._statistics(alpha)[2:], strict=True)))
        if not self._has_observations:
            raise IVSmoothError(
                "Only which='mean' of a continuous or censored response has an interval for a new "
                "observation. For categories, use which='prob'."
            )
        return pd.DataFrame(self._new_observations(alpha), self._index, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a continuous or censored
            response also ``obs_ci_lower`` and ``obs_ci_upper``, which hold a new observation. For
            ``which="prob"`` the columns have a second level, the category.
        """
        check_alpha(alpha)
        frame = self._frame(dict(zip(_COLUMNS, self._statistics(alpha), strict=True)))
        if self._has_observations:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self._new_observations(alpha)
        return frame

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._index):,} rows; see summary_frame()>"

    @property
    def _has_observations(self) -> bool:
        return self._which == "mean" and isinstance(self._response, Continuous | Censored)

    def _blank(self) -> Array:
        return np.full((len(self._index), 1 if self._categories is None else len(self._categories)), np.nan)

    def _labelled(self, values: Array) -> pd.Series | pd.DataFrame:
        if self._categories is None:
            return pd.Series(values[:, 0], self._index)
        return pd.DataFrame(values, self._index, self._categories)

    def _frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        names = list(columns)
        labels = names if self._categories is None else pd.MultiIndex.from_product([names, self._categories])
        return pd.DataFrame(np.hstack(list(columns.values())), self._index, labels)

    def _points_for_mean(self, target: Target) -> Parameters:
        """Return the fewest points whose predictions average to the estimate."""
        every = self._res._parameters
        if not self._res._has_draws:
            return every.take(slice(1))
        if target.is_linear(self._which):
            return replace(every.take(slice(1)), coefs=tuple(c.mean(axis=0)[None] for c in every.coefs))
        return self._res._points(_MOST_DRAWS)

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        points = self._res._points(_MOST_DRAWS)
        width = 1 if self._categories is None else len(self._categories)
        for target in self._targets:
            for part in predictor.chunks(len(target.places), len(points) * width):
                yield target.places[part], target.values(self._which, points, part)

    def _statistics(self, alpha: float) -> list[Array]:
        read = self._res._uncertainty
        mean, sd, lower, upper = (self._blank() for _ in _COLUMNS)
        chances = self._which in ("prob", "selection") or (
            self._which == "mean" and isinstance(self._response, Binary)
        )
        for places, values in self._chunks():
            mean[places], sd[places] = read.centre(values), read.sd(values)
            if chances and not self._res._has_draws:
                # On the log-odds scale a Wald interval cannot leave (0, 1).
                odds = special.logit(np.clip(values, 1e-300, 1 - 1e-16))
                below, above = special.expit(read.interval(odds, alpha))
                # The clipping must not leave a probability of exactly 0 or 1 outside its interval.
                lower[places], upper[places] = np.minimum(below, values[0]), np.maximum(above, values[0])
            else:
                lower[places], upper[places] = read.interval(values, alpha)
        if all(target.is_linear(self._which) for target in self._targets):
            mean[:, 0] = self.predicted_mean.to_numpy()  # Exact over all draws, not only the thinned ones.
        return [mean, sd, lower, upper]

    def _new_observations(self, alpha: float) -> Array:
        size = int(np.clip(_DRAWS_IN_TAILS / alpha, _MOST_DRAWS, _MOST_SIMULATIONS))
        uniforms = even_uniforms(size)
        res, ends = self._res, np.full((len(self._index), 2), np.nan)
        fitted = res._points(_MOST_DRAWS)
        picks = np.arange(size) * len(fitted) // size if res._has_draws else np.zeros(size, dtype=int)
        # Repeating a point must not copy its coefficients, of which there may be very many.
        law = replace(fitted, coefs=()).take(picks)
        for target in self._targets:
            j = target.position
            errors = error_quantiles(law, j, uniforms[0])[:, None]
            for part in predictor.chunks(len(target.places), max(size, len(fitted))):
                index, window = target.index(fitted, part), target.window(fitted, part)
                if not res._has_draws and window is None and law.df is None:
                    reach = -special.ndtri(alpha / 2) * np.sqrt(
                        law.cov[0, j, j] + res._uncertainty.sd(index) ** 2
                    )
                    ends[target.places[part]] = np.column_stack([index[0] - reach, index[0] + reach])
                    continue
                if window is not None:
                    errors = np.sqrt(law.cov[:, j, j, None]) * window.take(picks).simulate(*uniforms[:2])
                latent = index[picks] + errors
                if not res._has_draws:
                    doubt = res._uncertainty.sd(target.values("linear", fitted, part)[:, :, 0])
                    latent += special.ndtri(uniforms[2])[:, None] * doubt
                ends[target.places[part]] = np.quantile(
                    latent, [alpha / 2, 1 - alpha / 2], axis=0, method="hazen"
                ).T
        return self._response.observe(ends, np.empty(0))


def categories(response: Any) -> list[Any]:
    """Return the labels of a limited response's categories."""
    if not isinstance(response, Censored):
        return list(response.levels)
    return (
        ["lower"] * bool(np.isfinite(response.lower))
        + ["uncensored"]
        + ["upper"] * bool(np.isfinite(response.upper))
    )
