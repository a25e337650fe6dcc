"""Tests of linear dependence on a subsample of the rows, whose time does not grow with the data."""

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.formula.equation import Equation

ROUNDING_TOLERANCE = 1e-5  # A relative residual this small is rounding, even of single-precision data.


def at_most_rows(rows: Array, size: int) -> Array:
    """Return at most `size` rows, always the same ones. A fixed step could fall in with the data's pattern."""
    if len(rows) <= size:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), size, replace=False))]


def orthonormal_basis(matrix: Array) -> Array:
    """Return an orthonormal basis of some columns, which may be dependent."""
    norms = np.linalg.norm(matrix, axis=0)
    vectors, sizes, _ = np.linalg.svd(matrix[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return vectors[:, sizes > 1e-9]


def residualize(columns: Array, basis: Array) -> Array:
    """Return the residuals of some columns after regression on an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)


def is_spanned(columns: Array, basis: Array) -> Array:
    """Mark the columns that lie in the span of an orthonormal basis, up to rounding error."""
    residuals = np.linalg.norm(residualize(columns, basis), axis=0)
    variation = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
    return residuals <= ROUNDING_TOLERANCE * variation + 1e-10 * np.linalg.norm(columns, axis=0)


def spans_constant(equation: Equation, data: pd.DataFrame) -> bool:
    """Say whether an equation has an intercept, or columns that add up to one."""
    if "Intercept" in equation.terms or equation.absorbed or equation.fixed_effects:
        return True
    design = equation.linear(data.iloc[at_most_rows(equation.rows, 1_000 + 2 * len(equation.columns))])
    return bool(is_spanned(np.ones((len(design), 1)), orthonormal_basis(design))[0])


def exact_combination(y: Array, columns: Array) -> Array | None:
    """Return the weights with which some columns and a constant make `y` exactly, if there are any."""
    y, columns = y - y.mean(), columns - columns.mean(axis=0)
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    weights, _, rank, _ = np.linalg.lstsq(columns / norms, y, rcond=1e-9)
    residuals = y - columns @ (weights / norms)
    if (
        rank > len(y) - 10
        or not y.any()
        or np.linalg.norm(residuals) > ROUNDING_TOLERANCE * np.linalg.norm(y)
    ):
        return None
    # One outlier can make the other rows' residuals look like rounding error.
    if np.median(np.abs(residuals)) > 100 * ROUNDING_TOLERANCE * (
        np.median(np.abs(y - np.median(y))) or y.std()
    ):
        return None
    return np.where(np.abs(weights) > 100 * ROUNDING_TOLERANCE * np.linalg.norm(y), weights / norms, 0.0)
