"""A continuous response: ``y = y*``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsmooth._arrays import Array, weighted_sd
from ivsmooth.families.base import Family, LatentLaw, ResponseColumn


@dataclass(frozen=True)
class Continuous(Family):
    """The latent value is seen."""

    kind = "continuous"
    limited = False
    is_additive = fits_least_squares = True

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        return cls()

    def intervals(self, y: Array) -> Array:
        return np.full(len(y), -1)

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        return float(np.average(y, weights=weights)), weighted_sd(y, weights)

    def observe(self, latent: Array, cuts: Array) -> Array:
        return latent

    def mean(self, latent: LatentLaw) -> Array:
        return latent.mean()

    def mean_slope(self, latent: LatentLaw) -> Array:
        return np.ones_like(latent.mean())
