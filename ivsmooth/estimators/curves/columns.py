"""Tall matrices that are kept as dense and sparse blocks, and made dense only a chunk of rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array
from ivsmooth.system.absorption import Absorber

_CHUNK_CELLS = 400_000
_RANK, _ROUNDING = 1e-10, 1e-15


def row_chunks(n_rows: int, width: int, least: int = 1) -> Iterator[slice]:
    """Split the rows into chunks that stay near the processor's cache."""
    step = max(_CHUNK_CELLS // max(width, 1), 2 * width, least)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@dataclass(frozen=True)
class Absorbed:
    """The fixed effects' share of some columns, with the weights under which it was found."""

    absorber: Absorber
    weights: Array
    solution: Array


@dataclass(frozen=True)
class Tall:
    """Blocks of columns side by side, less any fixed effects. Each is an array, or a sparse array by rows."""

    blocks: tuple[Any, ...]
    absorbed: Absorbed | None = None

    def __len__(self) -> int:
        return int(self.blocks[0].shape[0])

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(block.shape[1] for block in self.blocks)

    @property
    def spans(self) -> list[slice]:
        """Each block's place among the columns."""
        return spans([block.shape[1] for block in self.blocks])

    def within(self, absorber: Absorber | None, weights: Array) -> "Tall":
        """Return the columns less the fixed effects of an absorber that has these weights."""
        if absorber is None:
            return self
        totals = np.hstack([absorber.totals(block, slice(None)) for block in self.blocks])
        return Tall(self.blocks, Absorbed(absorber, weights, absorber.solve(totals)))

    def rows(self, part: slice) -> Array:
        """Return some rows as a new dense array."""
        chosen = (block if part.stop - part.start == len(self) else block[part] for block in self.blocks)
        chunk = np.hstack([block.toarray() if sparse.issparse(block) else block for block in chosen])
        if self.absorbed is not None:
            self.absorbed.absorber.subtract(chunk, part, self.absorbed.solution)
        return chunk

    def times(self, coefs: Array) -> Array:
        """Return the product with a vector."""
        total = np.zeros(len(self))
        for block, span in zip(self.blocks, self.spans, strict=True):
            if coefs[span].any():
                total += block @ coefs[span]
        if self.absorbed is not None:
            self.absorbed.absorber.subtract(total, slice(None), self.absorbed.solution @ coefs)
        return total

    def project(self, values: Array) -> Array:
        """Return the transpose's product with a vector."""
        products = np.concatenate([block.T @ values for block in self.blocks])
        if (absorbed := self.absorbed) is not None:
            totals = absorbed.absorber.totals((values / absorbed.weights)[:, None], slice(None))
            products -= totals[:-1, 0] @ absorbed.solution
        return products

    def gram(self, weights: Array) -> Array:
        """Return ``X' diag(weights) X`` for weights that are not negative."""
        total, roots = np.zeros((self.width, self.width)), np.sqrt(weights)
        for part in row_chunks(len(self), self.width):
            chunk = self.rows(part)
            chunk *= roots[part, None]
            total += chunk.T @ chunk
        return total

    def sizes(self, weights: Array) -> Array:
        """Return each column's weighted norm before any fixed effects were removed."""
        return np.sqrt(np.concatenate([weights @ (block * block) for block in self.blocks]))

    def cross(self, others: Sequence["Tall"], weights: Array) -> Array:
        """Return ``X' diag(weights) Z``, where Z holds the others side by side."""
        total = np.zeros((self.width, sum(other.width for other in others)))
        for part in row_chunks(len(self), sum(total.shape)):
            weighted = self.rows(part).T * weights[part]
            total += np.hstack([weighted @ other.rows(part) for other in others])
        return total


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]


def orthonormal(
    directions: Array, gram: Array, before: Array | None = None, sizes: Array | None = None
) -> Array:
    """Return orthonormal combinations of some directions, which add to the span of orthonormal ones `before`.

    What is left of a direction counts as nothing if it is tiny beside its whole. `sizes` are the columns' norms
    before fixed effects were removed, which may have left a direction nothing but rounding.
    """
    squares = np.sum(directions * (gram @ directions), axis=0)
    least = 0 if sizes is None else _ROUNDING * (sizes @ np.abs(directions)) ** 2
    directions = directions / np.sqrt(np.where(squares > least, squares, np.inf))
    for _ in range(0 if before is None else 2):  # The second pass removes the rounding of the first.
        assert before is not None
        directions = directions - before @ (before.T @ gram @ directions)
    left, axes = np.linalg.eigh(directions.T @ gram @ directions)
    return directions @ (axes[:, left > _RANK] / np.sqrt(left[left > _RANK]))


def square_root(cov: Array) -> Array:
    """Return R with ``R'R = cov``, less any negative part, which two-way clusters can give it."""
    scales = np.sqrt(np.abs(np.diag(cov)))
    scales[scales == 0] = 1
    sizes, axes = np.linalg.eigh(cov / np.outer(scales, scales))
    return (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T * scales


def inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix whose diagonal may span many orders of magnitude."""
    if not len(matrix):
        return matrix
    return np.asarray(linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), np.eye(len(matrix))))


def row_products(left: Any, right: Array) -> sparse.csr_array:
    """Return each row's Kronecker product of a sparse matrix with a narrow dense one."""
    left, width = sparse.csr_array(left), right.shape[1]
    values = left.data[:, None] * np.repeat(right, np.diff(left.indptr), axis=0)
    columns = left.indices[:, None] * width + np.arange(width, dtype=left.indices.dtype)
    shape = (left.shape[0], left.shape[1] * width)
    return sparse.csr_array((values.ravel(), columns.ravel(), left.indptr * width), shape=shape)
