"""An ordered response: ``y = c`` where ``cut[c - 1] < y* <= cut[c]`` (Chib, Greenberg and Jeliazkov, 2009)."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError
from ivsmooth.families.base import Family, LatentLaw, ResponseColumn, level_text

_MAX_LEVELS = 100


@dataclass(frozen=True)
class Ordered(Family):
    """The interval between estimated cut points is seen; `levels` holds the labels coded 0, 1, ..."""

    levels: tuple[Any, ...]
    kind = "ordered"
    has_levels = needs_order = True

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        if len(levels := column.levels()) > _MAX_LEVELS:
            raise DataError(
                f"{column.where} has {len(levels):,} levels; the limit for an ordered response is "
                f"{_MAX_LEVELS}. Merge levels, or treat it as a number."
            )
        return cls(tuple(levels))

    @property
    def scores(self) -> Array:
        """What each level counts as in a mean: itself if all are numbers, and else its rank."""
        if all(isinstance(level, Real) for level in self.levels):
            return np.array(self.levels, dtype=float)
        return np.arange(len(self.levels), dtype=float)

    def as_number(self, y: Array) -> Array:
        return self.scores[y.astype(int)]

    def intervals(self, y: Array) -> Array:
        return y.astype(np.int64)

    @property
    def n_cuts(self) -> int:
        return len(self.levels) - 1

    def observe(self, latent: Array, cuts: Array) -> Array:
        return np.searchsorted(cuts, latent).astype(float)

    def mean(self, latent: LatentLaw) -> Array:
        return self.scores[0] + self._over_cuts(latent.above, latent.cuts)

    def mean_slope(self, latent: LatentLaw) -> Array:
        return self._over_cuts(latent.density, latent.cuts)

    def _over_cuts(self, at_cut: Callable[[Array], Array], cuts: Array) -> Any:
        return sum(
            step * at_cut(cut[:, None]) for cut, step in zip(cuts.T, np.diff(self.scores), strict=True)
        )

    @property
    def categories(self) -> list[Any]:
        return list(self.levels)

    def describe(self, y: Array) -> str:
        levels = list(map(level_text, self.levels))
        return "ordered, " + " < ".join(levels if len(levels) <= 7 else [*levels[:3], "...", levels[-1]])
