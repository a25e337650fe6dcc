"""Arithmetic on `LANES` rows at once, for use inside kernels.

The compiler will not vectorise a loop over rows that has loops over equations and clusters inside it. Written with
these operations, such code reads as if it were for one row, and runs on the processor's vector registers. Those in
`simd_vectors` rest on numba's internals. If a release of numba breaks them, `simd_scalars` takes one row at a time.
"""

import math
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from ivsmooth.exceptions import SlowFitWarning, warn
from ivsmooth.kernels import simd_scalars
from ivsmooth.kernels.jit import Function, helper, kernel

Lanes = Any


def _choose_operations() -> Any:
    try:
        vectors = import_module("ivsmooth.kernels.simd_vectors")
        vectors.verify()
    except Exception as error:  # A change in numba's internals could raise anything.
        warn(
            "This release of numba cannot compile the vector instructions for mixture errors, so plain loops are used. "
            f"The results are as valid, but slower. Another release may cure it. The cause: {error!r:.200}",
            SlowFitWarning,
        )
        return simd_scalars
    return vectors


_operations = _choose_operations()
LANES: int = _operations.LANES
broadcast, where, total = _operations.broadcast, _operations.where, _operations.total
load, store = _operations.load, _operations.store
_rounded, _rounded_log2 = _operations.rounded, _operations.rounded_log2
_power_of_two = _operations.power_of_two


def simd_kernel(function: Function) -> Function:
    """Compile a kernel that uses these operations. Its cache is named after `LANES`, which its types omit."""
    function.__qualname__ += f"_{LANES}"
    return kernel(function)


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
