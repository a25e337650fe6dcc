"""An ordered response: ``y = c`` where ``cut[c - 1] < y* <= cut[c]`` (Chib, Greenberg and Jeliazkov, 2009)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError
from ivsmooth.families.ancillary import AncillaryParameters
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn, level_text

_MAX_LEVELS = 100
# The normal prior of the log of each gap between cut points.
GAP_MEAN, GAP_SD = -0.5, 1.5


def gap_log_prior(log_gaps: Array) -> float:
    """Return the log prior density of the log gaps between cut points."""
    scores = (log_gaps - GAP_MEAN) / GAP_SD
    return float(-0.5 * scores @ scores - len(scores) * math.log(GAP_SD * math.sqrt(2 * math.pi)))


def gap_score(log_gaps: Array, d_edges: Array) -> Array:
    """Carry derivatives in the intervals' edges to the log gaps, each of which moves all the later cut points."""
    return np.exp(log_gaps) * np.cumsum(d_edges[1 + len(log_gaps) : 1 : -1])[::-1]


def normal_scores(y: Array, weights: Array | None) -> Array:
    """Return the normal quantile at the middle of each row's level, measured from the first threshold."""
    codes = y.astype(np.int64)
    counts = np.bincount(codes, weights)
    below = np.cumsum(counts) / counts.sum()
    return (special.ndtri(below - counts / counts.sum() / 2) - special.ndtri(below[0]))[codes]


class CutPoints(AncillaryParameters):
    """Increasing cut points. The coordinates are the logs of their gaps, and the first is minus the intercept."""

    @property
    def size(self) -> int:
        return len(self.names) - 1

    def values(self, coordinates: Array, intercept: Array) -> Array:
        return np.cumsum(np.column_stack([-intercept, np.exp(coordinates)]), axis=1)

    def start(self, y: Array) -> Array:
        shares = np.cumsum(np.bincount(y.astype(np.int64)))[:-1] / len(y)
        return np.log(np.diff(special.ndtri(shares)))

    def log_prior(self, coordinates: Array) -> tuple[float, Array]:
        return gap_log_prior(coordinates), (GAP_MEAN - coordinates) / GAP_SD**2

    def describe_prior(self, equation: str) -> dict[str, str]:
        gaps = f"each gap is log-normal({GAP_MEAN:g}, {GAP_SD:g})"
        return {f"cuts({equation})": f"default: the first is about the mean index, and {gaps}"}


@dataclass(frozen=True)
class Ordered(Family):
    """The interval between estimated cut points is observed; `levels` holds the labels coded 0, 1, ..."""

    levels: tuple[Any, ...]
    kind = "ordered"
    has_levels = needs_order = has_gibbs = True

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

    @cached_property
    def ancillary(self) -> AncillaryParameters:
        names = tuple(f"cut{k + 1}" for k in range(self.n_cuts))
        return CutPoints(names) if names else AncillaryParameters()

    def ancillary_score(self, y: Array, coordinates: Array, d_bounds: Array, d_log_jacobian: Array) -> Array:
        codes, n_edges = self.intervals(y), self.n_cuts + 2
        d_edges = np.bincount(codes, d_bounds[0], n_edges) + np.bincount(codes + 1, d_bounds[1], n_edges)
        return gap_score(coordinates, d_edges)

    def rough_latent(self, y: Array, weights: Array | None) -> Array:
        return normal_scores(y, weights)

    def observe(self, latent: Array, ancillary: Array) -> Array:
        return np.searchsorted(ancillary, latent).astype(float)

    def mean(self, latent: LatentDistribution) -> Array:
        return self.scores[0] + self._over_cuts(latent.above, latent.ancillary)

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return self._over_cuts(latent.density, latent.ancillary)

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
