"""The array type, and the few operations on arrays that every layer uses."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Array: TypeAlias = NDArray[Any]

_CHUNK_CELLS, _GRAM_ROWS = 2_000_000, 500_000


def chunks(n_rows: int, n_points: int) -> Iterator[slice]:
    """Split the rows so that an array of points by rows takes about 16 MB."""
    size = max(1, _CHUNK_CELLS // max(n_points, 1))
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def indicators(codes: Array, size: int, values: Array | None = None) -> "sparse.csr_array":
    """Return the (rows, size) matrix that has a one, or a row's value, in the column of its code."""
    from scipy import sparse

    values = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1, dtype=codes.dtype)), (len(codes), size))


def consecutive_slices(sizes: Iterable[int]) -> list[slice]:
    """Return the places of blocks of some sizes that follow one another."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def weights_or_ones(weights: Array | None, n_rows: int) -> Array:
    """Return the rows' weights, which are all one where there are none."""
    return np.ones(n_rows) if weights is None else weights


def weights_on(weights: Array | None, rows: Array | slice) -> Array:
    """Return `weights_or_ones` at some positions, or on a slice that has both ends."""
    if weights is None:
        return np.ones(rows.stop - rows.start if isinstance(rows, slice) else len(rows))
    return weights[rows]


def triangular(matrix: Array) -> Array:
    """Return the triangle of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def weighted_sd(values: Array, weights: Array | None) -> float:
    """Return the standard deviation, with the sum of the weights as its divisor."""
    return float(
        np.sqrt(np.average(np.square(values - np.average(values, weights=weights)), weights=weights))
    )


def mean_gram(basis: "sparse.csr_array", weights: Array | None) -> Array:
    """Return the weighted mean of the outer products of a sparse matrix's rows."""
    if (count := basis.shape[0]) > _GRAM_ROWS:  # A product copies the basis.
        parts = [slice(start, min(start + _GRAM_ROWS, count)) for start in range(0, count, _GRAM_ROWS)]
        sizes = [part.stop - part.start if weights is None else weights[part].sum() for part in parts]
        grams = (mean_gram(basis[part], None if weights is None else weights[part]) for part in parts)
        return np.asarray(sum(size * gram for size, gram in zip(sizes, grams, strict=True)) / sum(sizes))
    if weights is None:
        return (basis.T @ basis).toarray() / basis.shape[0]
    return (basis.T @ basis.multiply(weights[:, None])).toarray() / weights.sum()
