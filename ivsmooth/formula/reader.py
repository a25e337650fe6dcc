"""Read the columns that a formula uses, in the same way for fitting and for prediction."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from ivsmooth._typing import Array
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula import columns, text
from ivsmooth.formula.factors import Factor
from ivsmooth.formula.plan import Plan
from ivsmooth.formula.scope import Scope
from ivsmooth.formula.table import Table, align


@dataclass(frozen=True)
class Reader:
    """Knows how to make a model's columns from new data.

    Attributes
    ----------
    dtypes : dict
        Each column's type in the fitted data.
    lags : dict
        Columns made by shifting: name to (factor, offset).
    """

    dtypes: dict[str, object]
    lags: dict[str, tuple[Factor, int]]

    def read(self, table: Table, names: Iterable[str]) -> pd.DataFrame:
        """Return the named columns of new data, on all its rows."""
        return pd.DataFrame({name: self._column(table, name) for name in names}, pd.RangeIndex(len(table)))

    def _column(self, table: Table, name: str) -> pd.Series:
        if name in self.lags and name not in table.names:
            factor, offset = self.lags[name]
            shifted = factor.series(self.read(table, factor.expression.columns)).shift(offset)
            return columns.take(columns.clean(shifted, name))
        fitted = self.dtypes.get(name)
        categorical = isinstance(fitted, pd.CategoricalDtype)
        column = columns.take(columns.clean(table.column(name), name, labels=categorical))
        if not isinstance(column.dtype, pd.CategoricalDtype) or fitted is None:
            return column
        values = column.cat.categories.tolist()
        if isinstance(fitted, pd.CategoricalDtype):
            # Keep the fitted order, which a comparison such as grade >= "B" relies on.
            known = fitted.categories.tolist()
            seen = set(known)
            levels = columns.level_index(known + [value for value in values if value not in seen])
            return column.cat.set_categories(levels, ordered=fitted.ordered)
        if getattr(fitted, "kind", "") in "biuf":
            if all(map(text.is_number, values)):
                return column.astype(object).astype(float)
            raise DataError(
                text.misread(name, values)
                or f"Column {name!r} held numbers when the model was fitted, but now holds {listing(values)}."
            )
        return column


def read_fitted(table: Table, plan: Plan, scope: Scope) -> tuple[dict[str, pd.Series], Reader]:
    """Clean the columns that a formula mentions. They may still share memory with the caller's data."""
    labels, bare = _roles(plan)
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
    lags = {}
    for name, (expression, offset) in scope.lags.items():
        frame = frame_of({column: cleaned[column] for column in expression.columns}, len(table))
        factor = Factor(expression, f"The term {name}")
        lags[name] = (factor, offset)
        if name not in cleaned:  # the data of a saved model hold it already
            cleaned[name] = columns.clean(factor.series(frame).shift(offset), name)
        if factor.learned_constants:
            raise FormulaError(f"In {name}, take the lag first, and then transform it: center(lag(x)).")
    return cleaned, Reader({name: column.dtype for name, column in cleaned.items()}, lags)


def frame_of(cleaned: dict[str, pd.Series], n_rows: int, rows: Array | None = None) -> pd.DataFrame:
    """Copy clean columns, or some rows of them, into a frame of their own."""
    taken = {name: columns.take(column, rows) for name, column in cleaned.items()}
    return pd.DataFrame(taken, index=pd.RangeIndex(n_rows if rows is None else len(rows)), copy=False)


def _roles(plan: Plan) -> tuple[set[str], set[str]]:
    """Return the columns declared to be labels, and those used as they stand."""
    labels: set[str] = set()
    bare: set[str] = set()
    for spec in plan.equations:
        groups = [smooth.inputs[0] for smooth in spec.smooths if smooth.takes_labels]
        if spec.response.kind in ("binary", "ordered") and spec.response.failures is None:
            groups.append(spec.response.expression)
        for expression in (*spec.expressions, *spec.response.expressions):
            labels |= expression.labels
            if expression.source is None:
                (labels if expression in groups else bare).update(expression.columns)
    return labels, bare - labels
