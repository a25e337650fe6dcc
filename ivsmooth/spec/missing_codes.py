"""Codes for a missing value, such as -99, in a response with a short scale or in the variable of a smooth."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import DataError, IdentificationError, IVSmoothWarning, warn
from ivsmooth.families.base import Family
from ivsmooth.formula.columns import label
from ivsmooth.formula.equation import Equation

_CODES = (-9999, -999, -99, -98, -88, -77, -9, -8, 9, 77, 88, 97, 98, 99, 999, 9999)


def stray_values(response: Family, y: Array) -> str:
    """Return a sentence with the values that keep a response from being binary, if there are only a few."""
    if response.has_levels:
        return f" Its levels are {listing(response.categories)}."
    values, counts = np.unique(y, return_counts=True)
    is_usual = np.isin(values, (0, 1))
    if is_usual.sum() < 2:
        is_usual = np.isin(values, values[np.argsort(-counts)[:2]])
    if len(values) > 6 and counts[is_usual].sum() < 0.9 * len(y):
        return ""
    return (
        f" Besides {' and '.join(str(label(value)) for value in values[is_usual])}, it is "
        f"{listing(map(label, values[~is_usual]))} on {count(int(counts[~is_usual].sum()), 'row')}. "
        "If that is a code for a missing value, set it to NaN."
    )


def warn_of_missing_codes(equations: Iterable[Equation]) -> None:
    """Warn of a well-known code far outside a short scale, which would change the response's type or levels."""
    for equation in equations:
        if equation.response.is_probability:
            continue
        y = equation.response.as_number(equation.y)
        if y.min() not in _CODES and y.max() not in _CODES:
            continue
        values = np.unique(y)
        is_code = np.isin(values, _CODES)
        if values.max() != 9 or np.sum((values > 2) & (values < 9)):
            is_code &= values != 9  # It is an ordinary value unless the scale ends at 1 or 2.
        rest = values[~is_code]
        if is_code.any() and len(rest) >= 2 and np.isin(rest, range(11)).all():
            warn(
                f"The response {equation.name!r} runs from {rest[0]:g} to {rest[-1]:g}, but is "
                f"{listing(map(label, values[is_code]))} on {count(int(np.isin(y, values[is_code]).sum()), 'row')}, "
                "which is fitted as a value. If that is a code for a missing value, set it to NaN.",
                IVSmoothWarning,
            )


@contextmanager
def explain_outlier_failures(equations: Iterable[Equation]) -> Iterator[None]:
    """Name the real cause when a smooth's columns are collinear because an outlier stretches its knots."""
    try:
        yield
    except (np.linalg.LinAlgError, IdentificationError) as error:
        for smooth in (smooth for equation in equations for smooth in equation.smooths):
            if smooth.fault and (
                isinstance(error, np.linalg.LinAlgError)
                or any(word in str(error) for word in (smooth.name, "singular"))
            ):
                raise DataError(smooth.fault) from error
        raise
