"""The caller's data, whatever library holds them, read in the same way for fitting and for prediction."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import listing, no_such_column
from ivsmooth.exceptions import DataError
from ivsmooth.families.kinds import FAMILIES
from ivsmooth.formula import columns, text
from ivsmooth.formula.foreign import as_pandas, foreign_column, foreign_frame
from ivsmooth.formula.labels import match_fitted_labels
from ivsmooth.formula.lags import Lag, LagInputs
from ivsmooth.formula.lazy import LazyData
from ivsmooth.formula.plan import Plan
from ivsmooth.formula.scope import Scope


class InputData:
    """A view of a frame or a dict of columns, which converts only the columns asked for.

    Attributes
    ----------
    index : pd.Index
        The caller's row labels.
    names : list of str
        The columns, then any named levels of the index.
    lazy : LazyData or None
        The frame of which these are the distinct rows.
    """

    lazy: LazyData | None = None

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
            self._data = foreign_frame(data)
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
            if self.lazy is not None and name in self.lazy.names:
                raise DataError(
                    f"Only the formula's columns were collected from the lazy frame, and {name!r} is not one. To use "
                    "it here, group the frame by it and by those, collect the counts, and pass them as freq_weights=."
                )
            raise DataError(no_such_column(name, self.names))
        if self._repeats[name] > 1:
            raise DataError(
                f"The data have {self._repeats[name]} columns named {name!r}. Rename them, or keep the first "
                "with data.loc[:, ~data.columns.duplicated()]."
            )
        if name not in self._positions:
            return pd.Series(self.index.get_level_values(name), name=name)
        if isinstance(self._data, pd.DataFrame):
            return pd.Series(self._data.iloc[:, self._positions[name]].array, name=name, copy=False)
        return foreign_column(self._data, name)

    def freeze(self) -> None:
        """Stop following the caller's later changes. With copy-on-write, nothing is copied."""
        if isinstance(self._data, pd.DataFrame):
            shares_safely = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
            self._data = self._data.copy(deep=not shares_safely)
        elif self._data.implementation.is_polars():
            self._data = self._data.clone()


@dataclass(frozen=True)
class Reader:
    """Reads new data as the fitted data were read: with their types, labels and lags.

    Attributes
    ----------
    dtypes : dict
        Each column's type in the fitted data.
    lags : dict
        The columns that ``lag()`` makes, by name.
    """

    dtypes: dict[str, object]
    lags: dict[str, Lag]

    @property
    def lag_times(self) -> dict[str, pd.Series]:
        """What a saved fit must give back among the formula's names, since its rows lack the first periods."""
        return {
            _times_key(name): lag.fitted_times
            for name, lag in self.lags.items()
            if lag.fitted_times is not None
        }

    def read(self, table: InputData, names: Iterable[str]) -> pd.DataFrame:
        """Return the named columns of new data, on all its rows."""
        return pd.DataFrame({name: self._column(table, name) for name in names}, pd.RangeIndex(len(table)))

    def _raw_column(self, table: InputData, name: str) -> pd.Series:
        if name not in self.lags or name in table.names:
            return table.column(name)
        inputs = LagInputs(partial(self._column, table), partial(self._raw_column, table), table.index)
        return self.lags[name].values(inputs)

    def _column(self, table: InputData, name: str) -> pd.Series:
        fitted = self.dtypes.get(name)
        categorical = isinstance(fitted, pd.CategoricalDtype)
        column = columns.take(columns.clean(self._raw_column(table, name), name, labels=categorical))
        if isinstance(fitted, pd.CategoricalDtype):
            return match_fitted_labels(column, fitted, name)
        if isinstance(fitted, pd.DatetimeTZDtype) and isinstance(column.dtype, pd.DatetimeTZDtype):
            return column.dt.tz_convert(fitted.tz)  # An instant's hour and date depend on the zone.
        if isinstance(column.dtype, pd.CategoricalDtype) and getattr(fitted, "kind", "") in (
            "b",
            "i",
            "u",
            "f",
        ):
            values = column.cat.categories.tolist()
            if text.are_numbers(values).all():
                numbers = [text.as_number(value) for value in values]
                return columns.take(
                    columns.clean(columns.from_codes(column.cat.codes.to_numpy(), numbers), name)
                )
            raise DataError(
                text.misread(name, values)
                or f"Column {name!r} held numbers when the model was fitted, but now holds {listing(values)}."
            )
        return column


