"""A binary response: ``y = 1(y* > 0)``, with an error of unit scale (Albert and Chib, 1993)."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn, level_text
from ivsmooth.families.ordered import normal_scores


@dataclass(frozen=True)
class Binary(Family):
    """The sign of the latent value is observed; `levels` holds the labels coded 0 and 1."""

    levels: tuple[Any, ...] = (0, 1)
    kind = "binary"
    has_levels = is_probability = fits_least_squares = has_gibbs = True
    mean_range = (0.0, 1.0)

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        if len(levels := column.levels()) > 2:
            shown = listing(levels) if len(levels) <= 5 else f"{listing(levels[:3])}, ..., {levels[-1]!r}"
            raise DataError(
                f"{column.where} has {len(levels):,} distinct values ({shown}), but a binary "
                "response has two. Recode it, and set any code for a missing value to NaN."
            )
        return cls(tuple(levels))

    def as_written(self, y: Array) -> Array:
        is_number = all(isinstance(level, Real) for level in self.levels) and self.levels != (0, 1)
        return np.array(self.levels, dtype=float)[y.astype(int)] if is_number else y

    def intervals(self, y: Array) -> Array:
        return y.astype(np.int64)

    def thresholds(self) -> Array:
        return np.zeros(1)

    def rough_latent(self, y: Array, weights: Array | None) -> Array:
        return normal_scores(y, weights)

    def observe(self, latent: Array, ancillary: Array) -> Array:
        return (latent > 0).astype(float)

    def mean(self, latent: LatentDistribution) -> Array:
        return latent.above(0.0)

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return latent.density(0.0)

    def probabilities(self, latent: LatentDistribution) -> Array:
        one = self.mean(latent)
        return np.stack([1 - one, one], axis=2)

    @property
    def categories(self) -> list[Any]:
        return list(self.levels)

    @property
    def selection_rule(self) -> str:
        return f"is {self.levels[1]!r}"

    def selects(self, y: Array) -> Array:
        return y == 1

    def describe(self, y: Array) -> str:
        if list(map(level_text, self.levels)) == ["0", "1"]:
            return "binary, coded 0 and 1"
        return f"binary, {level_text(self.levels[1])} counts as 1"

    def mean_label(self, name: str) -> str:
        return f"P({name})" if self.levels[1] == 1 else f"P({name} = {self.levels[1]})"
