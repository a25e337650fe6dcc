"""A count: Poisson with mean ``exp(y*)``, so that the error makes it overdispersed and endogenous (Terza, 1998)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError
from ivsmooth.families.base import Family, LatentLaw, ResponseColumn
from ivsmooth.kernels.normal import FAR, TABLE
from ivsmooth.kernels.poisson import RULES, fill_counts

_MOST_CATEGORIES = 30
# Beyond this a float no longer holds every whole number, and NumPy draws no Poisson value.
_LARGEST = 1e15


@dataclass(frozen=True)
class Count(Family):
    """The latent value is the log of a Poisson mean. Counts from `top` up share one of the `categories`."""

    top: int = _MOST_CATEGORIES
    kind = "count"
    is_count = True
    mean_range = (0.0, np.inf)

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        y = column.numbers
        assert y is not None
        for fault, wrong, cure in (
            ("negative", y < 0, "If that is a code for a missing value, set it to NaN."),
            ("fractional", y != np.round(y), "For a rate, model the count and add offset(np.log(exposure))."),
            ("too large", y > _LARGEST, "Model its logarithm instead."),
        ):
            if wrong.any():
                raise DataError(
                    f"{column.where} must hold counts, but is {fault} on {column.describe_rows(wrong)}, for "
                    f"example {y[wrong][0]:g}. {cure}"
                )
        return cls(int(min(y.max(), _MOST_CATEGORIES)))

    def intervals(self, y: Array) -> Array:
        return np.zeros(len(y), dtype=np.int64)

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        return float(np.average(np.log(y + min(0.5, np.average(y, weights=weights))), weights=weights)), 1.0

    def observe(self, latent: Array, cuts: Array) -> Array:
        raise NotImplementedError("A count is no function of its latent value. Use `simulate`.")

    def simulate(self, latent: Array, cuts: Array, rng: np.random.Generator) -> Array:
        is_known = ~np.isnan(latent)
        means = np.exp(np.minimum(np.where(is_known, latent, 0.0), np.log(_LARGEST)))
        return np.where(is_known, rng.poisson(means), np.nan)

    def mean(self, latent: LatentLaw) -> Array:
        return latent.exp_mean()

    def mean_slope(self, latent: LatentLaw) -> Array:
        return latent.exp_mean()

    def probabilities(self, latent: LatentLaw) -> Array:
        own = np.stack([latent.poisson(y) for y in range(self.top)], axis=2)
        return np.concatenate([own, np.maximum(1 - own.sum(axis=2, keepdims=True), 0)], axis=2)

    @property
    def categories(self) -> list[Any]:
        return [*range(self.top), f"{self.top}+"]

    def describe(self, y: Array) -> str:
        return f"count from {y.min():,.0f} to {y.max():,.0f}, with a log link"


def count_terms(
    y: ArrayLike,
    mean: ArrayLike,
    sd: ArrayLike,
    lower: ArrayLike = -FAR,
    upper: ArrayLike = FAR,
    rho: ArrayLike = 0.0,
) -> Array:
    """Return the log probability of a count, and of an interval on a correlated standard normal value.

    The count's log mean is normal with this `mean` and `sd`. Arguments broadcast. The first axis of the result
    holds the log probability, and then its derivatives in the arguments after `y`.
    """
    rows = np.array(np.broadcast_arrays(y, mean, sd, lower, upper, rho), dtype=float)
    np.clip(rows[3:5], -FAR, FAR, out=rows[3:5])
    terms = np.empty(rows.shape)
    fill_counts(rows.reshape(6, -1), RULES, TABLE, terms.reshape(6, -1))
    terms[0] += special.xlogy(y, y) - y - special.gammaln(np.add(y, 1))
    return terms
