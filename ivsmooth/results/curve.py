"""An estimated function on a grid, with pointwise intervals and a simultaneous band."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from ivsmooth._typing import Array
from ivsmooth._wording import count
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Curve:
    """An estimated function on a grid: a curve, a surface, or one effect for each group.

    Results make curves, for example in `Results.smooth`; the constructor is not public.

    Attributes
    ----------
    name : str
    grid : pandas.Index
        Where the function is evaluated. Surfaces, and curves by level, have a multi-level index.
    """

    def __init__(
        self,
        values: Array,
        grid: pd.Index,
        name: str,
        uncertainty: Uncertainty,
        *,
        slope: Callable[[], Array] | None = None,
        rug: tuple[Array, ...] = (),
        groups: bool = False,
        by_levels: bool = False,
    ) -> None:
        self.name = name
        self.grid = grid
        self._values = values
        self._uncertainty = uncertainty
        self._slope = slope
        self._rug = rug
        self._groups = groups
        self._by_levels = by_levels

    @property
    def draws(self) -> Array | None:
        """The posterior draws, one row for each draw and one column for each grid point; else None."""
        return self._uncertainty.draws(self._values)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the function.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals and of the band.

        Returns
        -------
        pandas.DataFrame
            Indexed by the grid. ``mean`` and ``sd``; ``lower`` and ``upper``, which hold the function at
            each point by itself; ``band_lower`` and ``band_upper``, which hold it at all points at once.
        """
        frame = tabulate(self._values, self.grid, self._uncertainty, alpha)
        frame["band_lower"], frame["band_upper"] = self._uncertainty.band(self._values, alpha)
        return frame

    def derivative(self) -> Curve:
        """Return the first derivative, on the same grid and with intervals and a band of its own."""
        if self._slope is None:
            raise IVSmoothError(
                f"{self.name} has no derivative here: only smooths of one number and control functions do. "
                "Take differences of `draws` or of `to_frame()` instead."
            )
        name = f"slope of {self.name}"
        return Curve(
            self._slope(), self.grid, name, self._uncertainty, rug=self._rug, by_levels=self._by_levels
        )

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw the function: a curve with both bands, a surface's contours, or ranked group effects.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the coverage of the intervals and of the band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.results.plots.curves import plot_curve

        return plot_curve(self, ax, alpha)

    def __repr__(self) -> str:
        return f"{self.name} at {count(len(self.grid), 'point')}\n{self.to_frame().to_string(max_rows=10)}"


def tabulate(values: Array, index: pd.Index, uncertainty: Uncertainty, alpha: float) -> pd.DataFrame:
    """Return the mean, sd, lower and upper of (S, m) values."""
    lower, upper = uncertainty.interval(values, alpha)
    columns = {"mean": uncertainty.centre(values), "sd": uncertainty.sd(values)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=index)
