"""Small draws that several steps share."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from ivsmooth._typing import Array
from ivsmooth.exceptions import IdentificationError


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
    """Make a Metropolis decision; a ratio that is NaN is refused."""
    return bool(log_ratio > -rng.standard_exponential())


def acceptance_probability(log_ratio: float) -> float:
    """Return the probability that `accepts` says yes."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0


def singular() -> IdentificationError:
    """Return the error for a precision matrix that cannot be factorised."""
    return IdentificationError(
        "The posterior precision of the coefficients is singular to rounding error. Some terms are nearly "
        "collinear, or a prior is extremely wide: simplify the model, or use the default priors."
    )


def cholesky(precision: Array) -> Array:
    """Return the lower Cholesky factor of a symmetric matrix."""
    factor, failed = lapack.dpotrf(precision.T, 1)
    if failed:
        raise singular()
    return factor


def forward(factor: Array, vector: Array) -> Array:
    """Multiply by the inverse of a lower triangular factor."""
    return blas.dtrsv(factor, vector, 1, 0, 1, 0)


def backward(factor: Array, vector: Array) -> Array:
    """Multiply by the inverse of a lower triangular factor's transpose."""
    return blas.dtrsv(factor, vector, 1, 0, 1, 1)


def log_diagonal(factor: Array) -> float:
    """Return a triangular factor's log determinant."""
    return float(np.log(factor.diagonal()).sum())
