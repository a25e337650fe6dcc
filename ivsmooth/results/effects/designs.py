"""Designs on any number of rows, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._typing import Array
from ivsmooth.results.effects.population import Setting, with_values
from ivsmooth.results.rows import Design

if TYPE_CHECKING:
    from ivsmooth.formula import Equation

_CHUNK_CELLS = 4_000_000
_CELLS_OF_A_SMOOTH = 24

Builder = Callable[[pd.DataFrame], Design]


class LazyDesign:
    """A design that is kept if it is small, and otherwise rebuilt a chunk of rows at a time."""

    def __init__(self, equation: Equation, frame: pd.DataFrame, build: Builder) -> None:
        self._frame, self._build = frame, build
        width = 1 + len(equation.column_names) + _CELLS_OF_A_SMOOTH * len(equation.smooths)
        self._step = max(100, _CHUNK_CELLS // width)
        self._kept = build(frame) if len(frame) <= self._step else None

    @classmethod
    def at(cls, equation: Equation, frame: pd.DataFrame, setting: Setting | None = None) -> LazyDesign:
        """Return the equation's design, with some columns set."""
        return cls(equation, frame, lambda part: Design(*equation.design(with_values(part, setting or {}))))

    def index(self, coefs: Array) -> Array:
        """Return the (S, rows) products with (S, size) coefficients."""
        return np.hstack([design.index(coefs, slice(None)) for _, design in self._chunks()])

    def mean(self, shares: Array) -> Array:
        """Return the (size,) weighted mean of the rows."""
        return np.sum([_mean(design, shares[part]) for part, design in self._chunks()], axis=0)

    def _chunks(self) -> Iterator[tuple[slice, Design]]:
        for start in range(0, len(self._frame), self._step):
            part = slice(start, start + self._step)
            yield part, self._kept or self._build(self._frame.iloc[part])


def difference(
    equation: Equation, frame: pd.DataFrame, before: Setting, after: Setting, per: Array | None = None
) -> Design:
    """Return the change in the design between two settings, divided row by row by `per`."""
    (low, low_smooths), (high, high_smooths) = (
        equation.design(with_values(frame, setting)) for setting in (before, after)
    )
    linear = high - low
    smooths = None if high_smooths is None else sparse.csr_array(high_smooths - low_smooths)
    if per is not None:
        linear /= per[:, None]
        if smooths is not None:
            smooths.data /= np.repeat(per, np.diff(smooths.indptr))
    return Design(linear, smooths)


def _mean(design: Design, shares: Array) -> Array:
    linear = shares @ design.linear
    return linear if design.smooths is None else np.concatenate([linear, shares @ design.smooths])
