"""The left side of an equation bound to data: its type, and its values as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula import text
from ivsmooth.formula.atoms import ResponseSpec
from ivsmooth.formula.columns import describe_rows, label, sort_key
from ivsmooth.formula.factors import Factor
from ivsmooth.system.responses import Binary, Censored, Continuous, Ordered, Response

_MAX_ORDERED_LEVELS = 100
_SINGLE_PRECISION = 2e-7


class Outcome:
    """Infers a response's type from its rows, and codes it on any others."""

    response: Response

    def __init__(self, spec: ResponseSpec, frame: pd.DataFrame) -> None:
        self.spec = spec
        self._where = f"The response {spec.name!r}"
        self._factor = Factor.learn(spec.expression, frame, self._where)
        self._failures = None
        if self._factor.fields is not None:
            raise FormulaError(f"{self._where} has {self._factor.width} columns, where one is needed.")
        if spec.failures is not None:
            self._failures = Factor.learn(spec.failures, frame, f"The response {spec.failures.name!r}")
            self.response = Binary()
            self._check_counts(frame)
        elif self._factor.levels is not None:
            self.response = self._type_of_labels(self._factor.levels)
        else:
            self.response = self._type_of_numbers(self._factor.numbers(frame), frame.index)

    def values(self, frame: pd.DataFrame) -> Array:
        """Return the response as floats: codes 0, 1, ... if it has levels, or the count of successes."""
        response = self.response
        if isinstance(response, Binary | Ordered) and self._failures is None:
            codes, found = self._factor.labels(frame)
            known = {level: float(code) for code, level in enumerate(response.levels)}
            if unseen := [value for value in found if value not in known]:
                raise DataError(
                    f"{self._where} takes the values {listing(unseen)}, but its levels in the fitted rows "
                    f"are {listing(known, 10)}."
                )
            return np.array([*(known[value] for value in found), np.nan])[codes]
        values = self._factor.numbers(frame)
        return _snap(values, response.lower, response.upper) if isinstance(response, Censored) else values

    def trials(self, frame: pd.DataFrame) -> Array | None:
        """Return successes plus failures, for a response written so."""
        return None if self._failures is None else self._factor.numbers(frame) + self._failures.numbers(frame)

    def _type_of_labels(self, levels: list[Any]) -> Response:
        kind, shown = self.spec.kind, listing(levels)
        if kind in ("continuous", "censored"):
            raise DataError(
                f"{self._where} holds categories ({shown}), but {kind}() needs numbers. Convert it first; "
                "for a Stata file, read it with convert_categoricals=False."
            )
        alphabetical = levels == sorted(levels, key=sort_key)
        if len(levels) == 2 and text.is_yes_then_no(levels):
            levels = levels[::-1]
        elif not self._factor.ordered and alphabetical and kind and all(map(text.is_number, levels)):
            levels = sorted(levels, key=float)
        elif len(levels) > 2 and kind != "binary" and not self._factor.ordered and (alphabetical or not kind):
            raise DataError(
                f"{self._where} has {len(levels):,} categories ({shown}) in no stated order. Give them one "
                "with pandas.Categorical(..., categories=[...], ordered=True), or merge them into two."
            )
        return self._discrete(levels)

    def _type_of_numbers(self, values: Array, index: pd.Index) -> Response:
        spec = self.spec
        low, high = values.min(), values.max()
        if low == high:
            return self._discrete([label(low)])
        if spec.kind == "censored":
            return self._censored(_snap(values, spec.lower, spec.upper), index)
        if spec.kind in ("binary", "ordered"):
            return self._discrete([label(value) for value in np.unique(values).tolist()])
        if spec.kind is None and ((values == low) | (values == high)).all():
            return self._discrete([label(low), label(high)])
        return Continuous()

    def _discrete(self, levels: list[Any]) -> Response:
        if len(levels) == 1:
            raise DataError(f"{self._where} is constant: it is {levels[0]!r} on all its rows.")
        if self.spec.kind == "binary" and len(levels) > 2:
            raise DataError(
                f"{self._where} has {len(levels):,} distinct values ({listing(levels)}), but a binary "
                "response has two. Recode it, and set any code for a missing value to NaN."
            )
        if len(levels) > _MAX_ORDERED_LEVELS:
            raise DataError(
                f"{self._where} has {len(levels):,} levels; the limit for an ordered response is "
                f"{_MAX_ORDERED_LEVELS}. Merge levels, or treat it as a number."
            )
        return (
            Binary(tuple(levels))
            if len(levels) == 2 and self.spec.kind != "ordered"
            else Ordered(tuple(levels))
        )

    def _censored(self, values: Array, index: pd.Index) -> Response:
        lower, upper = self.spec.lower, self.spec.upper
        for side, limit, beyond in (("lower", lower, values < lower), ("upper", upper, values > upper)):
            if beyond.any():
                raise DataError(
                    f"{self._where} lies beyond its {side} limit of {limit:g} on "
                    f"{describe_rows(beyond, index)}, for example at {values[beyond][0]:g}. Correct the "
                    f"limit ({side}=None for none), or clip the column if those rows are censored."
                )
        if ((values == lower) | (values == upper)).all():
            raise DataError(f"{self._where} is censored on every row. Treat it as binary.")
        return Censored(lower, upper)

    def _check_counts(self, frame: pd.DataFrame) -> None:
        for factor in filter(None, (self._factor, self._failures)):
            if factor.levels is not None or factor.fields is not None:
                raise DataError(f"{factor.where} must be one column of counts.")
            values = factor.numbers(frame)
            if (bad := (values < 0) | (values != np.round(values))).any():
                raise DataError(
                    f"{factor.where} must hold counts, but is negative or fractional on "
                    f"{describe_rows(bad, frame.index)}, for example {values[bad][0]:g}."
                )


def _snap(values: Array, lower: float, upper: float) -> Array:
    """Move to a limit the values that miss it only by having been stored in single precision."""
    for limit in (lower, upper):
        if np.isfinite(limit) and limit != 0:
            near = np.abs(values - limit) <= _SINGLE_PRECISION * abs(limit)
            if near.any() and not (values == limit).any() and np.ptp(values[near]) == 0:
                values = np.where(near, limit, values)
    return values
