"""Draws of the latent values that binary, ordered and censored responses hide."""

import math

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.state import State
from ivsmooth.kernels.normal import mirrored_normal, truncated_normal
from ivsmooth.system.intervals import interval
from ivsmooth.system.observations import Observations, Run


def draw_latent(
    observations: Observations, index: Array, cov: Array, edges: Array, state: State, mirror: bool = False
) -> None:
    """Update `state.latent`.

    One or two hidden values in a row are drawn afresh, whatever they were, so this may follow a move that
    integrated them out. More are updated in turn. With `mirror`, single values, which must be current, move
    to their opposite quantiles instead, which undoes their hold on the parameters faster.
    """
    for run in observations.runs:
        if len(run.hidden) > 2:
            for j in run.hidden:
                draw_run(observations, given_the_rest(run, j), index, cov, edges, state, mirror)
        elif len(run.hidden):
            draw_run(observations, run, index, cov, edges, state, mirror)


def given_the_rest(run: Run, j: int) -> Run:
    """Return the run as if all its latent values but one were seen."""
    return Run(run.rows, np.concatenate((run.seen, run.hidden[run.hidden != j])), np.array([j]))


def draw_run(
    observations: Observations,
    run: Run,
    index: Array,
    cov: Array,
    edges: Array,
    state: State,
    mirror: bool = False,
) -> None:
    """Draw a run's one or two hidden values given its seen ones."""
    assert state.latent is not None
    given = observations.condition(run, index, cov, edges, state.latent)
    lower, upper, mean = given.bounds
    root = None if state.scales is None else np.sqrt(state.scales[run.rows])
    if root is not None:
        lower, upper = lower * root, upper * root
    sds = [math.sqrt(given.swept[j, j]) for j in run.hidden]
    if len(sds) == 1 and mirror:
        current = (state.latent[run.hidden[0], run.rows] - mean[0]) / sds[0]
        scores = [mirrored_normal(lower[0], upper[0], current if root is None else current * root)]
    elif len(sds) == 1:
        scores = [truncated_normal(lower[0], upper[0], state.rng)]
    else:
        rho = given.swept[run.hidden[0], run.hidden[1]] / (sds[0] * sds[1])
        scores = truncated_pair(lower, upper, rho, state.rng)
    for j, centre, sd, score in zip(run.hidden, mean, sds, scores, strict=True):
        state.latent[j, run.rows] = centre + sd * (score if root is None else score / root)


def truncated_pair(lower: Array, upper: Array, rho: float, rng: np.random.Generator) -> list[Array]:
    """Draw standard bivariate normal values exactly from rectangles with (2, rows) bounds.

    The first value's density is normal times the log-concave probability of the second's interval. Any tangent
    to that log probability gives a truncated normal envelope, and Newton steps move the tangent to the mode.
    """
    spread = math.sqrt(1 - rho * rho)
    lean = rho / spread

    def second(rows: Array, x: Array) -> tuple[Array, Array, Array]:
        low, high = (lower[1, rows] - rho * x) / spread, (upper[1, rows] - rho * x) / spread
        value, d_low, d_high = interval(low, high, math.inf)
        bend = np.clip(low * d_low + high * d_high + (d_low + d_high) ** 2, 0, 1)
        return value, -lean * (d_low + d_high), lean * lean * bend

    first, waiting = np.empty(lower.shape[1]), np.arange(lower.shape[1])
    touch = np.clip(0.0, lower[0], upper[0])
    while len(waiting):
        low, high = lower[0, waiting], upper[0, waiting]
        _, slope, bend = second(waiting, touch)
        touch = np.clip(touch + (slope - touch) / (1 + bend), low, high)
        value, slope, _ = second(waiting, touch)
        # Late rounds have few rows, so each row gets several tries at once.
        tries = min(64, 1 + 512 // len(waiting))
        rows, at = waiting.repeat(tries), np.arange(len(waiting)).repeat(tries)
        trial = slope[at] + truncated_normal((low - slope)[at], (high - slope)[at], rng)
        excess = value[at] + slope[at] * (trial - touch[at]) - second(rows, trial)[0]
        accepted = ~(excess > rng.standard_exponential(len(rows))).reshape(-1, tries)
        done = accepted.any(axis=1)
        first[waiting[done]] = trial.reshape(-1, tries)[done, accepted[done].argmax(axis=1)]
        waiting, touch = waiting[~done], touch[~done]
    rest = truncated_normal((lower[1] - rho * first) / spread, (upper[1] - rho * first) / spread, rng)
    return [first, rho * first + spread * rest]
