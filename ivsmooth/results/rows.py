"""The rows that a prediction is for, and their place on the caller's index."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._typing import Array
from ivsmooth.exceptions import ExtrapolationWarning, warn
from ivsmooth.results import predictor
from ivsmooth.results.smooths import GROUP_KINDS

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model


@dataclass(frozen=True)
class Rows:
    """The complete rows of some data.

    Attributes
    ----------
    frame : DataFrame
        Prepared as at the fit.
    places : (len(frame),)
        Their positions in `index`.
    index : Index
        The caller's labels of all rows, complete or not.
    """

    frame: pd.DataFrame
    places: Array
    index: pd.Index

    def where(self, keep: Array) -> Rows:
        """Return some of the rows."""
        if keep.all():
            return self
        return Rows(self.frame[keep].reset_index(drop=True), self.places[keep], self.index)


@dataclass(frozen=True)
class Design:
    """An equation's regressors on some rows."""

    linear: Array
    smooths: sparse.csr_array | None

    def index(self, coefs: Array, part: slice) -> Array:
        """Return the (S, rows) latent means of a slice of the rows."""
        return predictor.combine(
            self.linear[part], None if self.smooths is None else self.smooths[part], coefs
        )


def complete_rows(model: Model, data: Any, equations: Sequence[Equation], also: Iterable[str] = ()) -> Rows:
    """Return the rows of `data`, or the model's own, on which the equations' terms and `also` have values."""
    variables = frozenset(also).union(*(equation.variables for equation in equations))
    if data is None:
        frame, index, places = model.data, model.full_index, np.flatnonzero(model.kept)
        # An equation's regressors may be missing where it does not count.
        partial = [equation.usable(frame) for equation in equations if len(equation.rows) < len(frame)]
        complete = np.logical_and.reduce([np.ones(len(frame), dtype=bool), *partial])
    else:
        frame, complete, index = model.prepare(data, variables, equations)
        places = np.arange(len(frame))
    return Rows(frame, places, index).where(complete)


def on_callers_index(model: Model, values: Array) -> pd.Series:
    """Spread one value for each row of ``model.data`` over the caller's rows, with NaN for those dropped."""
    full = np.full(len(model.full_index), np.nan)
    full[model.kept] = values
    return pd.Series(full, model.full_index)


def warn_of_extrapolation(equation: Equation, frame: pd.DataFrame) -> None:
    """Warn of each smooth that these rows take beyond its data. An unseen group is no such case."""
    for smooth in equation.smooths:
        if smooth.term.kind in GROUP_KINDS:
            continue
        outside, by = smooth.term.outside(smooth.inputs(frame)), smooth.by(frame)
        if count := int(np.sum(outside if by is None else outside & (by != 0))):
            warn(
                f"{count:,} of {len(frame):,} rows lie outside the range on which "
                f"{equation.prefix}{smooth.name} was fitted. There it is continued as a straight line, which "
                "the data do not support.",
                ExtrapolationWarning,
            )
