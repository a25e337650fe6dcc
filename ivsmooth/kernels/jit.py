"""The one way in which kernels are compiled."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ivsmooth._version import __version__

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@cache
def _fingerprint() -> str:
    """Hash the source of all kernels. The version stands in for it where a frozen program has none."""
    digest = hashlib.sha256(__version__.encode())
    for file in sorted(resources.files("ivsmooth.kernels").iterdir(), key=lambda file: file.name):
        if file.name.endswith(".py"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _is_readable(folder: str) -> bool:
    """Say whether the cached kernels can be read. Numba checks only that it can write beside them."""
    try:
        own = [name for name in os.listdir(folder) if _fingerprint() in name]
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return all(
        os.access(os.path.join(folder, name), os.R_OK) for name in own if name.endswith((".nbi", ".nbc"))
    )


def _compile(function: Function, **options: Any) -> Function:
    # A kernel that another calls exists as two builds, which round differently, and a process that compiled
    # them binds another one than a worker that read the cache. Inlining leaves one, so their draws agree.
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "forceinline": True}
    # Numba watches only a kernel's own file, not those inlined into it. It names its cache files after this.
    function.__qualname__ += f"_{_fingerprint()}"
    with suppress(RuntimeError):  # No folder is writable.
        cached = numba.njit(cache=True, **options)(function)
        if cached is function or _is_readable(
            cached.stats.cache_path
        ):  # NUMBA_DISABLE_JIT leaves it as it is.
            return cast(Function, cached)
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


def helper(function: Function) -> Function:
    """Compile a function only into the kernels that call it. With no wrapper for Python, it compiles faster."""
    options = {"error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(fastmath={"contract", "nsz"}, **options)(function)
