"""P-splines: B-splines on even knots, with a random walk on their coefficients."""

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from ivsmooth._typing import Array
from ivsmooth.terms.base import Inputs, Penalty, Shape, Term, require_distinct, whole_number

DEFAULT_SIZE = 20
MAX_SIZE = 500


class PSpline(Term):
    """A spline with `k` basis functions, centred over the sample and linear beyond its range."""

    kind = "ps"

    def __init__(
        self, name: str, inputs: Inputs, k: int | None = None, degree: int = 3, order: int = 2
    ) -> None:
        self.degree = whole_number(name, "degree", degree, 1, 5)
        self.order = whole_number(name, "order", order, 1, 4)
        distinct = np.unique(inputs[0])
        require_distinct(name, len(distinct), max(self.order + 2, 4))
        smallest = max(self.degree, self.order) + 1
        if k is None:
            k = max(min(DEFAULT_SIZE, len(distinct) + self.degree - 1), smallest)
        self.size = whole_number(name, "k", k, smallest, MAX_SIZE)
        self.low, self.high = float(distinct[0]), float(distinct[-1])
        self._segments = self.size - self.degree
        self._knots = np.arange(-self.degree, self.size + 1.0)

    def _position(self, x: Array) -> Array:
        """Measure x in knot spacings from the lowest value."""
        return np.clip((x - self.low) / (self.high - self.low), 0.0, 1.0) * self._segments

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' values."""
        x = np.asarray(inputs[0], dtype=float)
        if not len(x):
            return sparse.csr_array((0, self.size))
        # The positions are in range; allowing extrapolation skips a slow check.
        values = BSpline.design_matrix(self._position(x), self._knots, self.degree, extrapolate=True)
        beyond = x - np.clip(x, self.low, self.high)
        if beyond.any():
            values = values + sparse.diags_array(beyond) @ self.slope(inputs)
        return sparse.csr_array(values)

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' derivatives."""
        position = self._position(np.asarray(inputs[0], dtype=float))
        lower = BSpline.design_matrix(position, self._knots[1:-1], self.degree - 1, extrapolate=True)
        differences = sparse.csr_array(np.diff(np.eye(self.size), axis=0))
        return sparse.csr_array(lower @ differences) * (self._segments / (self.high - self.low))

    def shape(self, inputs: Inputs) -> Shape:
        """Split the coefficients into a polynomial and the random walk's steps."""
        basis = self.basis(inputs)
        gram = (basis.T @ basis).toarray() / basis.shape[0]
        steps = np.diff(np.eye(self.size), self.order, axis=0)
        polynomial = orthonormal(np.vander(np.linspace(-1, 1, self.size), self.order, increasing=True), gram)
        return Shape(polynomial[:, 1:], (Penalty(residual(linalg.pinv(steps), polynomial, gram)),))

    def grid(self) -> Inputs:
        """Return even points over the fitted range."""
        return [np.linspace(self.low, self.high, 100)]

    def outside(self, inputs: Inputs) -> Array:
        """Mark values beyond the fitted range."""
        return (inputs[0] < self.low) | (inputs[0] > self.high)


def orthonormal(directions: Array, gram: Array) -> Array:
    """Make each direction's curve orthogonal over the sample to those before it, with mean square one."""
    factor = linalg.cholesky(directions.T @ gram @ directions, lower=True)
    return linalg.solve_triangular(factor, directions.T, lower=True).T


def residual(directions: Array, others: Array, gram: Array) -> Array:
    """Remove from each direction's curve its least-squares fit by the other directions' curves."""
    return directions - others @ linalg.lstsq(others.T @ gram @ others, others.T @ gram @ directions)[0]
