"""The fitted probabilities as propensity scores: treatment effects, balance and overlap."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import linalg

from ivsmooth._typing import Array
from ivsmooth._wording import change_in
from ivsmooth.exceptions import DataError, IVSmoothError, ReliabilityWarning, warn
from ivsmooth.results.binary.balance import balance_table
from ivsmooth.results.binary.core import LinkCore
from ivsmooth.results.binary.matching import matching_effect, matching_weights
from ivsmooth.results.binary.weighting import ipw_effect, ipw_weights
from ivsmooth.results.estimate import Estimate
from ivsmooth.system.responses import Binary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DRAWS = 2000
_FEW_EFFECTIVE_ROWS = 20
_MOST_OUTSIDE = 0.1


@dataclass(frozen=True)
class _Comparison:
    """Who is compared with whom: each row's arm and score, whether trimming keeps it, and its weight."""

    treated: Array
    score: Array
    used: Array
    weights: Array


class _Root:
    """The square root of the scores' covariance on some rows, applied a chunk of rows at a time."""

    def __init__(self, res: LinkCore, rows: Array) -> None:
        self._res, self._rows, self._points = res, rows, res._points(_MOST_DRAWS)
        self._whiten: Array | None = None
        if not res._has_draws:
            # The fit's own covariance may be a sandwich; the formulas need the inverse information.
            information = 0.0
            for part, root in self._chunks():
                variance = res._fitted[part] * (1 - res._fitted[part])
                information = information + (root / np.where(variance > 0, variance, np.inf)) @ root.T
            values, vectors = linalg.eigh(information)
            informed = values > 1e-12 * values[-1]
            self._whiten = (vectors[:, informed] / np.sqrt(values[informed])).T

    def _chunks(self) -> Any:
        for part, probabilities in self._res._probabilities(self._points):
            root = self._res._uncertainty.root(probabilities)
            yield part, root if self._whiten is None else self._whiten @ root

    def times(self, weights: Any) -> Array:
        before = np.concatenate([[0], np.cumsum(self._rows)])
        pieces = (
            root[:, self._rows[part]] @ weights[before[part.start] : before[part.stop]]
            for part, root in self._chunks()
        )
        return sum(pieces, start=np.zeros(()))

    def transposed_times(self, vector: Array) -> Array:
        return np.concatenate([vector @ root for _, root in self._chunks()])[self._rows]


