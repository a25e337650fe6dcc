"""Treatment effects by weighting or matching on the score, with errors that allow for its being estimated.

The ATE weighs a row by ``d / p + (1 - d) / (1 - p)``, normalised in each arm (Hirano, Imbens and Ridder, 2003).
Matching is on nearest neighbours with replacement (Abadie and Imbens, 2016). Rows tied with the last neighbour
share the match equally, so that nothing depends on the order of the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.analysis.propensity.covariance import ScoreCovariance

# Equal covariates can give scores that differ by rounding.
_TIE = 1e-12
# The neighbours in a row's own arm from which its outcome's variance is estimated.
_OWN_ARM_NEIGHBOURS = 2
_MOST_STRATA = 100


def ipw_weights(treated: Array, score: Array, kind: str) -> tuple[Array, Array]:
    """Return each row's weight, and the derivative of its logarithm in the row's score."""
    own, sign = np.where(treated, score, 1 - score), np.where(treated, 1.0, -1.0)
    if kind == "ate":
        return 1 / own, -sign / own
    target = treated if kind == "att" else ~treated
    with np.errstate(divide="ignore"):
        weights = np.where(target, 1.0, (1 - own) / own)
        return weights, np.where(target | (weights == 0), 0.0, -sign / (own * (1 - own)))


def ipw_effect(
    outcome: Array,
    treated: Array,
    score: Array,
    kind: str,
    used: Array,
    score_cov: ScoreCovariance,
    row_weights: Array,
) -> tuple[float, Array]:
    """Return the difference of weighted means over the `used` rows, and each row's influence on it.

    A row has influence through its outcome, and through its treatment's effect on every row's estimated score.
    The second part is the sandwich for the stacked estimating equations, or for a posterior the
    infinitesimal jackknife. Rows that were trimmed away keep it, since they helped to fit the score.
    `row_weights` are the model's sampling weights times its frequencies.
    """
    weights, log_slope = ipw_weights(treated, score, kind)
    weights, effect, direct = weights * row_weights, 0.0, np.zeros(len(outcome))
    for arm, sign in ((treated & used, 1.0), (~treated & used, -1.0)):
        share = weights[arm] / weights[arm].sum()
        mean = share @ outcome[arm]
        effect += sign * mean
        direct[arm] = sign * share * (outcome[arm] - mean)
    # Each treatment's residual over its variance, which is the log likelihood's derivative in the score.
    residuals = np.where(treated, 1.0, -1.0) / np.where(treated, score, 1 - score)
    return float(effect), direct + row_weights * residuals * score_cov.times(direct * log_slope)


@dataclass(frozen=True)
class _Matches:
    """For each of some rows, its matches: the run from `start` to `stop` in a `pool` sorted by score.

    The `rows` are sorted by score too.
    """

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

    def distribute(self, amounts: Array, some: slice = slice(None)) -> tuple[Array, Array]:
        """Add each of `some` rows' amounts to every one of its matches; return those matches and their totals."""
        first, last = self.start[some].min(), self.stop[some].max()
        start, stop, size = self.start[some] - first, self.stop[some] - first, last - first + 1
        totals = np.cumsum(np.bincount(start, amounts[some], size) - np.bincount(stop, amounts[some], size))
        claimed = np.cumsum(np.bincount(start, minlength=size) - np.bincount(stop, minlength=size))[:-1] > 0
        return self.pool[first:last][claimed], totals[:-1][claimed]

    def uses(self, n_rows: int, power: int = 1) -> Array:
        """Return, for every row of the data, the sum of a power of its shares in matches."""
        return np.bincount(*self.distribute(1 / self.count**power), n_rows)


def _match(score: Array, rows: Array, candidates: Array, neighbors: int) -> _Matches:
    order = np.argsort(score)
    rows, pool = order[rows[order]], order[candidates[order]]
    own, ranked = score[rows], score[pool]
    padded = np.concatenate([[-np.inf], ranked, [np.inf]])
    left = np.searchsorted(ranked, own)
    right, radius = left + 1, np.zeros(len(rows))
    for _ in range(min(neighbors, len(pool))):
        below, above = own - padded[left], padded[right] - own
        radius = np.minimum(below, above)
        left, right = left - (below <= above), right + (below > above)
    radius += _TIE * (own + radius)
    return _Matches(
        rows, pool, np.searchsorted(ranked, own - radius), np.searchsorted(ranked, own + radius, "right")
    )


