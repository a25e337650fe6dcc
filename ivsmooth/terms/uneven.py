"""A cubic spline with more knots where the data are dense (O'Sullivan, 1986).

Its prior is the P-spline's in the limit of many knots: the slope is a random walk in the variable. The knots lie
halfway between even ones and quantiles, so that a long tail does not leave the bulk of the rows a few segments.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ivsmooth._arrays import Array, mean_gram
from ivsmooth.terms.base import Inputs, Penalty, TermPrior
from ivsmooth.terms.pspline import Spline, orthonormal, residual


class UnevenSpline(Spline):
    """A cubic spline with `size` basis functions."""

    degree = 3

    def __init__(self, x: Array, weights: Array, size: int) -> None:
        values, codes = np.unique(x, return_inverse=True)
        self.size, self.low, self.high = size, float(values[0]), float(values[-1])
        mass, places = np.bincount(codes, weights), self._position(values)
        ranks = np.cumsum(mass) - mass / 2
        mixed = (places + (ranks - ranks[0]) / np.ptp(ranks)) / 2
        self._knots = np.pad(np.interp(np.linspace(0, 1, size - 2), mixed, places), 3, mode="edge")
        # A derivative's coefficients are differences over these spans.
        self._spans = (self._knots[4:-1] - self._knots[1:-4]) / 3

    def _position(self, x: Array) -> Array:
        return np.clip((x - self.low) / (self.high - self.low), 0.0, 1.0)

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' derivatives."""
        position = self._position(np.asarray(inputs[0], dtype=float))
        lower = BSpline.design_matrix(position, self._knots[1:-1], 2, extrapolate=True)
        differences = sparse.csr_array(np.diff(np.eye(self.size), axis=0) / self._spans[:, None])
        return sparse.csr_array(lower @ differences) / (self.high - self.low)

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Split the coefficients into a line, and one ramp for each step of the slope."""
        gram, places = mean_gram(self.basis(inputs), weights), np.cumsum([0, *self._spans])
        line = orthonormal(np.column_stack([np.ones(self.size), places]), gram)
        ramps = np.maximum(places[:, None] - places[1:-1], 0) * np.sqrt(self._spans[1:] + self._spans[:-1])
        return TermPrior(line[:, 1:], (Penalty(residual(ramps, line, gram)),))
