"""A numba type for `LANES` np.float32-precision numbers in vector registers, and its operations in LLVM's instructions.

Each function's Python body says what it does, and serves when compilation is switched off. Kernels import them from
`simd`, which falls back on `simd_scalars` if this file fails.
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
from numba.extending import lower_builtin, models, register_model, type_callable

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import strict_kernel

LANES = 32
Lanes = Any
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _FloatVector(types.Type):
    pass


class _MaskVector(types.Type):
    pass


_FLOAT_VECTOR, _MASK_VECTOR = _FloatVector("ivsmooth.lanes"), _MaskVector("ivsmooth.mask")
register_model(_FloatVector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_MaskVector)(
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
        return result if _FLOAT_VECTOR in (a, b) else None

    _define(function, typer, build, *[(_FloatVector, types.Number)] * 2)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define_pair(
            _function, _FLOAT_VECTOR, lambda b, x, y, m=_method: getattr(b, m)(x, y, flags=("contract",))
        )
for _function, _sign in {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
}.items():
    _define_pair(_function, _MASK_VECTOR, lambda b, x, y, sign=_sign: b.fcmp_ordered(sign, x, y))
for _function, _method in {operator.and_: "and_", operator.or_: "or_"}.items():
    _define(
        _function,
        lambda a, b: _MASK_VECTOR if a == b == _MASK_VECTOR else None,
        lambda b, x, y, m=_method: getattr(b, m)(x, y),
        [_MaskVector],
        [_MaskVector],
    )


def broadcast(value: float) -> Lanes:
    """Return lanes that all hold one number."""
    return np.full(LANES, value, np.float32)


def where(mask: Lanes, first: Lanes, second: Lanes) -> Lanes:
    """Choose the first where the mask is true, and else the second."""
    return np.where(mask, first, second)


def total(values: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(values.sum())


def rounded(values: Lanes) -> Lanes:
    """Return the nearest whole numbers."""
    return np.floor(values + 0.5)


def power_of_two(whole: Lanes) -> Lanes:
    """Return two to the power of whole numbers."""
    return np.exp2(whole)


def rounded_log2(values: Lanes) -> Lanes:
    """Return the whole numbers nearest to the binary logarithms."""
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
    root_of_half = _integers(int(np.float32(math.sqrt(0.5)).view(np.int32)))
    above = builder.sub(builder.bitcast(values, _INTEGERS), root_of_half)
    return builder.sitofp(builder.ashr(above, _integers(23)), _FLOATS)


_define(broadcast, lambda value: _FLOAT_VECTOR, lambda _, value: value, [types.Number])
_define(
    where,
    lambda mask, a, b: _FLOAT_VECTOR,
    ir.IRBuilder.select,
    [_MaskVector],
    *[(_FloatVector, types.Number)] * 2,
)
_define(total, lambda values: types.float64, _build_total, [_FloatVector])
for _function, _build in (
    (rounded, _build_rounded),
    (power_of_two, _build_power),
    (rounded_log2, _build_log2),
):
    _define(_function, lambda values: _FLOAT_VECTOR, _build, [_FloatVector])


def load(array: Array, at: Any) -> Lanes:
    """Return ``array[at]`` from a contiguous np.float32-precision array whose last axis has `LANES` entries."""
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


type_callable(load)(lambda _: lambda array, at: _FLOAT_VECTOR if _holds_lanes(array, at) else None)
type_callable(store)(lambda _: lambda array, at, values: types.none if _holds_lanes(array, at) else None)


@lower_builtin(load, types.Array, types.Any)
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, values), align=4)


@lower_builtin(store, types.Array, types.Any, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored = _as_lanes(context, builder, values[2], signature.args[2])
    builder.store(stored, _address(context, builder, signature.args, values), align=4)
    return context.get_dummy_value()


@strict_kernel
def _use_every_operation(values: Array, out: Array) -> float:
    x = load(values, (0, 0))
    y = (x + 1) * x / broadcast(4) - power_of_two(rounded(x)) - rounded_log2(x)
    store(out, 0, where((x < 1) | ((x >= 2) & (x <= 3)) | (x > 4) | (x == 0), y, -1))
    return total(x)


def verify() -> None:
    """Raise an error unless the operations compile, and then agree with their Python bodies."""
    values = np.linspace(0.3, 5.2, LANES, dtype=np.float32)[None, None]
    found, expected = np.empty((2, 1, LANES), np.float32)
    python = getattr(
        _use_every_operation, "py_func", _use_every_operation
    )  # NUMBA_DISABLE_JIT leaves a function.
    sums = _use_every_operation(values, found), python(values, expected)
    if not (np.allclose(found, expected, atol=1e-4) and math.isclose(*sums, rel_tol=1e-5)):
        raise ArithmeticError("The compiled vector operations give wrong numbers.")
