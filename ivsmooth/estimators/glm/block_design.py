"""Design matrices that are kept as dense and sparse blocks, and made dense only a chunk of rows at a time.

Unlike a system's `Design`, they absorb fixed effects without making a spline's basis dense, so that a million rows
can be demeaned again under each iteration's weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, consecutive_slices
from ivsmooth.system.absorption import Absorber

_CHUNK_CELLS = 400_000
# Shares of a direction's sum of squares: below the first it is collinear, and below the second it is rounding error.
_COLLINEAR, _ROUNDING = 1e-10, 1e-15


def row_chunks(n_rows: int, width: int, least: int = 1) -> Iterator[slice]:
    """Split the rows into chunks that stay near the processor's cache."""
    step = max(_CHUNK_CELLS // max(width, 1), 2 * width, least)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@dataclass(frozen=True)
class BlockDesign:
    """Blocks of columns side by side, less any fixed effects.

    Attributes
    ----------
    blocks : tuple of (rows, any)
        Arrays, or sparse arrays by rows.
    absorber : Absorber or None
    effects : (groups, columns) or None
        The absorber's solution for each column, which is subtracted from it.
    """

    blocks: tuple[Any, ...]
    absorber: Absorber | None = None
    effects: Any = None

    def __len__(self) -> int:
        return int(self.blocks[0].shape[0])

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(block.shape[1] for block in self.blocks)

    @property
    def spans(self) -> list[slice]:
        """Each block's place among the columns."""
        return consecutive_slices([block.shape[1] for block in self.blocks])

    def within(self, absorber: Absorber | None) -> "BlockDesign":
        """Return the blocks less an absorber's fixed effects."""
        if absorber is None:
            return self
        totals = np.hstack([absorber.totals(block, slice(None)) for block in self.blocks])
        return BlockDesign(self.blocks, absorber, absorber.solve(totals))

    def demean(self, values: Array) -> Array:
        """Return another vector or matrix less the same fixed effects."""
        if self.absorber is None:
            return values
        return self.absorber.residualize(values.reshape(len(values), -1))[0].reshape(values.shape)

    def rows(self, part: slice) -> Array:
        """Return some rows as a new dense array."""
        chunk = np.zeros((part.stop - part.start, self.width))
        origins = np.arange(len(chunk)) * chunk.shape[1]
        for block, span in zip(self.blocks, self.spans, strict=True):
            if not sparse.issparse(block):
                chunk[:, span] = block[part]
                continue
            # Slicing a sparse block and stacking its dense copy would take over twice as long.
            block = block.tocsr()
            block.sum_duplicates()
            ends = block.indptr[part.start : part.stop + 1]
            own = slice(ends[0], ends[-1])
            chunk.reshape(-1)[np.repeat(origins + span.start, np.diff(ends)) + block.indices[own]] = (
                block.data[own]
            )
        if self.absorber is not None:
            self.absorber.subtract(chunk, part, self.effects)
        return chunk

    def scores(self, part: slice, residuals: Array) -> Array:
        """Return some rows' scores, given all the rows' residuals."""
        return np.asarray(self.rows(part) * residuals[part, None])

    def times(self, coefs: Array) -> Array:
        """Return ``X @ coefs`` for a vector."""
        total = np.zeros(len(self))
        for block, span in zip(self.blocks, self.spans, strict=True):
            if coefs[span].any():
                total += block @ coefs[span]
        if self.absorber is not None:
            self.absorber.subtract(total, slice(None), self.effects @ coefs)
        return total

    def project(self, values: Array, weights: Array) -> Array:
        """Return ``X' diag(weights) values`` for a vector. With fixed effects, the weights must be the absorber's."""
        weighted = weights * values
        products = np.concatenate([block.T @ weighted for block in self.blocks])
        if self.absorber is not None:
            products -= self.absorber.totals(values[:, None], slice(None))[:-1, 0] @ self.effects
        return products

    def gram(self, weights: Array) -> Array:
        """Return ``X' diag(weights) X`` for weights that are not negative."""
        total, roots = np.zeros((self.width, self.width)), np.sqrt(weights)
        for part in row_chunks(len(self), self.width):
            chunk = self.rows(part)
            chunk *= roots[part, None]
            total += chunk.T @ chunk
        return total

    def raw_norms(self, weights: Array) -> Array | None:
        """Return each column's weighted norm before the fixed effects were removed, if there are any."""
        if self.absorber is None:
            return None
        return np.sqrt(np.concatenate([weights @ (block * block) for block in self.blocks]))


def orthonormal(
    directions: Array, gram: Array, before: Array | None = None, raw_norms: Array | None = None
) -> Array:
    """Return orthonormal combinations of some directions, which add to the span of the orthonormal ones `before`.

    Collinear directions are dropped. So are those that hold only rounding errors, as a spline does in a gap in the
    data; or of which fixed effects have left no more, as the columns' `raw_norms` show.
    """
    squares = np.sum(directions * (gram @ directions), axis=0)
    norms = np.sqrt(np.diag(gram)) if raw_norms is None else raw_norms
    least = _ROUNDING * (norms @ np.abs(directions)) ** 2
    directions = directions / np.sqrt(np.where(squares > least, squares, np.inf))
    if before is not None:
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            directions = directions - before @ (before.T @ gram @ directions)
    values, vectors = np.linalg.eigh(directions.T @ gram @ directions)
    kept = values > _COLLINEAR
    return directions @ (vectors[:, kept] / np.sqrt(values[kept]))
