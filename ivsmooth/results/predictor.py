"""An equation's index and expected response at many parameter values, a chunk of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse, special

from ivsmooth._typing import Array
from ivsmooth.system.responses import Binary, Censored, Ordered, Response

if TYPE_CHECKING:
    from ivsmooth.formula import Equation

_CHUNK_CELLS = 2_000_000


def chunks(n_rows: int, n_points: int) -> Iterator[slice]:
    """Split the rows so that an array of points by rows takes about 16 MB."""
    size = max(1, _CHUNK_CELLS // max(n_points, 1))
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def index(equation: Equation, frame: pd.DataFrame, coefs: Array) -> Array:
    """Return the (S, rows) latent means on a prepared, complete frame, given (S, size) coefficients."""
    return combine(*equation.design(frame), coefs)


def combine(linear: Array, smooths: sparse.csr_array | None, coefs: Array) -> Array:
    """Return the (S, rows) latent means of a design."""
    split = linear.shape[1]
    values = coefs[:, :split] @ linear.T
    if smooths is not None:
        # With many groups, a chunk touches few of their coefficients; copying them all would dominate.
        used = np.unique(smooths.indices)
        values += (smooths[:, used] @ coefs[:, split + used].T).T
    return values


def cdf(x: Array, df: Array | None) -> Array:
    """Return the standard normal distribution function of (S, rows) values, or Student's with (S,) `df`."""
    return special.ndtr(x) if df is None else special.stdtr(df[:, None], x)


def pdf(x: Array, df: Array | None) -> Array:
    """Return the density that goes with `cdf`."""
    if df is None:
        return np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi)
    nu = df[:, None]
    return np.exp(-special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * np.log1p(np.square(x) / nu)) / np.sqrt(nu)


def quantile(p: Array, df: Array | None) -> Array:
    """Invert `cdf`."""
    return special.ndtri(p) if df is None else special.stdtrit(df[:, None], p)


def upper_moment(x: Array, df: Array | None) -> Array:
    """Return E[e; e > x] for a standard normal or t error.

    Where that is infinite (df <= 1), differences between finite values of `x` are still right.
    """
    if df is None:
        return pdf(x, None)
    nu = np.where(df == 1, 1 + 1e-7, df)[:, None]
    kernel = np.exp(-special.betaln(nu / 2, 0.5) - (nu - 1) / 2 * np.log1p(np.square(x) / nu))
    return kernel * np.sqrt(nu) / (nu - 1)


def scores(response: Ordered) -> Array:
    """Return what each level counts as in an expected response: itself if all are numbers, else its rank."""
    if all(isinstance(level, Real) for level in response.levels):
        return np.array(response.levels, dtype=float)
    return np.arange(len(response.levels), dtype=float)


def expected(response: Response, index: Array, scale: Array, cuts: Array, df: Array | None) -> Array:
    """Return the (S, rows) expected responses.

    That is the probability of a 1 for a binary response, and the mean of `scores` for an ordered one.

    Parameters
    ----------
    response : Response
    index : (S, rows)
    scale : (S,)
    cuts : (S, n_cuts)
    df : (S,) or None
        The degrees of freedom of t errors.
    """
    spread = scale[:, None]
    if isinstance(response, Binary):
        return cdf(index / spread, df)
    if isinstance(response, Ordered):
        values = scores(response)
        total = np.full(index.shape, values[0])
        for cut, step in zip(cuts.T, np.diff(values), strict=True):
            total += step * cdf((index - cut[:, None]) / spread, df)
        return total
    if isinstance(response, Censored):
        return _clipped_mean(response, index, spread, df)
    return index


def _clipped_mean(response: Censored, index: Array, spread: Array, df: Array | None) -> Array:
    def excess(gap: Array) -> Array:
        """Return E[max(gap + error, 0)]."""
        return gap * cdf(gap / spread, df) + spread * upper_moment(gap / spread, df)

    lower, upper = response.lower, response.upper
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + excess(index - lower) - excess(index - upper)
    if not np.isfinite(lower) and not np.isfinite(upper):
        return index
    mean = lower + excess(index - lower) if np.isfinite(lower) else upper - excess(upper - index)
    # With one open side, a t law with df <= 1 has no mean.
    return mean if df is None else np.where(df[:, None] > 1, mean, np.nan)
