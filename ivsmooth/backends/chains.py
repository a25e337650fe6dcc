"""Running one chain for a while, and what it leaves."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.samplers import Sampler
from ivsmooth.backends.state import State, Step
from ivsmooth.system.mixture import Clusters
from ivsmooth.system.model import Points, System


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """Limit BLAS to one thread, which is faster on small matrices and rounds alike in every process."""
    return _thread_pools().limit(limits=1, user_api="blas")


def advance(
    sampler: Sampler, state: State, sweeps: int, thin: int, steps: list[Step] | None = None
) -> tuple[State, Points]:
    """Run some sweeps, keeping every `thin`-th after the warm-up. The state is updated and returned."""
    system, steps = sampler.system, steps or sampler.steps()
    count = max(state.sweeps + sweeps - state.warmup, 0) // thin - max(state.sweeps - state.warmup, 0) // thin
    coefs, aux, log_variances = (
        np.empty((count, len(part))) for part in (state.coefs, state.aux, state.log_variances)
    )
    kept = [np.empty((count, term.span.stop - term.span.start)) for term in system.large]
    clusters, at = [], 0
    # A diverging proposal overflows on its way to being refused.
    with one_thread(), np.errstate(over="ignore", invalid="ignore"):
        for _ in range(sweeps):
            for step in steps:
                step(state)
            state.sweeps += 1
            if state.sweeps > state.warmup and (state.sweeps - state.warmup) % thin == 0:
                coefs[at], aux[at], log_variances[at] = state.coefs, state.aux, state.log_variances
                for term, values, store in zip(system.large, state.fields, kept, strict=True):
                    store[at] = values[term.kept]
                if state.partition is not None:
                    clusters.append(_clusters(state))
                _add_row_weights(state)
                at += 1
    return state, Points(coefs, aux, log_variances, kept, clusters)


def _clusters(state: State) -> Clusters:
    partition = state.partition
    assert partition is not None
    weights = state.rng.standard_gamma(np.bincount(partition.labels))
    return Clusters(
        weights / weights.sum(), partition.slopes.copy(), partition.variances.copy(), partition.concentration
    )


def _add_row_weights(state: State) -> None:
    weights = (
        state.scales
        if state.partition is None
        else (1 / state.partition.variances[:, 0])[state.partition.labels]
    )
    if weights is not None:
        state.tuning["row_weights"] = state.tuning.get("row_weights", 0) + weights


def join(parts: Sequence[Points], every: int = 1) -> Points:
    """Put runs of points one after another, and keep the last of `every` few."""

    def stack(arrays: Sequence[Array]) -> Array:
        return np.ascontiguousarray(np.concatenate(arrays)[every - 1 :: every])

    return Points(
        stack([part.coefs for part in parts]),
        stack([part.aux for part in parts]),
        stack([part.log_variances for part in parts]),
        [stack(arrays) for arrays in zip(*(part.kept for part in parts), strict=True)],
        [draw for part in parts for draw in part.clusters][every - 1 :: every],
    )


def row_weights(system: System, states: Sequence[State]) -> Array | None:
    """Return each of the model's rows' mean precision in the first equation, relative to the median row."""
    if "row_weights" not in states[0].tuning:
        return None
    weights = np.empty(system.n_rows)
    weights[system.order] = sum(state.tuning["row_weights"] for state in states)
    return weights / np.median(weights)
