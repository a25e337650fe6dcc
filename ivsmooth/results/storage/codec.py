"""Python values as JSON and arrays.

Text, booleans, integers, finite floats, None and lists stand for themselves. Anything else is an object with
a ``type``, and only the types named here are ever rebuilt.
"""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.results.storage import frames

# The names are part of the file format. A class may move to another module, but keeps its name here.
RECORDS = {
    "Sample": "backends.records",
    "Optimum": "backends.records",
    "ClassicalFit": "results.testing.least_squares",
    "Parameters": "system.parameters",
    "Mixture": "system.parameters",
    "Priors": "system.priors",
    "Normal": "system.priors",
    "Gamma": "system.priors",
    "InverseGamma": "system.priors",
    "InverseWishart": "system.priors",
    "ConditionalCov": "system.priors",
    "NormalErrors": "system.laws",
    "StudentT": "system.laws",
    "DirichletProcess": "system.laws",
    "ConleyPrior": "system.laws",
    "Gosset": "links.glm",
    "Pregibon": "links.glm",
    "LogNormal": "links.priors",
    "InverseUniform": "links.priors",
    "Uniform": "links.priors",
}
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
    if name in RECORDS and type(value) is _record_class(name):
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
    if (parts := frames.take_apart(value)) is not None:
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
    if kind in frames.BUILDERS:
        return frames.BUILDERS[kind](**parts)
    if kind in RECORDS:
        return _record_class(kind)(**parts)
    raise ValueError(f"it holds a {kind!r}, which is no part of the format")


def _record_class(name: str) -> Any:
    return getattr(import_module(f"ivsmooth.{RECORDS[name]}"), name)
