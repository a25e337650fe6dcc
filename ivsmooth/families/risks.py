"""What is reported of a survival time in place of its mean: the risk by a time, and the mean time lived up to it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn


class SurvivalFunction(Protocol):
    """A fitted survival curve. With `slope`, its methods give the derivative in the index."""

    @property
    def origin(self) -> float:
        """The time to which everyone is taken to have survived."""

    def risk(self, latent: LatentDistribution, time: float, slope: bool = False) -> Array:
        """Return the probability of an event by a time."""

    def time_lost(self, latent: LatentDistribution, time: float, slope: bool = False) -> Array:
        """Return the integral of `risk` up to a time."""


@dataclass(frozen=True)
class AtTime(Family):
    """A function of a survival time that follow-up to `time` reveals."""

    survival: SurvivalFunction
    time: float

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        raise NotImplementedError("No formula names this family.")

    def _condition(self, name: str) -> str:
        return f" | {name} > {self.survival.origin:.4g}" if self.survival.origin else ""


class Risk(AtTime):
    """Whether the event has happened by then."""

    kind = "risk"
    mean_range = (0.0, 1.0)

    def mean(self, latent: LatentDistribution) -> Array:
        return self.survival.risk(latent, self.time)

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return self.survival.risk(latent, self.time, slope=True)

    @property
    def mean_cost(self) -> int:
        return 2

    def mean_label(self, name: str) -> str:
        return f"P({name} <= {self.time:g}{self._condition(name)})"


class RestrictedMean(AtTime):
    """The earlier of the event and `time` (Irwin, 1949)."""

    kind = "restricted mean"
    mean_range = (0.0, np.inf)

    def mean(self, latent: LatentDistribution) -> Array:
        return self.time - self.survival.time_lost(latent, self.time)

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return -self.survival.time_lost(latent, self.time, slope=True)

    @property
    def mean_cost(self) -> int:
        return 30

    def mean_label(self, name: str) -> str:
        return f"E[min({name}, {self.time:g}){self._condition(name)}]"
