"""Bring whatever an expression returns into one form."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.formula.columns import label

Values: TypeAlias = pd.Series | pd.DataFrame


def shaped(value: Any, n_rows: int) -> Values:
    """Return a Series, or a frame of several columns, with one row for each row of the data."""
    fields = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = pd.DataFrame({key: np.asarray(item) for key, item in value.items() if str(key)[:2] != "__"})
    elif isinstance(value, list | tuple | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        dimensions = np.ndim(value) if len(value) == n_rows else 0
        if dimensions in (1, 2):
            value = pd.Series(value) if dimensions == 1 else pd.DataFrame(np.asarray(value), columns=fields)
    if not isinstance(value, Values) or len(value) != n_rows or 0 in value.shape[1:]:
        raise ValueError("it does not give one value for each row")
    if isinstance(value, pd.DataFrame):
        return value if value.columns.is_unique else value.set_axis(range(value.shape[1]), axis=1)
    return value.infer_objects() if value.dtype == object else value


def floats(value: Values) -> Array:
    """Return real numbers as an array of floats."""
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    if any(dtype.kind in "cmM" for dtype in dtypes):
        raise TypeError("its values are not real numbers")
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return value.to_numpy(dtype=float)
    return value.astype(object).to_numpy(dtype=float, na_value=np.nan)


def is_date(value: pd.Series) -> bool:
    """Say whether a column holds dates, periods or durations."""
    return value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype)


def holds_labels(value: pd.Series) -> bool:
    """Say whether a column holds categories or text."""
    return value.dtype.kind in "OUS" and not is_date(value)


def distinct(value: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's position among the distinct values (-1 if missing), and those values."""
    codes, values = pd.factorize(value, sort=isinstance(value.dtype, pd.CategoricalDtype))
    if isinstance(value.dtype, pd.CategoricalDtype):
        values = values.categories[values.codes]
    return codes, [label(item) for item in values.tolist()]


class Recall:
    """The values that an expression took on the fitted rows, looked up by its inputs.

    It serves functions such as ranks or a hand-written z-score, whose value on a row depends on the other
    rows. Computing them again on new rows would silently give another variable.
    """

    def __init__(self, inputs: pd.DataFrame, values: Values) -> None:
        keys = _keys(inputs)
        first = ~keys.duplicated()
        self._keys, self.values = keys[first], values[first].reset_index(drop=True)

    def positions(self, inputs: pd.DataFrame) -> Array:
        """Return each row's position in `values`, or -1 for inputs that no fitted row had."""
        return self._keys.get_indexer(_keys(inputs))


def _keys(inputs: pd.DataFrame) -> pd.Index:
    comparable = {
        name: floats(column) + 0.0 if column.dtype.kind in "biuf" else column.astype(str).to_numpy()
        for name, column in inputs.items()
    }
    return pd.Index(pd.util.hash_pandas_object(pd.DataFrame(comparable), index=False).to_numpy())


def same(first: Values, second: Values) -> bool:
    """Say whether two results agree, up to rounding."""
    if first.shape != second.shape:
        return False
    if first.ndim == 1 and (holds_labels(first) or is_date(first)):
        return first.tolist() == second.tolist()
    expected = floats(first)
    return np.allclose(floats(second), expected, rtol=1e-7, atol=1e-10 * np.abs(expected).max(initial=0))
