"""Saying early that a fit will be slow. The time decides only what is said, and never a result."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from ivsmooth._wording import count
from ivsmooth.exceptions import SlowFitWarning, warn

Item = TypeVar("Item")

SLOW = 60.0
"""A fit is slow if it takes more than this many seconds."""
NOTICE = 4.0
"""A slow fit should have said so after this many seconds."""


@dataclass
class _TimedFit:
    began: float
    advice: Callable[[], str]
    promised: float = 0.0
    # For each loop under way, outermost first: when its present item began, and how many items will follow.
    loops: list[tuple[float, int]] = field(default_factory=list)


_current: ContextVar[_TimedFit | None] = ContextVar("timed_fit", default=None)


def now() -> float:
    """Read the clock, in seconds."""
    return time.perf_counter()


def seconds_of(work: Callable[[], object]) -> float:
    """Time a call."""
    began = now()
    work()
    return now() - began


@contextmanager
def timing(advice: Callable[[], str] = str) -> Iterator[None]:
    """Time a fit, unless it is part of another. `advice` words what would be faster, and only a slow fit calls it."""
    token = _current.set(_current.get() or _TimedFit(now(), advice))
    try:
        yield
    finally:
        _current.reset(token)


def elapsed() -> float:
    """Return the seconds since the fit was called."""
    fit = _current.get()
    return 0.0 if fit is None else now() - fit.began


def expect(seconds_left: float, may_be_spared: float = 0.0) -> None:
    """Take an estimate of what remains. Warn if the fit is slow, and again if the estimate has doubled.

    The part that `may_be_spared` does not count towards doubling: among many noisy estimates, one would soon do so.
    """
    fit, total = _current.get(), elapsed() + seconds_left
    # There is no use in a warning near the end.
    if fit is None or seconds_left <= SLOW / 2 or total <= SLOW:
        return
    if fit.promised and total - may_be_spared <= 2 * fit.promised:
        return
    minutes = max(round(total / 60), 1)
    amount = count(minutes, "minute") if minutes < 120 else f"{minutes / 60:,.0f} hours"
    if fit.promised:
        text = f"This fit is slower than it first seemed, and will take about {amount} in all."
    else:
        text = f"This fit will take about {amount}. {fit.advice()}".rstrip()
    fit.promised = total
    warn(text, SlowFitWarning)


def timed_loop(items: Collection[Item], later: int = 0) -> Iterator[Item]:
    """Yield items of equal work, with `later` more to come, and estimate from each what all loops will take."""
    loops = [] if (fit := _current.get()) is None else fit.loops
    for done, item in enumerate(items, start=1):
        loops.append((now(), len(items) + later - done))
        try:
            yield item
            left = 0.0
            for began, following in reversed(loops):
                left += (now() - began + left) * following
            # The first moments may have gone on imports.
            if now() - loops[0][0] > NOTICE / 4:
                expect(left)
        finally:
            loops.pop()
