"""Running chains: in this process or on workers, in short chunks, with a progress bar."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any, cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.samplers import Sampler
from ivsmooth.estimators.mcmc.state import ChainState, SamplerStep
from ivsmooth.system import clock
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.parameters import Points
from ivsmooth.system.system import System

# In seconds: the work that repays starting workers, and the wait before a progress bar shows.
_WORTH_WORKERS, _BAR_DELAY = 6.0, 1.5
# The seconds of one chunk of sweeps: in this process, and on a worker.
_LOCAL_CHUNK, _WORKER_CHUNK = 0.2, 2.0
# The seconds that workers take to start, and those that a coarse clock may miss.
_WORKER_START, _TICK = 2.0, 0.01
# The rows' expected scales vary far less than drawn ones, so they are computed at one in so many draws.
_SCALES_EVERY = 50
_RETRIES, _TIMED_CHUNKS = 2, 3


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_blas_thread() -> Any:
    """Limit BLAS to one thread, which is faster on small matrices and rounds alike in every process."""
    return _thread_pools().limit(limits=1, user_api="blas")


def advance(
    sampler: Sampler,
    state: ChainState,
    sweeps: int,
    thin: int,
    steps: list[SamplerStep] | None = None,
    keeps_warmup: bool = False,
) -> tuple[ChainState, Points]:
    """Run some sweeps, keeping every `thin`-th after the warm-up, or also in it. The state is updated and returned."""
    system, steps = sampler.system, steps or sampler.steps()
    dropped = state.sweeps if keeps_warmup else max(state.sweeps, state.warmup)
    count = max((state.sweeps + sweeps - state.warmup) // thin - (dropped - state.warmup) // thin, 0)
    coefs, aux, log_variances = (
        np.empty((count, len(part))) for part in (state.coefs, state.aux, state.log_variances)
    )
    kept = [np.empty((count, term.span.stop - term.span.start)) for term in system.large]
    clusters, at = [], 0
    # A diverging proposal overflows on its way to being rejected.
    with single_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        for _ in range(sweeps):
            for step in steps:
                step(state)
            state.sweeps += 1
            if state.sweeps > dropped and (state.sweeps - state.warmup) % thin == 0:
                coefs[at], aux[at], log_variances[at] = state.coefs, state.aux, state.log_variances
                for term, values, store in zip(system.large, state.fields, kept, strict=True):
                    store[at] = values[term.kept]
                if state.partition is not None:
                    clusters.append(state.partition.clusters())
                if state.sweeps > state.warmup:
                    _add_row_weights(state, system, (state.sweeps - state.warmup) // thin)
                at += 1
    return state, Points(coefs, aux, log_variances, kept, clusters)


def _add_row_weights(state: ChainState, system: System, draw: int) -> None:
    weights = state.scales if state.partition is None else state.partition.precisions(system)
    if (
        weights is None and draw % _SCALES_EVERY == 1 and system.likelihood.has_scales
    ):  # They are integrated out.
        index = system.index(state.coefs, state.fields)
        weights = cast(JointLikelihood, system.likelihood).mean_scales(index, state.aux)
    if weights is not None:
        state.tuning["row_weights"] = state.tuning.get("row_weights", 0) + weights


def join(parts: Sequence[Points], every: int = 1, last: int = 0) -> Points:
    """Concatenate runs of points, and thin them to the last of each `every`; or keep only the `last` so many."""
    kept = slice(-last, None) if last else slice(every - 1, None, every)

    def stack(arrays: Sequence[Array]) -> Array:
        return np.ascontiguousarray(np.concatenate(arrays)[kept])

    return Points(
        stack([part.coefs for part in parts]),
        stack([part.aux for part in parts]),
        stack([part.log_variances for part in parts]),
        [stack(arrays) for arrays in zip(*(part.kept for part in parts), strict=True)],
        [draw for part in parts for draw in part.clusters][kept],
    )


def row_weights(system: System, states: Sequence[ChainState]) -> Array | None:
    """Return each of the model's rows' mean precision in the first equation, relative to the median row."""
    if "row_weights" not in states[0].tuning:
        return None
    weights = np.empty(system.order.max() + 1)
    weights[system.order] = sum(state.tuning["row_weights"] for state in states)
    return weights / np.median(weights)


def _advance_numbered(
    chain: int, sampler: Sampler, state: ChainState, sweeps: int, thin: int, keeps_warmup: bool
) -> tuple[int, ChainState, Points]:
    return chain, *advance(sampler, state, sweeps, thin, keeps_warmup=keeps_warmup)


def _configured_jobs() -> int | None:
    """Return the number of workers of a backend that the caller chose with `joblib.parallel_config`."""
    if "joblib" not in sys.modules:
        return None
    from joblib import parallel

    backend, n_jobs = parallel.get_active_backend()
    is_default = type(backend) is parallel.BACKENDS[parallel.DEFAULT_BACKEND]
    if (is_default and n_jobs is None) or backend.nesting_level:
        return None
    if isinstance(backend, parallel.BACKENDS["sequential"]) or (
        n_jobs and backend.effective_n_jobs(n_jobs) == 1
    ):
        return 1
    return n_jobs or -1


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class ChainRunner(ExitStack):
    """Advances chains in short chunks, so that progress shows, Ctrl-C acts, and a lost worker loses little.

    Workers are started only for work that repays them, unless the caller has chosen a joblib backend. Timing
    decides only where and in what chunks the sweeps run, never the draws.

    Attributes
    ----------
    points, warmup_points : a list of Points for each chain
        A long run keeps the second only for its first seconds, in which `forecast` has no other draws to go on.
    """

    def __init__(
        self,
        sampler: Sampler,
        states: list[ChainState],
        n_jobs: int | None,
        progress: bool | None,
        forecast: Callable[["ChainRunner", int, int, float], None],
    ) -> None:
        super().__init__()
        self.sampler, self.states, self._forecast = sampler, states, forecast
        self.points: list[list[Points]] = [[] for _ in states]
        self.warmup_points: list[list[Points]] = [[] for _ in states]
        self._steps: list[SamplerStep] = sampler.steps()
        configured = _configured_jobs() if n_jobs != 1 else None
        self._is_forced, self._n_jobs = configured not in (None, 1), n_jobs or configured or -1
        self._progress = _is_interactive() if progress is None else progress
        self._began = clock.now() - (_BAR_DELAY if progress else 0)
        self._seconds_per_sweep, self._timed = 0.0, 0
        self._parallel, self._is_scouting = 1.0, False
        self._bar: Any = None
        self._pool: Any = None

    def run_to(self, sweeps: int, thin: int) -> None:
        """Advance every chain until it has done this many sweeps."""
        while behind := [chain for chain, state in enumerate(self.states) if state.sweeps < sweeps]:
            left = sum(sweeps - self.states[chain].sweeps for chain in behind)
            is_parallel = self._timed >= _TIMED_CHUNKS and len(behind) > 1 and self._wants_workers(left)
            if self._timed >= _TIMED_CHUNKS:
                self._plan(sweeps, thin, is_parallel)
            if is_parallel:
                self._run_on_workers(behind, sweeps, thin)
            else:
                # One long chain shows its autocorrelation sooner than several short ones.
                leads = self._timed < _TIMED_CHUNKS or (self._is_scouting and clock.elapsed() < clock.NOTICE)
                chain = behind[0] if leads else min(behind, key=lambda chain: self.states[chain].sweeps)
                self._run_locally(chain, sweeps, thin)
            self._show(sweeps)

    def seconds_until(self, sweeps: float) -> float:
        """Return the time that the chains need to reach a number of sweeps."""
        left = sum(max(sweeps - state.sweeps, 0) for state in self.states)
        return left * self._seconds_per_sweep / self._parallel

    def _plan(self, sweeps: int, thin: int, is_parallel: bool) -> None:
        """Report to the forecast, and decide whether the next chunks keep their warm-up for it."""
        pause = max(_LOCAL_CHUNK, self._seconds_per_sweep * self.sampler.batch_size)
        if is_parallel:
            rounds = math.ceil(len(self.states) / self._workers())
            self._parallel = len(self.states) / rounds
            pause = rounds * self._worker_seconds() + (_WORKER_START if self._pool is None else 0.0)
        self._forecast(self, sweeps, thin, pause)
        elapsed = clock.elapsed()
        self._is_scouting = (
            0 < elapsed < 3 * clock.NOTICE and elapsed + self.seconds_until(sweeps) > clock.NOTICE
        )
        if not self._is_scouting:
            self.warmup_points = [[] for _ in self.states]

    def _worker_seconds(self) -> float:
        """Return a chunk's length on a worker. The first are short, so that the forecast soon has draws."""
        return max(_WORKER_CHUNK / (4 if self._pool is None else 1), 30 * self._seconds_per_sweep)

    def _keeps_warmup(self, chain: int) -> bool:
        return self._is_scouting and self.states[chain].sweeps < self.states[chain].warmup

    def _wants_workers(self, sweeps_left: int) -> bool:
        if self._is_forced or self._pool is not None:
            return True
        if self._n_jobs == 1 or sweeps_left * self._seconds_per_sweep < _WORTH_WORKERS:
            return False
        from joblib import effective_n_jobs, parallel

        # Inside a worker, as in a simulation study, the other cores are taken.
        if parallel.get_active_backend()[0].nesting_level or effective_n_jobs(self._n_jobs) == 1:
            self._n_jobs = 1
        return self._n_jobs != 1

    def _workers(self) -> int:
        from joblib import effective_n_jobs

        return int(min(effective_n_jobs(self._n_jobs), len(self.states)))

    def _chunk_length(self, chain: int, sweeps: int, seconds: float) -> int:
        state, batch = self.states[chain], self.sampler.batch_size
        count = batch * max(int(seconds / self._seconds_per_sweep / batch), 1) if self._timed else batch
        if (
            self._timed < _TIMED_CHUNKS
        ):  # The first chunks are short: they compile the kernels and measure a sweep.
            count = min(count, max(4, batch))
        return min(
            count, sweeps - state.sweeps, state.warmup - state.sweeps if self._keeps_warmup(chain) else count
        )

    def _run_locally(self, chain: int, sweeps: int, thin: int) -> None:
        began, count, is_early = (
            clock.now(),
            self._chunk_length(chain, sweeps, _LOCAL_CHUNK),
            self._keeps_warmup(chain),
        )
        points = advance(self.sampler, self.states[chain], count, thin, self._steps, is_early)[1]
        (self.warmup_points if is_early else self.points)[chain].append(points)
        if self.states[chain].sweeps - count < self.sampler.cheap_sweeps:
            return
        measured = (clock.now() - began or _TICK) / max(count, self.sampler.batch_size)
        if not self._timed:
            self._seconds_per_sweep = measured
        elif count >= self.sampler.batch_size:  # Less than a batch may have computed nothing.
            # A chunk that compiled something is slow; a short one is mostly overhead.
            self._seconds_per_sweep = min(measured, 1.5 * self._seconds_per_sweep)
        self._timed += 1

    def _run_on_workers(self, chains: list[int], sweeps: int, thin: int) -> None:
        from concurrent.futures import BrokenExecutor

        from joblib import Parallel, delayed, parallel

        waiting = {chain: self._chunk_length(chain, sweeps, self._worker_seconds()) for chain in chains}
        is_early = {chain: self._keeps_warmup(chain) for chain in chains}
        count = sum(max(each, self.sampler.batch_size) for each in waiting.values())
        for attempt in range(_RETRIES + 1):
            began, is_timed = clock.now(), self._pool is not None and len(waiting) == len(self.states)
            if self._pool is None:
                streams = parallel.get_active_backend()[0].supports_return_generator
                return_as = "generator_unordered" if streams else "list"
                # Kernels are compiled for writable arrays, so shared ones are mapped copy-on-write.
                pool = Parallel(max(self._workers(), 2), return_as=return_as, batch_size=1, mmap_mode="c")
                self._pool = self.enter_context(pool)
            tasks = [
                delayed(_advance_numbered)(c, self.sampler, self.states[c], n, thin, is_early[c])
                for c, n in waiting.items()
            ]
            try:
                with (
                    single_blas_thread()
                ):  # Threads share the limit, so the first to finish must not lift it.
                    for chain, state, points in self._pool(tasks):
                        self.states[chain] = state
                        (self.warmup_points if is_early[chain] else self.points)[chain].append(points)
                        del waiting[chain]
                        self._show(sweeps)
                if is_timed:
                    measured = (clock.now() - began or _TICK) * self._parallel / count
                    self._seconds_per_sweep = min(measured, 2 * self._seconds_per_sweep)
                return
            except BrokenExecutor:
                self._pool = None
                if attempt == _RETRIES:
                    raise

    def _show(self, sweeps: int) -> None:
        if not self._progress or clock.now() - self._began < _BAR_DELAY:
            return
        done, total = sum(state.sweeps for state in self.states), sweeps * len(self.states)
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = self.enter_context(
                tqdm(total=total, initial=done, desc="Sampling", unit=" sweeps", leave=False)
            )
        self._bar.total = total
        self._bar.update(done - self._bar.n)


def available_memory() -> float:
    """Return the machine's memory in bytes, or a container's limit if that is lower."""
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return 64e9
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(memory, float(limit.read()))
    except (OSError, ValueError):
        return memory
