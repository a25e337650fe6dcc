"""How well a model predicts each row from the others."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivsmooth.backends.diagnostics import diagnose
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.rows import on_callers_index

# By default the draws are thinned to about this many likelihoods in all, within these bounds.
_VALUES, _FEWEST, _MOST = 200_000_000, 400, 4000
_ROWS_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """The leave-one-out log predictive density of all of a model's responses. Higher is better.

    Attributes
    ----------
    elpd : float
        The sum of `pointwise`.
    se : float
        Its standard error over samples of rows.
    p_loo : float
        The effective number of parameters.
    pointwise : Series
        Each row's log density given the others, on the caller's index; NaN for a dropped row.
    pareto_k : Series
        The tail index of each row's importance weights. It is NaN too where they are so even that no tail
        was fitted.
    good_k : float
        The largest index at which this many draws can be trusted.
    n_draws : int
    """

    elpd: float
    se: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series
    good_k: float
    n_draws: int

    @property
    def unreliable(self) -> pd.Index:
        """The labels of the rows whose `pareto_k` is above `good_k`, the worst first."""
        return self.pareto_k[self.pareto_k > self.good_k].sort_values(ascending=False, kind="stable").index

    def to_frame(self) -> pd.DataFrame:
        """Return `pointwise` and `pareto_k` side by side."""
        columns = {"elpd": self.pointwise.to_numpy(), "pareto_k": self.pareto_k.to_numpy()}
        return pd.DataFrame(columns, self.pointwise.index)

    def __float__(self) -> float:
        return self.elpd

    def __repr__(self) -> str:
        return (
            f"Leave-one-out log predictive density: {self.elpd:,.1f} (s.e. {self.se:,.1f}), "
            f"{self.p_loo:,.1f} effective parameters\n"
            f"{self.pointwise.count():,} rows, {self.n_draws:,} draws; "
            f"{self._doubt() or f'no Pareto k is above {self.good_k:.2g}'}"
        )

    def _doubt(self) -> str | None:
        rows = self.unreliable
        if not len(rows):
            return None
        named = ", ".join(map(repr, rows[:_ROWS_NAMED].tolist())) + ", ..." * (len(rows) > _ROWS_NAMED)
        share = f"{len(rows):,} of {self.pointwise.count():,}"
        return f"Pareto k is above {self.good_k:.2g} in {share} rows ({named})"


def standard_error(pointwise: np.ndarray) -> float:
    """Return the standard error of a sum over rows."""
    with np.errstate(invalid="ignore"):
        return math.sqrt(len(pointwise) * pointwise.var(ddof=1))


def leave_one_out(res: ResultsCore, draws: int | None) -> LeaveOneOut:
    """Score a fit's rows on at most `draws` of its draws."""
    from ivsmooth.backends.evidence.psis import score_rows

    points = res._points(draws or min(max(_VALUES // res.model.nobs, _FEWEST), _MOST))
    sizes = diagnose(np.column_stack(list(res._named.values()))[None], ("ess_bulk",))["ess_bulk"]
    efficiency = float(np.clip(np.median(np.nan_to_num(sizes)) / len(points), 0.01, 1.0))
    scores = score_rows(res.model.system, points, efficiency)
    return LeaveOneOut(
        elpd=float(scores.left_out.sum()),
        se=standard_error(scores.left_out),
        p_loo=float((scores.left_in - scores.left_out).sum()),
        pointwise=on_callers_index(res.model, scores.left_out).rename("elpd"),
        pareto_k=on_callers_index(res.model, scores.pareto_k).rename("pareto_k"),
        good_k=min(1 - 1 / math.log10(len(points)), 0.7),
        n_draws=len(points),
    )
