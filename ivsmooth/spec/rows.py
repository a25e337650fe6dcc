"""The estimation sample: which of the caller's rows are used, their weights and labels, and other columns on them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError
from ivsmooth.formula.columns import clean, describe_rows, require_numbers, take
from ivsmooth.formula.labels import warn_of_labels
from ivsmooth.formula.reader import InputData, align


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that a model uses.

    Attributes
    ----------
    data : DataFrame
        A private copy of the formula's columns on them, with a RangeIndex.
    full_index : Index
        The caller's labels of all rows.
    kept : ndarray of bool
        Which of the caller's rows are in use.
    table : InputData or None
        The caller's data. A saved or pickled model does not have them.
    sampling, counts : ndarray or None
        The sampling weights, whose mean is one, and the frequencies.
    left_out : dict
        The number of rows dropped for each reason other than a missing value.
    """

    data: pd.DataFrame
    full_index: pd.Index
    kept: Array
    table: InputData | None = None
    sampling: Array | None = None
    counts: Array | None = None
    left_out: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.data)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"table": None}

    @cached_property
    def index(self) -> pd.Index:
        """The caller's labels of the rows in use."""
        return self.full_index[self.kept] if self.n_dropped else self.full_index

    @property
    def n_dropped(self) -> int:
        """The number of the caller's rows that are not in use."""
        return len(self.kept) - len(self)

    @cached_property
    def weights(self) -> Array | None:
        """What multiplies each row's log likelihood or moments."""
        if self.sampling is None or self.counts is None:
            return self.counts if self.sampling is None else self.sampling
        return self.sampling * self.counts

    def weights_of(self, positions: Array | slice) -> Array | None:
        """Return `weights` on some of the rows."""
        return None if self.weights is None else self.weights[positions]

    def size(self, positions: Array | None = None) -> int:
        """Return the number of observations that all the rows, or some of them, stand for."""
        if self.counts is None:
            return len(self if positions is None else positions)
        return round(float((self.counts if positions is None else self.counts[positions]).sum()))

    def representatives(self, positions: Array, at_most: int) -> Array:
        """Return evenly spaced observations among some rows, each row as often as its frequency calls for."""
        size = self.size(positions)
        picks = np.arange(0, size, 1 + size // at_most)
        return positions[
            picks
            if self.counts is None
            else np.searchsorted(np.cumsum(self.counts[positions]), picks, "right")
        ]

    def on_callers_index(self, values: Array) -> pd.Series:
        """Return one value for each row in use as a Series on the caller's index, with NaN for dropped rows."""
        full = np.full(len(self.kept), np.nan)
        full[self.kept] = values
        return pd.Series(full, self.full_index)

    def cleaned(self, values: Any, what: str, *, labels: bool = False) -> pd.Series:
        """Return a `column`, cleaned as the formula's columns are. With `labels`, text stays text."""
        name = values if isinstance(values, str) else what
        return take(clean(self.column(values, what), name, labels=labels))

    def numbers(self, values: Any, what: str) -> Array:
        """Return a `cleaned` column that must hold numbers, as floats."""
        column, name = self.cleaned(values, what), values if isinstance(values, str) else what
        subject = what if name == what else f"{what} {name!r}"
        return require_numbers(column, name, f"The {subject} must be numbers or booleans.")

    def column(self, values: Any, what: str) -> pd.Series:
        """Return, on the rows of `data`, a named column of the caller's frame or values given beside it."""
        if isinstance(values, str):
            if values in self.data:
                return self.data[values]
            if self.table is None:
                raise DataError(
                    f"{what}={values!r} is not a column that the formula uses, and a saved or pickled model "
                    "keeps no others. Pass the values themselves."
                )
            column = self.table.column(values)
        elif self.n_dropped and hasattr(values, "__len__") and len(values) == len(self):
            return align(values, self.index, what)
        else:
            column = align(values, self.full_index, what)
        return (column[self.kept] if self.n_dropped else column).reset_index(drop=True)

    def whole_column(self, values: Any, what: str) -> pd.Series:
        """Return a `column` on all the caller's rows. It is missing on those of which nothing is known."""
        if isinstance(values, str) and self.table is not None:
            return self.table.column(values)
        if isinstance(values, str) or (hasattr(values, "__len__") and len(values) == len(self)):
            known = self.column(values, what).set_axis(np.flatnonzero(self.kept))
            return known.reindex(pd.RangeIndex(len(self.kept)))
        return align(values, self.full_index, what)

    def split_columns(self, given: Any) -> list[Any]:
        """Split a keyword that may hold several columns. A list as long as the data holds one column's values."""
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        if len(getattr(given, "shape", ())) == 2:
            return list(np.asarray(given).T)
        is_several = isinstance(given, list | tuple) and 0 < len(given) < min(len(self), 5)
        if is_several and all(isinstance(each, str) or np.ndim(each) == 1 for each in given):
            return list(given)
        return [] if given is None else [given]

    def group_codes(self, groups: Any) -> Array | None:
        """Return an integer code for each row's cluster."""
        if groups is None:
            return None
        name = groups if isinstance(groups, str) else "groups"
        codes, labels = pd.factorize(self.cleaned(groups, "groups", labels=True))
        if (codes < 0).any():
            raise DataError(
                f"{name!r} is missing on {describe_rows(codes < 0, self.index)}, which the model uses. "
                "Give every row a cluster, or drop those rows from the data."
            )
        if len(labels) < 2:
            raise DataError(f"{name!r} has one value, and clustered standard errors need several clusters.")
        # Of numbers, only a negative or infinite one can be a code for a missing value.
        is_number = labels.dtype.kind in "iuf"
        warn_of_labels((labels[(labels < 0) | (labels == np.inf)] if is_number else labels).tolist(), name)
        return codes
