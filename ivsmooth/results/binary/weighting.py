"""Treatment effects by inverse-probability weighting, with errors that allow for the estimated score."""

from typing import Any, Protocol

import numpy as np

from ivsmooth._typing import Array


class ScoreRoot(Protocol):
    """A matrix R, one column for each row, such that R'R is the covariance of the estimated scores."""

    def times(self, weights: Any) -> Array:
        """Return R @ weights, for a vector or a sparse matrix."""

    def transposed_times(self, vector: Array) -> Array:
        """Return R.T @ vector."""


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
    outcome: Array, treated: Array, score: Array, kind: str, used: Array, root: ScoreRoot
) -> tuple[float, Array]:
    """Return the difference of weighted means over the `used` rows, and each row's influence on it.

    A row counts twice: through its outcome, and through the pull of its treatment on everybody's score.
    The second part is the sandwich for the stacked estimating equations, or for a posterior the
    infinitesimal jackknife. Rows that were trimmed away keep it, since they helped to fit the score.
    """
    weights, log_slope = ipw_weights(treated, score, kind)
    effect, direct = 0.0, np.zeros(len(outcome))
    for arm, sign in ((treated & used, 1.0), (~treated & used, -1.0)):
        share = weights[arm] / weights[arm].sum()
        mean = share @ outcome[arm]
        effect += sign * mean
        direct[arm] = sign * share * (outcome[arm] - mean)
    pull = np.where(treated, 1.0, -1.0) / np.where(treated, score, 1 - score)
    return float(effect), direct + pull * root.transposed_times(root.times(direct * log_slope))
