"""The Hessian of a log posterior with large terms, which is arrow-shaped, and the normal distribution that it defines.

    [ dense    between' ]      a few dense parameters
    [ between  levels   ]      many levels

The levels are eliminated first, which leaves a small Schur complement. With one large term, a solve, the log
determinant and a draw each take time linear in its levels. Vectors hold the dense parameters, then the levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.system.levels import LevelBlock


class BlockHessian(NamedTuple):
    """Minus a log likelihood's Hessian, without the normal priors.

    Attributes
    ----------
    dense : (p, p)
    between : (levels, p)
    levels : LevelBlock
    """

    dense: Array
    between: Array
    levels: LevelBlock

    def times(self, columns: Array) -> Array:
        """Return the product with (p + levels, k) columns."""
        top, bottom = columns[: len(self.dense)], columns[len(self.dense) :]
        return np.concatenate(
            (self.dense @ top + self.between.T @ bottom, self.between @ top + self.levels.times(bottom))
        )


class BlockCholesky:
    """The factorisation of a `BlockHessian` plus the priors' precisions.

    Parameters
    ----------
    hessian : BlockHessian
    precision : array
        The prior precisions of the leading dense parameters.
    variances : one array for each large term
    repair : bool
        Whether to make an indefinite Schur complement positive definite, and not raise `LinAlgError`.

    Attributes
    ----------
    levels : LevelCovariance
        The levels' covariance given the dense parameters.
    response : (levels, p)
        Minus the derivative of the levels' conditional mean in the dense parameters.
    factor : (p, p)
        The lower Cholesky factor of the Schur complement, which is the dense parameters' marginal precision.
    log_det : float
        The log determinant of the posterior precision over the prior precision.
    """

    def __init__(
        self, hessian: BlockHessian, precision: Array, variances: Sequence[Array], repair: bool = False
    ) -> None:
        self.levels = hessian.levels.factorize(variances)
        self.response = self.levels.solve(hessian.between)
        schur = hessian.dense - hessian.between.T @ self.response
        schur.flat[: len(precision) * (len(schur) + 1) : len(schur) + 1] += precision
        self.factor, failed = lapack.dpotrf(schur, 1)
        if failed and repair:
            self.factor, failed = lapack.dpotrf(make_positive_definite(schur), 1)
        if failed:
            raise np.linalg.LinAlgError("The precision is not positive definite.")
        dense_log_det = 2 * np.log(self.factor.diagonal()).sum() - np.log(precision).sum()
        self.log_det = float(self.levels.log_det + dense_log_det)

    def solve(self, columns: Array) -> Array:
        """Multiply (p + levels, k) columns by the posterior covariance."""
        top, bottom = columns[: len(self.factor)], columns[len(self.factor) :]
        dense = lapack.dpotrs(self.factor, top - self.response.T @ bottom, 1)[0]
        return np.concatenate((dense, self.levels.solve(bottom) - self.response @ dense))

    def unwhiten(self, white: Array) -> Array:
        """Map p standard normal values to a draw of the dense parameters, and the levels' mean given it."""
        dense = blas.dtrsv(self.factor, white, lower=1, trans=1)
        return np.concatenate((dense, -(self.response @ dense)))

    def draw(self, rng: np.random.Generator, white: Array | None = None) -> Array:
        """Return a normal vector with the posterior covariance. `white` fixes the dense part, as in `unwhiten`."""
        vector = self.unwhiten(rng.standard_normal(len(self.factor)) if white is None else white)
        vector[len(self.factor) :] += self.levels.draw(rng)
        return vector
