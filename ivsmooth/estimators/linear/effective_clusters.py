"""How many clusters a clustered standard error or test really rests on.

Let H be a cluster's share of the information about q coefficients, and V its share of their variance. The clustered
covariance is then about as noisy as one from ``q (q + 1) / sum(tr(H V) + tr(H) tr(V))`` equal clusters. For one
coefficient and V = H that is the count of Carter, Schnepel and Steigerwald (2017), and for several it is the Wishart
approximation of Pustejovsky and Tipton (2018). It depends on the design alone, and never on the outcome.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array, indicators, weights_or_ones
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.system.within import Within

MOST_SIZE = 0.10
"""A 5% test that would reject more than this share of true nulls, twice its level, calls for a warning."""

# V needs the errors' correlation within clusters. Residuals hide it in just the large clusters that matter, so it is
# given a moderate value.
_INTRACLASS_CORRELATION = 0.1
# A cluster with less than this share of the average one's information has next to none.
_NEGLIGIBLE = 1e-3
# H is formed for the clusters with the most information, within these limits. The others are taken to have rank one,
# which can only lower the count.
_MOST_MATRICES, _MOST_CELLS = 200, 4_000_000


class EffectiveClusters(NamedTuple):
    """The clusters behind some coefficients.

    Attributes
    ----------
    number : float
        The number of equal clusters that would make the clustered covariance as noisy.
    informative : int
        The number of clusters that have any information about the coefficients.
    leverage : float
        The share of the variance that the clustered covariance misses, because the fit follows each cluster's errors.
    """

    number: float
    informative: int
    leverage: float


def rejection_rate(effective: float, n_clusters: int, n_restrictions: int) -> float:
    """Return about how often a clustered 5% Wald test rejects a true null, by Hotelling's distribution."""
    df = effective - n_restrictions
    if df <= 0:
        return 1.0
    critical = special.fdtri(n_restrictions, n_clusters - 1, 0.95)
    return float(special.fdtrc(n_restrictions, df, critical * df / effective))


def clusters_of_each(within: Within, coefs: Array, vcov: Vcov) -> list[EffectiveClusters]:
    """Count the clusters behind each of some (columns, k) combinations. Of two ways, the worse decides."""
    found = []
    for codes, size in vcov.ways:
        information, sums = _totals(within, coefs, codes, size)
        variance = _shares(_variance(information, np.square(sums)))
        information = _shares(information)
        number, leverage = 1 / np.sum(information * variance, axis=0), np.square(information).sum(axis=0)
        informative = np.sum(information > _NEGLIGIBLE / size, axis=0)
        found.append(map(EffectiveClusters, number.tolist(), informative.tolist(), leverage.tolist()))
    return [min(ways) for ways in zip(*found, strict=True)]


def clusters_of_contrast(contrast: Array, weights: Array, vcov: Vcov) -> EffectiveClusters:
    """Count the clusters behind a comparison of two arms, given the rows' centred indicator of one arm."""
    within = Within(lambda part: contrast[part, None], (len(contrast), 1), weights, None)
    return clusters_of_each(within, np.ones((1, 1)), vcov)[0]


def clusters_of_all(within: Within, coefs: Array, vcov: Vcov) -> EffectiveClusters:
    """Count the clusters behind a joint test of (columns, q) combinations that are orthonormal over the rows."""
    if coefs.shape[1] == 1:
        return clusters_of_each(within, coefs, vcov)[0]
    return min(_jointly(within, coefs, codes, size) for codes, size in vcov.ways)


def _jointly(within: Within, coefs: Array, codes: Array, size: int) -> EffectiveClusters:
    q = coefs.shape[1]
    information, sums = _totals(within, coefs, codes, size)
    traces, lengths = information.sum(axis=1), np.square(sums).sum(axis=1)
    largest = np.argsort(-traces)[: min(_MOST_MATRICES, _MOST_CELLS // q**2)]
    matrices, place = np.zeros((len(largest), q, q)), np.full(size, -1)
    place[largest] = np.arange(len(largest))
    for part, columns, weights in _columns(within, coefs):
        rows = np.flatnonzero(place[codes[part]] >= 0)
        rows = rows[np.argsort(codes[part][rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(codes[part][rows])) + 1) if len(rows) else ():
            matrices[place[codes[part][own[0]]]] += columns[own].T * weights[own] @ columns[own]
    squares, along_sums = traces**2, traces * lengths
    squares[largest] = np.square(matrices).sum(axis=(1, 2))
    along_sums[largest] = np.einsum("gi,gij,gj->g", sums[largest], matrices, sums[largest])
    variances = _variance(traces, lengths)
    noise = (_variance(squares, along_sums).sum() + traces @ variances) * q / variances.sum()
    informative = int(np.sum(traces > _NEGLIGIBLE * q / size))
    return EffectiveClusters(float(q * (q + 1) / noise), informative, float(squares.sum() / q))


def _columns(within: Within, coefs: Array) -> Iterator[tuple[slice, Array, Array]]:
    weights = weights_or_ones(within.weights, within.n_rows)
    return ((part, matrix @ coefs, weights[part]) for part, matrix in within.chunks())


def _totals(within: Within, coefs: Array, codes: Array, size: int) -> tuple[Array, Array]:
    """Return the (clusters, k) weighted sums of the combinations' squares, and of the combinations."""
    squares, sums = np.zeros((2, size, coefs.shape[1]))
    for part, columns, weights in _columns(within, coefs):
        by_cluster = indicators(codes[part], size, weights).T
        sums += by_cluster @ columns
        squares += by_cluster @ np.square(columns, out=columns)
    return squares, sums


def _variance(from_rows: Array, from_cluster: Array) -> Array:
    return (1 - _INTRACLASS_CORRELATION) * from_rows + _INTRACLASS_CORRELATION * from_cluster


def _shares(totals: Array) -> Array:
    return totals / totals.sum(axis=0)
