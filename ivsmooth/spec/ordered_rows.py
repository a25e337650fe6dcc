"""An equation's data in the system's order of rows."""

from functools import cached_property

import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.formula.design import Columns
from ivsmooth.formula.equation import Equation

_CHUNK = 500_000


class OrderedRows:
    """An equation's variables at some positions. A copy is as large as the design, so it is made only on demand."""

    def __init__(self, equation: Equation, data: pd.DataFrame, positions: Array) -> None:
        self._data, self._names, self._positions = data, sorted(equation.variables), positions

    def __len__(self) -> int:
        return len(self._positions)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All the rows."""
        return self._take(slice(None))

    def fill(self, columns: Columns, out: Array) -> None:
        """Write some linear columns."""
        for start in range(0, len(self), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            columns.matrix(self._take(chunk) if len(self) > _CHUNK else self.frame, out[chunk])

    def _take(self, chunk: slice) -> pd.DataFrame:
        frame = self._data[self._names].take(self._positions[chunk])
        frame.index = pd.RangeIndex(len(frame))
        return frame
