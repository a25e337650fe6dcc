"""Priors for a link's shape. Each also maps the whole real line onto its own support."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._options import set_number, strict_fields
from ivsmooth.exceptions import IVSmoothError


class ShapePrior(ABC):
    """A prior for one shape parameter, written for an unconstrained value that stands for it."""

    @abstractmethod
    def shape_at(self, free: Any) -> tuple[Array, Array]:
        """Return the shape, and its derivative in the unconstrained value."""

    @abstractmethod
    def free_value(self, shape: Any) -> Array:
        """Return the unconstrained value."""

    @abstractmethod
    def log_density(self, free: float) -> tuple[float, float]:
        """Return the normalised log density of the unconstrained value, and its derivative."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and highest shape."""


def _normal(value: float, mean: float, sd: float) -> tuple[float, float]:
    score = (value - mean) / sd
    return -0.5 * score * score - math.log(sd * math.sqrt(2 * math.pi)), -score / sd


def _logistic(value: float) -> tuple[float, float]:
    return -abs(value) - 2 * math.log1p(math.exp(-abs(value))), -math.tanh(value / 2)


@dataclass(frozen=True)
class NormalShapePrior(ShapePrior):
    """What `ivsmooth.Normal` becomes when it is given for alpha or delta."""

    mean: float
    sd: float

    def __repr__(self) -> str:
        return f"Normal(mean={self.mean!r}, sd={self.sd!r})"

    def shape_at(self, free: Any) -> tuple[Array, Array]:
        return free, np.ones_like(free)

    def free_value(self, shape: Any) -> Array:
        return shape

    def log_density(self, free: float) -> tuple[float, float]:
        return _normal(free, self.mean, self.sd)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf


@strict_fields
@dataclass(frozen=True)
class LogNormal(ShapePrior):
    """A prior for the Gosset link's nu, whose logarithm is normal.

    Parameters
    ----------
    median : float
        The median of nu.
    log_sd : float
        The standard deviation of log nu.
    """

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        set_number(self, "median")
        set_number(self, "log_sd")

    def shape_at(self, free: Any) -> tuple[Array, Array]:
        shape = np.exp(free)
        return shape, shape

    def free_value(self, shape: Any) -> Array:
        return np.log(shape)

    def log_density(self, free: float) -> tuple[float, float]:
        return _normal(free, math.log(self.median), self.log_sd)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@strict_fields
@dataclass(frozen=True)
class InverseUniform(ShapePrior):
    """Koenker and Yoon's prior for the Gosset link: 1/nu is uniform between zero and a bound.

    Parameters
    ----------
    upper : float
        The bound on 1/nu. It rules out every nu below ``1 / upper``.
    """

    upper: float

    def __post_init__(self) -> None:
        set_number(self, "upper")

    def shape_at(self, free: Any) -> tuple[Array, Array]:
        excess = np.exp(free) / self.upper
        return 1 / self.upper + excess, excess

    def free_value(self, shape: Any) -> Array:
        return np.log(shape * self.upper - 1)

    def log_density(self, free: float) -> tuple[float, float]:
        return _logistic(free)

    @property
    def support(self) -> tuple[float, float]:
        return 1 / self.upper, math.inf


@strict_fields
@dataclass(frozen=True)
class Uniform(ShapePrior):
    """A flat prior between two bounds. For the Pregibon link, ``Uniform(-1, 1)`` is Koenker and Yoon's box.

    Parameters
    ----------
    lower, upper : float
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        set_number(self, "lower", -math.inf)
        set_number(self, "upper", -math.inf)
        if self.lower >= self.upper:
            raise IVSmoothError(f"Uniform: lower ({self.lower:g}) must be below upper ({self.upper:g}).")

    def shape_at(self, free: Any) -> tuple[Array, Array]:
        above = (self.upper - self.lower) * special.expit(free)
        return self.lower + above, above * special.expit(-free)

    def free_value(self, shape: Any) -> Array:
        return np.log(shape - self.lower) - np.log(self.upper - shape)

    def log_density(self, free: float) -> tuple[float, float]:
        return _logistic(free)

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper


DEFAULTS: dict[str, ShapePrior] = {
    "nu": LogNormal(3.0, 1.5),
    "alpha": NormalShapePrior(0.0, 1.0),
    "delta": NormalShapePrior(0.0, 1.0),
}
