"""Draws of limited responses' latent values, and of cut points with those integrated out.

An unobserved value has its normal conditional, truncated to the observed interval (Albert and Chib, 1993).
"""

import math
from functools import partial

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.state import ChainState, slice_draw
from ivsmooth.families.ordered import gap_log_prior
from ivsmooth.kernels.normal import FAR, antithetic_normal, truncated_normal
from ivsmooth.system.intervals import interval
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.observations import ObservationPattern, Observations
from ivsmooth.system.system import System


def draw_latent(
    observations: Observations,
    index: Array,
    cov: Array,
    edges: Array,
    state: ChainState,
    mirror: bool = False,
) -> None:
    """Update `state.latent`.

    One or two unobserved values in a row are drawn afresh, whatever they were, so this may follow a move that
    integrated them out. More are updated in turn. With `mirror`, single values, which must be current, take an
    antithetic move from quantile p to 1 - p instead, which lowers the parameters' autocorrelation.
    """
    for run in observations.runs:
        if len(run.unobserved) > 2:
            for j in run.unobserved:
                draw_run(observations, with_one_latent(run, j), index, cov, edges, state, mirror)
        elif len(run.unobserved):
            draw_run(observations, run, index, cov, edges, state, mirror)


def with_one_latent(run: ObservationPattern, j: int) -> ObservationPattern:
    """Return the run as if all its latent values but one were observed."""
    return ObservationPattern(
        run.rows, np.concatenate((run.observed, run.unobserved[run.unobserved != j])), np.array([j])
    )


def draw_run(
    observations: Observations,
    run: ObservationPattern,
    index: Array,
    cov: Array,
    edges: Array,
    state: ChainState,
    mirror: bool = False,
) -> None:
    """Draw a run's one or two unobserved values given its observed ones."""
    assert state.latent is not None
    given = observations.condition(run, index, cov, edges, state.latent)
    lower, upper, mean = given.bounds
    root = None if state.scales is None else np.sqrt(state.scales[run.rows])
    if root is not None:
        lower, upper = lower * root, upper * root
    sds = [math.sqrt(given.swept[j, j]) for j in run.unobserved]
    if len(sds) == 1 and mirror:
        current = (state.latent[run.unobserved[0], run.rows] - mean[0]) / sds[0]
        scores = [antithetic_normal(lower[0], upper[0], current if root is None else current * root)]
    elif len(sds) == 1:
        scores = [truncated_normal(lower[0], upper[0], state.rng)]
    else:
        rho = given.swept[run.unobserved[0], run.unobserved[1]] / (sds[0] * sds[1])
        scores = truncated_pair(lower, upper, rho, state.rng)
    for j, centre, sd, score in zip(run.unobserved, mean, sds, scores, strict=True):
        state.latent[j, run.rows] = centre + sd * (score if root is None else score / root)


