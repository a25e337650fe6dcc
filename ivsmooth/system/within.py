"""Columns less their fixed effects, reduced to the triangle from which every least-squares fit follows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array, triangular
from ivsmooth.system.absorption import Absorber

Filler = Callable[[slice], Array]

_CHUNK_CELLS, _KEPT_CELLS, _BLOCK_ROWS = 1_000_000, 24_000_000, 2048
# Cross-products are several times faster than QR, and are used for many rows if no column comes nearer to
# the others than this share of its sum of squares, or else lies in their span exactly.
_MANY_ROWS, _INDEPENDENT, _EXACT = 20_000, 1e-5, 1e-10
# A column is redundant below this share of its variation, or of its size.
_COLLINEAR, _ROUNDING = 1e-8, 1e-12


class Within:
    """Some columns, of which the first is the constant if there is one. They are built a chunk at a time.

    Parameters
    ----------
    fill : function
        Returns the columns on a slice of the rows.
    shape : (rows, columns)
    weights : (rows,) or None
    absorber : Absorber or None
    n_sources : int
        The number of data columns behind them. If they take little more room, effects are taken out only once.
    """

    def __init__(
        self,
        fill: Filler,
        shape: tuple[int, int],
        weights: Array | None,
        absorber: Absorber | None,
        n_sources: int = 0,
    ) -> None:
        self._fill, (self.n_rows, self.width), self.weights, self.absorber = fill, shape, weights, absorber
        step = max(_CHUNK_CELLS // self.width, 2 * self.width, absorber.size if absorber else 0)
        self._parts = [slice(start, start + step) for start in range(0, self.n_rows, step)]
        self._kept: list[Array] = []
        self._solution, self._floors = np.zeros((0, self.width)), np.zeros(self.width)
        keeps, kept = self.n_rows * self.width <= _KEPT_CELLS, []
        if self.width <= 1.5 * n_sources:  # Building these again costs little, unless effects are taken out.
            keeps = absorber is not None or self.n_rows * self.width <= _KEPT_CELLS / 8
        if absorber is not None:
            # Taking a row away first keeps a far origin from costing digits.
            self._origin, totals = fill(slice(0, 1))[0], np.zeros((absorber.size + 1, self.width))
            for part in self._parts:
                matrix = self._shifted(part)
                totals += absorber.totals(matrix, part)
                if keeps:
                    kept.append(matrix)
            self._solution, self._floors = absorber.solve(totals), totals[-1]
            for part, matrix in zip(self._parts, kept, strict=False):
                absorber.subtract(matrix, part, self._solution)
        self._kept = kept or [fill(part) for part in self._parts if keeps]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": []}

    def _shifted(self, part: slice) -> Array:
        matrix = self._fill(part)
        matrix -= self._origin
        return matrix

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the rows, with the columns there. They must not be changed."""
        yield from zip(self._parts, self._kept, strict=False)
        for part in self._parts[len(self._kept) :]:
            if self.absorber is None:
                yield part, self._fill(part)
            else:
                self.absorber.subtract(matrix := self._shifted(part), part, self._solution)
                yield part, matrix

    def times(self, coefs: Array) -> Array:
        """Return the (rows, k) combinations of the columns that (columns, k) coefficients give."""
        return np.concatenate([matrix @ coefs for _, matrix in self.chunks()])

    def project(self, values: Array) -> Array:
        """Return the columns' weighted (columns, k) products with (rows, k) values."""
        values = values if self.weights is None else self.weights[:, None] * values
        return np.sum([matrix.T @ values[part] for part, matrix in self.chunks()], axis=0)

    @cached_property
    def effects(self) -> list[Array]:
        """For each grouping, the columns' (groups, columns) fixed effects."""
        if self.absorber is None:
            return []
        effects = self.absorber.effects(self._solution)
        effects[[each.slope is None for each in self.absorber.groupings].index(True)] += self._origin
        return effects

    def _weighted(self, origin: Array | None = None) -> Iterator[Array]:
        for part, matrix in self.chunks():
            matrix = matrix if origin is None else matrix - origin
            yield matrix if self.weights is None else matrix * np.sqrt(self.weights[part])[:, None]

    @cached_property
    def triangle(self) -> Array:
        """The square triangle R for which R'R is the columns' weighted cross-product.

        A column that the fixed effects absorb is zero.
        """
        triangle = self._from_cross_products() if self.n_rows > _MANY_ROWS else None
        if triangle is None:
            triangle, step = np.zeros((self.width, self.width)), max(_BLOCK_ROWS, 2 * self.width)
            for matrix in self._weighted():
                for start in range(0, len(matrix), step):  # Blocks that stay in the processor's cache.
                    triangle = triangular(np.vstack([triangle, matrix[start : start + step]]))
            if self.absorber is not None:
                triangle = triangular(triangle * self._is_left(np.square(triangle).sum(axis=0)))
        return triangle

    def _is_left(self, squares: Array) -> Array:
        return squares > _COLLINEAR**2 * self._floors * (1.0 if self.weights is None else self.weights.mean())

    def _from_cross_products(self) -> Array | None:
        first = next(self.chunks())[1]
        origin = None
        if self.absorber is None and (first[:, 0] == 1).all():
            origin = np.r_[0.0, first[:, 1:].mean(axis=0)]
        gram = np.sum([matrix.T @ matrix for matrix in self._weighted(origin)], axis=0)
        gram *= np.outer(*[self._is_left(gram.diagonal())] * 2)
        triangle, spanned = np.zeros(gram.shape), []
        for k, whole in enumerate(gram.diagonal()):
            row = gram[k, k:] - triangle[:k, k] @ triangle[:k, k:]
            if row[0] > _INDEPENDENT * whole:
                triangle[k, k:] = row / np.sqrt(row[0])
            elif row[0] > _EXACT * whole:
                return None
            elif whole:
                spanned.append(k)
        if spanned:  # Cross-products cannot tell a share of 1e-10 from none, but the rows can.
            free, to_residuals = np.flatnonzero(triangle.diagonal()), np.eye(self.width)[:, spanned]
            to_residuals[free] = -linalg.solve_triangular(
                triangle[np.ix_(free, free)], triangle[np.ix_(free, np.array(spanned))]
            )
            left = np.sum(
                [np.square(matrix @ to_residuals).sum(axis=0) for matrix in self._weighted(origin)], axis=0
            )
            if (left > _COLLINEAR**2 * gram.diagonal()[spanned]).any():
                return None
        if origin is not None:
            triangle[0] += triangle[0, 0] * origin
        return triangle


