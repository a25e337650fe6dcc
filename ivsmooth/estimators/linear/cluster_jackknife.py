"""The linear estimators' exact moves when one cluster is left out, from the cross-products of the other rows.

The columns are orthonormal over all rows, and the fixed effects are estimated anew without each cluster.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.jackknife import (
    MOST_CROSSED,
    cluster_products,
    crossed_columns,
    jackknife_root,
    solve_each,
)
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.formula.fixed_effects import FixedEffects, absorber_of
from ivsmooth.system.absorption import Absorber

# A variance that grows this many times without a cluster is infinite but for rounding.
_UNBOUNDED = 1e6


class LeaveOneClusterOut:
    """Regressions on the same rows, with their weights, their fixed effects and one way's clusters."""

    def __init__(self, vcov: Vcov, weights: Array | None, effects: Sequence[FixedEffects]) -> None:
        ((self._codes, self._size),) = vcov.ways
        self._weights, self._absorber = (
            weights_or_ones(weights, len(self._codes)),
            absorber_of(effects, weights),
        )

    def least_squares(self, exogenous: Array, residuals: Array) -> Array:
        """Return the (G, m, k) jackknife root of the coefficients on k orthonormal columns, given m residuals."""
        k = exogenous.shape[1]
        moves = np.empty((self._size, k, residuals.shape[1]))
        for batch, gram in self._grams(np.hstack([exogenous, residuals])):
            moves[batch] = solve_each(gram[:, :k, :k], gram[:, :k, k:])
        return jackknife_root(moves.swapaxes(1, 2))

    def instrumented(
        self,
        instruments: Array,
        regressors: Array,
        residuals: Array,
        kappa: float,
        n_controls: int | None = None,
    ) -> Array:
        """Return the (G, k) jackknife root of a k-class estimate on orthonormal regressors.

        With `n_controls`, the number of first columns that the instruments and the regressors share, kappa moves as
        LIML's does.
        """
        unit = np.sqrt(self._weights @ np.square(residuals)) or 1.0
        columns, size = np.column_stack([instruments, regressors, residuals / unit]), instruments.shape[1]
        columns[:, :size] = (
            instruments @ np.linalg.inv(np.linalg.cholesky(instruments.T * self._weights @ instruments)).T
        )
        if n_controls is not None:
            kappa -= _liml_kappa((columns.T * self._weights @ columns)[None], size, n_controls)[0]
        moves = np.empty((self._size, regressors.shape[1]))
        for batch, gram in self._grams(columns):
            own = kappa if n_controls is None else kappa + _liml_kappa(gram, size, n_controls)[:, None, None]
            normal = gram[:, size:, size:] * (1 - own) + own * _explained(gram, size, slice(size, None))
            moves[batch] = solve_each(normal[:, :-1, :-1], normal[:, :-1, -1:])[:, :, 0]
        return jackknife_root(unit * moves)

    def needs_one_cluster(self, exogenous: Array, combinations: Array) -> Array:
        """Mark the (k, m) combinations of orthonormal columns' coefficients that only one cluster identifies."""
        lengths, is_lost = np.square(combinations).sum(axis=0), np.zeros(combinations.shape[1], dtype=bool)
        for _, gram in self._grams(exogenous):
            variances = (combinations * solve_each(gram, combinations[None])).sum(axis=1)
            is_lost |= (variances > _UNBOUNDED * lengths).any(axis=0)
        return is_lost

    def _grams(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        """Yield batches of clusters, with the cross-products of the other rows' columns less their fixed effects."""
        # Crossed effects become columns, unless a pass over the rows for each cluster costs less.
        dummies = crossed_columns(self._absorber, self._codes, self._weights, min(self._size, MOST_CROSSED))
        if dummies is None:
            yield from self._absorbed_anew(columns)
            return
        scaled, m = np.hstack([dummies, columns]) * np.sqrt(self._weights)[:, None], dummies.shape[1]
        whole = scaled.T @ scaled
        for batch, own in cluster_products(scaled, scaled, self._codes):
            gram = whole - own
            yield batch, gram[:, m:, m:] - _explained(gram, m, slice(m, None))

    def _absorbed_anew(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        assert self._absorber is not None
        for cluster in range(self._size):
            weights = self._weights * (self._codes != cluster)
            left = Absorber(self._absorber.groupings, weights).residualize(columns)[0]
            yield np.array([cluster]), (left.T * weights @ left)[None]


def _explained(gram: Array, n_first: int, targets: slice) -> Array:
    """Return the products of some columns' fits by the first columns, given (G, k, k) cross-products."""
    cross = gram[:, :n_first, targets]
    return np.asarray(cross.swapaxes(1, 2) @ solve_each(gram[:, :n_first, :n_first], cross))


def _liml_kappa(gram: Array, n_instruments: int, n_controls: int) -> Array:
    """Return the smallest ratio of the targets' residual variances without the instruments and with them."""
    targets = slice(n_instruments + n_controls, None)
    short, long = (
        gram[:, targets, targets] - _explained(gram, k, targets) for k in (n_controls, n_instruments)
    )
    return np.asarray(1 / np.linalg.eigvals(solve_each(short, long)).real.max(axis=1))
