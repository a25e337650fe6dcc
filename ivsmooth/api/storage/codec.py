"""Python and pandas values as JSON and arrays.

Text, booleans, integers, finite floats, None and lists stand for themselves. Anything else is an object with
a ``type``, and only the types named here are ever rebuilt.
"""

import dataclasses
import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from ivsmooth import links
from ivsmooth._arrays import Array
from ivsmooth.estimators.details import AutoChoice, Details, MCMCDetails
from ivsmooth.estimators.sandwich import DESIGNS, Vcov
from ivsmooth.estimators.uncertainty import DeltaMethod, Posterior
from ivsmooth.links.priors import InverseUniform, LogNormal, Uniform
from ivsmooth.system.errors import ConleyPrior, DirichletProcess, NormalErrors, StudentT
from ivsmooth.system.parameters import Mixture, Parameters
from ivsmooth.system.priors import ConditionalCov, Gamma, InverseGamma, InverseWishart, Normal, Priors

# The classes' names are part of the file format.
_RECORDS: dict[str, type] = {
    record.__name__: record
    for group in (
        get_args(Details),
        DESIGNS,
        (AutoChoice, Vcov, Posterior, DeltaMethod, Parameters, Mixture),
        (
            Priors,
            Normal,
            Gamma,
            InverseGamma,
            InverseWishart,
            ConditionalCov,
            LogNormal,
            InverseUniform,
            Uniform,
        ),
        (NormalErrors, StudentT, DirichletProcess, ConleyPrior),
    )
    for record in group
}
_FORMER_NAMES = {"Sampling": MCMCDetails}
_LINKS = ("Gosset", "Pregibon")  # They import statsmodels, so they are looked up only when they are met.
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
}


class UnstorableError(TypeError):
    """A value is not plain data."""


class Encoder:
    """Turns values into JSON, and collects the arrays that they refer to."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def __call__(self, value: Any) -> Any:
        """Return the JSON form of a value."""
        if isinstance(value, np.bool_ | np.number | np.str_) and not isinstance(value, np.timedelta64):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "text": repr(value)}
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"type": "array", "position": len(self.arrays) - 1}
        kind, parts = _take_apart(value)
        return {"type": kind} | {name: self(part) for name, part in parts.items()}


def _take_apart(value: Any) -> tuple[str, dict[str, Any]]:
    name = type(value).__name__
    if type(value) is _record_class(name):
        return name, {
            field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init
        }
    if isinstance(value, Mapping):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, range):
        return "range", {"start": value.start, "stop": value.stop, "step": value.step}
    if isinstance(value, np.ndarray):
        return "objects", {"shape": list(value.shape), "items": list(value.ravel())}
    for kind, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return kind, {"items": list(value)}  # type: ignore[call-overload]
    if value is pd.NA or value is pd.NaT:
        return "missing", {"text": str(value)}
    if (parts := _take_pandas_apart(value)) is not None:
        return parts
    if isinstance(value, bytes):
        return "bytes", {"text": value.hex()}
    for kind, scalar in (("decimal", decimal.Decimal), ("date", datetime.date), ("time", datetime.time)):
        if isinstance(value, scalar):
            return kind, {"text": str(value)}
    raise UnstorableError(f"a {name} is not plain data")


def decode(stored: Any, arrays: list[Array]) -> Any:
    """Rebuild a value from its JSON form."""
    if isinstance(stored, list):
        return [decode(item, arrays) for item in stored]
    if not isinstance(stored, dict):
        return stored
    kind = stored["type"]
    parts = {name: decode(part, arrays) for name, part in stored.items() if name != "type"}
    if kind == "array":
        return arrays[parts["position"]]
    if kind == "dict":
        return dict(zip(parts["keys"], parts["values"], strict=True))
    if kind == "range":
        return range(parts["start"], parts["stop"], parts["step"])
    if kind == "objects":
        return np.fromiter(parts["items"], dtype=object).reshape(parts["shape"])
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](parts["items"])
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind](parts["text"])
    if kind in _BUILDERS:
        return _BUILDERS[kind](**parts)
    if record := _record_class(kind):
        return record(**parts)
    raise ValueError(f"it holds a {kind!r}, which is no part of the format")


def _record_class(name: str) -> Any:
    return getattr(links, name) if name in _LINKS else _RECORDS.get(name, _FORMER_NAMES.get(name))


def _take_pandas_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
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
        if not zone and (file := re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(dtype.tz))):
            zone = file[1]  # dateutil's zones know only their file.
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


_BUILDERS: dict[str, Callable[..., Any]] = {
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
