"""The law of an equation's latent values, perhaps given that another equation's error lies in an interval.

Errors are jointly normal or t. Given ``lower < u < upper``, the mean of e is the inverse Mills ratio times their
correlation (Heckman, 1979), and its partial moments are Rosenbaum's (1961). Arrays are (S, rows) unless they
say otherwise.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.spec.spec import Spec
from ivsmooth.system.intervals import bivariate_t_cdf
from ivsmooth.system.parameters import Mixture, Parameters


def cdf(x: Array, df: Array | None) -> Array:
    """Return the standard normal distribution function of (S, rows) values, or Student's with (S,) `df`."""
    return special.ndtr(x) if df is None else special.stdtr(df[:, None], x)


def pdf(x: Array, df: Array | None) -> Array:
    """Return the density that goes with `cdf`."""
    if df is None:
        return np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi)
    nu = df[:, None]
    return np.exp(-special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * np.log1p(np.square(x) / nu)) / np.sqrt(nu)


def quantile(p: Array, df: Array | None) -> Array:
    """Invert `cdf`."""
    return special.ndtri(p) if df is None else special.stdtrit(df[:, None], p)


def upper_moment(x: Array, df: Array | None) -> Array:
    """Return E[e; e > x] for a standard normal or t error.

    Where that is infinite (df <= 1), differences between finite values of `x` are still right.
    """
    if df is None:
        return pdf(x, None)
    nu = np.where(df == 1, 1 + 1e-7, df)[:, None]
    kernel = np.exp(-special.betaln(nu / 2, 0.5) - (nu - 1) / 2 * np.log1p(np.square(x) / nu))
    return kernel * np.sqrt(nu) / (nu - 1)


class Truncation:
    """The event ``lower < u < upper`` for an error u with correlation `rho` (S,) to the outcome's, e."""

    def __init__(self, lower: Array, upper: Array, rho: Array, df: Array | None) -> None:
        # Mirrored into the upper tail, where small probabilities keep their digits.
        mirrored = lower < -upper
        self.lower = np.where(mirrored, -upper, lower)
        self.upper = np.where(mirrored, -lower, upper)
        self.rho = np.where(mirrored, -rho[:, None], rho[:, None])
        self.df = df
        self.open = bool(np.isinf(self.upper).all())
        self.mass = self._between(lambda edge: cdf(-edge, df))

    def take(self, points: Array) -> "Truncation":
        """Return the event at some of the points."""
        other = copy.copy(self)
        other.lower, other.upper, other.mass = self.lower[points], self.upper[points], self.mass[points]
        other.rho, other.df = self.rho[points], None if self.df is None else self.df[points]
        return other

    def mean(self) -> Array:
        """Return E[e | event]."""
        if self.df is None and self.open:
            return self.rho * np.sqrt(2 / np.pi) / special.erfcx(self.lower / np.sqrt(2))
        return self._if_finite(self.rho * self._average(lambda edge: upper_moment(edge, self.df)))

    def above(self, x: Array) -> Array:
        """Return P(e > x | event)."""
        return np.clip(self._average(lambda edge: self._joint_tail(x, edge)), 0, 1)

    def excess(self, x: Array) -> Array:
        """Return E[max(e - x, 0) | event]."""
        moment = self._average(lambda edge: self._moment(x, edge) + self.rho * self._moment(edge, x))
        return self._if_finite(np.maximum(moment - x * self.above(x), 0))

    def simulate(self, first: Array, second: Array) -> Array:
        """Turn two (S,) uniform numbers into draws of e."""
        u = -quantile(cdf(-self.lower, self.df) - second[:, None] * self.mass, self.df)
        spread = np.sqrt(1 - self.rho**2)
        if self.df is None:
            return self.rho * u + spread * special.ndtri(first[:, None])
        df = self.df[:, None]
        return self.rho * u + spread * np.sqrt((df + u**2) / (df + 1)) * quantile(first[:, None], self.df + 1)

    def _between(self, beyond: Callable[[Array], Array]) -> Array:
        return beyond(self.lower) if self.open else beyond(self.lower) - beyond(self.upper)

    def _average(self, beyond: Callable[[Array], Array]) -> Array:
        return self._between(beyond) / np.where(self.mass > 0, self.mass, np.nan)

    def _if_finite(self, mean: Array) -> Array:
        return mean if self.df is None else np.where(self.df[:, None] > 1, mean, np.nan)

    def _joint_tail(self, a: Array, b: Array) -> Array:
        return bivariate_t_cdf(-a, -b, self.rho, np.inf if self.df is None else self.df[:, None])

    def _moment(self, a: Array, b: Array) -> Array:
        """Return one of the two terms of E[e; e > a, u > b] (Rosenbaum's formula, and its t analogue)."""
        gap = (self.rho * a - b) / np.sqrt(1 - self.rho**2)
        if self.df is None:
            return upper_moment(a, None) * cdf(gap, None)
        fewer = np.where(self.df > 1, self.df - 1, np.nan)
        return upper_moment(a, self.df) * cdf(
            gap * np.sqrt(fewer[:, None] / (self.df[:, None] + a**2)), fewer
        )


