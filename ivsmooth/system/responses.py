"""Response types: how an observed value shows its latent value."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ivsmooth._typing import Array


@dataclass(frozen=True)
class Response:
    """A response type.

    Each row's latent value is either seen exactly or known to lie in one of a few intervals, which
    the thresholds bound: interval ``c`` runs from threshold ``c - 1`` to threshold ``c``.
    """

    kind: ClassVar[str]
    unit_variance: ClassVar[bool] = False

    def intervals(self, y: Array) -> Array:
        """Return each row's interval, or -1 where its latent value is seen."""
        raise NotImplementedError

    def thresholds(self) -> Array:
        """Return the thresholds that are not estimated."""
        return np.empty(0)

    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return what is observed of latent values, given one set of cut points."""
        raise NotImplementedError

    def location_and_scale(self, y: Array) -> tuple[float, float]:
        """Return a rough centre and spread of the latent values, to which default priors are scaled."""
        return 0.0, 1.0

    @property
    def n_cuts(self) -> int:
        """The number of estimated cut points."""
        return 0


@dataclass(frozen=True)
class Continuous(Response):
    """The latent value is seen."""

    kind = "continuous"

    def intervals(self, y: Array) -> Array:
        """Return -1 for every row."""
        return np.full(len(y), -1)

    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return the latent values."""
        return latent

    def location_and_scale(self, y: Array) -> tuple[float, float]:
        """Return the mean and standard deviation."""
        return float(y.mean()), float(y.std())


@dataclass(frozen=True)
class Binary(Response):
    """The sign of the latent value is seen; ``levels`` holds the labels coded 0 and 1."""

    levels: tuple[Any, ...] = (0, 1)
    kind = "binary"
    unit_variance = True

    def intervals(self, y: Array) -> Array:
        """Return the codes."""
        return y.astype(np.int64)

    def thresholds(self) -> Array:
        """Return the one threshold, zero."""
        return np.zeros(1)

    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return 1 where the latent value is positive."""
        return (latent > 0).astype(float)


@dataclass(frozen=True)
class Ordered(Response):
    """The interval between estimated cut points is seen; ``levels`` holds the labels coded 0, 1, ..."""

    levels: tuple[Any, ...]
    kind = "ordered"
    unit_variance = True

    def intervals(self, y: Array) -> Array:
        """Return the codes."""
        return y.astype(np.int64)

    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return the number of cut points below each latent value."""
        return np.searchsorted(cuts, latent).astype(float)

    @property
    def n_cuts(self) -> int:
        """One fewer than the levels."""
        return len(self.levels) - 1


@dataclass(frozen=True)
class Censored(Response):
    """The latent value is seen between two limits, either of which may be infinite."""

    lower: float = -np.inf
    upper: float = np.inf
    kind = "censored"

    def intervals(self, y: Array) -> Array:
        """Return 0 at the lower limit, 2 at the upper, and -1 between them."""
        return np.where(y <= self.lower, 0, np.where(y >= self.upper, 2, -1))

    def thresholds(self) -> Array:
        """Return both limits."""
        return np.array([self.lower, self.upper])

    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return the latent values, clipped to the limits."""
        return np.clip(latent, self.lower, self.upper)

    def location_and_scale(self, y: Array) -> tuple[float, float]:
        """Fit a line to the uncensored part of a normal quantile plot.

        Under heavy censoring the observed mean and spread say little about the latent ones.
        """
        ranked = np.sort(y)
        seen = self.intervals(ranked) < 0
        values, scores = ranked[seen], special.ndtri((np.flatnonzero(seen) + 0.5) / len(y))
        if len(values) < 3 or np.ptp(values) == 0:
            return float(y.mean()), float(y.std())
        scale = values.std() / scores.std()
        return float(values.mean() - scale * scores.mean()), float(scale)
