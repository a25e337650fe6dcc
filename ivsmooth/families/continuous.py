"""A continuous response: ``y = y*``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn


@dataclass(frozen=True)
class Continuous(Family):
    """The latent value is observed."""

    kind = "continuous"
    limited = False
    is_additive = fits_least_squares = has_gibbs = True

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        return cls()

    def mean(self, latent: LatentDistribution) -> Array:
        return latent.mean()

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return np.ones_like(latent.mean())
