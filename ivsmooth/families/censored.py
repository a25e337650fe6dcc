"""A censored response: ``y = min(max(y*, lower), upper)`` (Tobin, 1958)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array, weighted_sd, weights_or_ones
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn

_SINGLE_PRECISION = 2e-7


@dataclass(frozen=True)
class Censored(Family):
    """The latent value is observed between two limits, either of which may be infinite."""

    lower: float = -np.inf
    upper: float = np.inf
    kind = "censored"
    has_gibbs = True
    options = ("lower", "upper")
    usage = "a variable and its limits: censored(h, lower=0, upper=None)"

    @classmethod
    def read_options(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        limits = {"lower": 0.0, "upper": math.inf}
        for side, limit in given.items():
            if limit is None:
                limit = math.inf if side == "upper" else -math.inf
            if not isinstance(limit, Real) or math.isnan(limit):
                raise FormulaError(f"The limit {side} must be one number or None, not {limit!r}.")
            limits[side] = float(limit)
        if not limits["lower"] < limits["upper"]:
            raise FormulaError(
                f"The lower limit ({limits['lower']:g}) must be below the upper ({limits['upper']:g}). "
                "Write lower=None if there is none."
            )
        if all(map(math.isinf, limits.values())):
            raise FormulaError("censored() needs at least one limit.")
        return limits

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        assert column.numbers is not None
        family = cls(**options)
        y, (lower, upper) = family.code(column.numbers), family.limits
        for side, limit, beyond in (("lower", lower, y < lower), ("upper", upper, y > upper)):
            if beyond.any():
                raise DataError(
                    f"{column.where} lies beyond its {side} limit of {limit:g} on "
                    f"{column.describe_rows(beyond)}, for example at {y[beyond][0]:g}. Correct the "
                    f"limit ({side}=None for none), or clip the column if those rows are censored."
                )
        if ((y == lower) | (y == upper)).all():
            raise DataError(f"{column.where} is censored on every row. Treat it as binary.")
        return family

    def code(self, numbers: Array) -> Array:
        # Values move to a limit that they miss only by having been stored in single precision.
        for limit in self.limits:
            if np.isfinite(limit) and limit != 0:
                near = np.abs(numbers - limit) <= _SINGLE_PRECISION * abs(limit)
                if near.any() and not (numbers == limit).any() and np.ptp(numbers[near]) == 0:
                    numbers = np.where(near, limit, numbers)
        return numbers

    def intervals(self, y: Array) -> Array:
        return np.where(y <= self.lower, 0, np.where(y >= self.upper, 2, -1))

    def thresholds(self) -> Array:
        return np.array(self.limits)

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        # Under heavy censoring the observed mean and variance say little about the latent ones, so a line is
        # fitted to the uncensored part of a normal quantile plot.
        order = np.argsort(y)
        ranked, mass = y[order], weights_or_ones(weights, len(y))[order]
        seen = self.intervals(ranked) < 0
        scores = special.ndtri((np.cumsum(mass) - mass / 2)[seen] / mass.sum())
        values, mass = ranked[seen], mass[seen]
        if len(values) < 3 or np.ptp(values) == 0:
            return float(np.average(y, weights=weights)), weighted_sd(y, weights)
        scale = weighted_sd(values, mass) / weighted_sd(scores, mass)
        return float(np.average(values - scale * scores, weights=mass)), scale

    def mean(self, latent: LatentDistribution) -> Array:
        mean = self.lower + latent.excess(self.lower) if np.isfinite(self.lower) else latent.mean()
        return mean - latent.excess(self.upper) if np.isfinite(self.upper) else mean

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return latent.above(self.lower) - latent.above(self.upper)

    @property
    def categories(self) -> list[Any]:
        return ["lower"] * math.isfinite(self.lower) + ["uncensored"] + ["upper"] * math.isfinite(self.upper)

    @property
    def selection_rule(self) -> str:
        return f"is above {self.lower:g}" if np.isfinite(self.lower) else f"is below {self.upper:g}"

    def selects(self, y: Array) -> Array:
        return y > self.lower if np.isfinite(self.lower) else y < self.upper

    @property
    def selected_edges(self) -> tuple[int, int]:
        return (1, -1) if np.isfinite(self.lower) else (1, 2)

    def describe(self, y: Array) -> str:
        places = self.intervals(y)
        limits = (
            f"{np.sum(places == place):,} rows at the {side} limit {limit:g}"
            for place, side, limit in ((0, "lower", self.lower), (2, "upper", self.upper))
            if np.isfinite(limit)
        )
        return ", ".join(["censored", *limits])
