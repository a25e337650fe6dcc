"""Link families: the distribution functions F that turn an index into a probability, ``p = F(index)``.

Gosset's is Student's t, and Pregibon's the generalised Tukey lambda distribution (Koenker and Yoon, 2007).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.kernels.student import student_distribution, student_quantile
from ivsmooth.kernels.tukey import tukey_distribution, tukey_quantile

Shapes = Array | Sequence[float]


@dataclass(frozen=True)
class LinkFamily(ABC):
    """A family of links ``g(p) = index``, with no, one or two shape parameters.

    Every method takes one shape (k,) with values of any dimension, or S shapes (S, k) with values (S, n).
    """

    name: ClassVar[str]
    shape_names: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """Stack the log cdf, the log sf, the log density, and the quantile's derivative in each shape.

        A function of ``cdf(index)`` changes with a shape as it would if the index fell by that derivative.
        """

    @abstractmethod
    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """Stack the quantiles and their derivatives in each shape."""

    def cdf(self, index: Array, shapes: Shapes = ()) -> Array:
        """Return the probabilities."""
        return np.exp(self.log_terms(index, shapes)[0])

    def pdf(self, index: Array, shapes: Shapes = ()) -> Array:
        """Return the probabilities' derivatives in the index."""
        return np.exp(self.log_terms(index, shapes)[2])


def _run(kernel: Callable[[Array, Array, Array], None], outputs: int, values: Array, shapes: Shapes) -> Array:
    # One memory layout, so that each kernel is compiled once.
    table = np.array(shapes, dtype=float, order="C", ndmin=2)
    flat = np.array(values, dtype=float, order="C").reshape(len(table), -1)
    out = np.empty((outputs, *flat.shape))
    kernel(flat, table, out)
    return out.reshape(outputs, *np.shape(values))


class GossetFamily(LinkFamily):
    """Student's t."""

    name = "gosset"
    shape_names = ("nu",)

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        return _run(student_distribution, 4, index, shapes)

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return _run(student_quantile, 2, p, shapes)


class PregibonFamily(LinkFamily):
    """The generalised Tukey lambda distribution, with exponents alpha - delta below and alpha + delta above."""

    name = "pregibon"
    shape_names = ("alpha", "delta")

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        return _run(tukey_distribution, 5, index, shapes)

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return _run(tukey_quantile, 3, p, shapes)


class Logit(LinkFamily):
    """The logistic distribution."""

    name = "logit"

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        shared = np.log1p(np.exp(-np.abs(index)))
        log_cdf, log_sf = np.minimum(index, 0) - shared, -np.maximum(index, 0) - shared
        return np.array([log_cdf, log_sf, log_cdf + log_sf])

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return special.logit(p)[None]


class Probit(LinkFamily):
    """The normal distribution."""

    name = "probit"

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        small = special.log_ndtr(-np.abs(index))
        large, below = np.log1p(-np.exp(small)), index < 0
        log_pdf = -0.5 * (index * index + np.log(2 * np.pi))
        return np.array([np.where(below, small, large), np.where(below, large, small), log_pdf])

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return special.ndtri(p)[None]


class Cloglog(LinkFamily):
    """Gumbel's distribution of minima."""

    name = "cloglog"

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        with np.errstate(over="ignore", divide="ignore"):
            rate = np.exp(index)
            log_cdf = np.where(index < 0, index + np.log(special.exprel(-rate)), np.log1p(-np.exp(-rate)))
        return np.array([log_cdf, -rate, index - rate])

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return np.log(-np.log1p(-p))[None]


class Loglog(LinkFamily):
    """Gumbel's distribution of maxima."""

    name = "loglog"

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        return Cloglog().log_terms(-index)[[1, 0, 2]]

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return -np.log(-np.log(p))[None]


class Cauchit(LinkFamily):
    """Cauchy's distribution."""

    name = "cauchit"

    def log_terms(self, index: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.log_terms`."""
        tail, below = np.arctan2(1, np.abs(index)) / np.pi, index < 0
        small, large = np.log(tail), np.log1p(-tail)
        log_pdf = -2 * np.log(np.hypot(1, index)) - np.log(np.pi)
        return np.array([np.where(below, small, large), np.where(below, large, small), log_pdf])

    def quantiles(self, p: Array, shapes: Shapes = ()) -> Array:
        """See `LinkFamily.quantiles`."""
        return (np.sign(p - 0.5) / np.tan(np.pi * np.minimum(p, 1 - p)))[None]


LINK_FAMILIES: dict[str, LinkFamily] = {
    family.name: family
    for family in (Logit(), Probit(), Cloglog(), Loglog(), Cauchit(), GossetFamily(), PregibonFamily())
}
