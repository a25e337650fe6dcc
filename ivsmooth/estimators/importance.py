"""Importance weights, and their Pareto smoothing by ArviZ (Vehtari and others, 2024)."""

import math

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothError, silenced

# Weights can be trusted if Pareto's k is at most this, or if none holds more than this share of them all.
MAX_PARETO_K, _SMALL_SHARE = 0.7, 0.002
# ArviZ fits no shorter tail.
_SHORTEST_TAIL = 5


def pareto_smooth(log_weights: Array, efficiency: float = 1.0) -> tuple[Array, float] | None:
    """Return the smoothed log weights and Pareto's k, unless the tail is too short or its weights are all equal.

    `efficiency` is the draws' effective sample size over their number.
    """
    from ivsmooth.estimators.array_stats import array_stats

    count = len(log_weights)
    tail = int(3 * math.sqrt(count / efficiency)) if count * efficiency > 225 else count // 5
    if tail < _SHORTEST_TAIL or np.count_nonzero(log_weights == log_weights.max()) >= tail:
        return None
    with silenced():
        smoothed, shape = array_stats.psislw(-log_weights, r_eff=efficiency)
    return smoothed, float(shape)


class ImportanceWeights:
    """Importance weights, given as logs, of draws in independent groups of `copies`.

    Attributes
    ----------
    shares : array
        The smoothed weights, which sum to one.
    log_mean, error : float
        The log of the raw weights' mean, which estimates the normalising constant, and its standard error.
    ess, pareto_k : float
    is_reliable : bool
    """

    def __init__(self, logs: Array, copies: int) -> None:
        if not (possible := np.isfinite(logs)).any():
            raise IVSmoothError("Laplace's approximation missed the posterior altogether. Use method='mcmc'.")
        logs = np.where(possible, logs, -np.inf)
        raw = special.softmax(logs)
        self.log_mean = float(special.logsumexp(logs) - math.log(len(logs)))
        groups = raw.reshape(-1, copies).sum(axis=1)
        self.ess, self.error = float(1 / (groups @ groups)), float(groups.std() * math.sqrt(len(groups)))
        self.shares, self.pareto_k = raw.copy(), math.nan
        if (smoothed := pareto_smooth(logs[possible])) is not None and math.isfinite(smoothed[1]):
            self.shares[possible], self.pareto_k = special.softmax(smoothed[0]), smoothed[1]
        self.is_reliable = bool(self.pareto_k <= MAX_PARETO_K or raw.max() <= _SMALL_SHARE)

    def resample(self, rng: np.random.Generator, count: int) -> Array:
        """Return positions by systematic resampling, so that few repeat, in random order."""
        steps = (np.arange(count) + rng.random()) / count
        cumulative = np.cumsum(self.shares)
        return rng.permutation(np.searchsorted(cumulative, steps * cumulative[-1]))
