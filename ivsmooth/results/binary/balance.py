"""How alike the two arms' covariates are, before and after weighting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError

# A column with more labels than this is an identifier, such as the groups of a random intercept.
_MOST_CATEGORIES = 50


def _numbers(columns: dict[str, pd.Series]) -> Iterator[tuple[str, Array]]:
    for name, column in columns.items():
        if column.isna().any():
            raise DataError(
                f"The covariate {name!r} is missing on some of the fitted rows. Fill it in first."
            )
        if pd.api.types.is_numeric_dtype(column):
            yield name, column.to_numpy(dtype=float)
            continue
        codes, labels = pd.factorize(column, sort=True)
        if len(labels) <= _MOST_CATEGORIES:
            yield from ((f"{name}[{label}]", 1.0 * (codes == code)) for code, label in enumerate(labels))


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean and the weighted variance, which for equal weights divides by n - 1."""
    share = weights / weights.sum()
    shifted = values - values[share.argmax()]  # So that a constant has a variance of exactly zero.
    mean = share @ shifted
    return share @ values, share @ np.square(shifted - mean) / (1 - share @ share)


def balance_table(columns: dict[str, pd.Series], treated: Array, weights: Array, kind: str) -> pd.DataFrame:
    """Tabulate the arms' means, standardised differences and variance ratios."""
    rows = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, values in _numbers(columns):
            before, after = (
                np.array([_moments(values[arm], stage[arm]) for arm in (treated, ~treated)])
                for stage in (np.ones(len(values)), weights)
            )
            pooled = before[:, 1].mean()
            # A covariate that is constant in the target arm still needs a unit.
            unit = np.sqrt({"att": before[0, 1], "atu": before[1, 1]}.get(kind) or pooled)
            rows[name] = [
                entry
                for (first, first_variance), (second, second_variance) in (before, after)
                for entry in (first, second, (first - second) / unit, first_variance / second_variance)
            ]
    header = pd.MultiIndex.from_product(
        [["before", "after"], ["treated", "control", "smd", "variance_ratio"]]
    )
    return pd.DataFrame(list(rows.values()), list(rows), header, dtype=float)
