"""Pandas' frames, indexes and scalars as plain parts, and back."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the name of the builder that remakes a value and its arguments, or None for a foreign value."""
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "frame", {"names": list(value.columns), "columns": columns, "index": value.index}
    if isinstance(value, pd.Series):
        return "series", {"values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.RangeIndex):
        return "range_index", {"values": range(value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multi_index", {
            "levels": list(value.levels),
            "codes": list(value.codes),
            "names": list(value.names),
        }
    if isinstance(value, pd.Index):
        return "index", {"values": _values(value), "name": value.name}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _extension(value)
    if isinstance(value, datetime.datetime | np.datetime64):
        return "scalar", {"values": pd.DatetimeIndex([value])}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "scalar", {"values": pd.TimedeltaIndex([value])}
    if isinstance(value, pd.Period | pd.Interval):
        return "scalar", {"values": pd.Index([value])}
    return None


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _extension(values: Any) -> tuple[str, dict[str, Any]]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {
            "codes": values.codes,
            "categories": values.categories,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        offset = dtype.tz.utcoffset(None)
        zone = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None)
        fixed = 0.0 if offset is None else offset.total_seconds()
        return "zoned_times", {"utc": values.tz_convert(None).to_numpy(), "zone": zone or fixed}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": values.asi8, "frequency": values.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": values.left, "right": values.right, "closed": values.closed}
    return "nullable", {"items": list(values), "dtype": str(dtype)}


def _zoned_times(utc: Any, zone: str | float) -> Any:
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(tz).array


def _nullable(items: list[Any], dtype: str) -> Any:
    try:
        return pd.Series(items, dtype=dtype).pipe(_values)
    except (ImportError, TypeError, NotImplementedError):  # The same labels, without Arrow's type.
        return np.fromiter(items, dtype=object)


def _frame(names: list[Any], columns: list[Any], index: pd.Index) -> pd.DataFrame:
    series = (pd.Series(values, index, dtype=values.dtype) for values in columns)
    return pd.DataFrame(dict(zip(names, series, strict=True)), index, copy=False)


BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, dtype=values.dtype, name=name),
    "range_index": lambda values, name: pd.RangeIndex.from_range(values, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "scalar": lambda values: values[0],
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "zoned_times": _zoned_times,
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "nullable": _nullable,
}
