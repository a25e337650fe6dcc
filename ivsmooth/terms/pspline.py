"""P-splines and their tensor products (Lang and Brezger, 2004).

A curve is a sum of B-splines on even knots, whose coefficients' differences are ``N(0, tau2)``.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from ivsmooth._arrays import Array, mean_gram
from ivsmooth.exceptions import FormulaError
from ivsmooth.terms.base import Inputs, Penalty, Term, TermPrior, require_distinct, whole_number

MAX_MARGIN = 30

DEFAULT_SIZE = 20
MAX_SIZE = 500


class Spline(Term):
    """B-splines of one variable between `low` and `high`, centred over the sample and linear beyond that range."""

    kind = "ps"
    degree: int
    low: float
    high: float
    _knots: Array

    @abstractmethod
    def _position(self, x: Array) -> Array:
        """Put x on the knots' scale, and clip it to the range."""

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

    def grid(self) -> Inputs:
        """Return even points over the fitted range."""
        return [np.linspace(self.low, self.high, 100)]

    def outside(self, inputs: Inputs) -> Array:
        """Mark values beyond the fitted range."""
        return (inputs[0] < self.low) | (inputs[0] > self.high)


class PSpline(Spline):
    """A spline with `k` basis functions on even knots."""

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
        self.resolution = min(0.25, 4.5 / self._segments)
        self._knots = np.arange(-self.degree, self.size + 1.0)

    def _position(self, x: Array) -> Array:
        """Measure x in knot spacings from the lowest value."""
        return np.clip((x - self.low) / (self.high - self.low), 0.0, 1.0) * self._segments

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return the B-splines' derivatives."""
        position = self._position(np.asarray(inputs[0], dtype=float))
        lower = BSpline.design_matrix(position, self._knots[1:-1], self.degree - 1, extrapolate=True)
        differences = sparse.csr_array(np.diff(np.eye(self.size), axis=0))
        return sparse.csr_array(lower @ differences) * (self._segments / (self.high - self.low))

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Split the coefficients into a polynomial and the random walk's steps."""
        basis = self.basis(inputs)
        gram = mean_gram(basis, weights)
        steps = np.diff(np.eye(self.size), self.order, axis=0)
        polynomial = orthonormal(np.vander(np.linspace(-1, 1, self.size), self.order, increasing=True), gram)
        return TermPrior(polynomial[:, 1:], (Penalty(residual(linalg.pinv(steps), polynomial, gram)),))


def orthonormal(directions: Array, gram: Array) -> Array:
    """Make each direction's curve orthogonal over the sample to those before it, with mean square one."""
    factor = linalg.cholesky(directions.T @ gram @ directions, lower=True)
    return linalg.solve_triangular(factor, directions.T, lower=True).T


def residual(directions: Array, others: Array, gram: Array) -> Array:
    """Remove from each direction's curve its least-squares fit by the other directions' curves."""
    return directions - others @ linalg.lstsq(others.T @ gram @ others, others.T @ gram @ directions)[0]


class TensorProduct(Term):
    """The product of two P-splines, centred over the sample.

    It has three smoothing variances: for nonlinearity in the first variable, in the second, and in both.
    """

    kind = "te"

    def __init__(
        self, name: str, inputs: Inputs, k: int | Sequence[int] = 8, degree: int = 3, order: int = 2
    ) -> None:
        sizes = list(k) if isinstance(k, list | tuple) else [k, k]
        if len(inputs) != 2 or len(sizes) != 2:
            raise FormulaError(f"{name} takes two variables, and k as one number or a pair.")
        self.margins = [
            PSpline(name, [x], whole_number(name, "k", size, 2, MAX_MARGIN), degree, order)
            for x, size in zip(inputs, sizes, strict=True)
        ]
        self.size = self.margins[0].size * self.margins[1].size
        self.resolution = min(0.35, 2.5 / (min(margin.size for margin in self.margins) - degree))

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the row-wise Kronecker product of the margins' bases."""
        first, second = (margin.basis([x]) for margin, x in zip(self.margins, inputs, strict=True))
        (rows, a), b = first.shape, second.shape[1]
        (left_at, left), (right_at, right) = _by_row(first), _by_row(second)
        columns = (left_at[:, :, None] * b + right_at[:, None, :]).ravel()
        width = left.shape[1] * right.shape[1]
        values = (left[:, :, None] * right[:, None, :]).ravel()
        return sparse.csr_array((values, columns, np.arange(rows + 1) * width), shape=(rows, a * b))

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Cross each margin's polynomial and penalised parts."""
        free, penalised = [], []
        for margin, x in zip(self.margins, inputs, strict=True):
            shape = margin.shape([x], weights)
            free.append(np.column_stack([np.ones(margin.size), shape.trend]))
            penalised.append(shape.penalties[0].root)
        basis = self.basis(inputs)
        gram = mean_gram(basis, weights)
        plane = np.kron(free[0], free[1])
        parts = {
            "[1]": (penalised[0], free[1]),
            "[2]": (free[0], penalised[1]),
            "[1:2]": (penalised[0], penalised[1]),
        }
        penalties = (Penalty(residual(np.kron(*pair), plane, gram), label) for label, pair in parts.items())
        return TermPrior(residual(plane[:, 1:], plane[:, :1], gram), tuple(penalties))

    def grid(self) -> Inputs:
        """Return a flattened mesh over the fitted ranges."""
        axes = (np.linspace(margin.low, margin.high, 40) for margin in self.margins)
        return [values.ravel() for values in np.meshgrid(*axes, indexing="ij")]

    def outside(self, inputs: Inputs) -> Array:
        """Mark rows beyond either fitted range."""
        return self.margins[0].outside(inputs[:1]) | self.margins[1].outside(inputs[1:])


def _by_row(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Return the columns and values of each row's entries, padded with zeros to one width."""
    counts = np.diff(matrix.indptr)
    filled = np.arange(counts.max(initial=0)) < counts[:, None]
    columns, values = np.zeros(filled.shape, dtype=np.int32), np.zeros(filled.shape)
    columns[filled], values[filled] = matrix.indices, matrix.data
    return columns, values
