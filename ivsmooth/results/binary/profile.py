"""The profile likelihood of a link's shape."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.backends.link_profile import LIMITS, ShapeProfile
from ivsmooth.results.binary.region import as_shape
from ivsmooth.results.uncertainty import check_alpha

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE, _SIDE = 41, 21
_LARGEST_SHOWN = 200.0


class Profile:
    """The log likelihood of the link's shape, with the coefficients maximised out.

    Everything here assumes independent rows, whatever the fit's ``cov_type``.

    Attributes
    ----------
    estimate : pandas.Series
        The shape at the maximum.
    llf : float
        The log likelihood there.
    """

    def __init__(self, fits: ShapeProfile, estimate: pd.Series, se: Array, llf: float) -> None:
        self.estimate, self.llf = estimate, llf
        self._fits, self._best = fits, estimate.to_numpy()
        free_se = se / self._best if len(se) == 1 else se
        self._se = np.maximum(np.nan_to_num(free_se, nan=0.5), 1e-4)
        self._intervals: dict[float, list[tuple[float, float]]] = {}

    def loglike(self, shape: float | Sequence[float]) -> float:
        """Return the profile log likelihood at nu, or at a pair (alpha, delta)."""
        values = as_shape(shape, self.estimate.index)
        return self._fits.fit(np.minimum(values, LIMITS["nu"][1])).value

    def pvalue(self, shape: float | Sequence[float]) -> float:
        """Return the likelihood-ratio test's p-value for nu, or for a pair (alpha, delta)."""
        return float(special.chdtrc(len(self._best), max(2 * (self.llf - self.loglike(shape)), 0.0)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each shape's profile interval, in columns ``0`` and ``1``.

        An end that the data do not give is that of the shape's range: 0 or an infinity.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        """
        check_alpha(alpha)
        if alpha not in self._intervals:
            z = -float(special.ndtri(alpha / 2))
            self._intervals[alpha] = [
                self._fits.interval(at, self._best, self.llf, z, se) for at, se in enumerate(self._se)
            ]
        return pd.DataFrame(self._intervals[alpha], self.estimate.index)

    def to_frame(self) -> pd.DataFrame:
        """Return the profile on a grid: ``llf``, and ``lr``, which is twice its drop from the maximum."""
        return self._table.copy()

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw the profile of nu with its interval, or the confidence contours of (alpha, delta).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the coverage of the interval, or of the bold contour.
        """
        from ivsmooth.results.binary import plots

        check_alpha(alpha)
        if len(self._best) == 2:
            return plots.plot_shape_contours(self._table, self._best, alpha, ax)
        best, ends = (self._best[0], self.llf), self.conf_int(alpha).to_numpy()[0]
        return plots.plot_nu_profile(self._table, best, self._cutoff(alpha), ends, 1 - alpha, ax)

    def _cutoff(self, alpha: float) -> float:
        return self.llf - float(special.chdtri(1, alpha)) / 2

    @cached_property
    def _table(self) -> pd.DataFrame:
        limits = self._fits.limits
        # Wide enough for the contour of 99% in two dimensions.
        ends = np.clip(self.conf_int(0.001).to_numpy(), limits[:, :1], limits[:, 1:])
        if len(self._best) == 1:
            lowest, highest = ends[0]
            highest = max(_LARGEST_SHOWN, 10 * lowest) if highest == limits[0, 1] else highest
            grid = pd.Index(np.geomspace(lowest, highest, _LINE), name="nu")
        else:
            grid = pd.MultiIndex.from_product(
                np.linspace(ends[:, 0], ends[:, 1], _SIDE).T, names=["alpha", "delta"]
            )
        points, values = grid.to_frame().to_numpy(), np.empty(len(grid))
        free = self._fits.likelihood.auxiliary(np.vstack([self._best, points]))
        for at in np.argsort(np.square(free[1:] - free[0]).sum(axis=1)):  # Outwards, for the starts' sake.
            values[at] = self._fits.fit(points[at], thorough=len(self._best) == 1).value
        return pd.DataFrame({"llf": values, "lr": 2 * (self.llf - values)}, grid)

    def __repr__(self) -> str:
        rows = zip(self.estimate.items(), self.conf_int().to_numpy(), strict=True)
        return "\n".join(
            f"{name}: {value:.4g}, 95% profile interval [{lower:.4g}, {upper:.4g}]"
            for (name, value), (lower, upper) in rows
        )