def redundancy_limits(triangle: Array, has_constant: bool, collinear: float, rounding: float) -> Array:
    """Return the length at or below which what is left of each column, given those before it, counts as nothing.

    That is a share `collinear` of its variation, or `rounding` of its size. A column far from zero has few digits left
    for its variation, so no later one can be told from a combination with it more finely than that.
    """
    variation, size = np.linalg.norm(triangle[int(has_constant) :], axis=0), np.linalg.norm(triangle, axis=0)
    is_kept = variation > rounding * size
    precision = np.finfo(float).eps * size / np.where(is_kept, variation, np.inf)
    return np.maximum(
        np.maximum(collinear, 4 * np.maximum.accumulate(precision)) * variation, rounding * size
    )


def independent(columns: Array) -> Array:
    """Return the positions of a triangle's columns that those before them do not determine.

    The first column is taken for the constant, so that an origin far from zero does not matter.
    """
    columns = np.pad(triangular(columns), ((0, max(columns.shape[1] - len(columns), 0)), (0, 0)))
    least = redundancy_limits(columns, True, _COLLINEAR, _ROUNDING)
    # The diagonal tells what is left of each column, but only up to the first redundant one.
    leading = int(np.cumprod(np.abs(columns.diagonal()) > least).sum())
    basis, kept = np.eye(len(columns), len(least), order="F"), list(range(leading))
    for at in range(leading + 1, len(least)):
        known = basis[:, : len(kept)]
        left = columns[:, at] - known @ (known.T @ columns[:, at])
        left -= known @ (known.T @ left)
        if (size := np.linalg.norm(left)) > least[at]:
            basis[:, len(kept)] = left / size
            kept.append(at)
    return np.array(kept, dtype=int)
