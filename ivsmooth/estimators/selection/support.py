"""The range of the propensity scores within which the data speak."""

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.spec.rows import Rows

# The few most extreme scores of an arm show too little of the outcome to count as support.
_ROWS_BEYOND_SUPPORT = 5
# The scores reach one if at least this many selected rows, and this share of them, lie above this score.
_ROWS_NEAR_ONE, _SHARE_NEAR_ONE, _NEARLY_ONE = 10, 0.005, 0.99


def _highest(scores: Array, counts: Array, beyond: float) -> float:
    """Return the highest score that so many observations reach."""
    order = np.argsort(-scores)
    return float(scores[order[min(int(np.searchsorted(np.cumsum(counts[order]), beyond)), len(order) - 1)]])


def common_support(scores: Array, is_treated: Array, rows: Rows) -> tuple[float, float]:
    """Return the lowest and the highest score that both arms reach. Without overlap the first is the larger."""
    counts, arms = weights_or_ones(rows.counts, len(scores)), (is_treated, ~is_treated)
    low, high = (
        sign * min(_highest(sign * scores[arm], counts[arm], _ROWS_BEYOND_SUPPORT) for arm in arms)
        for sign in (-1, 1)
    )
    return low, high


def highest_resistance(scores: Array, is_selected: Array, rows: Rows) -> float:
    """Return the resistance up to which selected rows show the outcome: one if their scores reach one."""
    counts = weights_or_ones(rows.counts, len(scores))[is_selected]
    top = _highest(scores[is_selected], counts, max(_ROWS_NEAR_ONE, _SHARE_NEAR_ONE * counts.sum()))
    return 1.0 if top >= _NEARLY_ONE else top
