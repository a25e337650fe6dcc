"""How far one fit's probabilities are from another's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError
from ivsmooth.results.binary.core import LinkCore

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class AgreementMixin(LinkCore):
    """Compares fitted probabilities row by row."""

    def distance(self, other: Any) -> pd.Series:
        """Return the mean, root-mean-square and largest gap between two sets of fitted probabilities.

        Parameters
        ----------
        other : results, Series or array
            Another fit to the same rows, or a probability for each row.

        Returns
        -------
        pandas.Series
            ``d1``, ``d2`` and ``dinf``. A row of grouped counts weighs as its number of trials.
        """
        gaps = np.abs(self._fitted - self._paired(other))
        trials = self.model.equations[0].trials
        largest = gaps.max() if trials is None else gaps[trials > 0].max()
        means = np.average(gaps, weights=trials), np.sqrt(np.average(gaps**2, weights=trials))
        return pd.Series([*means, largest], ["d1", "d2", "dinf"], name="distance")

    def plot_pp(self, other: Any, *, ax: Axes | None = None) -> Figure:
        """Draw this fit's probabilities against another's, with the line on which they would agree.

        Parameters
        ----------
        other : results, Series or array
            As in `distance`. It goes on the horizontal axis.
        ax : matplotlib.axes.Axes, optional
        """
        from ivsmooth.results.binary.plots import plot_pp

        name = str(other.model._link) if isinstance(other, LinkCore) else "other"
        return plot_pp(self._paired(other), self._fitted, name, str(self.model._link), ax)

    def _paired(self, other: Any) -> Array:
        """Return the other probabilities on this fit's rows."""
        if isinstance(other, LinkCore):
            if not other.model.index.equals(self.model.index):
                raise DataError(
                    f"The two fits use different rows ({self.model.nobs:,} and {other.model.nobs:,}), or the "
                    "same in another order. Fit both to the same data, or pass other.predict(data)."
                )
            return other._fitted
        column = self.model._column(getattr(other, "fittedvalues", other), what="other")
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not ((values >= 0) & (values <= 1)).all():
            raise DataError("other must give a probability between 0 and 1 for every fitted row.")
        return values
