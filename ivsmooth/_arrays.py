"""The array type, and the chunks in which arrays of points by rows are made."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_CHUNK_CELLS = 2_000_000


def chunks(n_rows: int, n_points: int) -> Iterator[slice]:
    """Split the rows so that an array of points by rows takes about 16 MB."""
    size = max(1, _CHUNK_CELLS // max(n_points, 1))
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))