def truncation_by_last(
    spec: Spec, j: int, edges: tuple[int, int], index: Array, points: Parameters
) -> Truncation:
    """Return what is known of error `j` when the last equation, at this index, lies between two of its edges."""
    cov, ends = points.cov, spec.equations[-1].response.edges(points.cuts[-1])
    scale = np.sqrt(cov[:, -1, -1])
    lower, upper = ((ends[:, k, None] - index) / scale[:, None] for k in edges)
    return Truncation(lower, upper, cov[:, j, -1] / (np.sqrt(cov[:, j, j]) * scale), points.df)


@dataclass(frozen=True)
class Latent:
    """The latent values ``centre + spread * e``, from which a `Family` makes its means and probabilities."""

    centre: Array
    spread: Array
    df: Array | None
    cuts: Array
    scalars: Mapping[str, Array]
    truncation: Truncation | None = None

    @classmethod
    def at(cls, points: Parameters, j: int, index: Array, truncation: Truncation | None = None) -> "Latent":
        """Return equation `j`'s law."""
        if j == 0 and points.outcome_law is not None:
            spread = np.sqrt(points.cov[:, 0, 0, None])
            return MixedLatent(index, spread, None, points.cuts[0], points.scalars, law=points.outcome_law)
        return cls(
            index, np.sqrt(points.cov[:, j, j, None]), points.df, points.cuts[j], points.scalars, truncation
        )

    def mean(self) -> Array:
        """Return the mean."""
        return self.centre if self.truncation is None else self.centre + self.spread * self.truncation.mean()

    def above(self, y: Array | float) -> Array:
        """Return the probability of exceeding `y`."""
        x = (y - self.centre) / self.spread
        return cdf(-x, self.df) if self.truncation is None else self.truncation.above(x)

    def density(self, y: Array | float) -> Array:
        """Return the density at `y`."""
        x, df, known = (y - self.centre) / self.spread, self.df, self.truncation
        density = pdf(x, df) / self.spread
        if known is None:
            return density
        spread = np.sqrt(1 - known.rho**2)
        if df is not None:
            spread, df = spread * np.sqrt((df[:, None] + x**2) / (df[:, None] + 1)), df + 1
        inside = cdf((known.rho * x - known.lower) / spread, df)
        if not known.open:
            inside -= cdf((known.rho * x - known.upper) / spread, df)
        return density * inside / np.where(known.mass > 0, known.mass, np.nan)

    def excess(self, y: float) -> Array:
        """Return the mean of ``max(latent - y, 0)``."""
        x = (y - self.centre) / self.spread
        if self.truncation is not None:
            return self.spread * self.truncation.excess(x)
        return self.spread * (upper_moment(x, self.df) - x * cdf(-x, self.df))


@dataclass(frozen=True)
class MixedLatent(Latent):
    """Latent values whose error is a mixture of normals with mean zero."""

    law: Mixture = field(kw_only=True)

    def _average(self, of: Callable[[Latent], Array]) -> Array:
        law, total = self.law, np.zeros(self.centre.shape)
        for k in range(law.weights.shape[1]):
            part = Latent(
                self.centre + law.means[:, k], np.sqrt(law.covs[:, k, 0]), None, self.cuts, self.scalars
            )
            total += law.weights[:, k, None] * of(part)
        return total

    def above(self, y: Array | float) -> Array:
        """Return the probability of exceeding `y`."""
        return self._average(lambda part: part.above(y))

    def density(self, y: Array | float) -> Array:
        """Return the density at `y`."""
        return self._average(lambda part: part.density(y))

    def excess(self, y: float) -> Array:
        """Return the mean of ``max(latent - y, 0)``."""
        return self._average(lambda part: part.excess(y))
