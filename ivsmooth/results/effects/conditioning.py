"""The joint law of a row's errors, given what is known of some of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.error_law import as_mixture
from ivsmooth.system.parameters import Parameters

N_NODES = 20
_EDGE = 1e-15


@dataclass(frozen=True)
class Errors:
    """A normal or t law with a weight. Arrays broadcast to (S, rows), but for `cov` and `df`.

    Attributes
    ----------
    means : one array for each equation
    cov : (S, J, J)
    df : (S,) or None
    inflation : array
        Multiplies `cov`. Under t errors, a large error in one equation widens all the others.
    weight : array
    """

    means: tuple[Array, ...]
    cov: Array
    df: Array | None
    inflation: Array
    weight: Array

    def spread(self, j: int) -> Array:
        """Return error `j`'s scale."""
        return np.sqrt(self.cov[:, j, j, None] * self.inflation)

    def standardise(self, j: int, value: Array) -> Array:
        """Return values of error `j` in units of its scale, from its centre."""
        return (value - self.means[j]) / self.spread(j)

    def correlation(self, j: int, k: int) -> Array:
        """Return two errors' (S,) correlation."""
        return self.cov[:, j, k] / np.sqrt(self.cov[:, j, j] * self.cov[:, k, k])

    def density(self, j: int, value: Array) -> Array:
        """Return error `j`'s density."""
        return predictor.pdf(self.standardise(j, value), self.df) / self.spread(j)

    def given(self, k: int, value: Array) -> Errors:
        """Return the law of the other errors when error `k` has this value."""
        gap, variance = value - self.means[k], self.cov[:, k, k, None]
        slopes = self.cov[:, :, k] / variance
        means = tuple(mean + slopes[:, j, None] * gap for j, mean in enumerate(self.means))
        known = replace(self, means=means, cov=self.cov - slopes[:, :, None] * self.cov[:, None, k])
        if self.df is None:
            return known
        df = self.df[:, None]
        return replace(known, df=self.df + 1, inflation=(df * self.inflation + gap**2 / variance) / (df + 1))

    def given_interval(self, k: int, lower: Array, upper: Array) -> Iterator[Errors]:
        """Yield the quadrature nodes of the law when error `k` lies between bounds, which may coincide."""
        start, end = (predictor.cdf(self.standardise(k, edge), self.df) for edge in (lower, upper))
        for share, weight in zip(*_nodes(), strict=True):
            inside = predictor.quantile(np.clip(start + share * (end - start), _EDGE, 1 - _EDGE), self.df)
            value = np.clip(self.means[k] + self.spread(k) * inside, lower, upper)
            yield replace(self.given(k, value), weight=self.weight * weight)


def error_laws(points: Parameters, residuals: dict[int, Array]) -> list[Errors]:
    """Return the one normal or t law, or a mixture's clusters, given some equations' (S, rows) errors."""
    mixture, one = as_mixture(points), np.ones((len(points), 1))
    laws, scores = [], []
    for cluster in np.flatnonzero(mixture.weights.any(axis=0)):
        means = tuple(mixture.means[:, cluster].T[:, :, None])
        law = Errors(means, mixture.covs[:, cluster], points.df, one, one)
        with np.errstate(divide="ignore"):
            score = np.log(mixture.weights[:, cluster, None])
        for k, residual in residuals.items():
            score = score - law.standardise(k, residual) ** 2 / 2 - np.log(law.spread(k))
            law = law.given(k, residual)
        laws.append(law)
        scores.append(score)
    if len(laws) == 1:
        return laws
    return [replace(law, weight=w) for law, w in zip(laws, special.softmax(scores, axis=0), strict=True)]


def _nodes() -> tuple[Array, Array]:
    """Return a rule on (0, 1) whose nodes crowd towards the ends, where a quantile function is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(N_NODES)
    t = (nodes + 1) / 2
    return t**3 * (10 - 15 * t + 6 * t**2), 15 * weights * (t * (1 - t)) ** 2
