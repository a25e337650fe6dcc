"""The operations of `simd_vectors` on one row at a time, in plain loops that need only numba's public interface."""

from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import helper

LANES = 1


@helper
def broadcast(value: float) -> float:
    """Return the number."""
    return np.float64(value)


@helper
def where(mask: bool, first: float, second: float) -> float:
    """Choose the first if the mask is true, and else the second."""
    return np.float64(first) if mask else np.float64(second)


@helper
def load(array: Array, at: Any) -> float:
    """Return the one number in ``array[at]``."""
    return np.float64(array[at][0])


@helper
def store(array: Array, at: Any, value: float) -> None:
    """Set the one number in ``array[at]``."""
    array[at][0] = value


@helper
def rounded_log2(value: float) -> float:
    """Return the whole number nearest to the binary logarithm."""
    return np.rint(np.log2(value))


total, rounded, power_of_two = broadcast, np.rint, np.exp2
