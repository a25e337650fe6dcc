"""How long a sampler's run will take, allowing for its extension until the chains converge."""

import math
from collections.abc import Callable
from enum import Enum

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.chains import ChainRunner, join
from ivsmooth.estimators.mcmc.diagnostics import MIN_ESS, diagnose
from ivsmooth.estimators.slow_fits import gradient_seconds, newton_step_seconds
from ivsmooth.system import clock
from ivsmooth.system.density import Density
from ivsmooth.system.normal_form import NormalDensity, density_of
from ivsmooth.system.one_sided import with_quick_likelihood
from ivsmooth.system.parameters import Points
from ivsmooth.system.system import System

# The effective draws with which an extended run ends, since R-hat asks for more than the least.
_FINAL_ESS = 1.7 * MIN_ESS
# A chain's autocorrelation is measured on at least and at most this many draws.
_FEWEST_DRAWS, _MOST_DRAWS = 60, 1000
# A proposal costs this many gradients where a batch is evaluated at once.
_BATCHED_PROPOSAL = 0.1


class Search(Enum):
    """A search that comes before a sampler's first sweep.

    Its value is about how many Newton steps it takes, and how many gradients each draw then costs, with its share of
    the warm-up. `benchmarks.clock_accuracy` tests them.
    """

    PROPOSALS = 35, 0.6
    GROUPS = 100, 2.0
    MODES = 15, 4.0
    FIELDS = 30, 15.0


def expect_search(system: System, draws: int, chains: int, n_jobs: int | None, search: Search) -> None:
    """Estimate a run from the time of a gradient, if the search that comes first would delay a better estimate."""
    system = with_quick_likelihood(system) if search is Search.GROUPS else system
    variances, (steps, per_draw) = np.array([each.start for each in system.variances]), search.value
    if search is Search.MODES:  # As its moves will evaluate it.
        density = Density(system, variances, (), system.likelihood.given_scales(None))
    else:
        density = density_of(system, variances)
    x = np.concatenate((system.start, system.likelihood.starts()[0]))[: density.size]
    gradient = gradient_seconds(density, x)
    seconds = steps * newton_step_seconds(density, x, gradient)
    if clock.elapsed() + seconds > clock.NOTICE / 2 and gradient:
        from joblib import effective_n_jobs

        if search is Search.PROPOSALS and isinstance(density, NormalDensity):
            per_draw = _BATCHED_PROPOSAL
        rounds = math.ceil(chains / effective_n_jobs(n_jobs or -1))
        clock.expect(seconds + rounds * draws * per_draw * gradient)


class RunForecast:
    """Tells the clock what remains: just before a warning is due, and after that whenever the run advances.

    Parameters
    ----------
    monitored : function
        From points to the (points, parameters) values on which convergence is judged.
    warmup, most : int
        The sweeps of a chain's warm-up, and the most that an extension can give it after that.
    """

    def __init__(self, monitored: Callable[[Points], Array], warmup: int, most: float) -> None:
        self._monitored, self._warmup, self._most = monitored, warmup, most
        self._needed, self._due = 0.0, clock.NOTICE

    def __call__(self, runner: ChainRunner, sweeps: int, thin: int, pause: float) -> None:
        """Take a run that is bound for `sweeps` a chain, and will not report again for `pause` seconds."""
        if (elapsed := clock.elapsed()) + pause < clock.NOTICE:
            return
        could_be_slow = elapsed + runner.seconds_until(self._warmup + self._most) > clock.SLOW
        if elapsed + pause >= self._due and could_be_slow and (needed := self._sweeps_needed(runner, thin)):
            self._needed, self._due = self._warmup + min(needed, self._most), 1.5 * (elapsed + pause)
        seconds = runner.seconds_until(max(sweeps, self._needed))
        # The warm-up's first sweeps can cost several times as much as later ones.
        is_warming = any(state.is_warming for state in runner.states)
        clock.expect(
            seconds, may_be_spared=seconds - runner.seconds_until(self._warmup if is_warming else sweeps)
        )

    def _sweeps_needed(self, runner: ChainRunner, thin: int) -> float | None:
        """Return the sweeps that a chain needs after its warm-up, at the longest chains' autocorrelation so far."""
        runs = [[*early, *kept] for early, kept in zip(runner.warmup_points, runner.points, strict=True)]
        lengths = [sum(len(part.aux) for part in run) for run in runs]
        # The first draws are still on their way from the start.
        if not self._most or (count := min(int(0.7 * max(lengths)), _MOST_DRAWS)) < _FEWEST_DRAWS:
            return None
        longest = [run for run, length in zip(runs, lengths, strict=True) if length >= 0.9 * max(lengths)]
        table = np.array([self._monitored(join(run, last=count)) for run in longest])
        inefficiency = np.nan_to_num(diagnose(table, ("inefficiency",))["inefficiency"]).max()
        return float(inefficiency * thin * _FINAL_ESS / len(runs))
