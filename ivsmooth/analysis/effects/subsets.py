"""Reading ``subset=``: a mask, the name of one, or a condition on columns that are cleaned as a formula's are."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import as_term, count, listing
from ivsmooth.exceptions import DataError, IVSmoothWarning, warn
from ivsmooth.formula.columns import clean, take
from ivsmooth.formula.labels import warn_of_labels, warn_of_text
from ivsmooth.formula.reader import InputData, align
from ivsmooth.formula.text import misread
from ivsmooth.spec.spec import Spec

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.@])([^\W\d]\w*)""")
_ASKS_FOR_GAPS = re.compile(r"\.\s*(isna|isnull|notna|notnull|fillna)\b|\b(\w+)\s*[=!]=\s*\2\b")


def names_in(subset: Any) -> list[str]:
    """Return what could be column names in a query; nothing for a mask."""
    if not isinstance(subset, str):
        return []
    found = (quoted or bare for quoted, bare in _TOKEN.findall(subset))
    return list(dict.fromkeys([subset, *filter(None, found)]))


def subset_mask(spec: Spec, data: Any, subset: Any) -> Array:
    """Mark the chosen rows of `data` or, without it, of the model's own."""
    column: Callable[[str], pd.Series]
    if data is None:
        names = [*spec.data.columns, *(spec.rows.table.names if spec.rows.table is not None else ())]
        column = partial(spec.rows.column, what="subset")
    else:
        table = InputData(data)
        names, column = table.names, table.column

    if not isinstance(subset, str):
        values = spec.rows.column(subset, "subset") if data is None else align(subset, table.index, "subset")
    elif subset in names:
        values = column(subset)
    else:
        saved = data is None and spec.rows.table is None
        used = {name: _operand(column(name), name, subset) for name in names_in(subset) if name in names}
        values = _query(subset, used, saved)

    values = take(clean(values, "subset"))
    if values.dtype != bool and (stray := values[~values.astype(object).isin([True, False])]).size:
        raise DataError(
            "subset= must be true or false (or 1 or 0) on every row, with nothing missing, but it holds "
            f"{listing(stray.unique().tolist(), 3)}. Give a mask, the name of such a column, or a condition such "
            "as 'age < 30'."
        )
    return values.to_numpy(dtype=bool)


def _operand(column: pd.Series, name: str, condition: str) -> pd.Series:
    """Clean a column for a condition, and warn of labels that the condition would misjudge."""
    own, quote = rf"`?\b{re.escape(name)}\b`?", "['\"]"
    compared = r"\s*(?:[=!<>]=?|(?:not\s+)?in\b|\.isin)\s*[(\[]*\s*"
    is_text = bool(re.search(rf"{own}(?:{compared}{quote}|\.str\b)|{quote}{compared}{own}", condition))
    cleaned = take(clean(column, name, labels=is_text))
    if not isinstance(cleaned.dtype, pd.CategoricalDtype):
        return cleaned
    if not re.search(rf"{own}\.str\b", condition):  # It may well be mending them.
        levels = cleaned.cat.categories.tolist()
        (warn_of_labels if is_text else warn_of_text)(levels, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column  # A comparison may name a level that no row has.
    is_plain = cleaned.cat.categories.inferred_type == "string"
    return (
        cleaned
        if cleaned.dtype.ordered
        else cleaned.astype(cleaned.cat.categories.dtype if is_plain else object)
    )


def _query(text: str, columns: dict[str, pd.Series], saved: bool) -> pd.Series:
    frame = pd.DataFrame(columns)
    try:
        values = frame.eval(text, engine="python", local_dict={}, global_dict={})
    except Exception as error:
        kept = " A saved or pickled fit keeps only the columns that its formula uses." if saved else ""
        texts = (name for name, column in columns.items() if column.dtype.kind == "O")
        causes = filter(
            None,
            (misread(name, columns[name].dropna().unique().tolist(), in_formula=False) for name in texts),
        )
        cure = next(causes, None) or (
            "Write a condition on the data's columns, as for DataFrame.query but without @, or pass a mask."
        )
        raise DataError(
            f"subset={text!r} cannot be evaluated: {str(error).rstrip('.')}.{kept} {cure}"
        ) from error
    if not isinstance(values, pd.Series):
        raise DataError(f"subset={text!r} does not give one value for each row. Try one like 'age < 30'.")
    gaps = frame.isna()
    if gaps.to_numpy().any() and values.dtype == bool and not _ASKS_FOR_GAPS.search(text):
        names, rows = list(gaps.columns[gaps.any()]), gaps.any(axis=1).to_numpy()
        warn(
            f"In subset={text!r}, {listing(names)} is missing on {count(int(rows.sum()), 'row')}, of which the "
            f"condition chooses {int(np.sum(rows & values.to_numpy())):,}. Say what is meant, for example by adding "
            f"'and {as_term(names[0])}.notna()'.",
            IVSmoothWarning,
        )
    return values
