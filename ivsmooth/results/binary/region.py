"""The joint credible region of the Pregibon link's two shapes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.uncertainty import check_alpha

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DRAWS = 4000
_GRID = 70


def as_shape(shape: float | Sequence[float], names: Sequence[str]) -> Array:
    """Check a shape that the user gave."""
    try:
        values = np.array(shape, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if np.isnan(values).any() or (values[0] <= 0 if len(names) == 1 else np.isinf(values).any()):
        wanted = "a positive number, nu" if len(names) == 1 else "two numbers, (alpha, delta)"
        raise IVSmoothError(f"The shape must be {wanted}, not {shape!r}.")
    return values


class CredibleRegion:
    """The region of highest posterior density for (alpha, delta), from a kernel estimate of that density.

    Attributes
    ----------
    level : float
        The share of the draws that it holds.
    """

    def __init__(self, draws: Array, alpha: float) -> None:
        from scipy import stats

        check_alpha(alpha)
        self.level = 1 - alpha
        self._draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
        try:
            self._density = stats.gaussian_kde(self._draws.T)
        except (np.linalg.LinAlgError, ValueError):
            raise IVSmoothError("Too few distinct draws to estimate a region. Take more draws.") from None
        # A draw's own kernel would lift its height, and so make the region too small for any other point.
        size = len(self._draws)
        own = 1 / (2 * np.pi * np.sqrt(np.linalg.det(self._density.covariance)))
        self._heights = np.maximum(size * self._density(self._draws.T) - own, 1e-9 * own) / (size - 1)
        self._threshold = float(np.quantile(self._heights, alpha))

    def contains(self, shape: Sequence[float]) -> bool:
        """Tell whether the region holds a pair (alpha, delta); the logit is ``(0, 0)``."""
        return self._height(shape) >= self._threshold

    def pvalue(self, shape: Sequence[float]) -> float:
        """Return the posterior probability outside the contour through a pair (alpha, delta)."""
        return float(np.mean(self._heights <= self._height(shape)))

    def to_frame(self) -> pd.DataFrame:
        """Return the region's outline: the ``alpha`` and ``delta`` of each closed ``piece``, in order."""
        from contourpy import contour_generator

        reach = 4 * np.sqrt(np.diag(self._density.covariance))
        inside = self._draws[self._heights >= self._threshold]
        axes = np.linspace(inside.min(axis=0) - reach, inside.max(axis=0) + reach, _GRID).T
        mesh = np.array(np.meshgrid(*axes))
        heights = self._density(mesh.reshape(2, -1)).reshape(_GRID, _GRID)
        pieces = contour_generator(mesh[0], mesh[1], heights, line_type="Separate").lines(self._threshold)
        frames = [
            pd.DataFrame(piece, columns=["alpha", "delta"]).assign(piece=k) for k, piece in enumerate(pieces)
        ]
        return pd.concat(frames, ignore_index=True)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the region over the draws, and mark the logit."""
        from ivsmooth.results.binary.plots import plot_region

        return plot_region(self._draws, self.to_frame(), self.level, ax)

    def _height(self, shape: Sequence[float]) -> float:
        return float(self._density(as_shape(shape, ("alpha", "delta")))[0])

    def __repr__(self) -> str:
        logit = "holds" if self.contains((0, 0)) else "excludes"
        return f"<{100 * self.level:.10g}% credible region for (alpha, delta), which {logit} the logit>"
