"""What the effects' normal law misses, as the gradients at a few of its draws show it.

Their average moves the law from the mode to the mean (van Niekerk and Rue, 2024). Their spread points to any
direction in which the posterior has a wall on one side and a long tail on the other, as where a regressor separates
a binary response. Draws along such a direction come from a table of the posterior itself.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.approximation.margins import Margins
from ivsmooth.estimators.approximation.ridges import parts
from ivsmooth.estimators.approximation.surrogate import Surrogate
from ivsmooth.system.observations import t_log_density

# Gradients are taken at pairs of opposite draws: the first number if that shows no skewness, or if passes are dear.
_FEWEST_PAIRS, _MOST_PAIRS, _DEAR = 6, 24, 1e5
_NEGLIGIBLE_TILT = 0.02
# At most this many directions are tried. One has a long tail if the log density falls by less than the last figure
# over this many standard deviations, where a normal one falls by 8.
_MOST_DIRECTIONS, _FAR_OUT, _SHORT_FALL = 8, 4.0, 5.5
# This share of the draws has the tails of a t law in every direction, so that no weight is unbounded.
_DEFENCE, _DF = 0.03, 5.0


class Skewness(NamedTuple):
    """What to add to the stand-in's gradient, and orthonormal (k, dense) directions of the scores to try."""

    tilt: Array
    directions: Array


def measure_skewness(surrogate: Surrogate, hyper: Array) -> Skewness:
    """Compare the log likelihood with its stand-in at the centre's hyperparameters."""
    target, rng = surrogate.target, np.random.default_rng(0)
    size, curvature, log_variances = (
        target.system.n_coefs,
        surrogate.centre.curvature[None],
        hyper[target.n_aux :],
    )
    pairs = _FEWEST_PAIRS if target.row_cost > _DEAR else _MOST_PAIRS
    given = surrogate(hyper[None], rng.standard_normal((1, pairs, size)), rng)
    mean, pull, aux = parts(given.places[0], target.size)
    moves, errors, misses = [], [], []
    is_slight = False
    for move in given.draws[0] - mean:
        both = [target.slopes(mean + each, aux, log_variances) for each in (move, -move)]
        if both[0].value + both[1].value == -math.inf:
            continue
        bent = target.times(curvature, move[None, None])[0, 0]
        for sign, at in zip((1, -1), both, strict=True):
            moves.append(sign * move)
            errors.append(at.value - sign * pull @ move + 0.5 * bent @ move)
            misses.append(at.effects - pull + sign * bent)
        if len(moves) == 2 * _FEWEST_PAIRS:
            tilt = np.mean(misses, axis=0)
            shift = target.solve(curvature, log_variances[None], tilt[None, None]).solutions[0, 0]
            if is_slight := tilt @ shift < _NEGLIGIBLE_TILT:
                break
    if is_slight or not moves:
        return Skewness(np.zeros(target.size), np.empty((0, size)))
    # A draw far beyond a wall has a huge gradient, and must count for little.
    scores = np.array(misses) @ (surrogate(hyper[None], np.eye(size)[None]).draws[0] - mean).T
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True) / 2, 1.0)
    even = np.reshape(errors, (-1, 2)).mean(axis=1).repeat(2)
    tilt = np.average(misses, axis=0, weights=np.exp(np.minimum(even - even.max() + 1, 0)))
    # The tilt is used only as far as it evens out the larger weights.
    shares = np.linspace(0, 1, 11)
    left = np.array(errors) - np.outer(shares, np.array(moves) @ tilt)
    spreads = np.square(np.maximum(left - np.median(left, axis=1, keepdims=True), 0)).sum(axis=1)
    return Skewness(shares[spreads.argmin()] * tilt, np.linalg.svd(scores, False)[2][:_MOST_DIRECTIONS])


class Scores:
    """The law of the dense coefficients' whitened deviations: standard normal, but for its tails."""

    def __init__(self, surrogate: Surrogate, hyper: Array, directions: Array) -> None:
        target, self._size = surrogate.target, directions.shape[1]

        def log_density(direction: Array, lengths: Array) -> Array:
            given, each = surrogate(hyper[None], (lengths * direction)[None]), np.ones((len(lengths), 1))
            values = target.values(
                given.draws[0], each * parts(given.places, target.size)[2], each * hyper[target.n_aux :]
            )
            return values - given.values[0] - 0.5 * lengths[:, 0] ** 2

        lengths = np.tile([[0.0], [-_FAR_OUT], [_FAR_OUT]], (len(directions), 1))
        found = log_density(directions.repeat(3, axis=0), lengths) if len(directions) else np.empty(0)
        self._directions = directions[found[::3] - np.maximum(found[1::3], found[2::3]) < _SHORT_FALL]
        self._tables = [
            Margins(partial(log_density, each), np.zeros(1), np.ones(1)) for each in self._directions
        ]
        # Under another smoothing variance a table may not hold, so some draws stay normal.
        self._share = 0.5 if target.system.variances else 0.85

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return (count, dense) independent scores."""
        scores = rng.standard_normal((count, self._size))
        for direction, table in zip(self._directions, self._tables, strict=True):
            changes = table.draw(rng, count)[:, 0] - scores @ direction
            scores += np.outer(changes * (rng.random(count) < self._share), direction)
        wide = np.flatnonzero(rng.random(count) < _DEFENCE)
        scores[wide] = rng.standard_normal((len(wide), self._size))
        scores[wide] /= np.sqrt(rng.chisquare(_DF, (len(wide), 1)) / _DF)
        return scores

    def over_normal(self, scores: Array) -> Array:
        """Return the log of their density over the standard normal one."""
        distance, half = np.square(scores).sum(axis=1), 0.5 * math.log(2 * math.pi)
        tabled = np.full(len(scores), math.log1p(-_DEFENCE))
        for lengths, table in zip(self._directions @ scores.T, self._tables, strict=True):
            own = table.log_density(lengths[:, None]) + 0.5 * lengths**2 + half
            tabled += np.logaddexp(math.log1p(-self._share), math.log(self._share) + own)
        wide = t_log_density(distance, self._size, _DF) + 0.5 * distance + self._size * half
        return np.logaddexp(tabled, math.log(_DEFENCE) + wide)