class PropensityMixin(LinkCore):
    """Treats the response as a treatment, and the fitted probabilities as its propensity scores."""

    def treatment_effect(
        self,
        kind: str = "ate",
        *,
        outcome: Any = None,
        method: str = "ipw",
        neighbors: int = 1,
        trim: float = 0.0,
        groups: Any = None,
    ) -> Estimate:
        """Estimate the effect of the response on an outcome, assuming no confounding beyond the covariates.

        The standard error is a sampling one, and allows for the estimated score and link. After MCMC the
        score is the posterior mean of the probability.

        Parameters
        ----------
        kind : {"ate", "att", "atu"}
            The average effect over all rows, the treated, or the untreated.
        outcome : str, Series or array
            A column of the model's data, or one value for each of its rows.
        method : {"ipw", "matching"}
            Normalised inverse-probability weights; or nearest neighbours on the score, with replacement,
            in which ties share a match.
        neighbors : int
            The number of matches for each row.
        trim : float
            Leave out rows whose score is below `trim` or above ``1 - trim``. The effect is then that of
            the rows which remain.
        groups : str, Series or array, optional
            Clusters for the standard error of ``"ipw"``; by default those of a clustered fit.

        Returns
        -------
        Estimate

        Warns
        -----
        ReliabilityWarning
            If the arms overlap poorly.
        """
        rows = self._comparison(kind, method, neighbors, trim)
        values, label = self._outcome(outcome, rows.used)
        codes = self.model._group_codes(groups) if groups is not None else self._clusters()
        if codes is not None and method == "matching":
            raise IVSmoothError("Matching has no clustered standard error. Use method='ipw', or no clusters.")
        _check_overlap(rows, kind)
        if method == "ipw":
            root = _Root(self, np.ones(len(values), dtype=bool))
            effect, influence = ipw_effect(values, rows.treated, rows.score, kind, rows.used, root)
            if codes is not None:
                influence = np.bincount(codes, influence)
            variance = influence.var(ddof=1) * len(influence)
        else:
            kept = (values[rows.used], rows.treated[rows.used], rows.score[rows.used])
            effect, variance, added = matching_effect(*kept, kind, neighbors, _Root(self, rows.used))
            if variance + added > 0:
                variance += added
            elif variance > 0:
                warn(
                    "The correction for the estimated score is too noisy here, so the standard error treats "
                    "the score as known. More neighbors, or method='ipw', would steady it.",
                    ReliabilityWarning,
                )
        how = "weighting" if method == "ipw" else "matching"
        (equation,) = self.model.equations
        treatment = change_in(equation.name, *cast(Binary, equation.response).levels)
        name = f"{kind.upper()} of {treatment} on {label}, by {how}"
        return Estimate(name, effect, float(np.sqrt(variance)))

    def propensity_weights(
        self, kind: str = "ate", *, method: str = "ipw", neighbors: int = 1, trim: float = 0.0
    ) -> pd.Series:
        """Return each fitted row's weight; the arguments are those of `treatment_effect`.

        The effect is the difference between the two arms' weighted means.
        """
        weights = self._comparison(kind, method, neighbors, trim).weights
        return pd.Series(weights, self.model.index, name="weight")

    def balance(
        self,
        kind: str = "ate",
        *,
        covariates: Any = None,
        method: str = "ipw",
        neighbors: int = 1,
        trim: float = 0.0,
    ) -> pd.DataFrame:
        """Compare the arms' covariates before and after weighting or matching.

        Parameters
        ----------
        kind, method, neighbors, trim
            As in `treatment_effect`.
        covariates : str or list of str, optional
            Columns of the data; by default those that the formula uses.

        Returns
        -------
        pandas.DataFrame
            One row for each covariate or category. Under ``"before"`` and ``"after"``: the two means, the
            standardised difference ``smd``, and the ``variance_ratio`` of treated to controls. Both
            differences are in units of the unweighted standard deviation: the treated rows' for the ATT,
            the controls' for the ATU, and for the ATE the root of the two variances' mean.
        """
        rows = self._comparison(kind, method, neighbors, trim)
        if covariates is None:
            covariates = self.model.equations[0].variable_order
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        columns = {name: self.model._column(name, what="covariates") for name in names}
        return balance_table(columns, rows.treated, rows.weights, kind)

    def plot_overlap(self, *, scale: str = "probability", bins: int = 30, ax: Axes | None = None) -> Figure:
        """Draw the scores' histogram for the treated, above that for the controls.

        Parameters
        ----------
        scale : {"probability", "logit"}
            The logit spreads out scores that crowd near 0 or 1.
        bins : int
        ax : matplotlib.axes.Axes, optional
        """
        from ivsmooth.results.binary.plots import plot_overlap

        if scale not in ("probability", "logit"):
            raise IVSmoothError(f"scale must be 'probability' or 'logit', not {scale!r}.")
        return plot_overlap(self._fitted, self._treated(), self.model.equations[0].name, scale, bins, ax)

    def _clusters(self) -> Array | None:
        return None

    def _treated(self) -> Array:
        (equation,) = self.model.equations
        if equation.trials is not None:
            raise DataError(
                f"Propensity scores need one row for each unit, and {equation.name!r} holds grouped counts. "
                "Fit the model to a 0/1 response."
            )
        return equation.y == 1

    def _comparison(self, kind: str, method: str, neighbors: int, trim: float) -> _Comparison:
        if kind not in ("ate", "att", "atu"):
            raise IVSmoothError(f"With a propensity score, kind must be 'ate', 'att' or 'atu', not {kind!r}.")
        if method not in ("ipw", "matching"):
            raise IVSmoothError(f"method must be 'ipw' or 'matching', not {method!r}.")
        if not isinstance(trim, Real) or not 0 <= trim < 0.5:
            raise IVSmoothError(f"trim must be at least 0 and below 0.5, not {trim!r}.")
        if isinstance(neighbors, bool) or not isinstance(neighbors, Integral) or neighbors < 1:
            raise IVSmoothError(f"neighbors must be a positive whole number, not {neighbors!r}.")
        if method == "ipw" and neighbors != 1:
            raise IVSmoothError("neighbors applies to method='matching' only.")
        treated, score = self._treated(), self._fitted
        used = (score >= trim) & (score <= 1 - trim)
        for arm, label in ((treated, "treated"), (~treated, "control")):
            if (arm & used).sum() < max(neighbors, 2):
                raise DataError(
                    f"Only {(arm & used).sum()} {label} rows are left with trim={trim:g}, and at least "
                    f"{max(neighbors, 2)} are needed. Lower trim or neighbors; see plot_overlap()."
                )
        weights = np.zeros(len(score))
        if method == "ipw":
            weights[used] = ipw_weights(treated[used], score[used], kind)[0]
        else:
            weights[used] = matching_weights(treated[used], score[used], kind, neighbors)
        if not (np.isfinite(weights).all() and weights[treated].any() and weights[~treated].any()):
            raise DataError(
                "The scores are 0 or 1 where the arms should overlap, so the weights are undefined. Drop the "
                "covariate that decides the treatment, or use trim=."
            )
        return _Comparison(treated, score, used, weights)

    def _outcome(self, outcome: Any, used: Array) -> tuple[Array, str]:
        (equation,) = self.model.equations
        if outcome is None:
            raise IVSmoothError(
                f"This model explains {equation.name!r}. For its effect on something else, name that column: "
                "treatment_effect(outcome=...). For the covariates' effects on it, see marginal_effects()."
            )
        column = self.model._column(outcome, what="outcome")
        label = outcome if isinstance(outcome, str) else str(getattr(outcome, "name", None) or "the outcome")
        if not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"The outcome {label!r} must be numbers or booleans, not {column.dtype}.")
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if bad := np.count_nonzero(~np.isfinite(values[used])):
            raise DataError(
                f"The outcome {label!r} is missing or infinite on {bad:,} of the rows to which the score was "
                "fitted. Drop them and fit again."
            )
        return np.where(used, values, 0.0), label


def _check_overlap(rows: _Comparison, kind: str) -> None:
    faults = []
    for arm, label, other, needed in (
        (rows.treated, "treated", "control", kind != "att"),
        (~rows.treated, "control", "treated", kind != "atu"),
    ):
        if not needed:
            continue
        weights, own = rows.weights[arm & rows.used], rows.score[arm & rows.used]
        effective = weights.sum() ** 2 / (weights @ weights)
        if effective < min(_FEW_EFFECTIVE_ROWS, len(weights) / 2):
            faults.append(f"the {len(weights):,} {label} rows weigh as much as {effective:.1f} equal ones")
        wanted = rows.score[~arm & rows.used]
        outside = np.mean((wanted < own.min()) | (wanted > own.max()))
        if outside > max(_MOST_OUTSIDE, 6 / len(own)):
            faults.append(f"{outside:.0%} of the {other} rows have scores beyond those of every {label} row")
    if faults:
        warn(
            f"The arms overlap poorly for the {kind.upper()}: {'; '.join(faults)}. The estimate and its "
            "standard error may mislead. See plot_overlap(), and consider trim= or another kind.",
            ReliabilityWarning,
        )
