"""Weighted least squares on a subsample's columns, with the groups' effects absorbed."""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import inverse_root
from ivsmooth.system.absorption import Absorber

COLLINEAR = 1e-7
"""A column with less than this share of its sum of squares left by others is taken to lie in their span."""
# A variance below this share of a column's squared mean is rounding error.
_ROUNDING = 1e-16


class Projection:
    """The projection on some columns, a constant, any fixed effects, and any `dummies` that stand for such effects.

    Attributes
    ----------
    basis : (rows, rank)
        The columns, less the constant and the groups' effects, made orthonormal.
    """

    def __init__(self, columns: Array, weights: Array, absorber: Absorber | None, dummies: Array) -> None:
        self.weights, self._absorber, self._dummies = weights, absorber, dummies[:, :0]
        if dummies.size:
            self._dummies = self._orthonormal(dummies)[0]
        self.basis, self._root = self._orthonormal(columns)

    def _orthonormal(self, columns: Array) -> tuple[Array, Array]:
        within = self._without_rounding(self._demeaned(columns), columns)
        root = inverse_root(within.T * self.weights @ within)
        root[~within.any(axis=0)] = 0  # A column that vanishes has no coefficient, not a tiny one.
        return within @ root, root

    def _demeaned(self, values: Array) -> Array:
        centred = values - self.weights @ values / self.weights.sum()
        within = centred if self._absorber is None else self._absorber.residualize(centred)[0]
        return self._less(self._dummies, within) if self._dummies.size else within

    def _less(self, basis: Array, values: Array) -> Array:
        return np.asarray(values - basis @ (basis.T * self.weights @ values))

    def _without_rounding(self, residuals: Array, values: Array) -> Array:
        """Set to zero the residuals of those columns of which only rounding errors are left."""
        mean = self.weights @ values / self.weights.sum()
        total = self.weights @ np.square(values - mean) + _ROUNDING * self.weights.sum() * mean**2
        return np.where(self.weights @ np.square(residuals) <= COLLINEAR * total, 0.0, residuals)

    def residuals(self, values: Array) -> Array:
        """Return the residuals of (rows, k) values."""
        return self._without_rounding(self._less(self.basis, self._demeaned(values)), values)

    def loadings(self, contrasts: Array) -> Array:
        """Return the (rank, k) weights on the basis's coefficients that give (k, columns) contrasts of the columns'."""
        return np.asarray(self._root.T @ contrasts.T)
