"""Treatment effects by nearest-neighbour matching on the score, with Abadie and Imbens's variance.

Matching is with replacement, and rows tied with the last neighbour share the match equally, so that nothing
depends on the order of the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsmooth._typing import Array
from ivsmooth.results.binary.weighting import ScoreRoot

# Equal covariates can give scores that differ by rounding.
_TIE = 1e-12
# The neighbours in a row's own arm from which its outcome's variance is estimated.
_OWN_ARM_NEIGHBOURS = 2
_MOST_STRATA = 100


@dataclass(frozen=True)
class _Matches:
    """For each of some rows, its matches: the run from `start` to `stop` in a `pool` sorted by score."""

    rows: Array
    pool: Array
    start: Array
    stop: Array

    @property
    def count(self) -> Array:
        return self.stop - self.start

    def total(self, values: Array) -> Array:
        """Sum the values of each row's matches."""
        running = np.concatenate([[0.0], np.cumsum(values[self.pool])])
        return running[self.stop] - running[self.start]

    def hand_out(self, amounts: Array, n_rows: int) -> Array:
        """Give each row's amount to every one of its matches."""
        size = len(self.pool) + 1
        steps = np.bincount(self.start, amounts, size) - np.bincount(self.stop, amounts, size)
        claimed = np.cumsum(np.bincount(self.start, minlength=size) - np.bincount(self.stop, minlength=size))
        received = np.zeros(n_rows)
        received[self.pool] = np.where(claimed > 0, np.cumsum(steps), 0.0)[:-1]
        return received


def _match(score: Array, rows: Array, candidates: Array, neighbors: int) -> _Matches:
    rows, pool = np.flatnonzero(rows), np.flatnonzero(candidates)
    pool = pool[np.argsort(score[pool], kind="stable")]
    own, ranked = score[rows], score[pool]
    padded = np.concatenate([[-np.inf], ranked, [np.inf]])
    left = np.searchsorted(ranked, own)
    right, reach = left + 1, np.zeros(len(rows))
    for _ in range(min(neighbors, len(pool))):
        below, above = own - padded[left], padded[right] - own
        reach = np.minimum(below, above)
        left, right = left - (below <= above), right + (below > above)
    reach += _TIE * (own + reach)
    return _Matches(
        rows, pool, np.searchsorted(ranked, own - reach), np.searchsorted(ranked, own + reach, "right")
    )


def _across(treated: Array, score: Array, kind: str, neighbors: int) -> list[_Matches]:
    arms = {"ate": (treated, ~treated), "att": (treated,), "atu": (~treated,)}[kind]
    return [_match(score, arm, ~arm, neighbors) for arm in arms]


def matching_weights(treated: Array, score: Array, kind: str, neighbors: int) -> Array:
    """Return how often each row counts: once if it is matched, and once for each whole match it gives."""
    weights = np.zeros(len(score))
    for matches in _across(treated, score, kind, neighbors):
        weights[matches.rows] += 1
        weights += matches.hand_out(1 / matches.count, len(score))
    return weights


class _Noise:
    """Each row's outcome against those of its nearest neighbours in its own arm."""

    def __init__(self, outcome: Array, treated: Array, score: Array) -> None:
        self._arms = [_match(score, arm, arm, _OWN_ARM_NEIGHBOURS + 1) for arm in (treated, ~treated)]
        self._gap, self._count = np.zeros(len(score)), np.zeros(len(score))
        for matches in self._arms:  # A row is among its own matches, which the last factor makes up for.
            rows, count = matches.rows, matches.count
            self._gap[rows] = (outcome[rows] - matches.total(outcome) / count) * count / (count - 1)
            self._count[rows] = count
        self.variance = self._gap**2 * (self._count - 1) / self._count

    def covariance_weights(self, weights: Array) -> Array:
        """Return g such that g @ v estimates the weighted sum of cov(v, outcome | score, arm), for any v."""
        amounts = weights * self._gap
        shares = amounts / self._count
        return amounts - sum(arm.hand_out(shares[arm.rows], len(amounts)) for arm in self._arms)


def matching_effect(
    outcome: Array, treated: Array, score: Array, kind: str, neighbors: int, root: ScoreRoot
) -> tuple[float, float, float]:
    """Return the effect, its variance if the score were known, and what estimating the score adds to that.

    The addition is never positive for the ATE. For the ATT it has a second term, because the score's
    parameters also decide who is treated. Its derivative is estimated from the covariances within each arm
    at a given score, where the covariates have the same law in both arms.
    """
    if kind == "atu":
        effect, known, added = matching_effect(outcome, ~treated, 1 - score, "att", neighbors, root)
        return -effect, known, added
    outcome, n_rows = outcome - outcome.mean(), len(score)
    gains, uses, squared_uses = np.zeros((3, n_rows))
    for matches in _across(treated, score, kind, neighbors):
        gains[matches.rows] = outcome[matches.rows] - matches.total(outcome) / matches.count
        uses += matches.hand_out(1 / matches.count, n_rows)
        squared_uses += matches.hand_out(1 / matches.count**2, n_rows)
    gains = np.where(treated, gains, -gains)
    target = treated if kind == "att" else np.ones(n_rows, dtype=bool)
    effect, size = gains[target].mean(), target.sum()

    noise = _Noise(outcome, treated, score)
    reuse = uses**2 + 2 * target * uses - squared_uses
    known = np.square(gains[target] - effect).sum() + reuse @ noise.variance
    own = np.where(treated, score, 1 - score)
    n_strata = min(int(np.sqrt(n_rows)), _MOST_STRATA)
    stratum = np.searchsorted(np.quantile(score, np.arange(1, n_strata) / n_strata), score * (1 - _TIE))

    def project(local: Array, plain: Array | float = 0.0) -> Array:
        masks = (stratum == k for k in range(n_strata))
        columns = (noise.covariance_weights(local * inside) + plain * inside for inside in masks)
        return root.times(sparse.hstack([sparse.csc_array(column[:, None]) for column in columns]))

    if kind == "ate":
        left = right = project((1 + uses) / own)
    else:
        # The correction is d'Vd - c'Vc = -(c + d)'V(c - d): c is the estimate's covariance with the gradient
        # of the score's likelihood, and d the ATT's derivative in the score's parameters.
        control = ~treated * (1 + uses)
        right = project(control / own)
        left = project(control / own - 2 * control, 2 * treated * (gains - effect) / own)
    # The product of two noisy sums is too large by their shared noise, which makes intervals too short.
    # Leaving out the product of each stratum with itself removes that bias.
    added = np.vdot(left, right) - left.sum(axis=1) @ right.sum(axis=1)
    if kind == "ate":
        added = min(added, 0.0)
    return float(effect), float(known / size**2), float(added / size**2)
