"""A cubic spline with more knots where the data are dense (O'Sullivan, 1986).

Its prior is the P-spline's in the limit of many knots: the slope is a random walk in the variable. The knots lie
halfway between even ones and quantiles, so that a long tail does not leave the bulk of the rows a few segments.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from ivsmooth._arrays import Array, mean_gram
from ivsmooth.terms.base import Inputs, Penalty, Shape, Term
from ivsmooth.terms.pspline import orthonormal, residual


class UnevenSpline(Term):
    """A spline with `size` basis functions, centred over the sample and linear beyond its range."""

    kind = "ps"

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

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' values."""
        x = np.asarray(inputs[0], dtype=float)
        if not len(x):
            return sparse.csr_array((0, self.size))
        values = BSpline.design_matrix(self._position(x), self._knots, 3, extrapolate=True)
        beyond = x - np.clip(x, self.low, self.high)
        if beyond.any():
            values = values + sparse.diags_array(beyond) @ self.slope(inputs)
        return sparse.csr_array(values)

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' derivatives."""
        position = self._position(np.asarray(inputs[0], dtype=float))
        lower = BSpline.design_matrix(position, self._knots[1:-1], 2, extrapolate=True)
        differences = sparse.csr_array(np.diff(np.eye(self.size), axis=0) / self._spans[:, None])
        return sparse.csr_array(lower @ differences) / (self.high - self.low)

    def shape(self, inputs: Inputs, weights: Array | None = None) -> Shape:
        """Split the coefficients into a line, and one ramp for each step of the slope."""
        gram, places = mean_gram(self.basis(inputs), weights), np.cumsum([0, *self._spans])
        line = orthonormal(np.column_stack([np.ones(self.size), places]), gram)
        ramps = np.maximum(places[:, None] - places[1:-1], 0) * np.sqrt(self._spans[1:] + self._spans[:-1])
        return Shape(line[:, 1:], (Penalty(residual(ramps, line, gram)),))

    def grid(self) -> Inputs:
        """Return even points over the fitted range."""
        return [np.linspace(self.low, self.high, 100)]

    def outside(self, inputs: Inputs) -> Array:
        """Mark values beyond the fitted range."""
        return (inputs[0] < self.low) | (inputs[0] > self.high)