def truncated_pair(lower: Array, upper: Array, rho: float, rng: np.random.Generator) -> list[Array]:
    """Draw standard bivariate normal values exactly from rectangles with (2, rows) bounds.

    The first value's density is normal times the log-concave probability of the second's interval. Any tangent
    to that log probability gives a truncated normal envelope, and Newton steps move the tangent to the mode.
    """
    conditional_sd = math.sqrt(1 - rho * rho)
    ratio = rho / conditional_sd

    def second(rows: Array, x: Array) -> tuple[Array, Array, Array]:
        low, high = (lower[1, rows] - rho * x) / conditional_sd, (upper[1, rows] - rho * x) / conditional_sd
        value, d_low, d_high = interval(low, high, math.inf)
        curvature = np.clip(low * d_low + high * d_high + (d_low + d_high) ** 2, 0, 1)
        return value, -ratio * (d_low + d_high), ratio * ratio * curvature

    first, pending = np.empty(lower.shape[1]), np.arange(lower.shape[1])
    tangent_at = np.clip(0.0, lower[0], upper[0])
    while len(pending):
        low, high = lower[0, pending], upper[0, pending]
        _, slope, curvature = second(pending, tangent_at)
        tangent_at = np.clip(tangent_at + (slope - tangent_at) / (1 + curvature), low, high)
        value, slope, _ = second(pending, tangent_at)
        # Late rounds have few rows, so each row gets several tries at once.
        tries = min(64, 1 + 512 // len(pending))
        rows, at = pending.repeat(tries), np.arange(len(pending)).repeat(tries)
        trial = slope[at] + truncated_normal((low - slope)[at], (high - slope)[at], rng)
        excess = value[at] + slope[at] * (trial - tangent_at[at]) - second(rows, trial)[0]
        accepted = ~(excess > rng.standard_exponential(len(rows))).reshape(-1, tries)
        done = accepted.any(axis=1)
        first[pending[done]] = trial.reshape(-1, tries)[done, accepted[done].argmax(axis=1)]
        pending, tangent_at = pending[~done], tangent_at[~done]
    rest = truncated_normal(
        (lower[1] - rho * first) / conditional_sd, (upper[1] - rho * first) / conditional_sd, rng
    )
    return [first, rho * first + conditional_sd * rest]


def sample_cut_points(counts: Array) -> tuple[Array, Array]:
    """Return the normal quantiles of the levels' cumulative shares, and their covariance for one observation."""
    shares = np.cumsum(counts)[:-1] / counts.sum()
    cuts = special.ndtri(shares)
    density = np.exp(-0.5 * cuts**2) / math.sqrt(2 * math.pi)
    return cuts, (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / np.outer(density, density)


class CutPointDraw:
    """Slice-samples all the cut points along directions in which they are nearly independent."""

    def __init__(self, system: System, likelihood: JointLikelihood, j: int) -> None:
        self._system, self._likelihood, self._j = system, likelihood, j
        observations, rows = likelihood.observations, system.predictors[j].rows
        self._runs = [with_one_latent(run, j) for run in observations.runs if j in run.unobserved]
        self._codes = observations.codes[j, rows]
        cov = sample_cut_points(np.bincount(self._codes))[1]
        self._directions = np.linalg.cholesky(cov / len(self._codes)).T

    def __call__(self, state: ChainState, index: Array, cov: Array) -> None:
        """Update the cut points, the intercept that holds the first, and then the equation's latent values."""
        j, likelihood = self._j, self._likelihood
        predictor, gaps, edges = self._system.predictors[j], likelihood.gaps[j], likelihood.edges(state.aux)
        assert predictor.constant is not None
        given = [
            likelihood.observations.condition(run, index, cov, edges, state.latent) for run in self._runs
        ]
        mean = np.concatenate([part.bounds[2, 0] for part in given])
        inverse_sd = np.concatenate([np.full(len(part.distance), part.swept[j, j] ** -0.5) for part in given])
        if state.scales is not None:
            inverse_sd *= np.sqrt(state.scales[predictor.rows])
        coefs = state.coefs[self._system.coefs_of[j]]
        deviation, constant, weights = coefs - predictor.prior_mean, predictor.constant, self._system.weights
        precision = predictor.prior_precision(state.log_variances[self._system.variances_of[j]])
        cuts = edges[j, 1 : len(self._directions) + 1].copy()

        def log_density(direction: Array, step: float) -> float:
            trial = cuts + step * direction
            if (np.diff(trial) <= 0).any():
                return -math.inf
            log_gaps, ends = np.log(np.diff(trial)), np.concatenate(([-FAR], trial, [FAR]))
            rows = interval(
                (ends[self._codes] - mean) * inverse_sd, (ends[self._codes + 1] - mean) * inverse_sd, math.inf
            )
            prior = (
                gap_log_prior(log_gaps)
                - log_gaps.sum()
                - 0.5 * precision @ (deviation - trial[0] * constant) ** 2
            )
            return (rows[0].sum() if weights is None else weights[predictor.rows] @ rows[0]) + prior

        for direction in self._directions:
            cuts += direction * slice_draw(partial(log_density, direction), 0.0, 8.0, state.rng)
        state.aux[gaps] = np.log(np.diff(cuts))
        coefs -= cuts[0] * constant
        self._system.fill_index(j, state.coefs, state.fields, index)
        for run in self._runs:
            draw_run(likelihood.observations, run, index, cov, likelihood.edges(state.aux), state)
