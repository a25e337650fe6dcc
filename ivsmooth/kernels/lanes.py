"""Arithmetic on `LANES` single-precision numbers at once, for use inside kernels.

The compiler will not vectorise a loop over rows that has loops over equations and clusters inside it. With this type
such code reads as if it were for one row, and runs on the processor's vector registers. Each function's Python body
says what it does, and serves when compilation is switched off.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable
from scipy import special

from ivsmooth._arrays import Array

LANES = 32
Lanes = Any
single = np.float32
# A helper of kernels. It has no wrapper for Python, which could not hold lanes, and compiles faster for that.
helper: Callable[[Any], Any] = register_jitable(
    error_model="numpy", forceinline=True, fastmath={"contract", "nsz"}, no_cfunc_wrapper=True
)
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _Numbers(types.Type):
    pass


class _Marks(types.Type):
    pass


_NUMBERS, _MARKS = _Numbers("ivsmooth.lanes"), _Marks("ivsmooth.marks")
register_model(_Numbers)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_Marks)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), LANES))
)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * LANES)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if not isinstance(kind, types.Number):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _integers(0))


def _define(function: Any, typer: Callable[..., Any], build: Callable[..., Any], *kinds: Any) -> None:
    """Compile a function of lanes, among whose arguments a number stands for lanes that all hold it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *map(lambda *pair: _as_lanes(context, builder, *pair), values, signature.args))

    type_callable(function)(lambda _: typer)
    for arguments in product(*kinds):
        if function.__module__ == __name__ or set(arguments) != {types.Number}:
            lower_builtin(function, *arguments)(lower)


def _define_pair(function: Any, result: Any, build: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        return result if _NUMBERS in (a, b) else None

    _define(function, typer, build, *[(_Numbers, types.Number)] * 2)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define_pair(_function, _NUMBERS, lambda b, x, y, m=_method: getattr(b, m)(x, y, flags=("contract",)))
for _function, _sign in {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
}.items():
    _define_pair(_function, _MARKS, lambda b, x, y, sign=_sign: b.fcmp_ordered(sign, x, y))
for _function, _method in {operator.and_: "and_", operator.or_: "or_"}.items():
    _define(
        _function,
        lambda a, b: _MARKS if a == b == _MARKS else None,
        lambda b, x, y, m=_method: getattr(b, m)(x, y),
        [_Marks],
        [_Marks],
    )


def spread(value: float) -> Lanes:
    """Return lanes that all hold one number."""
    return np.full(LANES, value, single)


def where(marks: Lanes, first: Lanes, second: Lanes) -> Lanes:
    """Choose the first where the marks are true, and else the second."""
    return np.where(marks, first, second)


def total(values: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(values.sum())


def _rounded(values: Lanes) -> Lanes:
    return np.floor(values + 0.5)


def _power_of_two(whole: Lanes) -> Lanes:
    return np.exp2(whole)


def _rounded_log2(values: Lanes) -> Lanes:
    return np.round(np.log2(values))


def _build_total(builder: Any, values: Any) -> Any:
    width = LANES
    while width := width // 2:
        upper = ir.Constant(_INTEGERS, [(lane + width) % LANES for lane in range(LANES)])
        values = builder.fadd(values, builder.shuffle_vector(values, values, upper))
    return builder.fpext(builder.extract_element(values, ir.IntType(32)(0)), ir.DoubleType())


def _build_rounded(builder: Any, values: Any) -> Any:
    floor = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.floor.v{LANES}f32"
    )
    return builder.call(floor, [builder.fadd(values, ir.Constant(_FLOATS, [0.5] * LANES))])


def _build_power(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _integers(127))
    return builder.bitcast(builder.shl(biased, _integers(23)), _FLOATS)


def _build_log2(builder: Any, values: Any) -> Any:
    root_of_half = _integers(int(single(math.sqrt(0.5)).view(np.int32)))
    above = builder.sub(builder.bitcast(values, _INTEGERS), root_of_half)
    return builder.sitofp(builder.ashr(above, _integers(23)), _FLOATS)


_define(spread, lambda value: _NUMBERS, lambda _, value: value, [types.Number])
_define(where, lambda marks, a, b: _NUMBERS, ir.IRBuilder.select, [_Marks], *[(_Numbers, types.Number)] * 2)
_define(total, lambda values: types.float64, _build_total, [_Numbers])
for _function, _build in (
    (_rounded, _build_rounded),
    (_power_of_two, _build_power),
    (_rounded_log2, _build_log2),
):
    _define(_function, lambda values: _NUMBERS, _build, [_Numbers])


def load(array: Array, at: Any) -> Lanes:
    """Return ``array[at]`` from a contiguous single-precision array whose last axis has `LANES` entries."""
    return array[at].copy()


def store(array: Array, at: Any, values: Lanes) -> None:
    """Set ``array[at]``."""
    array[at] = values


def _holds_lanes(array: Any, at: Any) -> bool:
    return bool(
        array.dtype == types.float32 and array.layout == "C" and array.ndim == 1 + getattr(at, "count", 1)
    )


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    is_tuple = isinstance(kinds[1], types.BaseTuple)
    places = (
        zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
        if is_tuple
        else [(values[1], kinds[1])]
    )
    offset = context.get_constant(types.intp, 0)
    for (place, kind), size in zip(places, cgutils.unpack_tuple(builder, array.shape), strict=False):
        offset = builder.add(builder.mul(offset, size), context.cast(builder, place, kind, types.intp))
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [offset])


type_callable(load)(lambda _: lambda array, at: _NUMBERS if _holds_lanes(array, at) else None)
type_callable(store)(lambda _: lambda array, at, values: types.none if _holds_lanes(array, at) else None)


@lower_builtin(load, types.Array, types.Any)
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=4)


@lower_builtin(store, types.Array, types.Any, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored = _as_lanes(context, builder, values[2], signature.args[2])
    builder.store(stored, _address(context, builder, signature.args, values), align=4)
    return context.get_dummy_value()


def _tail_series() -> tuple[float, ...]:
    """Interpolate ``Phi(-x) exp(x^2 / 2) / t`` in ``2 t - 1``, where ``t = 4 / (4 + x)``."""

    def scaled(s: Any) -> Any:
        t = (s + 1) / 2
        return special.erfcx((4 / t - 4) / math.sqrt(2)) / (2 * t)

    return tuple(
        np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 9)).tolist()
    )


# Each function below has a relative error of a few parts in ten million.
_TAIL, _LOG_2 = _tail_series(), math.log(2)


@helper
def exp(x: Lanes) -> Lanes:
    """Return the exponential of an argument held between -40 and 70, so that a product of two stays in range."""
    x = where(x < -40, -40, where(x > 70, 70, x))
    power = _rounded(x * (1 / _LOG_2))
    r = x - power * _LOG_2
    return (
        1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    ) * _power_of_two(power)


@helper
def log(x: Lanes) -> Lanes:
    """Return the logarithm of positive, finite numbers."""
    power = _rounded_log2(x)
    rest = x * _power_of_two(0 - power)
    ratio = (rest - 1) / (rest + 1)
    s = ratio * ratio
    return power * _LOG_2 + ratio * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9)))))


@helper
def scaled_tail(x: Lanes) -> Lanes:
    """Return ``Phi(-x) exp(x^2 / 2)``, for `x` of at least zero."""
    t, c = 4 / (4 + x), _TAIL
    s = t + t - 1
    high = c[5] + s * (c[6] + s * (c[7] + s * (c[8] + s * c[9])))
    return t * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * high)))))
