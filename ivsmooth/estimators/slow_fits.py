"""Saying early that a fit will be slow, and what would be faster."""

import math
import time
from collections.abc import Callable

from ivsmooth._arrays import Array
from ivsmooth._wording import count
from ivsmooth.exceptions import SlowFitWarning, warn
from ivsmooth.system.density import Density
from ivsmooth.system.system import System

# A fit is slow if it takes more than this many seconds.
SLOW = 60.0
# Nothing is timed with fewer rows than this, and a Hessian only if it may take more than this many seconds.
_FEWEST_ROWS, _QUICK_STEP = 20_000, 2.0


def seconds_of(work: Callable[[], object]) -> float:
    """Time a call."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def newton_step_seconds(density: Density, x: Array) -> float:
    """Return the time of one Newton step, or zero if that is plainly short."""
    if density.system.n_rows < _FEWEST_ROWS:
        return 0.0
    for _ in range(2):  # The first may compile kernels.
        gradient = seconds_of(lambda: density.value_and_gradient(x))
        if gradient * (density.likelihood.n_aux + 3 + len(x) / 10) < _QUICK_STEP:
            return 0.0
    return gradient + seconds_of(lambda: density.information(x))


def _faster_methods(method: str, system: System) -> str:
    """Return the warning's advice: what is faster than a method, for this model."""
    linear = "method='control'" if system.variances else "method='2sls'"
    if system.likelihood.is_mixture:
        return f"errors='t' with method='laplace' is much faster, and so is {linear} where it applies."
    if not system.likelihood.tractable:
        return "With at most two binary, ordered or censored responses, method='laplace' is much faster."
    if method == "mcmc":
        maximum = "" if system.variances else ", or method='ml'"
        return f"method='laplace' is usually much faster and measures its own error: try it{maximum}."
    if method == "laplace" and not system.variances:
        return "method='ml' is faster."
    return f"Where it applies, {linear} is faster; or try the model on a sample of the rows first."


def warn_if_slow(seconds: float, method: str, system: System) -> bool:
    """Give the warning if a fit is expected to take more than a minute, and say whether it is."""
    if seconds <= SLOW:
        return False
    minutes = math.ceil(seconds / 60 - 0.25)
    amount = count(minutes, "minute") if minutes < 120 else f"{minutes / 60:,.0f} hours"
    warn(f"This fit will take about {amount}. {_faster_methods(method, system)}", SlowFitWarning)
    return True


class SlowFitMonitor:
    """Times a sampler's run from its start, and warns once if it will be slow."""

    def __init__(self, system: System) -> None:
        self._system, self._began, self._has_warned = system, time.perf_counter(), False

    def expect(self, seconds_left: float) -> None:
        """Take the latest estimate of what remains. There is no use in a warning near the end."""
        if not self._has_warned and seconds_left > SLOW / 2:
            self._has_warned = warn_if_slow(
                time.perf_counter() - self._began + seconds_left, "mcmc", self._system
            )
