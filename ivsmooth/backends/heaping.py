"""Noticing that a mixture is explaining a heaped response away."""

import numpy as np

from ivsmooth.exceptions import HeapingWarning, warn
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.model import System
from ivsmooth.system.parameters import Parameters

_HEAPED_SHARE, _ABSORBED_SHARE = 0.25, 0.1


def warn_if_heaped(system: System, parameters: Parameters) -> None:
    """Warn of each response whose three commonest values hold many rows, and have clusters to themselves."""
    likelihood, mixture = system.likelihood, parameters.mixture
    if mixture is None or not isinstance(likelihood, MixtureLikelihood):
        return
    for j, predictor in enumerate(system.predictors):
        values, counts = np.unique(likelihood.observations.values[j], return_counts=True)
        commonest = np.argsort(counts)[-3:]
        heaped = counts[commonest].sum() / system.n_rows
        if heaped < _HEAPED_SHARE or counts.max() < 5:
            continue
        # A cluster has settled on a value if it is much narrower than the way to the next, or than the error.
        spacing = predictor.scale * np.median(np.diff(values))
        narrow = max(0.5 * spacing, 0.15 * predictor.scale * likelihood.covariance.scales[j])
        absorbed = (mixture.weights * (mixture.covs[:, :, j, j] < narrow**2)).sum(axis=1).mean()
        if absorbed > _ABSORBED_SHARE:
            warn(
                f"{predictor.name!r} is heaped: {heaped:.0%} of its rows have one of three values, and the mixture has "
                f"put {absorbed:.0%} of the rows in clusters that sit on single values. They leave its regressors "
                f"little to explain, so the estimates are not reliable. Use errors='t', or ordered({predictor.name}).",
                HeapingWarning,
            )
