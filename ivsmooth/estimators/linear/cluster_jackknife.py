"""The linear estimators' exact moves when one cluster is left out, from the cross-products of the other rows.

The columns are orthonormal over all rows, and the fixed effects are estimated anew without each cluster.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth._linalg import inverse_root
from ivsmooth.estimators.jackknife import cluster_products, jackknife_root, solve_each
from ivsmooth.estimators.sandwich import Vcov, is_nested
from ivsmooth.formula.fixed_effects import FixedEffects, absorber_of

# Effects that cut across the clusters become columns, within these limits. Otherwise each cluster takes a pass.
_MOST_COLUMNS, _MOST_CELLS = 200, 30_000_000


class LeaveOneClusterOut:
    """Regressions on the same rows, with their weights, their fixed effects and one way's clusters."""

    def __init__(self, vcov: Vcov, weights: Array | None, effects: Sequence[FixedEffects]) -> None:
        ((self._codes, self._size),) = vcov.ways
        self._weights, self._effects = weights_or_ones(weights, len(self._codes)), effects
        self._crossed = [
            term for term in effects if not is_nested(term.fitted, len(term.levels), self._codes)
        ]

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

    def _grams(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        """Yield batches of clusters, with the cross-products of the other rows' columns less their fixed effects."""
        n_crossed = sum(len(term.levels) for term in self._crossed)
        if n_crossed > min(self._size, _MOST_COLUMNS, _MOST_CELLS // len(columns)):
            yield from self._absorbed_anew(columns)
            return
        dummies = self._crossed_columns()
        scaled, m = np.hstack([dummies, columns]) * np.sqrt(self._weights)[:, None], dummies.shape[1]
        whole = scaled.T @ scaled
        for batch, own in cluster_products(scaled, scaled, self._codes):
            gram = whole - own
            yield batch, gram[:, m:, m:] - _explained(gram, m, slice(m, None))

    def _crossed_columns(self) -> Array:
        """Return orthonormal columns that span the crossed effects, less the nested ones."""
        if (crossed := absorber_of(self._crossed, self._weights)) is None:
            return np.empty((len(self._weights), 0))
        dummies = crossed.design().toarray()
        sizes = np.sqrt(self._weights @ np.square(dummies))
        dummies /= np.where(sizes > 0, sizes, 1)
        nested = absorber_of([term for term in self._effects if term not in self._crossed], self._weights)
        if nested is not None:
            dummies = nested.residualize(dummies)[0]
            dummies = dummies[:, self._weights @ np.square(dummies) > 1e-12]
        return np.asarray(dummies @ inverse_root(dummies.T * self._weights @ dummies))

    def _absorbed_anew(self, columns: Array) -> Iterator[tuple[Array, Array]]:
        for cluster in range(self._size):
            weights = self._weights * (self._codes != cluster)
            absorber = absorber_of(self._effects, weights)
            assert absorber is not None
            left = absorber.residualize(columns)[0]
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
