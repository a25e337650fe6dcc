"""A binary variable that was assigned at random within cells, and the means of its two arms.

Every estimate here is a smooth function of such means, so it carries each row's influence, and `Vcov` turns that into
any kind of standard error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, IVSmoothError
from ivsmooth.formula.columns import describe_rows
from ivsmooth.spec.rows import Rows


class Linearised(NamedTuple):
    """An estimate, whose error is about the sum of the rows' (rows,) `influence`."""

    value: float
    influence: Array

    def over(self, other: "Linearised") -> "Linearised":
        """Return the ratio to another estimate."""
        ratio = self.value / other.value
        return Linearised(ratio, (self.influence - ratio * other.influence) / other.value)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The rows' arms and cells.

    Attributes
    ----------
    name : str
        The assigned variable.
    levels : list
        Its two values, for the arms 0 and 1.
    arm, cell : (rows,)
    labels : Index
        The cells' names.
    shares : (rows,)
        The rows' weights, which sum to one.
    """

    name: str
    levels: list[Any]
    arm: Array
    cell: Array
    labels: pd.Index
    shares: Array

    @classmethod
    def of(cls, rows: Rows, name: str, by: Any) -> "Experiment":
        """Read the assigned column, and the columns whose values make the cells."""
        arm, levels = _codes(rows, name, "treatment")
        if len(levels) != 2:
            raise IVSmoothError(f"bounds() needs two values of {name!r}, and it has {listing(levels)}.")
        cell, labels = np.zeros(len(rows), dtype=int), pd.Index(["all rows"])
        if by is not None:
            is_names = isinstance(by, list | tuple) and 0 < len(by) < len(rows)
            codes, values = zip(
                *(_codes(rows, each, "by") for each in (by if is_names else [by])), strict=True
            )
            cell, labels = pd.MultiIndex(values, codes).factorize(sort=True)
            labels = labels if len(values) > 1 else labels.get_level_values(0)
        weights = weights_or_ones(rows.weights, len(rows))
        sizes = np.bincount(2 * cell + arm, rows.counts, 2 * len(labels)).reshape(-1, 2)
        # One observation in an arm would have a mean but no variance.
        if (sparse := sizes.min(axis=1) < 2).any():
            raise DataError(
                f"Each value of {name!r} needs at least two rows in each cell, and lacks them in "
                f"{listing(labels[sparse], 3)}. Use fewer cells in by=."
            )
        return cls(name, list(levels), arm, cell, labels, weights / weights.sum())

    def means(self, values: Array) -> Array:
        """Return the (cells, 2) means of (rows,) values in each cell and arm."""
        return self._totals(values) / self._totals(1.0)

    def _totals(self, values: Array | float) -> Array:
        return np.bincount(2 * self.cell + self.arm, self.shares * values).reshape(-1, 2)

    def sum_of_means(self, values: Array) -> Linearised:
        """Return the sum of the two arms' means of some values, averaged over the cells by their sizes."""
        means, sizes = self.means(values), self._totals(1.0)
        chances, by_cell = sizes / sizes.sum(axis=1, keepdims=True), means.sum(axis=1)
        value, own = float(sizes.sum(axis=1) @ by_cell), (self.cell, self.arm)
        return Linearised(
            value, self.shares * (by_cell[self.cell] - value + (values - means[own]) / chances[own])
        )


def _codes(rows: Rows, column: Any, what: str) -> tuple[Array, pd.Index]:
    codes, levels = pd.factorize(rows.cleaned(column, what, labels=True), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"bounds() needs {column if isinstance(column, str) else what!r} on all rows, selected or not, and it is "
            f"missing on {describe_rows(codes < 0, rows.index)}."
        )
    return codes, levels
