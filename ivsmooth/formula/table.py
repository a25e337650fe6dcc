"""The caller's data, whatever library holds them, as named pandas columns."""

from collections import Counter
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import a_type, listing, suggestion
from ivsmooth.exceptions import DataError


class Table:
    """A view of a frame or a dict of columns, which converts only the columns asked for.

    Attributes
    ----------
    index : pd.Index
        The caller's row labels.
    names : list of str
        The columns, then any named levels of the index.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        self._data = _from_columns(data) if isinstance(data, Mapping) else data
        if isinstance(self._data, pd.DataFrame):
            if isinstance(self._data.columns, pd.MultiIndex):
                raise DataError(
                    "The data have several levels of column names. Flatten them, "
                    "for example with data.columns = ['_'.join(name) for name in data.columns]."
                )
            self.index = self._data.index.copy()
        else:
            self._data = _from_other_library(data)
            self.index = pd.RangeIndex(len(self._data))
        self.columns = [str(name) for name in self._data.columns]
        self._positions = {name: position for position, name in enumerate(self.columns)}
        self._repeats = Counter(self.columns)
        levels = [name for name in self.index.names if isinstance(name, str) and name not in self._positions]
        self.names = [*self._positions, *levels]

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> pd.Series:
        """Return a column with a RangeIndex. It may share memory with the caller's data."""
        if name not in self.names:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, self.names, 'columns')}")
        if self._repeats[name] > 1:
            raise DataError(
                f"The data have {self._repeats[name]} columns named {name!r}. Rename them, or keep the first "
                "with data.loc[:, ~data.columns.duplicated()]."
            )
        if name not in self._positions:
            return pd.Series(self.index.get_level_values(name), name=name)
        if isinstance(self._data, pd.DataFrame):
            return pd.Series(self._data.iloc[:, self._positions[name]].array, name=name, copy=False)
        return _to_pandas(self._data[name])

    def freeze(self) -> None:
        """Stop following the caller's later changes. With copy-on-write, nothing is copied."""
        if isinstance(self._data, pd.DataFrame):
            shares_safely = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
            self._data = self._data.copy(deep=not shares_safely)
        elif self._data.implementation.is_polars():
            self._data = self._data.clone()


def align(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Return one value for each label of `index`: a Series is matched by label, anything else by position."""
    if isinstance(values, pd.Series):
        if not values.index.equals(index):
            comparable = values.index.is_unique and values.index.nlevels == index.nlevels
            positions = values.index.get_indexer(index) if comparable else np.array([-1])
            if (positions < 0).any():
                raise DataError(
                    f"{what} is a Series whose index does not match the data's. "
                    "Give it the same index, or pass its .to_numpy() to match by position."
                )
            values = values.iloc[positions]
        return values.reset_index(drop=True)
    if hasattr(values, "to_numpy") and not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = values.to_numpy()
    shape = (len(values),) if isinstance(values, list | tuple) else np.shape(values)
    if shape != (len(index),):
        raise DataError(
            f"{what} must have one value for each of the {len(index):,} rows, but has shape {shape}."
        )
    return pd.Series(values)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    vectors = {name: values for name, values in columns.items() if not pd.api.types.is_scalar(values)}
    try:
        lengths = {name: len(values) for name, values in vectors.items()}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{name!r} has {length:,}" for name, length in list(lengths.items())[:8])
            raise ValueError(f"they differ in length ({sizes})")
        if wide := [name for name, values in vectors.items() if getattr(values, "ndim", 1) != 1]:
            raise ValueError(f"{listing(wide)} must have one dimension")
        return pd.DataFrame(dict(columns), index=None if vectors or not columns else [0])
    except (TypeError, ValueError) as error:
        raise DataError(f"The dict of columns does not make a table: {error}.") from error


def _from_other_library(data: Any) -> Any:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The data are a lazy frame. Collect them first, with .collect() or .compute().")
    if not isinstance(frame, nw.DataFrame):
        hint = ""
        if isinstance(data, str) and "~" in data:
            hint = " The formula comes first, and the data second."
        elif isinstance(data, str | PathLike):
            hint = " Read the file first, for example with pandas.read_csv."
        elif isinstance(data, pd.Series):
            hint = " Write data.iloc[[0]] for one row, or data[['x']] for one column."
        raise DataError(
            f"data must be a pandas or Polars frame, or a dict of columns, not {a_type(data)}.{hint}"
        )
    return frame


def _to_pandas(column: Any) -> pd.Series:
    """Convert a narwhals column without pyarrow, which Polars users need not have."""
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), categories=dtype.categories, ordered=True))
    if dtype.is_float() or dtype.is_temporal() or (dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
