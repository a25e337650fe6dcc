"""Python's operators, as they act within a term.

Columns reach a formula as floats, so that small integer types cannot overflow. These versions keep logic
working on 0/1 floats, make arithmetic on comparisons count instead of acting as logic, and keep constants
such as ``9**9**9`` from running for ever.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

_LONGEST_REPEAT = 100_000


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


def _truth(value: Any) -> Any:
    if _dtype_kind(value) == "b":
        return value
    if not np.all((value == 0) | (value == 1)):
        raise TypeError("&, | and ~ need true or false values; put each comparison in parentheses")
    return value == 1


def _exclusive_or(left: Any, right: Any) -> Any:
    if np.ndim(right) == 0:
        raise TypeError("in Python a power is written **, not ^")
    return _truth(left) ^ _truth(right)


def _shift(left: Any, right: Any) -> Any:
    raise TypeError("<< and >> cannot be used in a formula")


OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: _arithmetic(operator.add),
    ast.Sub: _arithmetic(operator.sub),
    ast.USub: _arithmetic(operator.neg),
    ast.Mult: _times,
    ast.Mod: _remainder,
    ast.Pow: _power,
    ast.BitAnd: lambda left, right: _truth(left) & _truth(right),
    ast.BitOr: lambda left, right: _truth(left) | _truth(right),
    ast.BitXor: _exclusive_or,
    ast.Invert: lambda value: np.logical_not(_truth(value)),
    ast.LShift: _shift,
    ast.RShift: _shift,
}
