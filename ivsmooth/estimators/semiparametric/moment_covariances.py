"""The covariances of moment conditions: the one that weights them, and the one that gives the uncertainty."""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import inverse_root, is_positive_semidefinite, positive_part, scaled_eigh
from ivsmooth.estimators.glm.block_design import row_chunks
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.jackknife import left_out_residuals
from ivsmooth.estimators.semiparametric.instruments import MomentFunctions


class MomentCovariances:
    """The covariance of the orthonormal moments: as W supposes it, and as `cov_type` asks for it.

    With `adds_leverage`, the second has what a fit with many columns has absorbed of each row's error.
    """

    def __init__(
        self, moments: MomentFunctions, sample: EstimationSample, adds_leverage: bool = True
    ) -> None:
        self._columns, self._transform, self._sample = moments.columns, moments.transform, sample
        self._identity = np.eye(self._transform.shape[1])
        self._correlated, self._lost = self._identity, 0 * self._identity
        if sample.vcov.is_sandwich and adds_leverage and not sample.vcov.is_jackknife:
            lost = sample.leverage_meat(self._columns, self._transform, 1.0, 1.0)
            self._lost = self._transform.T @ lost @ self._transform
        if sample.is_dependent:
            # The covariance if dependent rows had one and the same error, relative to that of independent errors.
            self._correlated = sample.meat(self._columns.rows, self._transform) / sample.dispersion(1.0)

    def __call__(self, residuals: Array) -> tuple[Array, Array]:
        """Return both."""
        sample, size = self._sample, len(self._identity)
        variance = sample.dispersion(residuals**2)
        if not sample.vcov.is_sandwich:
            return variance * self._identity, variance * self._identity
        meat = sample.meat(lambda part: self._columns.rows(part) * residuals[part, None], self._transform)
        # The correlation is the one that gives both the same trace, if the moments can show any.
        excess = np.trace(self._correlated) - size
        correlation = (
            np.clip((np.trace(meat) / variance - size) / excess, 0, 0.99) if excess > 0.1 * size else 0.0
        )
        working = (1 - correlation) * self._identity + correlation * positive_part(self._correlated)
        return variance * working, meat + sample.mean(residuals**2) * self._lost

    def jackknife(self, residuals: Array, to_coefs: Array, slopes: Array) -> Array:
        """Return the second, from each cluster's residuals at the fit that leaves it out.

        `to_coefs` maps the moments to the coefficients' errors, and the residuals fall by the (rows, k) `slopes`.
        """
        sample, to_coefs = self._sample, self._transform @ to_coefs
        columns = np.vstack(
            [self._columns.rows(part) @ to_coefs for part in row_chunks(len(sample), len(to_coefs))]
        )
        return self(left_out_residuals(sample.vcov, columns, residuals, sample.weights, slopes))[1]


def root_for_draws(cov: Array, reference: Array, protected: Array) -> Array:
    """Return R with ``R'R = cov``, less the negative part that two-way clusters can give it.

    That part is dropped in the coordinates in which a `reference` covariance is the identity, and not from the
    `protected` contrasts. The root is a symmetric one, so that rounding cannot change a seed's draws.
    """
    if not is_positive_semidefinite(cov):
        whitening = inverse_root(reference)
        back = reference @ whitening
        cov = back @ positive_part(whitening.T @ cov @ whitening, protected @ back) @ back.T
    values, vectors, scale = scaled_eigh(cov)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale)


def design_effects_of(design: PenalisedDesign, precision: Array, cov: Array) -> list[float]:
    """Return how many times each block's scores vary more than the weights suppose. A curve must not follow that."""
    partial = design.partialling(precision)
    found, supposed = (np.diag(partial.T @ each @ partial) for each in (cov, precision))
    return [max(found[block.columns].sum() / supposed[block.columns].sum(), 1.0) for block in design.blocks]
