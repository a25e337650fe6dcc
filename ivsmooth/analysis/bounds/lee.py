"""Lee's (2009) bounds on the effect among those who are selected in either arm.

The arm that selects more is trimmed, from above or from below, until it selects as many as the other. If c is the
point of trimming from above, the sum of what stays is ``c q - E[S max(c - Y, 0)]``, where q is the other arm's rate of
selection. That is right also where many outcomes tie at c. And c maximises it, so the error in c adds no variance.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.bounds.experiment import Experiment, Linearised
from ivsmooth.exceptions import DataError


def lee_bounds(experiment: Experiment, selected: Array, y: Array) -> tuple[Linearised, Linearised, float]:
    """Return the lower and the upper bound, and the share of the selected that is trimmed where it is."""
    rates = experiment.means(selected)
    # Each cell has its own direction (Semenova, 2025).
    trimmed_arm = 1 * (rates[:, 1] >= rates[:, 0])
    is_trimmed = experiment.arm == trimmed_arm[experiment.cell]
    always = experiment.sum_of_means(selected * ~is_trimmed)
    if always.value == 0:
        raise DataError(
            f"One value of {experiment.name!r} has no selected rows, so no effect can be bounded."
        )
    kept = np.divide(rates.min(axis=1), rates.max(axis=1), out=np.ones(len(rates)), where=rates.any(axis=1))

    def lower_bound(y: Array) -> Linearised:
        # The effect is lowest if arm 1 keeps its lowest values, or arm 0 its highest.
        signed = y * (2 * trimmed_arm - 1)[experiment.cell]
        gaps = _quantiles(experiment, signed, selected & is_trimmed, kept)[experiment.cell] - signed
        return experiment.sum_of_means(selected * np.where(is_trimmed, -np.maximum(gaps, 0), gaps)).over(
            always
        )

    negated = lower_bound(-y)
    share = 1 - always.value / experiment.sum_of_means(selected * is_trimmed).value
    return lower_bound(y), Linearised(-negated.value, -negated.influence), share


def _quantiles(experiment: Experiment, values: Array, rows: Array, levels: Array) -> Array:
    """Return each cell's quantile of the values on the marked rows; zero for a cell that has none."""
    found, order = (
        np.zeros(len(levels)),
        np.flatnonzero(rows)[np.argsort(experiment.cell[rows], kind="stable")],
    )
    for own in np.split(order, np.flatnonzero(np.diff(experiment.cell[order])) + 1):
        cell = experiment.cell[own[0]]
        found[cell] = np.quantile(
            values[own], levels[cell], method="inverted_cdf", weights=experiment.shares[own]
        )
    return found
