"""A move of every group's random effect, with its rows' clusters integrated out.

A group far from the rest is explained either by its effect or by a wide cluster that holds all its rows. Each of
those keeps the other in place, so Gibbs draws seldom pass between them, and the effects' variance wanders slowly.
"""

import math

import numpy as np

from ivsmooth._arrays import Array, weights_on
from ivsmooth.estimators.mcmc.mixture.collapsed import CollapsedRows
from ivsmooth.estimators.mcmc.state import ChainState, MixtureState
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.observations import OBSERVED
from ivsmooth.system.system import System

_ROUNDS = 2


def _largest_cluster(partition: MixtureState, j: int) -> tuple[float, float]:
    """Return error j's mean and variance in the cluster of greatest weight."""
    c = partition.masses.argmax()
    inverse = np.linalg.inv(np.eye(partition.variances.shape[1]) - partition.slopes[c, :, :-1])[j]
    return float(inverse @ partition.slopes[c, :, -1]), float(inverse**2 @ partition.variances[c])


class RandomEffectMove:
    """Proposes each effect from its prior, or so that its rows fit the largest cluster, and accepts group by group."""

    def __init__(self, system: System, likelihood: MixtureLikelihood, j: int, at: int) -> None:
        self._system, self._j, self._at, self._term = system, j, at, system.large[at]
        self._rows = rows = system.predictors[j].rows
        self._weights = weights_on(system.weights, rows)
        # A latent value may be stale, so only observed responses inform the proposal.
        self._observed = self._weights * (likelihood.observations.codes[j, rows] == OBSERVED)
        self._sizes = self._term.totals(self._observed * self._term.multiplier)

    def __call__(self, state: ChainState, layout: CollapsedRows) -> None:
        """Update the effects and the labels. The layout's moments must be current, and are left stale."""
        term, rows, rng, partition = self._term, self._rows, state.rng, state.partition
        assert partition is not None
        values, size = state.fields[self._at], term.field.size
        tau = math.sqrt(term.field_variances(state.log_variances[self._system.variances_of[self._j]])[0])
        mean, variance = _largest_cluster(partition, self._j)
        precision = self._sizes / variance + tau**-2
        linear = (
            term.totals(self._observed * (layout.moments.errors[self._j, rows] - mean)) + self._sizes * values
        )
        centre, sd = linear / variance / precision, np.sqrt(1.5 / precision)

        errors, keys = layout.errors(state), layout.keys(partition, rng)
        base, change = errors[self._j].copy(), np.zeros(self._system.n_rows, np.float32)

        def evaluate(trial: Array) -> tuple[Array, Array]:
            """Return each group's log posterior over its proposal's density, and a draw of the rows' clusters."""
            change[rows] = term.times(trial - values)
            errors[self._j] = base - change[layout.rows]
            fits, labels = layout.row_values(state, errors, keys)
            log_odds = 0.5 * ((trial / tau) ** 2 - ((trial - centre) / sd) ** 2) + np.log(tau / sd)
            return np.bincount(term.level, self._weights * fits[rows], size) - np.logaddexp(
                0, log_odds
            ), labels

        current = values.copy()
        score, labels = evaluate(current)
        for _ in range(_ROUNDS):
            noise = rng.standard_normal(size)
            trial = np.where(rng.random(size) < 0.5, tau * noise, centre + sd * noise)
            new_score, new_labels = evaluate(trial)
            moves = new_score - score > -rng.standard_exponential(size)
            current, score = np.where(moves, trial, current), np.where(moves, new_score, score)
            labels[rows] = np.where(moves[term.level], new_labels[rows], labels[rows])
        values[:], partition.labels[:] = current, labels