def _match_across_arms(treated: Array, score: Array, kind: str, neighbors: int) -> list[_Matches]:
    arms = {"ate": (treated, ~treated), "att": (treated,), "atu": (~treated,)}[kind]
    return [_match(score, arm, ~arm, neighbors) for arm in arms]


def matching_weights(treated: Array, score: Array, kind: str, neighbors: int) -> Array:
    """Return how often each row counts: once if it is matched, and once for each whole match it gives."""
    weights = np.zeros(len(score))
    for matches in _match_across_arms(treated, score, kind, neighbors):
        weights[matches.rows] += 1
        weights += matches.uses(len(score))
    return weights


class _ConditionalVariance:
    """The outcome's variance given the score and the arm, from each row's nearest neighbours in its own arm."""

    def __init__(self, outcome: Array, treated: Array, score: Array) -> None:
        self._arms = [_match(score, arm, arm, _OWN_ARM_NEIGHBOURS + 1) for arm in (treated, ~treated)]
        self._residual, self._count = np.zeros(len(score)), np.zeros(len(score))
        for matches in self._arms:  # A row is among its own matches, which the last factor makes up for.
            rows, count = matches.rows, matches.count
            self._residual[rows] = (outcome[rows] - matches.total(outcome) / count) * count / (count - 1)
            self._count[rows] = count
        self.variance = self._residual**2 * (self._count - 1) / self._count

    def covariance_weights(self, weights: Array, stratum: Array) -> sparse.csr_array:
        """Return G such that v @ G estimates each stratum's weighted sum of cov(v, outcome | score, arm)."""
        amounts = weights * self._residual
        pieces = [(amounts, np.arange(len(amounts)), stratum)]
        for arm in self._arms:
            labels, starts = np.unique(stratum[arm.rows], return_index=True)
            shares = amounts[arm.rows] / arm.count
            for label, start, stop in zip(labels, starts, [*starts[1:], None], strict=True):
                rows, received = arm.distribute(shares, slice(start, stop))
                pieces.append((-received, rows, np.full(len(rows), label)))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        return sparse.csr_array((values, (rows, columns)))


def matching_effect(
    outcome: Array, treated: Array, score: Array, kind: str, neighbors: int, score_cov: ScoreCovariance
) -> tuple[float, float, float]:
    """Return the effect, its variance if the score were known, and what estimating the score adds to that.

    The addition is never positive for the ATE. For the ATT it has a second term, because the score's
    parameters also decide who is treated. Its derivative is estimated from the covariances within each arm
    at a given score, where the covariates have the same distribution in both arms.
    """
    if kind == "atu":
        effect, known, added = matching_effect(outcome, ~treated, 1 - score, "att", neighbors, score_cov)
        return -effect, known, added
    outcome, n_rows = outcome - outcome.mean(), len(score)
    gains, uses, squared_uses = np.zeros((3, n_rows))
    for matches in _match_across_arms(treated, score, kind, neighbors):
        gains[matches.rows] = outcome[matches.rows] - matches.total(outcome) / matches.count
        uses += matches.uses(n_rows)
        squared_uses += matches.uses(n_rows, power=2)
    gains = np.where(treated, gains, -gains)
    target = treated if kind == "att" else np.ones(n_rows, dtype=bool)
    effect, size = gains[target].mean(), target.sum()

    conditional = _ConditionalVariance(outcome, treated, score)
    reuse = uses**2 + 2 * target * uses - squared_uses
    known = np.square(gains[target] - effect).sum() + reuse @ conditional.variance
    own = np.where(treated, score, 1 - score)
    n_strata = min(int(np.sqrt(n_rows)), _MOST_STRATA)
    stratum = np.searchsorted(np.quantile(score, np.arange(1, n_strata) / n_strata), score * (1 - _TIE))

    if kind == "ate":
        left = right = conditional.covariance_weights((1 + uses) / own, stratum)
    else:
        # The correction is d'Vd - c'Vc = -(c + d)'V(c - d): c is the estimate's covariance with the gradient
        # of the score's likelihood, and d the ATT's derivative in the score's parameters.
        control = ~treated * (1 + uses)
        right = conditional.covariance_weights(control / own, stratum)
        shared = sparse.csr_array((2 * treated * (gains - effect) / own, (np.arange(n_rows), stratum)))
        left = shared + conditional.covariance_weights(control / own - 2 * control, stratum)
    # The product of two noisy sums is too large by their shared noise, which makes intervals too short.
    # Leaving out the product of each stratum with itself removes that bias.
    products = score_cov.between(left, right)
    added = products.trace() - products.sum()
    if kind == "ate":
        added = min(added, 0.0)
    return float(effect), float(known / size**2), float(added / size**2)
