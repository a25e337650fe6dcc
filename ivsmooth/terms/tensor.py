"""Tensor-product surfaces."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ivsmooth._typing import Array
from ivsmooth.exceptions import FormulaError
from ivsmooth.terms.base import Inputs, Penalty, Shape, Term, whole_number
from ivsmooth.terms.pspline import PSpline, residual

MAX_MARGIN = 30


class TensorProduct(Term):
    """The product of two P-splines, centred over the sample.

    It has three smoothing variances: for bending in the first variable, in the second, and in both.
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

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the row-wise Kronecker product of the margins' bases."""
        first, second = (margin.basis([x]) for margin, x in zip(self.margins, inputs, strict=True))
        (rows, a), b = first.shape, second.shape[1]
        (left_at, left), (right_at, right) = _by_row(first), _by_row(second)
        columns = (left_at[:, :, None] * b + right_at[:, None, :]).ravel()
        width = left.shape[1] * right.shape[1]
        values = (left[:, :, None] * right[:, None, :]).ravel()
        return sparse.csr_array((values, columns, np.arange(rows + 1) * width), shape=(rows, a * b))

    def shape(self, inputs: Inputs) -> Shape:
        """Cross each margin's polynomial and bending parts."""
        flat, bent = [], []
        for margin, x in zip(self.margins, inputs, strict=True):
            shape = margin.shape([x])
            flat.append(np.column_stack([np.ones(margin.size), shape.trend]))
            bent.append(shape.penalties[0].root)
        basis = self.basis(inputs)
        gram = (basis.T @ basis).toarray() / basis.shape[0]
        plane = np.kron(flat[0], flat[1])
        parts = {"[1]": (bent[0], flat[1]), "[2]": (flat[0], bent[1]), "[1:2]": (bent[0], bent[1])}
        penalties = (Penalty(residual(np.kron(*pair), plane, gram), label) for label, pair in parts.items())
        return Shape(residual(plane[:, 1:], plane[:, :1], gram), tuple(penalties))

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
