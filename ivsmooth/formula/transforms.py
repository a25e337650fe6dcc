"""The names that every formula knows: formulaic's transforms, and a few more."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ivsmooth.formula.limits import MAX_COLUMNS

_MAX_DEGREE = 30


@dataclass(frozen=True)
class Labels:
    """Values that ``C()`` has marked as categories, with the coding asked for."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _categorical(
    data: Any, contrasts: Any = None, levels: Any = None, *, spans_intercept: bool = True
) -> Labels:
    if isinstance(data, Labels):
        contrasts = data.contrasts if contrasts is None else contrasts
        levels = data.levels if levels is None else levels
        data = data.values
    return Labels(data, contrasts, levels, spans_intercept)


def _hashed(data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False) -> Labels:
    if not 1 <= levels <= MAX_COLUMNS:
        raise ValueError(f"levels must lie between 1 and {MAX_COLUMNS:,}")
    return Labels(np.asarray(TRANSFORMS["hashed"](data, levels)), contrasts, range(levels), spans_intercept)


def _limited(transform: Any) -> Callable[..., Any]:
    """Refuse a basis too large to compute."""
    signature = inspect.signature(transform)

    @functools.wraps(transform)
    def limited(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
        given = signature.bind_partial(*args, **kwargs).arguments
        for option, limit in (("degree", _MAX_DEGREE), ("df", MAX_COLUMNS)):
            if (given.get(option) or 0) > limit:
                raise ValueError(f"{option} may be at most {limit:,}")
        return transform(*args, _state=_state, **kwargs)

    return limited


BUILT_IN: dict[str, Any] = {
    # Q() and lag() are resolved to columns when the formula is read.
    **{name: value for name, value in TRANSFORMS.items() if name not in ("Q", "lag")},
    **{name: _limited(TRANSFORMS[name]) for name in ("bs", "cc", "cr", "cs", "poly")},
    "C": _categorical,
    "hashed": _hashed,
    "exp10": functools.partial(np.power, 10.0),  # formulaic's computes x**10
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
}

PYTHON: dict[str, Any] = {
    function.__name__: function  # type: ignore[attr-defined]
    for function in (
        bool,
        dict,
        float,
        int,
        len,
        list,
        max,
        min,
        range,
        round,
        set,
        sorted,
        str,
        sum,
        tuple,
        zip,
    )
}
