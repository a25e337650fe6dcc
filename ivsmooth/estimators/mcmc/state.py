"""What one chain carries from sweep to sweep, and the small draws and algebra that its steps share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IdentificationError
from ivsmooth.system.parameters import Clusters
from ivsmooth.system.system import System


@dataclass
class MixtureState:
    """A Dirichlet-process mixture's state: the rows' clusters, their parameters, and the hyperparameters.

    Attributes
    ----------
    labels : (n,)
        Each row's cluster.
    masses : (K,)
        The clusters' unnormalised weights. Each is gamma given its cluster's number of rows.
    slopes : (K, J, J + 1)
        Each error's regression on the errors and a constant.
    variances : (K, J)
        Those regressions' residual variances.
    concentration : float
    precision, scale : float, (J, J)
        The base measure's: the relative precision of a cluster's mean, and the inverse Wishart scale.
    """

    labels: Array
    masses: Array
    slopes: Array
    variances: Array
    concentration: float
    precision: float
    scale: Array

    def clusters(self) -> Clusters:
        """Return a copy of the clusters, to keep as a draw."""
        return Clusters(
            self.masses / self.masses.sum(), self.slopes.copy(), self.variances.copy(), self.concentration
        )

    def precisions(self, system: System) -> Array:
        """Return each row's precision, given the later errors, in the first equation that includes the row."""
        precisions, found = 1 / self.variances.T, np.empty(len(self.labels))
        for j in reversed(range(len(precisions))):
            rows = system.predictors[j].rows
            if j == 0 or rows != system.predictors[j - 1].rows:
                found[rows] = precisions[j][self.labels[rows]]
        return found

    def information(self, has_levels: list[bool]) -> Array:
        """Return roughly each equation's mean information for its index in one row."""
        shares, to_residuals = (
            self.masses / self.masses.sum(),
            np.eye(len(has_levels)) - self.slopes[:, :, :-1],
        )
        inverse = np.linalg.inv(to_residuals)
        means = (inverse @ self.slopes[:, :, -1:])[:, :, 0]
        variances = shares @ (
            np.einsum("cjk,ck->cj", inverse**2, self.variances) + (means - shares @ means) ** 2
        )
        # A binary or ordered response has about half the information of its latent value, and none on the clusters.
        return np.where(
            has_levels, 0.5 / variances, np.einsum("c,ckj,ck->j", shares, to_residuals**2, 1 / self.variances)
        )


@dataclass
class ChainState:
    """A chain's position on the working scale. It is small, and travels between processes.

    Steps keep nothing of their own between sweeps, so the draws do not depend on where a run is cut.

    Attributes
    ----------
    coefs, aux, log_variances : array
        The dense coefficients, the likelihood's own parameters, and the log smoothing variances.
    fields : one array for each large term
    latent : (J, n) or None
        The latent values, observed or drawn.
    scales : (n,) or None
        Under t errors, the factor of each row's precision.
    sweeps, warmup : int
        The sweeps done, and the number during which steps may tune themselves.
    tuning : dict
        What each step has learned, under a key of its own.
    """

    rng: np.random.Generator
    coefs: Array
    aux: Array
    log_variances: Array
    fields: list[Array]
    latent: Array | None = None
    scales: Array | None = None
    partition: MixtureState | None = None
    sweeps: int = 0
    warmup: int = 0
    tuning: dict[str, Any] = field(default_factory=dict)

    @property
    def is_warming(self) -> bool:
        """Whether this sweep is part of the warm-up."""
        return self.sweeps < self.warmup


SamplerStep = Callable[[ChainState], None]


def slice_draw(
    log_density: Callable[[float], float], start: float, width: float, rng: np.random.Generator
) -> float:
    """Make one slice-sampling move, by shrinking a randomly placed interval (Neal, 2003)."""
    level = log_density(start) - rng.standard_exponential()
    low = start - width * rng.random()
    high = low + width
    for _ in range(60):
        trial = low + (high - low) * rng.random()
        if log_density(trial) > level:
            return trial
        low, high = (trial, high) if trial < start else (low, trial)
    return start


def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Make a Metropolis decision; a ratio that is NaN is rejected."""
    return bool(log_ratio > -rng.standard_exponential())


def acceptance_probability(log_ratio: float) -> float:
    """Return the probability that `accepts` says yes."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0


def singular_precision_error() -> IdentificationError:
    """Return the error for a precision matrix that cannot be factorised."""
    return IdentificationError(
        "The posterior precision of the coefficients is singular to rounding error. Some terms are nearly "
        "collinear, or a prior is extremely wide: simplify the model, or use the default priors."
    )


def cholesky(precision: Array) -> Array:
    """Return the lower Cholesky factor of a symmetric matrix."""
    factor, failed = lapack.dpotrf(precision.T, 1)
    if failed:
        raise singular_precision_error()
    return factor


def forward_substitution(factor: Array, vector: Array) -> Array:
    """Multiply by the inverse of a lower triangular factor."""
    return blas.dtrsv(factor, vector, 1, 0, 1, 0)


def backward_substitution(factor: Array, vector: Array) -> Array:
    """Multiply by the inverse of a lower triangular factor's transpose."""
    return blas.dtrsv(factor, vector, 1, 0, 1, 1)


def triangular_log_det(factor: Array) -> float:
    """Return a triangular factor's log determinant."""
    return float(np.log(factor.diagonal()).sum())
