"""The rows over which an effect is averaged."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError, IVSmoothWarning, warn
from ivsmooth.formula.equation import complete_rows
from ivsmooth.results.effects.subset import subset_mask

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model

Setting = Mapping[str, Any]
"""Values that replace some columns on every row."""

_PROBE_ROWS = 20_000


@dataclass(frozen=True)
class Population:
    """Prepared, complete rows, each of which stands for `counts` people."""

    frame: pd.DataFrame
    counts: Array

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def shares(self) -> Array:
        """The counts, scaled to sum to one."""
        return self.counts / self.counts.sum()

    def where(self, keep: Array, problem: str) -> Population:
        """Keep the marked rows; raise with `problem` if there are none."""
        if not self.counts[keep].any():
            raise DataError(f"There are no rows to average over: {problem}.")
        if keep.all():
            return self
        return Population(self.frame[keep].reset_index(drop=True), self.counts[keep])

    def merged(self) -> Population:
        """Return each distinct row once."""
        probe = self.frame.iloc[:: max(1, len(self) // _PROBE_ROWS)]
        if self.frame.shape[1] and probe.duplicated().mean() < 0.02:
            return self
        codes = np.zeros(len(self), dtype=np.int64)
        for _, column in self.frame.items():
            own, values = pd.factorize(column, use_na_sentinel=False)
            codes = pd.factorize(codes * len(values) + own)[0]
        first = np.unique(codes, return_index=True)[1]
        return Population(self.frame.iloc[first].reset_index(drop=True), np.bincount(codes, self.counts))

    def sample(self, size: int, order: Array) -> Population:
        """Take one row from each of `size` equal strata along `order`; always the same ones."""
        if size >= len(self):
            return self
        places = (np.arange(size) + np.random.default_rng(0).random(size)) / size
        found = np.minimum(np.searchsorted(np.cumsum(self.shares[order]), places), len(self) - 1)
        chosen, counts = np.unique(order[found], return_counts=True)
        return Population(self.frame.iloc[chosen].reset_index(drop=True), counts.astype(float))


def with_values(frame: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """Return the frame with some columns replaced. A one-row Series gives its value and its type."""
    changed = frame.copy(deep=False)
    for name, value in setting.items():
        changed[name] = value.array.repeat(len(frame)) if isinstance(value, pd.Series) else value
    return changed


def observed_values(column: pd.Series) -> dict[Any, pd.Series]:
    """Map a column's distinct values, in order, to one-row Series for a `Setting`."""
    distinct = column.dropna().drop_duplicates().sort_values()
    return {value: distinct.iloc[[k]] for k, value in enumerate(distinct.tolist())}


def choose_rows(
    model: Model,
    data: Any,
    subset: Any,
    equations: Sequence[Equation],
    *,
    also: Iterable[str] = (),
    setting: Setting | None = None,
    among: Array | None = None,
) -> Population:
    """Return the chosen rows on which the equations' terms, and the columns `also`, have values.

    The columns in `setting` are given by the caller, so the rows need not have them. `among` holds the
    positions of the only rows that may be chosen.
    """
    setting = setting or {}
    used = frozenset().union(*(equation.variables for equation in equations))
    needed = (used - set(setting)).union(also)
    frame = model.data if data is None else model.prepare(data, needed, [])[0]
    frame = frame[sorted(needed)]
    chosen = np.ones(len(frame), dtype=bool) if subset is None else subset_mask(model, data, subset)
    if among is not None:
        chosen = chosen & np.isin(np.arange(len(frame)), among)

    complete = complete_rows(frame, needed)
    filled = with_values(frame, setting)
    for equation in equations:
        if data is None and len(equation.rows) == len(frame):
            continue
        usable = equation.usable(filled)
        if data is not None:
            equation.check_levels(filled[chosen & complete & ~usable])
        complete &= usable

    trials = equations[0].trials if data is None else None
    rows = Population(frame, np.ones(len(frame)) if trials is None else trials.astype(float))
    rows.where(chosen, "the data have none" if subset is None else "subset= chooses none")
    rows = rows.where(chosen & complete, f"none has usable values of all of {sorted(needed)}")
    if lost := int(np.sum(chosen & ~complete)):
        warn(
            f"{lost:,} of {int(chosen.sum()):,} rows lack a usable value of a regressor, so the effect is "
            f"an average over the other {len(rows):,}. Choose rows with subset= to silence this.",
            IVSmoothWarning,
        )
    return rows
