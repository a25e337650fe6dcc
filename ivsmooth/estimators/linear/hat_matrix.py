"""A regression's hat matrix as an operator on the rows: its residuals, its diagonal, and its clusters' blocks."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from ivsmooth._arrays import Array, indicators, weights_or_ones
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.within import Within

_TOLERANCE, _MOST_STEPS = 1e-8, 5000
_KEPT_CELLS = 8_000_000


class Projection:
    """The weighted projection on some fixed effects and columns.

    Parameters
    ----------
    within : Within
    coefs : (columns, k)
        The orthonormal combinations of its columns.
    counts : (rows,) or None
        The rows' frequencies.

    Attributes
    ----------
    weights : (rows, 1)
    """

    def __init__(self, within: Within, coefs: Array, counts: Array | None) -> None:
        self._within, self._coefs, self._counts = within, coefs, counts
        # A few combinations are quicker to keep than to take from many columns on each pass.
        self._kept = None
        if within.n_rows * coefs.shape[1] <= _KEPT_CELLS:
            self._kept = within.times(coefs) if coefs.size else np.empty((within.n_rows, 0))
            self._coefs = np.eye(coefs.shape[1])
        self.weights = weights_or_ones(within.weights, within.n_rows)[:, None]
        self._blocks: tuple[Array, Callable[[Array], Array]] | None = None

    def _chunks(self) -> Iterable[tuple[slice, Array]]:
        return self._within.chunks() if self._kept is None else [(slice(None), self._kept)]

    def residuals(self, values: Array) -> Array:
        """Return (rows, k) values less their fit."""
        within = self._within
        left = values if within.absorber is None else within.absorber.residualize(values)[0]
        totals = sum(matrix.T @ (self.weights[part] * left[part]) for part, matrix in self._chunks())
        slopes = self._coefs @ (self._coefs.T @ totals)
        return left - np.concatenate([matrix @ slopes for _, matrix in self._chunks()])

    @cached_property
    def leverage(self) -> Array:
        """The (rows, 1) leverage of one observation."""
        within = self._within
        values = np.zeros(within.n_rows) if within.absorber is None else within.absorber.leverage()
        if values is None:
            raise _too_connected()
        for part, matrix in self._chunks():
            values[part] += np.square(matrix @ self._coefs).sum(axis=1)
        return (values / weights_or_ones(self._counts, within.n_rows))[:, None] * self.weights

    def own_fit(self, values: Array, clusters: Array | None) -> Array:
        """Return the part of (rows, k) values' fit that comes from each row's own cluster, or else from itself."""
        if clusters is None:
            return self.leverage * values
        within, weighted, size = self._within, self.weights * values, int(clusters.max()) + 1
        fitted = np.zeros(values.shape) if within.absorber is None else self._of_effects(clusters)(weighted)
        for k, column in enumerate(weighted.T):
            totals = sum(
                indicators(clusters[part], size, column[part]).T @ each for part, each in self._chunks()
            )
            slopes = totals @ self._coefs @ self._coefs.T
            for part, matrix in self._chunks():
                fitted[part, k] += np.einsum("nk,nk->n", matrix, slopes[clusters[part]])
        return fitted

    def _of_effects(self, clusters: Array) -> Callable[[Array], Array]:
        absorber = self._within.absorber
        assert absorber is not None
        if not absorber.inverse.is_affordable:
            raise _too_connected()
        if self._blocks is None or not np.array_equal(self._blocks[0], clusters):
            self._blocks = clusters, absorber.inverse.within_clusters(absorber.design().tocsr(), clusters)
        return self._blocks[1]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_blocks": None}


def conjugate_gradients(
    multiply: Callable[[Array], Array], right: Array, sums: Callable[[Array], Array], scale: Array
) -> Array | None:
    """Return the shortest solution of consistent, positive semidefinite equations; None if it is not reached.

    `sums` turns the products of two (rows, k) arrays into their inner products. If it sums within clusters, and gives
    each row its own cluster's, the clusters' equations are solved side by side. `scale` is the size of a squared
    residual against which those that are left count as rounding.
    """
    solution, residual, direction = np.zeros(right.shape), right.copy(), right.copy()
    size = sums(residual**2)
    for _ in range(_MOST_STEPS):
        active = size > _TOLERANCE**2 * scale
        if not active.any():
            return solution
        moved = multiply(direction)
        length = np.divide(size, sums(direction * moved), out=np.zeros(size.shape), where=active)
        solution += length * direction
        residual -= length * moved
        before, size = size, sums(residual**2)
        direction = residual + np.divide(size, before, out=np.zeros(size.shape), where=active) * direction
    return None


def _too_connected() -> IVSmoothError:
    return IVSmoothError(
        "The rows' leverages would take too long, because each of many thousands of fixed effects is tied to many "
        "others. Use coarser effects, or method='liml' with cov_type='nonrobust'."
    )
