"""An expression bound to data: numbers or levels, with whatever its transforms have learned."""

from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError, FormulaError, IVSmoothError
from ivsmooth.formula import text
from ivsmooth.formula.columns import describe_rows, label, sort_key
from ivsmooth.formula.expressions import Expression, State
from ivsmooth.formula.transforms import Labels
from ivsmooth.formula.wording import as_term, listing

_LARGEST = 1e150  # beyond it, squares overflow


class Factor:
    """Evaluates one expression, in the same way on every frame as on the one it learned from.

    Attributes
    ----------
    where : str
        How messages begin, such as "The term log(x) of the equation for 'y'".
    levels : list or None
        The levels of a categorical factor, in order.
    ordered : bool
        Whether the data state that order.
    coding : Labels or None
        What ``C()`` asked for.
    fields : list or None
        The names of a numeric factor's columns, if it has several.
    """

    def __init__(self, expression: Expression, where: str) -> None:
        self.expression, self.where = expression, where
        self.levels: list[Any] | None = None
        self.ordered = False
        self.coding: Labels | None = None
        self.fields: list[Any] | None = None
        self._state: State = {}

    @classmethod
    def learn(
        cls, expression: Expression, frame: pd.DataFrame, where: str, *, labels: bool = False
    ) -> "Factor":
        """Learn from an equation's rows, indexed by the caller's labels. `labels` forces levels."""
        factor = cls(expression, where)
        value = factor._evaluate(frame)
        if isinstance(value, Labels):
            factor.coding = Labels(None, value.contrasts, None, value.spans_intercept)
            factor._learn_levels(value.values, frame, value.levels)
        elif isinstance(value, pd.DataFrame):
            factor.fields = list(value.columns)
        elif labels or _holds_labels(value):
            if not labels:
                factor._refuse_misread(value)
            factor._learn_levels(value, frame, None)
        if factor.levels is None:
            factor._refuse_infinite(factor._as_numbers(value, frame), frame)
        if expression.source is not None:
            factor._refuse_dependence_on_other_rows(value, frame)
        return factor

    @property
    def width(self) -> int:
        """The most columns that it can take in a design."""
        return len(self.levels or self.fields or [None])

    def numbers(self, frame: pd.DataFrame) -> Array:
        """Return a numeric factor's values: (rows,), or (rows, fields)."""
        return self._as_numbers(self._evaluate(frame), frame)

    def series(self, frame: pd.DataFrame) -> pd.Series:
        """Return the values of a one-column factor as they are."""
        value = self._evaluate(frame)
        return self._one_column(value.values if isinstance(value, Labels) else value).reset_index(drop=True)

    def labels(self, frame: pd.DataFrame) -> tuple[Array, list[Any]]:
        """Return each row's position among the distinct values (-1 if missing), and those values."""
        return _distinct(self.series(frame))

    def codes(self, frame: pd.DataFrame, *, strict: bool = True) -> Array:
        """Return each row's position in `levels`, or -1. If `strict`, an unseen level is an error."""
        codes, values = self.labels(frame)
        known = {level: position for position, level in enumerate(self.levels or ())}
        positions = np.array([*(known.get(value, -1) for value in values), -1])
        if strict and (unseen := [value for value in values if value not in known]):
            raise DataError(
                f"{self.where} has no coefficient for {listing(unseen)}: its levels in the fitted rows are "
                f"{listing(known, 10)}. Recode these rows, or leave them out."
            )
        return positions[codes]

    def usable(self, frame: pd.DataFrame) -> Array:
        """Mark the rows on which it is finite, or has a level that it knows."""
        if self.levels is not None:
            return self.codes(frame, strict=False) >= 0
        finite = np.isfinite(self.numbers(frame))
        return finite if finite.ndim == 1 else finite.all(axis=1)

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        """Return a Series, a frame of several numeric columns, or `Labels` around a Series."""
        try:
            value = self.expression.evaluate(frame, self._state)
            if isinstance(value, Labels):
                return Labels(
                    _shaped(value.values, len(frame)), value.contrasts, value.levels, value.spans_intercept
                )
            return _shaped(value, len(frame))
        except Exception as error:
            raise self._failure(error, frame) from error

    def _failure(self, error: Exception, frame: pd.DataFrame) -> IVSmoothError:
        message = f"{self.where} cannot be evaluated: {str(error).rstrip('.') or type(error).__name__}."
        for name in self.expression.columns:
            if name not in frame:
                return DataError(f"{self.where} needs the column {name!r}.")
            if name in self.expression.labels or not isinstance(
                error, TypeError | AttributeError | ValueError
            ):
                continue
            if frame[name].dtype.kind in "mM":
                return DataError(f"{message} {_date_cure(name, frame[name])}")
            if _holds_labels(frame[name]):
                values = _distinct(frame[name])[1]
                cause = (
                    text.misread(name, values) or f"Column {name!r} holds categories ({listing(values, 3)})."
                )
                return DataError(f"{message} {cause}")
        return DataError(message) if "learned" in self._state else FormulaError(message)

    def _one_column(self, value: pd.Series | pd.DataFrame) -> pd.Series:
        if isinstance(value, pd.DataFrame):
            raise FormulaError(f"{self.where} has {value.shape[1]} columns, where one is needed.")
        return value

    def _as_numbers(self, value: Any, frame: pd.DataFrame) -> Array:
        value = value.values if isinstance(value, Labels) else value
        kinds = {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}
        if value.ndim == 1 and _is_date(value):
            name = self.expression.name if self.expression.source else self.expression.columns[0]
            raise DataError(f"{self.where} is used as a number. {_date_cure(name, value)}")
        try:
            if kinds & set("cmM"):
                raise TypeError("its values are not real numbers")
            return value.to_numpy(dtype=float, na_value=np.nan) if kinds - set("biuf") else _floats(value)
        except (TypeError, ValueError, OverflowError) as error:
            raise self._failure(error, frame) from error

    def _refuse_misread(self, value: pd.Series) -> None:
        """Refuse text that passed through a function, such as I(), and still looks like numbers."""
        if self.expression.source is not None and not isinstance(value.dtype, pd.CategoricalDtype):
            problem = text.misread(self.expression.columns[0], _distinct(value)[1])
            if problem and self.expression.name.startswith("I("):
                raise DataError(problem)

    def _refuse_infinite(self, values: Array, frame: pd.DataFrame) -> None:
        fine = np.abs(values) < _LARGEST
        if fine.all():
            return
        bad = ~fine if fine.ndim == 1 else ~fine.all(axis=1)
        first = int(np.argmax(bad))
        example = float(np.extract(~fine[first], values[first])[0])
        what = (
            "not a number"
            if np.isnan(example)
            else "infinite"
            if np.isinf(example)
            else "too large to square"
        )
        inputs = ""
        if self.expression.source is not None:
            shown = (f"{name} is {label(frame[name].iloc[first])!r}" for name in self.expression.columns)
            inputs = f", first where {' and '.join(shown)}"
        raise DataError(
            f"{self.where} is {what} on {describe_rows(bad, frame.index)}{inputs}. Correct those values"
            f"{', change the transform,' if inputs else ''} or set them to NaN in the data to drop the rows."
        )

    def _learn_levels(self, value: Any, frame: pd.DataFrame, given: Any) -> None:
        value = self._one_column(value)
        try:
            codes, found = _distinct(value)
            stated = None if given is None else [label(level) for level in given]
            if stated is not None and len(set(stated)) < len(stated):
                raise ValueError("levels= repeats a level")
        except (TypeError, ValueError) as error:
            raise FormulaError(f"{self.where} cannot be read as categories: {error}.") from error
        undefined = np.array([*(level in (np.inf, -np.inf) for level in found), True])[codes]
        if undefined.any():
            raise DataError(
                f"{self.where} has no level on {describe_rows(undefined, frame.index)}. "
                "Give them one, or set them to NaN in the data to drop the rows."
            )
        if stated is not None:
            if extra := sorted(set(found) - set(stated), key=sort_key):
                raise DataError(
                    f"{self.where} takes the values {listing(extra)}, which are not in its levels=."
                )
            present = set(found)
            self.levels, self.ordered = [level for level in stated if level in present], True
            return
        if similar := text.lookalikes(found):
            column = self.expression.columns[0]
            raise DataError(
                f"{self.where} has levels that differ only by case or spaces: {listing(similar)}. Merge them "
                f"with data[{column!r}].str.strip().str.lower(), or, if they do differ, list all levels in "
                f"C({as_term(column)}, levels=[...])."
            )
        if isinstance(value.dtype, pd.CategoricalDtype):
            self.levels, self.ordered = found, bool(value.dtype.ordered)
        else:
            self.levels = sorted(found, key=sort_key)

    def _refuse_dependence_on_other_rows(self, value: Any, frame: pd.DataFrame) -> None:
        """Evaluate a few rows apart, as prediction will, and compare."""
        rows = np.unique(np.linspace(0, len(frame) - 1, min(9, (len(frame) + 1) // 2)).astype(int))[::-1]
        rows = np.append(rows, np.arange(1, len(frame), max(2, len(frame) // 7))[:7])
        whole = (value.values if isinstance(value, Labels) else value).iloc[rows]
        try:
            same = True
            for part in (slice(None), slice(len(rows) // 2, len(rows) // 2 + 2)):
                apart = frame.iloc[rows[part]]
                if self.levels is not None:
                    same &= self.series(apart).tolist() == whole.iloc[part].tolist()
                else:
                    expected = self._as_numbers(whole.iloc[part], apart)
                    tolerance = 1e-9 * np.abs(expected).max(initial=0)
                    same &= np.allclose(self.numbers(apart), expected, rtol=1e-6, atol=tolerance)
        except ValueError:
            same = False
        if not same:
            raise FormulaError(
                f"{self.where} depends on which other rows are present, so it would mean something else in "
                "predictions and effects. Compute it as a column of the data."
            )


def _shaped(value: Any, n_rows: int) -> pd.Series | pd.DataFrame:
    fields = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = pd.DataFrame({key: np.asarray(item) for key, item in value.items() if str(key)[:2] != "__"})
    elif isinstance(value, list | tuple | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(value, list | tuple) and len(value) != n_rows:
            raise ValueError("it does not give one value for each row")
        dimensions = np.ndim(value)
        if dimensions in (1, 2):
            value = pd.Series(value) if dimensions == 1 else pd.DataFrame(np.asarray(value), columns=fields)
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != n_rows or 0 in value.shape[1:]:
        raise ValueError("it does not give one value for each row")
    if isinstance(value, pd.Series) and value.dtype == object:
        return value.infer_objects()
    return value


def _floats(value: pd.Series | pd.DataFrame) -> Array:
    if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return value.to_numpy(dtype=float)


def _is_date(value: pd.Series) -> bool:
    if isinstance(value.dtype, pd.CategoricalDtype):
        return False
    return value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype)


def _holds_labels(value: pd.Series) -> bool:
    return value.dtype.kind in "OUS" and not _is_date(value)


def _distinct(value: pd.Series) -> tuple[Array, list[Any]]:
    codes, values = pd.factorize(value, sort=isinstance(value.dtype, pd.CategoricalDtype))
    if isinstance(value.dtype, pd.CategoricalDtype):
        values = values.categories[values.codes]
    return codes, [label(item) for item in values.tolist()]


def _date_cure(name: str, value: pd.Series) -> str:
    example = listing([str(item) for item in value.dropna().iloc[:2]])
    column = f"data[{name!r}]"
    if value.dtype.kind == "m":
        return f"{name!r} holds durations ({example}). Choose a unit, as in {column}.dt.days."
    return (
        f"{name!r} holds dates ({example}). Make a number of them, such as {column}.dt.year or "
        f"({column} - {column}.min()).dt.days, or write C({as_term(name)}) for one effect for each date."
    )
