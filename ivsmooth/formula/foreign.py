"""Polars and Arrow data as pandas', with their order, time zone and width. Polars users need not have pyarrow."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import a_type
from ivsmooth.exceptions import DataError


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def foreign_frame(data: Any) -> Any:
    """Return a narwhals view of another library's frame."""
    import narwhals.stable.v2 as nw

    if _library(data) == "pyarrow":
        import pyarrow as pa

        data = pa.Table.from_batches([data]) if isinstance(data, pa.RecordBatch) else data
    try:
        frame = nw.from_native(data, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"The data have several columns of one name. Rename them. {error}") from error
    if isinstance(frame, nw.LazyFrame):
        raise DataError(
            "Only a model takes a lazy frame. Here, collect the rows first, with .collect() or .compute()."
        )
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


def foreign_column(frame: Any, name: str) -> pd.Series:
    """Convert one column of a `foreign_frame`."""
    if not frame.implementation.is_pyarrow():
        return _from_narwhals(frame[name])
    table = frame.to_native()
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    was_categorical = any((item["name"], item["pandas_type"]) == (name, "categorical") for item in described)
    return from_arrow(table[name], was_categorical)


def as_pandas(values: Any) -> Any:
    """Convert a Polars or Arrow column to a pandas array. Return anything else as it is."""
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return from_arrow(values, categorical=False).array
    if _library(values) == "polars" and hasattr(values, "dtype"):
        import narwhals.stable.v2 as nw

        return _from_narwhals(nw.from_native(values, series_only=True)).array
    return values


def from_arrow(column: Any, categorical: bool) -> pd.Series:
    """Convert an Arrow array. Unless it is ordered or known to be `categorical`, a dictionary only saves space."""
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_dictionary(kind) and (kind.ordered or categorical):
        chunks = getattr(column, "chunks", [column])
        # Each chunk may have a dictionary of its own.
        dictionaries = [_dictionary(chunk.dictionary) for chunk in chunks]
        levels = dict.fromkeys(value for own in dictionaries for value in own if not pd.isna(value))
        known = {value: code for code, value in enumerate(levels)}
        codes = [np.empty(0, dtype=int)]
        for chunk, dictionary in zip(chunks, dictionaries, strict=True):
            recode = np.array([*(known.get(value, -1) for value in dictionary), -1])
            codes.append(recode[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
        return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), list(levels), ordered=kind.ordered))
    if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
        return pd.Series(column.to_numpy(zero_copy_only=False))
    if (
        types.is_timestamp(kind)
        or types.is_duration(kind)
        or types.is_string(kind)
        or types.is_large_string(kind)
    ):
        return column.to_pandas().rename(None)
    return pd.Series(column.to_pylist(), dtype=object)


def _dictionary(values: Any) -> list[Any]:
    is_extension = hasattr(values.type, "extension_name")  # such as the intervals of pandas.cut
    return values.to_pandas().tolist() if is_extension else values.to_pylist()


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), categories=dtype.categories, ordered=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    fits_numpy = (
        dtype.is_integer() and not column.null_count() and not isinstance(dtype, nw.Int128 | nw.UInt128)
    )
    if fits_numpy or dtype.is_float() or dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
