"""The marginal laws of two potential outcomes in a population (Chib, 2007).

A population is a set of rows, each with a weight and perhaps an interval in which the treatment's error lies.
The treated and the untreated are the rows seen in that arm, each with the interval that put it there. The
compliers of Imbens and Angrist (1994) are all rows, each weighted by the chance of the interval in which the
instrument decides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.estimand import N_NODES, OBSERVED, Estimand
from ivsmooth.analysis.effects.population import Population
from ivsmooth.analysis.predict.error_law import as_mixture
from ivsmooth.analysis.predict.latent import Latent, Truncation, cdf, pdf, quantile
from ivsmooth.analysis.predict.matrix import LazyMatrix
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.parameters import Parameters

_EDGE = 1e-15


@dataclass(frozen=True)
class ErrorComponent:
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
        return pdf(self.standardise(j, value), self.df) / self.spread(j)

    def given(self, k: int, value: Array) -> ErrorComponent:
        """Return the law of the other errors when error `k` has this value."""
        gap, variance = value - self.means[k], self.cov[:, k, k, None]
        slopes = self.cov[:, :, k] / variance
        means = tuple(mean + slopes[:, j, None] * gap for j, mean in enumerate(self.means))
        known = replace(self, means=means, cov=self.cov - slopes[:, :, None] * self.cov[:, None, k])
        if self.df is None:
            return known
        df = self.df[:, None]
        return replace(known, df=self.df + 1, inflation=(df * self.inflation + gap**2 / variance) / (df + 1))

    def given_interval(self, k: int, lower: Array, upper: Array) -> Iterator[ErrorComponent]:
        """Yield the quadrature nodes of the law when error `k` lies between bounds, which may coincide."""
        start, end = (cdf(self.standardise(k, edge), self.df) for edge in (lower, upper))
        for share, weight in zip(*_nodes(), strict=True):
            inside = quantile(np.clip(start + share * (end - start), _EDGE, 1 - _EDGE), self.df)
            value = np.clip(self.means[k] + self.spread(k) * inside, lower, upper)
            yield replace(self.given(k, value), weight=self.weight * weight)


def error_laws(points: Parameters, residuals: dict[int, Array]) -> list[ErrorComponent]:
    """Return the one normal or t law, or a mixture's clusters, given some equations' (S, rows) errors."""
    mixture, one = as_mixture(points), np.ones((len(points), 1))
    laws, scores = [], []
    for cluster in np.flatnonzero(mixture.weights.any(axis=0)):
        means = tuple(mixture.means[:, cluster].T[:, :, None])
        law = ErrorComponent(means, mixture.covs[:, cluster], points.df, one, one)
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


@dataclass(frozen=True)
class OutcomeLaw:
    """A mixture of latent laws, whose (S, rows) weights sum to one at each point. Methods return (S,) values."""

    latents: list[Latent]
    weights: list[Array]
    index: Array

    def average(self, of: Callable[[Latent], Array]) -> Array:
        """Average a function of each latent law."""
        # A row that cannot be in the population has no conditional law.
        pairs = zip(self.weights, self.latents, strict=True)
        return np.sum([np.where(w == 0, 0.0, w * of(latent)).sum(axis=1) for w, latent in pairs], axis=0)

    def above(self, y: Array) -> Array:
        """Return the probability that the latent outcome exceeds (S,) values."""
        return self.average(lambda latent: latent.above(y[:, None]))

    def density(self, y: Array) -> Array:
        """Return the latent outcome's density at (S,) values."""
        return self.average(lambda latent: latent.density(y[:, None]))

    def centre(self) -> Array:
        """Return the mean of the index."""
        return self.average(lambda _: self.index)


Laws = tuple[OutcomeLaw, ...]
Bounds = tuple[Array, Array]