def read_fitted(table: InputData, plan: Plan, scope: Scope) -> tuple[dict[str, pd.Series], Reader]:
    """Clean the columns that a formula mentions. They may still share memory with the caller's data."""
    labels, bare = _roles(plan, scope)
    if scope.restricted:
        labels, bare = set(table.names), set()  # saved data were checked when the model was first built
    raw = {name: table.column(name) for name in table.names if name in scope.mentioned}
    raw |= {
        name: align(values, table.index, f"The variable {name!r}") for name, values in scope.vectors.items()
    }
    cleaned = {
        name: columns.clean(column, name, labels=name in labels, bare=name in bare)
        for name, column in raw.items()
    }
    inputs = LagInputs(
        lambda name: columns.take(cleaned[name]), lambda name: raw.get(name, cleaned[name]), table.index
    )
    lags = {}
    for name, spec in scope.lags.items():
        saved = scope.supplied(_times_key(name))
        lags[name] = lag = Lag(name, spec, saved if isinstance(saved, pd.Series) else None)
        if name in cleaned:  # The data of a saved model hold it already.
            lag.learn_times(inputs)
        else:
            cleaned[name] = columns.clean(lag.learn(inputs), name, labels=name in labels)
    return cleaned, Reader({name: column.dtype for name, column in cleaned.items()}, lags)


def _times_key(lag: str) -> str:
    return f"times of {lag}"


def frame_of(cleaned: dict[str, pd.Series], n_rows: int, rows: Array | None = None) -> pd.DataFrame:
    """Copy clean columns, or some rows of them, into a frame of their own."""
    taken = {name: columns.take(column, rows) for name, column in cleaned.items()}
    return pd.DataFrame(taken, index=pd.RangeIndex(n_rows if rows is None else len(rows)), copy=False)


def _roles(plan: Plan, scope: Scope) -> tuple[set[str], set[str]]:
    """Return the columns declared to be labels, and those used as they stand."""
    labels: set[str] = set()
    bare: set[str] = set()
    for spec in (*plan.equations, *(terms for _, terms in plan.error_parts)):
        groups = [smooth.inputs[0] for smooth in spec.smooths if smooth.takes_labels]
        groups += [item for effect in spec.fixed_effects for item in effect.inputs]
        if spec.response.kind and FAMILIES[spec.response.kind].has_levels and spec.response.failures is None:
            groups.append(spec.response.expression)
        for expression in (*spec.expressions, *spec.response.expressions):
            labels |= expression.labels
            if expression.source is None:
                (labels if expression in groups else bare).update(expression.columns)
    for name, lag in reversed(scope.lags.items()):
        labels.update(item.columns[0] for item in lag.by if item.source is None)
        labels.update(*(item.labels for item in lag.expressions))
        for role in (labels, bare):  # A column is read as its lag is used.
            if name in role and lag.variable.source is None:
                role.update(lag.variable.columns)
    return labels, bare - labels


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
    values = as_pandas(values)
    if hasattr(values, "to_numpy") and not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = values.to_numpy()
    shape = (len(values),) if isinstance(values, list | tuple) else np.shape(values)
    if shape != (len(index),):
        raise DataError(
            f"{what} must have one value for each of the {len(index):,} rows, but has shape {shape}."
        )
    return pd.Series(values)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: as_pandas(values) for name, values in columns.items()}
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
