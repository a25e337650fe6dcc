"""A potential outcome's law in a population: a weighted mixture over rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.effects.conditioning import Errors
from ivsmooth.results.given_selection import Window
from ivsmooth.system.responses import Binary, Censored, Ordered, Response


@dataclass(frozen=True)
class Piece:
    """The latent outcome ``index + error j``, on rows that weigh as `errors.weight` does.

    With a `window`, the treatment's error is known to lie in it. Methods return (S, rows) values.
    """

    index: Array
    errors: Errors
    j: int
    window: Window | None = None

    def above(self, y: Array | float) -> Array:
        """Return the probability of exceeding `y`."""
        x = self._standardise(y)
        return predictor.cdf(-x, self.errors.df) if self.window is None else self.window.above(x)

    def density(self, y: Array | float) -> Array:
        """Return the density at `y`."""
        x, df, window = self._standardise(y), self.errors.df, self.window
        density = predictor.pdf(x, df) / self.errors.spread(self.j)
        if window is None:
            return density
        spread = np.sqrt(1 - window.rho**2)
        if df is not None:
            spread, df = spread * np.sqrt((df[:, None] + x**2) / (df[:, None] + 1)), df + 1
        inside = predictor.cdf((window.rho * x - window.lower) / spread, df)
        if not window.open:
            inside -= predictor.cdf((window.rho * x - window.upper) / spread, df)
        return density * inside / np.where(window.mass > 0, window.mass, np.nan)

    def expected(self, response: Response, cuts: Array) -> Array:
        """Return the mean of the observed response, in the terms of `predictor.expected`."""
        if isinstance(response, Binary):
            return self.above(0.0)
        if isinstance(response, Ordered):
            values = predictor.scores(response)
            steps = zip(cuts.T, np.diff(values), strict=True)
            return values[0] + sum(step * self.above(cut[:, None]) for cut, step in steps)
        limits = response if isinstance(response, Censored) else Censored()
        mean = limits.lower + self._excess(limits.lower) if np.isfinite(limits.lower) else self._mean()
        return mean - self._excess(limits.upper) if np.isfinite(limits.upper) else mean

    def _mean(self) -> Array:
        centre = self.index + self.errors.means[self.j]
        return centre if self.window is None else centre + self.errors.spread(self.j) * self.window.mean()

    def _excess(self, y: float) -> Array:
        """Return the mean of ``max(latent - y, 0)``."""
        x, df = self._standardise(y), self.errors.df
        if self.window is not None:
            return self.errors.spread(self.j) * self.window.excess(x)
        return self.errors.spread(self.j) * (predictor.upper_moment(x, df) - x * predictor.cdf(-x, df))

    def _standardise(self, y: Array | float) -> Array:
        return self.errors.standardise(self.j, y - self.index)


@dataclass(frozen=True)
class OutcomeLaw:
    """Pieces whose weights sum to one, over pieces and rows, at each point. Methods return (S,) values."""

    pieces: list[Piece]

    def average(self, values: list[Array]) -> Array:
        """Average (S, rows) values, one array for each piece."""
        weights = (piece.errors.weight for piece in self.pieces)
        # A row that cannot be in the population has no conditional law.
        terms = (np.where(w == 0, 0.0, w * v).sum(axis=1) for w, v in zip(weights, values, strict=True))
        return np.sum(list(terms), axis=0)

    def above(self, y: Array) -> Array:
        """Return the probability that the latent outcome exceeds (S,) values."""
        return self.average([piece.above(y[:, None]) for piece in self.pieces])

    def density(self, y: Array) -> Array:
        """Return the latent outcome's density at (S,) values."""
        return self.average([piece.density(y[:, None]) for piece in self.pieces])

    def expected(self, response: Response, cuts: Array) -> Array:
        """Return the mean of the observed response."""
        return self.average([piece.expected(response, cuts) for piece in self.pieces])

    def centre(self) -> Array:
        """Return the mean of the index."""
        return self.average([piece.index for piece in self.pieces])

    def scale(self) -> Array:
        """Return the mean of the error's scale."""
        return self.average([piece.errors.spread(piece.j) for piece in self.pieces])
