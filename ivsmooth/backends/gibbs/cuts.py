"""The draw of an ordered equation's cut points, with its latent values integrated out."""

import math
from functools import partial

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.backends.gibbs.latent import draw_run, given_the_rest
from ivsmooth.backends.sampling_tools import slice_draw
from ivsmooth.backends.state import State
from ivsmooth.kernels.normal import FAR
from ivsmooth.system.intervals import interval
from ivsmooth.system.joint import JointLikelihood, gap_log_prior
from ivsmooth.system.model import System


class CutDraw:
    """Slice-samples all the cut points along directions in which they are nearly independent."""

    def __init__(self, system: System, likelihood: JointLikelihood, j: int) -> None:
        self._system, self._likelihood, self._j = system, likelihood, j
        observations, rows = likelihood.observations, system.predictors[j].rows
        self._runs = [given_the_rest(run, j) for run in observations.runs if j in run.hidden]
        self._codes = observations.codes[j, rows]
        # The covariance of sample quantiles.
        shares = np.cumsum(np.bincount(self._codes))[:-1] / len(self._codes)
        density = np.exp(-0.5 * special.ndtri(shares) ** 2) / math.sqrt(2 * math.pi)
        cov = (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / np.outer(density, density)
        self._directions = np.linalg.cholesky(cov / len(self._codes)).T

    def __call__(self, state: State, index: Array, cov: Array) -> None:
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
        deviation, constant = coefs - predictor.prior_mean, predictor.constant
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
            return rows[0].sum() + prior

        for direction in self._directions:
            cuts += direction * slice_draw(partial(log_density, direction), 0.0, 8.0, state.rng)
        state.aux[gaps] = np.log(np.diff(cuts))
        coefs -= cuts[0] * constant
        self._system.fill_index(j, state.coefs, state.fields, index)
        for run in self._runs:
            draw_run(likelihood.observations, run, index, cov, likelihood.edges(state.aux), state)
