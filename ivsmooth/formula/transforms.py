"""The functions and operators that every formula knows: formulaic's transforms, and a few more."""

import ast
import functools
import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ivsmooth.formula.limits import MAX_COLUMNS

_MAX_DEGREE = 30
_LONGEST_REPEAT = 100_000
_SLOPE_STEP = 1e-7  # of a spline's range, for its slope at a bound
FITTED_RANGE = "fitted range"


@dataclass(frozen=True)
class CategoricalValues:
    """Values that ``C()`` has marked as categories, with the coding asked for."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _categorical(
    data: Any, contrasts: Any = None, levels: Any = None, *, spans_intercept: bool = True
) -> CategoricalValues:
    if isinstance(data, CategoricalValues):
        contrasts = data.contrasts if contrasts is None else contrasts
        levels = data.levels if levels is None else levels
        data = data.values
    return CategoricalValues(data, contrasts, levels, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, _state: Any = None
) -> CategoricalValues:
    if not 1 <= levels <= MAX_COLUMNS:
        raise ValueError(f"levels must lie between 1 and {MAX_COLUMNS:,}")
    values = np.asarray(data)
    fitted = values.dtype if _state is None else _state.setdefault("dtype", values.dtype)
    spelled = values.astype(str)
    if {fitted.kind, values.dtype.kind} <= set("biuf") or fitted.kind == values.dtype.kind == "M":
        cast = values.astype(fitted)  # It is the text that is hashed, and 4 is not spelled as 4.0 is.
        spelled = np.where(cast == values, cast.astype(str), spelled)
    return CategoricalValues(
        np.asarray(TRANSFORMS["hashed"](spelled, levels)), contrasts, range(levels), spans_intercept
    )


vars(_hashed)["__is_stateful_transform__"] = True


def _with_size_limit(transform: Any) -> Callable[..., Any]:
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


def _with_linear_extrapolation(transform: Any) -> Callable[..., Any]:
    """Continue a spline as a straight line beyond its bounds, as ``s()`` is, unless the user says how.

    The range of its bounds and data goes into its state as `FITTED_RANGE`, so that predictions beyond it can warn.
    """
    signature = inspect.signature(transform)

    @functools.wraps(transform)
    def spline(*args: Any, _state: Any = None, **kwargs: Any) -> Any:
        options = dict(signature.bind_partial(*args, **kwargs).arguments)
        state, chosen = {} if _state is None else _state, options.pop("extrapolation", None)
        if chosen not in (None, "raise"):
            return transform(*args, _state=state, **kwargs)
        if "x" not in options:
            raise TypeError("a spline needs a variable")
        x, is_learning = np.asarray(options.pop("x"), dtype=float), "knots" not in state
        # A natural spline is a straight line there already, and may have data beyond its bounds.
        is_natural = transform is not TRANSFORMS["bs"]
        at = functools.partial(
            transform, **options, extrapolation="extend" if is_natural else "clip", _state=state
        )
        basis = at(x)
        lower, upper = state["lower_bound"], state["upper_bound"]
        if is_learning:
            state[FITTED_RANGE] = np.nanmin(x, initial=lower), np.nanmax(x, initial=upper)
        beyond = x - np.clip(x, lower, upper)
        if not (outside := np.abs(beyond) > 0).any() or (is_natural and not chosen):
            return basis
        if chosen or is_learning:
            raise ValueError(
                f"its variable reaches {x[outside][0]:g}, outside the spline's bounds of {lower:g} and {upper:g}. "
                "Widen them with lower_bound= and upper_bound=, or pass extrapolation='clip'"
            )
        step = max(_SLOPE_STEP * (upper - lower), np.spacing(max(abs(lower), abs(upper))))
        points = np.array([lower, lower + step, upper - step, upper])
        slopes = {key: (np.diff(values) / np.diff(points))[::2] for key, values in at(points).items()}
        return {key: values + beyond * np.where(beyond < 0, *slopes[key]) for key, values in basis.items()}

    return spline


BUILT_IN: dict[str, Any] = {
    # Q() and lag() are resolved to columns when the formula is read.
    **{name: value for name, value in TRANSFORMS.items() if name not in ("Q", "lag")},
    **{name: _with_size_limit(TRANSFORMS[name]) for name in ("cc", "poly")},
    **{name: _with_size_limit(_with_linear_extrapolation(TRANSFORMS[name])) for name in ("bs", "cr", "cs")},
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


# Columns reach a formula as floats, so that small integer types cannot overflow. The operators below keep
# logic working on 0/1 floats, make arithmetic on comparisons count instead of acting as logic, and keep
# constants such as 9**9**9 from running for ever.
def _dtype_kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _number(value: Any) -> Any:
    if _dtype_kind(value) in ("b", "i", "u") and np.ndim(value) > 0:
        return value.astype(float)
    if isinstance(value, int) and abs(value) >= 2**63:
        return float(value)
    return value


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: _number(function(*map(_number, operands)))


def _refuse_text(*operands: Any) -> None:
    if any(isinstance(value, str | bytes) or _dtype_kind(value) in ("O", "U", "S") for value in operands):
        raise TypeError("arithmetic needs numbers, not text")


def _times(left: Any, right: Any) -> Any:
    _refuse_text(left, right)
    for items, times in ((left, right), (right, left)):
        if isinstance(items, list | tuple) and isinstance(times, int | np.integer):
            flat = not any(isinstance(item, list | tuple | dict) for item in items)
            if not flat or len(items) * int(times) > _LONGEST_REPEAT:
                raise OverflowError("this list is too long to build in a formula")
    return _number(_number(left) * _number(right))


def _remainder(left: Any, right: Any) -> Any:
    _refuse_text(left, right)
    return _number(left) % _number(right)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int) and isinstance(exponent, int) and abs(exponent) > 64:
        base = float(base)
    return _number(_number(base) ** _number(exponent))


def _as_boolean(value: Any) -> Any:
    if _dtype_kind(value) == "b":
        return value
    if not np.all((value == 0) | (value == 1)):
        raise TypeError("&, | and ~ need true or false values; put each comparison in parentheses")
    return value == 1


def _exclusive_or(left: Any, right: Any) -> Any:
    if np.ndim(right) == 0:
        raise TypeError("in Python a power is written **, not ^")
    return _as_boolean(left) ^ _as_boolean(right)


def _shift(left: Any, right: Any) -> Any:
    raise TypeError("<< and >> cannot be used in a formula")


OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: _arithmetic(operator.add),
    ast.Sub: _arithmetic(operator.sub),
    ast.USub: _arithmetic(operator.neg),
    ast.Mult: _times,
    ast.Mod: _remainder,
    ast.Pow: _power,
    ast.BitAnd: lambda left, right: _as_boolean(left) & _as_boolean(right),
    ast.BitOr: lambda left, right: _as_boolean(left) | _as_boolean(right),
    ast.BitXor: _exclusive_or,
    ast.Invert: lambda value: np.logical_not(_as_boolean(value)),
    ast.LShift: _shift,
    ast.RShift: _shift,
}
