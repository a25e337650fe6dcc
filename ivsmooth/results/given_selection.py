"""An outcome's error, given that the selection error lies in an interval.

Both errors are standardised, and jointly normal or t. Arrays are (S, rows) unless they say otherwise.
"""

import copy
from collections.abc import Callable

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.results.predictor import cdf, quantile, scores, upper_moment
from ivsmooth.system.responses import Binary, Censored, Ordered, Response


class Window:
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

    def take(self, points: Array) -> "Window":
        """Return the window at some of the points."""
        other = copy.copy(self)
        other.lower, other.upper, other.mass = self.lower[points], self.upper[points], self.mass[points]
        other.rho, other.df = self.rho[points], None if self.df is None else self.df[points]
        return other

    def mean(self) -> Array:
        """Return E[e | window]."""
        if self.df is None and self.open:
            return self.rho * np.sqrt(2 / np.pi) / special.erfcx(self.lower / np.sqrt(2))
        return self._if_finite(self.rho * self._average(lambda edge: upper_moment(edge, self.df)))

    def above(self, x: Array) -> Array:
        """Return P(e > x | window)."""
        return np.clip(self._average(lambda edge: self._joint_tail(x, edge)), 0, 1)

    def excess(self, x: Array) -> Array:
        """Return E[max(e - x, 0) | window]."""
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

    def expected(self, response: Response, index: Array, scale: Array, cuts: Array) -> Array:
        """Return E[y | window], in the terms of `predictor.expected`."""
        spread = scale[:, None]
        if isinstance(response, Binary):
            return self.above(-index / spread)
        if isinstance(response, Ordered):
            values = scores(response)
            steps = zip(cuts.T, np.diff(values), strict=True)
            return values[0] + sum(step * self.above((cut[:, None] - index) / spread) for cut, step in steps)
        lower, upper = (
            (response.lower, response.upper) if isinstance(response, Censored) else (-np.inf, np.inf)
        )
        if np.isfinite(lower):
            mean = lower + spread * self.excess((lower - index) / spread)
        else:
            mean = index + spread * self.mean()
        return mean - spread * self.excess((upper - index) / spread) if np.isfinite(upper) else mean

    def _between(self, beyond: Callable[[Array], Array]) -> Array:
        return beyond(self.lower) if self.open else beyond(self.lower) - beyond(self.upper)

    def _average(self, beyond: Callable[[Array], Array]) -> Array:
        return self._between(beyond) / np.where(self.mass > 0, self.mass, np.nan)

    def _if_finite(self, mean: Array) -> Array:
        return mean if self.df is None else np.where(self.df[:, None] > 1, mean, np.nan)

    def _joint_tail(self, a: Array, b: Array) -> Array:
        from ivsmooth.kernels.normal import bivariate_cdf
        from ivsmooth.system.intervals import bivariate_t_cdf

        if self.df is None:
            return bivariate_cdf(-a, -b, self.rho)
        return bivariate_t_cdf(-a, -b, self.rho, self.df[:, None])

    def _moment(self, a: Array, b: Array) -> Array:
        """Return one of the two terms of E[e; e > a, u > b] (Rosenbaum's formula, and its t analogue)."""
        gap = (self.rho * a - b) / np.sqrt(1 - self.rho**2)
        if self.df is None:
            return upper_moment(a, None) * cdf(gap, None)
        fewer = np.where(self.df > 1, self.df - 1, np.nan)
        return upper_moment(a, self.df) * cdf(
            gap * np.sqrt(fewer[:, None] / (self.df[:, None] + a**2)), fewer
        )
