"""What the readers of the three packages share."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import listing
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import FIRST_STAGE, AuxiliaryEquation, EstimatesByName, ParameterEstimate
from ivsmooth.report.spelling import canonical

# The number of clusters in each way of clustering, and the ways' names if they are known.
Clusters = tuple[list[int], tuple[str, ...]]

_KINDS_OF_ERRORS = {
    "classical": "nonrobust unadjusted homoskedastic homo homoskedasticcovariance iid",
    "robust": "robust heteroskedastic hetero hccm heteroskedasticcovariance hc0 hc1 hc2 hc3",
    "clustered": "cluster clustered one-way onewayclusteredcovariance crv crv1",
    "Newey-West": "nw",
    "Driscoll-Kraay": "dk driscoll-kraay",
    "HAC": "hac kernel kernelcovariance",
}


def named_estimates(names: Iterable[Any], *numbers: Any, latent: bool = False) -> EstimatesByName:
    """Join the estimates, standard errors, (k, 2) intervals and p-values."""
    labels = list(map(str, names))
    if repeated := [name for name, times in Counter(labels).items() if times > 1]:
        raise IVSmoothError(
            f"A fit has more than one parameter called {listing(repeated)}. Give its columns different names."
        )
    rows = np.column_stack([np.asarray(each, dtype=float) for each in numbers]).tolist()
    return {
        name: ParameterEstimate._make([*row, "coefficient", latent, False, None, None])
        for name, row in zip(labels, rows, strict=True)
    }


def without_inference(estimate: ParameterEstimate) -> ParameterEstimate:
    """Keep only the point estimate."""
    return estimate._replace(se=np.nan, lower=np.nan, upper=np.nan, pvalue=np.nan)


def lazy_statistics(**values: Any) -> dict[str, Callable[[], Any]]:
    """Return `FitColumn.statistics` from values, and from functions for those that take time."""
    return {name: value if callable(value) else partial(lambda x: x, value) for name, value in values.items()}


def kind_of_errors(cov_type: Any) -> str | None:
    """Return our word for a kind of standard errors, or the package's own if we have none."""
    if cov_type is None:
        return None
    found = (label for label, names in _KINDS_OF_ERRORS.items() if str(cov_type).lower() in names.split())
    return next(found, str(cov_type))


def count_clusters(groups: Any, names: Iterable[Any] = ()) -> Clusters | None:
    """Count the labels in a column, in each column of a matrix, or in each of a tuple of columns."""
    if groups is None:
        return None
    ways = groups if isinstance(groups, tuple) else np.asarray(groups).T
    return [len(pd.unique(np.asarray(way))) for way in np.atleast_2d(ways)], tuple(map(str, names))


def outcome_mean(y: Any, weights: Any) -> float | None:
    """Return the weighted mean of one numeric column, or None for anything else."""
    y = np.squeeze(np.asarray(y))
    if y.ndim != 1 or y.dtype.kind not in "biuf":
        return None
    return float(np.average(y, weights=None if weights is None else np.ravel(weights)))


def unnamed_weights(weights: Any) -> list[str]:
    """Return the statistic ``"weights"`` for weights that have no name. Equal weights count as none."""
    return ["yes"] if weights is not None and np.ptp(np.asarray(weights)) > 0 else []


def first_stage(response: str, estimates: EstimatesByName, outcome: EstimatesByName) -> AuxiliaryEquation:
    """Return a first stage, whose instruments are the names that the `outcome`'s equation lacks."""
    included = set(map(canonical, outcome))
    excluded = tuple(name for name in estimates if canonical(name) not in included)
    return AuxiliaryEquation(FIRST_STAGE, response, f"{response}~", estimates, excluded)


def with_first_stages(outcome: EstimatesByName, stages: Sequence[AuxiliaryEquation]) -> EstimatesByName:
    """Add the first stages' estimates to the outcome's, under their full names."""
    return outcome | {stage.prefix + name: each for stage in stages for name, each in stage.estimates.items()}


def first_stage_f(stage: AuxiliaryEquation, cov: Any, clusters: Clusters | None) -> dict[str, float] | None:
    """Return the instruments' Wald statistic over their number, from the first stage's covariance matrix.

    Return None if there are too few clusters to estimate that many variances and covariances.
    """
    positions = [list(stage.estimates).index(name) for name in stage.instruments]
    if not positions or (clusters is not None and min(clusters[0]) <= len(positions) + 1):
        return None
    slopes = np.array([stage.estimates[name].estimate for name in stage.instruments])
    wald = slopes @ np.linalg.solve(np.asarray(cov)[np.ix_(positions, positions)], slopes)
    # Under two-way clustering the covariance can be indefinite.
    return {stage.response: float(wald) / len(positions)} if wald >= 0 else None
