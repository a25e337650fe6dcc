"""Roots, powers and repairs of symmetric matrices that may be singular or indefinite."""

import numpy as np

from ivsmooth._arrays import Array

_ROUNDING = 1e-12


def scaled_eigh(matrix: Array, scale: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors of ``matrix / outer(scale, scale)``, and the scale.

    The default scale gives a unit diagonal, so that nothing depends on the variables' units.
    """
    if scale is None:
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return values, vectors, scale


def is_positive_semidefinite(matrix: Array) -> bool:
    """Tell whether no eigenvalue is negative by more than rounding."""
    return bool((scaled_eigh(matrix)[0] > -1e-10).all())


def covariance_root(cov: Array) -> Array:
    """Return a square R with R'R equal to a covariance, less any negative part."""
    values, vectors, scale = scaled_eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


def inverse_root(gram: Array, tolerance: float = _ROUNDING) -> Array:
    """Return R such that ``R' gram R`` is the identity, without the directions in which the matrix vanishes."""
    values, vectors, scale = scaled_eigh(gram)
    kept = values > tolerance * len(values)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def matrix_power(matrix: Array, power: float) -> Array:
    """Raise the positive eigenvalues to a power, and set the others to zero. It depends on the variables' units."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-15 * np.abs(values[-1:])
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def positive_part(matrix: Array, protected: Array | None = None) -> Array:
    """Set the negative eigenvalues to zero.

    The result depends on the coordinates. Pass the matrix in ones that the data fix up to a rotation, such as those
    in which the model's own covariance is the identity.

    The rows of `protected` are contrasts whose covariance is repaired by itself, and so is left as it is if it is
    positive. Their canonical correlations with the other directions are then cut off at one.
    """
    if is_positive_semidefinite(matrix):
        return matrix
    if protected is None or not 0 < len(protected) < len(matrix):
        return matrix_power(matrix, 1.0)
    basis = np.linalg.qr((protected / np.linalg.norm(protected, axis=1)[:, None]).T, mode="complete")[0]
    first, second = np.split(basis, [len(protected)], axis=1)
    (first_root, first_inverse), (second_root, second_inverse) = (
        [part @ matrix_power(part.T @ matrix @ part, power) @ part.T for power in (0.5, -0.5)]
        for part in (first, second)
    )
    left, correlations, right = np.linalg.svd(first_inverse @ matrix @ second_inverse)
    cross = first_root @ (left * np.minimum(correlations, 1)) @ right @ second_root
    return first_root @ first_root + second_root @ second_root + cross + cross.T


def make_positive_definite(information: Array, precision: Array | float = 0.0) -> Array:
    """Reflect the negative eigenvalues and lift the zeros. A prior's diagonal `precision` helps to set the units."""
    information = np.nan_to_num(information, nan=0.0, posinf=0.0, neginf=0.0)
    scale = np.maximum(np.sqrt(np.abs(information.diagonal()) + precision), 1e-8)
    values, vectors, _ = scaled_eigh(information, scale)
    vectors *= scale[:, None]
    # A tiny diagonal beside large other entries leaves huge eigenvalues, in whose rounding a fixed floor is lost.
    least = max(1e-11, 1e-13 * np.abs(values).max(initial=0.0))
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def quadratic_form(vector: Array, cov: Array) -> float:
    """Return ``v' inv(cov) v``, or NaN unless the covariance is positive definite. The units must be alike."""
    values, vectors = np.linalg.eigh(np.nan_to_num(cov))
    if not values[0] > _ROUNDING * abs(values[-1]):
        return np.nan
    return float(np.square(vector @ vectors) @ (1 / values))
