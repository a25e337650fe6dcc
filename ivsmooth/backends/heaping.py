"""Noticing that a mixture will explain a heaped response away."""

import math

import numpy as np

from ivsmooth.exceptions import HeapingWarning, warn
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.model import System

_HEAPED_SHARE = 0.25


def warn_if_heaped(system: System) -> None:
    """Warn of each heaped response that narrow clusters on its values fit better than its regressors do.

    The posterior then prefers those clusters, but a chain can take any time to find them. So the two fits are
    compared directly, before sampling.
    """
    likelihood = system.likelihood
    if not isinstance(likelihood, MixtureLikelihood):
        return
    rows = system.n_rows
    for j, predictor in enumerate(system.predictors):
        values = likelihood.observations.values[j]
        distinct, counts = np.unique(values, return_counts=True)
        heaped = np.sort(counts)[-3:].sum() / rows
        if heaped < _HEAPED_SHARE:
            continue
        # Each common value gets a cluster as narrow as the base measure allows; the rest share a wide one.
        common = counts >= max(rows / 100, 5)
        sizes = np.append(counts[common], counts[~common].sum())
        rest = values[~np.isin(values, distinct[common])]
        spreads = np.append(np.zeros(common.sum()), len(rest) * rest.var() if len(rest) else 0.0)
        variances, sizes = (
            (likelihood.base.scale[j, j] + spreads)[sizes > 0] / sizes[sizes > 0],
            sizes[sizes > 0],
        )
        absorbing = sizes @ (np.log(sizes / rows) - 0.5 * np.log(variances)) - 2 * len(sizes) * math.log(rows)
        if absorbing > -rows * math.log(likelihood.covariance.scales[j]):
            warn(
                f"{predictor.name!r} is heaped on few values: {heaped:.0%} of its rows have one of three. A mixture "
                "absorbs such a response by giving each value a cluster, which leaves the regressors nothing to "
                "explain, so the estimates are not reliable and the chains may disagree. Use errors='t' or "
                f"'normal', or model it as ordered({predictor.name}).",
                HeapingWarning,
            )
