"""Leave-one-out scores by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math
from typing import NamedTuple

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.chains import one_thread
from ivsmooth.system.model import System
from ivsmooth.system.parameters import Parameters

# With more rows than this, a tail is fitted only where some draw's weight is this many times the mean.
MANY_ROWS, _MILD_WEIGHT = 20_000, 2.0


class RowScores(NamedTuple):
    """For each of the model's rows: its log predictive density left out, the same left in, and Pareto's k."""

    left_out: Array
    left_in: Array
    pareto_k: Array


def score_rows(system: System, parameters: Parameters, efficiency: float) -> RowScores:
    """Score every row, a few at a time. `efficiency` is the draws' effective size over their number."""
    scores = np.empty((3, system.n_rows))
    mild = _MILD_WEIGHT if system.n_rows > MANY_ROWS else 0.0
    with one_thread(), np.errstate(all="ignore"):
        for rows, values in system.row_log_likelihood(parameters):
            scores[:, rows] = _score_chunk(values, efficiency, mild)
    return RowScores(*scores)


def _score_chunk(values: Array, efficiency: float, mild: float) -> RowScores:
    """Score (S, rows) log likelihoods. Weights that stay below `mild` times their mean are not smoothed."""
    from arviz_stats.base import array_stats

    lowest, highest = values.min(axis=0), values.max(axis=0)
    mean_weight = np.exp(lowest - values).mean(axis=0)
    left_out = lowest - np.log(mean_weight)
    left_in = highest + np.log(np.exp(values - highest).mean(axis=0))
    pareto_k = np.full(len(lowest), np.nan)
    impossible = ~np.isfinite(lowest)
    left_out[impossible], pareto_k[impossible] = -math.inf, math.inf
    # A row that every draw predicts alike has no tail to fit.
    for row in np.flatnonzero((mild * mean_weight < 1) & (highest - lowest > 1e-6) & ~impossible):
        column = values[:, row].copy()
        try:
            log_weights, pareto_k[row] = array_stats.psislw(column, r_eff=efficiency)
        except ValueError:  # The largest weights are all one repeated draw's.
            pareto_k[row] = math.inf
            continue
        left_out[row] = highest[row] + math.log(np.exp(log_weights + column - highest[row]).sum() or math.nan)
    return RowScores(left_out, left_in, pareto_k)
