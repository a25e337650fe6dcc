"""Which rows ``subset=`` means."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError
from ivsmooth.formula.table import Table, align

if TYPE_CHECKING:
    from ivsmooth.models.base import Model

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.@])([^\W\d]\w*)""")


def names_in(subset: Any) -> list[str]:
    """Return what could be column names in a query; nothing for a mask."""
    if not isinstance(subset, str):
        return []
    found = (quoted or bare for quoted, bare in _TOKEN.findall(subset))
    return list(dict.fromkeys([subset, *filter(None, found)]))


def subset_mask(model: Model, data: Any, subset: Any) -> Array:
    """Mark the chosen rows of `data` or, without it, of the model's own."""
    column: Callable[[str], pd.Series]
    if data is None:
        names = [*model.data.columns, *(model._table.names if model._table is not None else ())]
        column = partial(model._column, what="subset")
    else:
        table = Table(data)
        names, column = table.names, table.column

    if not isinstance(subset, str):
        values = model._column(subset, "subset") if data is None else align(subset, table.index, "subset")
    elif subset in names:
        values = column(subset)
    else:
        saved = data is None and model._table is None
        values = _query(subset, {name: column(name) for name in names_in(subset) if name in names}, saved)

    if not values.astype(object).isin([True, False]).all():
        raise DataError(
            "subset= must be true or false (or 1 or 0) on every row, with nothing missing. Give a mask, the "
            "name of such a column, or a condition such as 'age < 30'."
        )
    return values.to_numpy(dtype=bool)


def _query(text: str, columns: dict[str, pd.Series], saved: bool) -> pd.Series:
    try:
        values = pd.DataFrame(columns).eval(text, engine="python", local_dict={}, global_dict={})
    except Exception as error:
        kept = " A saved or pickled fit keeps only the columns that its formula uses." if saved else ""
        raise DataError(
            f"subset={text!r} cannot be evaluated: {str(error).rstrip('.')}.{kept} Write a condition on the "
            "data's columns, as for DataFrame.query but without @, or pass a mask."
        ) from error
    if not isinstance(values, pd.Series):
        raise DataError(f"subset={text!r} does not give one value for each row. Try one like 'age < 30'.")
    return values
