"""Dask, Polars and DuckDB frames, whose own engine counts the identical rows and returns the distinct ones."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, ignoring_warnings_from
from ivsmooth.formula.foreign import foreign_column

MOST_CELLS = 100_000_000
"""The most values that are collected. They take 0.8 GB, and a fit needs about four times that."""

_SAMPLE_ROWS = 1_000_000


class LazyData:
    """A lazy frame, with its column `names`, and the `options` of the model that was built on it."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.names = frame, list(frame.collect_schema().names())
        self.options: dict[str, Any] = {}

    @classmethod
    def of(cls, data: Any) -> "LazyData | None":
        """Wrap data if they are lazy."""
        if isinstance(data, pd.DataFrame | dict):
            return None
        import narwhals.stable.v2 as nw

        try:
            frame = nw.from_native(data, pass_through=True)
        except nw.exceptions.DuplicateError:
            return None  # Reading them as eager data names the fault.
        return cls(frame) if isinstance(frame, nw.LazyFrame) else None

    @cached_property
    def n_rows(self) -> int:
        """The number of rows."""
        return self._length(self._frame)

    def distinct(self, columns: Iterable[str], frequency: str) -> pd.DataFrame:
        """Return the distinct rows of some columns, in sorted order, with a column that counts each."""
        import narwhals.stable.v2 as nw

        names = list(columns)
        frame, most = self._frame.select(names), MOST_CELLS // (len(names) + 1)
        # Counting needs memory too, and the first rows often show already that the result would be too large.
        if self.n_rows > most and self._length(frame.head(most * 3 // 2).unique()) > most:
            raise self._too_many(frame, most)
        counted = frame.group_by(names).agg(nw.len().alias(frequency))
        counted = self._collect(counted.head(most + 1) if self.n_rows > most else counted)
        if len(counted) > most:
            raise self._too_many(frame, most)
        if counted.implementation.is_pandas():
            rows = counted.to_native()
        else:
            rows = pd.DataFrame({name: foreign_column(counted, name) for name in counted.columns})
        # An engine returns them in any order, and a seed must give the same draws each time.
        return rows.sort_values(names, ignore_index=True)

    def _collect(self, frame: Any) -> Any:
        with ignoring_warnings_from("dask"):  # It warns when there are fewer rows than `head` asks for.
            return frame.collect(**{"engine": "streaming"} if frame.implementation.is_polars() else {})

    def _length(self, frame: Any) -> int:
        import narwhals.stable.v2 as nw

        return int(self._collect(frame.select(nw.len())).item())

    def _too_many(self, frame: Any, most: int) -> DataError:
        sample = self._collect(frame.head(_SAMPLE_ROWS))
        sizes = pd.Series({name: sample[name].n_unique() for name in sample.columns}).sort_values(
            ascending=False
        )
        worst = sizes[sizes >= sizes.iloc[0] ** 0.5]
        return DataError(
            f"The formula's columns have more than {most:,} distinct rows, which is the most that is brought into "
            f"memory. Round or bin {listing(worst.index)} in the lazy frame: its first {len(sample):,} rows hold "
            f"{', '.join(f'{size:,}' for size in worst)} different values there. Or, if you have the memory, collect "
            "the frame yourself."
        )