class PotentialOutcomes:
    """A question's designs on some rows, from which the laws follow at any parameter points."""

    def __init__(self, estimand: Estimand, rows: Population) -> None:
        self._estimand, self._shares = estimand, rows.shares
        self._equations = equations = estimand.fit.spec.equations
        frame, contrast, k = rows.frame, estimand.contrast, estimand.treatment
        self._arms = [
            (arm, LazyMatrix.at(equations[arm.equation], frame, arm.setting)) for arm in contrast.arms
        ]
        self._others = {
            j: (LazyMatrix.at(equations[j], frame), equations[j].observed(frame)) for j in contrast.others
        }
        self._choices = []
        if k is not None and estimand.kind != "mte":
            settings = estimand.instrument_settings or ({},)
            self._choices = [LazyMatrix.at(equations[k], frame, setting) for setting in settings]

    def laws(self, points: Parameters) -> Laws:
        """Return each arm's law in the question's population."""
        indices, errors, k = self._indices(points), self._errors(points), self._estimand.treatment
        if k is None:
            return self._assemble(points, indices, errors)
        lower, upper = self._thresholds(points, k)
        bounds = [(each.standardise(k, lower), each.standardise(k, upper)) for each in errors]
        if self._estimand.kind == "predictive_complier":
            # With a fresh error for each value of the instrument, compliance says nothing of the outcome's.
            errors = [
                replace(each, weight=each.weight * cdf(-low, each.df) * cdf(high, each.df))
                for each, (low, high) in zip(errors, bounds, strict=True)
            ]
            return self._assemble(points, indices, errors)

        truncations = [
            [
                Truncation(low, np.maximum(low, high), each.correlation(arm.equation, k), each.df)
                for arm, _ in self._arms
            ]
            for each, (low, high) in zip(errors, bounds, strict=True)
        ]
        weights = [each.weight * pair[0].mass for each, pair in zip(errors, truncations, strict=True)]
        if self._estimand.kind in OBSERVED:
            # The row is known to be in the arm, so its components share a weight of one.
            total = np.sum(weights, axis=0)
            weights = [np.ones_like(total)] if len(weights) == 1 else [weight / total for weight in weights]
        errors = [replace(each, weight=weight) for each, weight in zip(errors, weights, strict=True)]
        return self._assemble(points, indices, errors, truncations)

    def laws_at(self, points: Parameters, values: Array) -> Iterator[Laws]:
        """Yield each arm's law given that the treatment's error is each column of (S, m) values."""
        indices, errors, k = self._indices(points), self._errors(points), self._estimand.treatment
        assert k is not None
        for value in values.T[:, :, None]:
            given = [
                replace(each.given(k, value), weight=each.weight * each.density(k, value)) for each in errors
            ]
            yield self._assemble(points, indices, given)

    def _indices(self, points: Parameters) -> list[Array]:
        return [design.index(points.coefs[arm.equation]) for arm, design in self._arms]

    def _errors(self, points: Parameters) -> list[ErrorComponent]:
        """Return the errors' law, given what each row's other endogenous regressors reveal."""
        indices = {j: design.index(points.coefs[j]) for j, (design, _) in self._others.items()}
        seen = [j for j in indices if not self._equations[j].response.limited]
        errors = error_laws(points, {j: self._others[j][1] - indices[j] for j in seen})
        for j in indices.keys() - seen:
            equation, y = self._equations[j], self._others[j][1]
            codes, edges = equation.response.intervals(y), equation.response.edges(points.cuts[j])
            lower, upper = (np.where(codes < 0, y, edges[:, codes + end]) - indices[j] for end in (0, 1))
            errors = list(errors[0].given_interval(j, lower, upper))
        return errors

    def _thresholds(self, points: Parameters, k: int) -> Bounds:
        """Return the bounds on the treatment's error that put a row in the population."""
        edges = self._equations[k].response.edges(points.cuts[k])[:, :, None]
        indices = [design.index(points.coefs[k]) for design in self._choices]
        codes = [arm.code or 0 for arm, _ in self._arms]
        if self._estimand.kind in OBSERVED:
            code = codes[OBSERVED[self._estimand.kind]]
            return edges[:, code] - indices[0], edges[:, code + 1] - indices[0]
        # A complier reaches the higher level when encouraged, and does not pass the lower one when not.
        encouraged, discouraged = np.maximum(*indices), np.minimum(*indices)
        return edges[:, max(codes)] - encouraged, edges[:, min(codes) + 1] - discouraged

    def _assemble(
        self,
        points: Parameters,
        indices: list[Array],
        errors: list[ErrorComponent],
        truncations: list[list[Truncation]] | None = None,
    ) -> Laws:
        weights = [each.weight * self._shares for each in errors]
        total = np.sum([weight.sum(axis=1, keepdims=True) for weight in weights], axis=0)
        if (total <= 0).any():
            raise IVSmoothError(
                f"At some or all of the fitted parameter values, nobody complies: "
                f"{self._estimand.instrument} moves no one all the way between the levels of "
                f"{self._estimand.contrast.label}. Choose neighbouring levels=, or instrument_values= that "
                "lie further apart."
            )
        laws = []
        for side, (arm, _) in enumerate(self._arms):
            j = arm.equation
            known = [None if truncations is None else truncations[n][side] for n in range(len(errors))]
            latents = [
                Latent(
                    indices[side] + each.means[j],
                    each.spread(j),
                    each.df,
                    points.cuts[j],
                    points.scalars,
                    truncation,
                )
                for each, truncation in zip(errors, known, strict=True)
            ]
            laws.append(OutcomeLaw(latents, [weight / total for weight in weights], indices[side]))
        return tuple(laws)
