"""The second-order Markov smooth of Chib and Greenberg (2007).

Each ordinate continues the line through the two before it, with a ``N(0, tau2 * gap)`` error.
"""

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.terms.base import Inputs, Term, TermPrior, require_distinct
from ivsmooth.terms.fields import MarkovField

# Every ordinate is sampled, but keeping more than this for each draw would fill the memory.
MAX_KEPT = 2000
MAX_SHOWN = 400


class MarkovSmooth(Term):
    """One ordinate for each distinct value, zero at the smallest, and straight lines between them."""

    kind = "rw2"
    resolution = 3e-4  # It has no even knots, but the prior of its variance follows the range.

    def __init__(self, name: str, inputs: Inputs) -> None:
        values = np.unique(inputs[0])
        rounding = 8 * np.finfo(float).eps * np.abs(values).max()
        self._points = values[np.diff(values, prepend=-np.inf) > rounding]
        require_distinct(name, len(self._points), 4)
        self._highest = values[-1]
        self._kept = _thin(self._points, MAX_KEPT)
        self.knots = self._points[self._kept]
        self.size = len(self.knots)

    def _pairs(self, left: Array, right: Array, low: Array, high: Array) -> sparse.csr_array:
        values, columns = np.column_stack([low, high]).ravel(), np.column_stack([left, right]).ravel()
        matrix = sparse.csr_array(
            (values, columns, 2 * np.arange(len(left) + 1)), shape=(len(left), self.size)
        )
        matrix.eliminate_zeros()
        return matrix

    def _segment(self, x: Array) -> Array:
        return np.clip(np.searchsorted(self.knots, x, side="right") - 1, 0, self.size - 2)

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the weights of linear interpolation."""
        left = self._segment(inputs[0])
        share = (inputs[0] - self.knots[left]) / (self.knots[left + 1] - self.knots[left])
        return self._pairs(left, left + 1, 1 - share, share)

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return each segment's slope; at an ordinate, the slope between its neighbours."""
        right = self._segment(inputs[0]) + 1
        left = np.maximum(right - 1 - (inputs[0] == self.knots[right - 1]), 0)
        weight = 1 / (self.knots[right] - self.knots[left])
        return self._pairs(left, right, -weight, weight)

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Return the process, and the straight line that the default prior frees from its variance."""
        return TermPrior(
            trend=((self.knots - self.knots[0]) / np.ptp(self.knots))[:, None],
            field=MarkovField(self._points),
            level=np.searchsorted(self._points, inputs[0], side="right") - 1,
            kept=self._kept if self.size < len(self._points) else None,
        )

    def grid(self) -> Inputs:
        """Return the distinct values, or a selection of them where they are many."""
        return [self.knots[_thin(self.knots, MAX_SHOWN)]]

    def sort_key(self, inputs: Inputs) -> Array:
        """Return the variable."""
        return inputs[0]

    def outside(self, inputs: Inputs) -> Array:
        """Mark values beyond the fitted range."""
        return (inputs[0] < self.knots[0]) | (inputs[0] > self._highest)


def _thin(points: Array, at_most: int) -> Array:
    """Choose positions among sorted points, half of them evenly by rank and half evenly by value."""
    if len(points) <= at_most:
        return np.arange(len(points))
    by_rank = np.linspace(0, len(points) - 1, at_most // 2).round().astype(int)
    by_value = np.searchsorted(points, np.linspace(points[0], points[-1], at_most // 2))
    return np.union1d(by_rank, np.minimum(by_value, len(points) - 1))
