"""Finding a model's identical rows, so that each is visited once, with its frequency."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.rows import Rows
from ivsmooth.spec.spec import Spec, memoized

# Fewer rows than this take no time, and merging must remove at least this share of them.
FEWEST_ROWS, _LEAST_SAVING = 5000, 0.4
# If every row had one twin, a random sample would be expected to hold this many pairs.
_PAIRS = 30


@dataclass(frozen=True, eq=False)
class DistinctRows:
    """A model on its distinct rows, whose likelihood, priors and weighted averages are those of all the rows.

    Attributes
    ----------
    spec : Spec
        Its rows have frequencies. It is the model itself if merging would save little.
    first : (distinct,) or None
        A row of the whole model for each distinct one.
    position : (n,) or None
        The distinct row that each row of the whole model is.
    """

    spec: Spec
    first: Array | None = None
    position: Array | None = None


def merge_identical_rows(spec: Spec, *keys: Array | None) -> DistinctRows:
    """Merge the rows that agree in every column of the formula, and in each of the `keys`.

    Sampling weights are averaged over the merged rows. For a sandwich to be right on those rows alone, pass the
    weights and the clusters as keys.
    """
    merged, given = _on_columns(spec), [key for key in keys if key is not None]
    if merged is not None and given:
        merged = _merged(spec, _codes([merged.position, *given]))
    return merged or DistinctRows(spec)


@memoized
def _on_columns(spec: Spec) -> DistinctRows | None:
    size = len(spec.data)
    if size < FEWEST_ROWS:
        return None
    columns: list[Any] = [column.array for _, column in spec.data.items()]
    sample = np.random.default_rng(0).choice(size, int(math.sqrt(2 * _PAIRS * size)), replace=False)
    if len(sample) - 1 - _codes([column[sample] for column in columns]).max() < _PAIRS / 4:
        return None
    # A response need not be a function of its own row alone, as terms are.
    for equation in spec.equations:
        for values in _on_rows(equation, len(equation.rows)).values():
            for own in values.reshape(len(values), -1).T:
                columns.append(np.full(size, np.nan))
                columns[-1][equation.rows] = own
    return _merged(spec, _codes(columns))


def _codes(columns: list[Any]) -> Array:
    """Return a code for each distinct row of some columns, in the order in which they first appear."""
    codes, size = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        own, levels = pd.factorize(column)
        if size * (len(levels) + 1) > 2**62:
            codes, found = pd.factorize(codes)
            size = len(found)
        codes, size = codes * (len(levels) + 1) + (own + 1), size * (len(levels) + 1)
    return pd.factorize(codes)[0]


def _on_rows(record: Any, size: int) -> dict[str, Array]:
    """Return the fields that hold something for each of an equation's rows."""
    found = {field.name: getattr(record, field.name) for field in fields(record) if field.name != "rows"}
    return {
        name: values
        for name, values in found.items()
        if isinstance(values, np.ndarray) and values.shape[:1] == (size,)
    }


def _merged(spec: Spec, position: Array) -> DistinctRows | None:
    rows, size = spec.rows, int(position.max()) + 1
    if size > (1 - _LEAST_SAVING) * len(position):
        return None
    first = np.flatnonzero(np.diff(np.maximum.accumulate(position), prepend=-1))
    counts = np.bincount(position, rows.counts).astype(float)
    sampling = None if rows.sampling is None else np.bincount(position, rows.weights) / counts
    data = rows.data.take(first).reset_index(drop=True)
    few = Rows(data, data.index, np.ones(size, dtype=bool), sampling=sampling, counts=counts)
    equations = tuple(_restricted(equation, first, position) for equation in spec.equations)
    return DistinctRows(replace(spec, rows=few, equations=equations, source=None), first, position)


def _restricted(equation: Equation, first: Array, position: Array) -> Equation:
    """Return an equation on those of its rows that come first among their equals."""
    kept = np.flatnonzero(first[position[equation.rows]] == equation.rows)
    own: dict[str, Any] = {
        name: values[kept] for name, values in _on_rows(equation, len(equation.rows)).items()
    }
    effects = tuple(term.on(kept) for term in equation.fixed_effects)
    own["error_equations"] = tuple(_restricted(each, first, position) for each in equation.error_equations)
    return replace(equation, rows=position[equation.rows[kept]], fixed_effects=effects, **own)
