"""Bring a column of any type to one of a few: floats, integers, booleans, categories or dates."""

import decimal
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import count, listing, plain
from ivsmooth.exceptions import DataError
from ivsmooth.formula import text
from ivsmooth.formula.foreign import from_arrow

_EXACT_INTEGERS = 2**53


def clean(column: pd.Series, name: str, *, labels: bool = False, bare: bool = False) -> pd.Series:
    """Return a column in a standard type, with blank text as missing.

    Parameters
    ----------
    labels : bool
        The formula says that its values are labels, so text stays text.
    bare : bool
        It is used as it stands, so text that looks like numbers would be coded as categories: refuse that.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return clean(column.sparse.to_dense(), name, labels=labels, bare=bare)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biuf":
        return clean(
            from_arrow(column.array.__arrow_array__(), categorical=True), name, labels=labels, bare=bare
        )
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        values = column.cat.categories.tolist()
        if bare and (problem := text.misread(name, values, declared=True)):
            raise DataError(problem)
        return _categories(column.cat.codes.to_numpy(), values, dtype.ordered)
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    if dtype.kind == "b":
        return column.astype(pd.BooleanDtype())
    if dtype.kind in "iu":
        if dtype.kind == "i" or not (column >= 2**63).any():
            return column.astype(pd.Int64Dtype())
        return _clean_objects(column, name, labels, bare)
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use their real part, or their modulus.")
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return column
    if pd.api.types.is_object_dtype(dtype) and pd.api.types.infer_dtype(column) in (
        "floating",
        "mixed-integer-float",
    ):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    return _clean_objects(column, name, labels, bare)


def _clean_objects(column: pd.Series, name: str, labels: bool, bare: bool) -> pd.Series:
    try:
        codes, uniques = pd.factorize(column)
        values = [
            value.decode(errors="replace") if isinstance(value, bytes) else value
            for value in uniques.tolist()
        ]
        set(values)
    except (TypeError, NotImplementedError):
        from pandas.io.stata import StataMissingValue

        if (absent := np.array([isinstance(value, StataMissingValue) for value in column], dtype=bool)).any():
            return clean(column.mask(absent), name, labels=labels, bare=bare)
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give each row one value."
        ) from None
    present = [value for value in values if not _is_blank(value)]
    if all(isinstance(value, bool | np.bool_) for value in present) and present:
        return from_codes(codes, values, "boolean")
    if all(isinstance(value, numbers.Integral) and abs(int(value)) < 2**63 for value in present) and present:
        return from_codes(codes, [value if _is_blank(value) else int(value) for value in values], "Int64")
    is_numeric = all(isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in present)
    if is_numeric and labels and any(_EXACT_INTEGERS <= abs(float(value)) < math.inf for value in present):
        values = [
            value if _is_blank(value) else text.as_number(value) for value in values
        ]  # long identifiers
    elif is_numeric or (not labels and _spells_measurements(present)):
        return from_codes(codes, [value if _is_blank(value) else float(value) for value in values], "float64")
    kind = pd.api.types.infer_dtype(present)
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.to_datetime(from_codes(codes, values, "object"))
        except ValueError as error:
            raise DataError(
                f"Column {name!r} holds dates of several time zones, or out of range "
                f"({listing(map(str, present), 3)}). "
                f"Convert them with pandas.to_datetime(data[{name!r}], utc=True, errors='coerce')."
            ) from error
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(from_codes(codes, values, "object"))
    if bare and (problem := text.misread(name, present)):
        raise DataError(problem)
    order = sorted(range(len(values)), key=lambda position: sort_key(values[position]))
    ranks = np.append(np.argsort(order), -1)
    return _categories(ranks[codes], [values[position] for position in order], ordered=False)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _spells_measurements(values: list[Any]) -> bool:
    """Say whether text can only mean numbers. Whole numbers may be codes, unless they are 0 and 1."""
    if not (text.are_numbers(values[:10]).all() and text.are_numbers(values).all()):
        return False
    if not all(isinstance(value, str) for value in values):
        return True
    return any(float(value) % 1 for value in values) or {float(value) for value in values} <= {0, 1}


def from_codes(codes: Array, values: list[Any], dtype: str = "object") -> pd.Series:
    """Return the column with these codes and distinct values."""
    distinct = pd.Series([*(None if _is_blank(value) else value for value in values), None], dtype=dtype)
    return pd.Series(distinct.array.take(codes), dtype=dtype)


def _categories(codes: Array, values: list[Any], ordered: bool | None) -> pd.Series:
    """Build a categorical column whose blank levels are missing, and whose levels are plain values."""
    kept = np.array([not _is_blank(value) for value in values], dtype=bool)
    recode = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    levels = [label(value) for value, keep in zip(values, kept, strict=True) if keep]
    return pd.Series(pd.Categorical.from_codes(recode[codes], level_index(levels), ordered=bool(ordered)))


def level_index(levels: list[Any]) -> pd.Index:
    """Return levels as an index, without turning whole numbers among fractions back into floats."""
    uniform = len({type(level) for level in levels}) == 1
    return pd.Index(levels, dtype=None if uniform else object, tupleize_cols=False)


def label(value: Any) -> Any:
    """Return a level as a plain value, so that 1990 has one name whether or not its column is float."""
    value = plain(value)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def sort_key(value: Any) -> tuple[int, Any]:
    """Order levels of mixed types: numbers, then text, then the rest by their text."""
    if isinstance(value, numbers.Real):
        return 0, value
    return (1, value) if isinstance(value, str) else (2, str(value))


def take(column: pd.Series, rows: Array | None = None) -> pd.Series:
    """Copy some rows of a clean column into NumPy's own types, and drop the levels that they do not use."""
    column = column.copy() if rows is None else pd.Series(column.array[rows], copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        used = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories)) > 0
        return column if used.all() else column.cat.set_categories(column.cat.categories[used])
    if column.dtype.kind not in "bi" or isinstance(column.dtype, np.dtype):
        return column
    if not column.hasnans:
        return column.astype(np.dtype(bool if column.dtype.kind == "b" else np.int64))
    if column.dtype.kind == "i" and (column.abs() > _EXACT_INTEGERS).any():
        codes, values = pd.factorize(column, sort=True)  # long identifiers, which floats would merge
        return _categories(codes, values.tolist(), ordered=False)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)


def describe_rows(mask: Array, index: pd.Index) -> str:
    """Count the marked rows, and give the first few of their labels."""
    n_rows = int(mask.sum())
    labels = listing(index[np.flatnonzero(mask)[:3]].tolist()) + (", ..." if n_rows > 3 else "")
    return f"{count(n_rows, 'row')} (index {labels})"


def require_numbers(column: pd.Series, name: str, requirement: str) -> Array:
    """Return a cleaned column as floats, or raise with the `requirement` and what the column holds instead."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float)
    found = column.dropna().unique().tolist()
    cause = text.misread(name, found, in_formula=False) if column.dtype.kind == "O" else None
    raise DataError(f"{requirement} {cause or f'{name!r} holds {listing(found, 3)}.'}")
