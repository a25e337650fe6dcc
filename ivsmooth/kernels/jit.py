"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    # A kernel that another calls exists as two builds, which round differently, and a process that compiled
    # them binds another one than a worker that read the cache. Inlining leaves one, so their draws agree.
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "forceinline": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile in each process.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a loop on first use, and cache it where a folder is writable."""
    return _compile(function, fastmath=_FAST_MATH)


def strict_kernel(function: Function) -> Function:
    """Compile a loop whose accuracy depends on the order of its operations."""
    return _compile(function, fastmath=False)


def inlined(function: Function) -> Function:
    """Compile a small function into the loops that call it, which a call for each row would slow threefold."""
    return _compile(function, fastmath=_FAST_MATH, inline="always")
