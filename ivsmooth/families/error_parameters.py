"""What ``sigma(y) ~ ...`` and ``rho(y,d) ~ ...`` explain: a parameter of the error distribution, never observed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn


@dataclass(frozen=True)
class ErrorParameter(Family):
    """A function of the index alone, which sets the distribution of the error of the equation `owner`.

    Attributes
    ----------
    owner, partner : str
        Equations' names. For a scale they are the same; for a correlation the partner comes first in the C-vine.
    """

    owner: str
    partner: str
    is_observed = False

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        raise NotImplementedError


class Scale(ErrorParameter):
    """The index is the log of an error's scale (Harvey, 1976)."""

    kind = "scale"
    mean_range = (0.0, np.inf)

    def mean(self, latent: LatentDistribution) -> Array:
        return np.exp(latent.mean())

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return self.mean(latent)

    def describe(self, y: Array) -> str:
        return "its logarithm"


class Correlation(ErrorParameter):
    """The index is the inverse hyperbolic tangent of two errors' correlation, given those before both."""

    kind = "correlation"
    mean_range = (-1.0, 1.0)

    def mean(self, latent: LatentDistribution) -> Array:
        return np.tanh(latent.mean())

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return 1 - self.mean(latent) ** 2

    def describe(self, y: Array) -> str:
        return "its atanh"
