"""Checks on keywords and their values, which every layer uses."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._wording import suggestion
from ivsmooth.exceptions import IVSmoothError

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


class UnknownKeywordError(IVSmoothError, TypeError):
    """A call has a keyword that it does not take. Python's own error for this is a TypeError."""


def strict_keywords(function: Function) -> Function:
    """Make a function or method answer an unknown keyword with its near matches."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    known = [
        name
        for name, parameter in parameters.items()
        if name not in ("self", "cls") and parameter.kind is not parameter.VAR_POSITIONAL
    ]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in known:
                owner = f"{type(args[0]).__name__}." if args and "self" in parameters else ""
                called = f"{owner}{function.__name__}".removesuffix(".__init__")
                raise UnknownKeywordError(
                    f"{called} has no option {name!r}. {suggestion(name, known, 'options')}"
                )
        return function(*args, **kwargs)

    return cast(Function, checked)


class StrictMethods:
    """Base of the objects that users hold: every public method of a subclass gets `strict_keywords`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, strict_keywords(member))


def strict_fields(record: Class) -> Class:
    """Make a dataclass answer an unknown keyword with its near matches."""
    record.__init__ = strict_keywords(record.__init__)  # type: ignore[misc]
    return record


def check_choice(option: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise IVSmoothError(f"{option}={value!r} is not known. {suggestion(str(value), choices)}")


def check_flag(option: str, value: Any) -> None:
    """Refuse a value that is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise IVSmoothError(f"{option} must be True or False, not {value!r}.")


def check_whole(option: str, value: Any, lowest: int, optional: bool = True) -> Any:
    """Return a large enough whole number as an int, or None if that is allowed."""
    if value is None and optional:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise IVSmoothError(f"{option} must be a whole number of at least {lowest}, not {value!r}.")
    return int(value)


def resolve_seed(seed: Any) -> int:
    """Return the seed as a whole number, drawing one if need be."""
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return check_whole("seed", seed, 0)


def check_alpha(alpha: float) -> None:
    """Refuse a level that is not strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise IVSmoothError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")


def read_grid(values: Any, fault: str, lowest: float = -math.inf, highest: float = math.inf) -> Array:
    """Return one sequence of numbers that lie strictly between two bounds, or raise with `fault`."""
    try:
        grid = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not len(grid) or not ((grid > lowest) & (grid < highest)).all():
        raise IVSmoothError(fault)
    return grid


def set_number(owner: object, name: str, above: float = 0.0) -> None:
    """Check that a frozen object's field is a finite number above a bound, and store it as a float."""
    value = getattr(owner, name)
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < math.inf:
        kind = "a finite number" + (f" above {above:g}" if above > -math.inf else "")
        raise IVSmoothError(f"{type(owner).__name__}: {name} must be {kind}, not {value!r}.")
    object.__setattr__(owner, name, float(value))
