"""Smooths in the resistance, and their integrals between two propensity scores.

The basis is a cubic spline in the resistance's normal score, continued as a line in the tails. A line in that score
is the joint normal model. Integrals are sums over cells, within each of which the smooth is taken to be constant.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.families.base import Family
from ivsmooth.terms.pspline import PSpline, residual

SIZE = 15
"""The number of a smooth's coefficients."""
_LAST_KNOT, _LAST_EDGE = 3.0, 3.75
# Beyond this index a score is taken as constant, so that one minus it keeps enough digits to divide by.
_LAST_INDEX = 5.0
_SPLINE = PSpline("the resistance", [np.linspace(-_LAST_KNOT, _LAST_KNOT, 2 * SIZE)], SIZE)
LINE = np.linspace(-1, SIZE - 2, SIZE) * 2 * _LAST_KNOT / (SIZE - 3) - _LAST_KNOT
"""The coefficients of the normal score itself."""
_LEAST_PROBABILITY = 1e-12
_STEPS = 2**16
_N_COSINES, _FADING = 6, 1.5


def normal_density(x: Array) -> Array:
    """Return the standard normal density."""
    return np.asarray(np.exp(-np.square(x) / 2) / np.sqrt(2 * np.pi))


def propensity(index: Array) -> Array:
    """Return the propensity scores at a probit's index."""
    return special.ndtr(np.clip(index, -_LAST_INDEX, _LAST_INDEX))


def arm_interval(scores: Array, is_selected: bool) -> tuple[Array | float, Array | float]:
    """Return the resistances between which a selected or treated row lies, or else an untreated one."""
    return (0.0, scores) if is_selected else (scores, 1.0)


def basis_at(normal_scores: Array) -> Array:
    """Return the (points, `SIZE`) basis at some resistances' normal scores."""
    return _SPLINE.basis([normal_scores]).toarray()


@dataclass(frozen=True)
class Cells:
    """A partition of the resistance, which is even in its normal score but for the two tails."""

    count: int

    @cached_property
    def edges(self) -> Array:
        """The (count + 1,) resistances that bound the cells."""
        return np.r_[0.0, special.ndtr(np.linspace(-_LAST_EDGE, _LAST_EDGE, self.count - 1)), 1.0]

    @cached_property
    def widths(self) -> Array:
        """Each cell's share of the population."""
        return np.diff(self.edges)

    @cached_property
    def basis(self) -> Array:
        """The (count, `SIZE`) basis at each cell's mean normal score."""
        return basis_at(-np.diff(normal_density(special.ndtri(self.edges))) / self.widths)

    @cached_property
    def _cell_of(self) -> Array:
        """The cell of each of many even resistances. Looking one up is far faster than a search."""
        cells = np.searchsorted(self.edges, np.arange(_STEPS + 1) / _STEPS, side="right") - 1
        return np.r_[cells[:-2], [self.count - 1] * 2]

    def overlaps(self, lower: Array | float, upper: Array | float) -> Iterator[Array]:
        """Yield the length of each cell between two resistances, which is negative if they are in reverse."""
        for start, end in zip(self.edges[:-1], self.edges[1:], strict=True):
            yield np.clip(upper, start, end) - np.clip(lower, start, end)

    def integrals(self, curves: Sequence[Array], lower: Array | float, upper: Array | float) -> list[Array]:
        """Integrate each of some (S, count) values between resistances that broadcast to (S, rows)."""
        results: list[Any] = [0.0] * len(curves)
        for sign, end in ((1, np.atleast_2d(upper)), (-1, np.atleast_2d(lower))):
            cell = self._cell_of[(end * _STEPS).astype(np.intp)]
            for at, values in enumerate(curves):
                # Within a cell the integral from zero is a line in its upper end.
                intercepts = np.cumsum(values * self.widths, axis=1) - values * self.edges[1:]
                places = cell + self.count * np.arange(len(values))[:, None]
                results[at] = results[at] + sign * (intercepts.take(places) + values.take(places) * end)
        return results


FINE, COARSE = Cells(302), Cells(32)
"""The cells for an outcome that is linear in the smooth, and for one that must be evaluated in each of them."""


def mean_basis(lower: Array | float, upper: Array | float) -> Array:
    """Return the (rows, `SIZE`) means of the basis between two resistances."""
    return np.asarray(FINE.integrals([FINE.basis.T], lower, upper)[0] / (upper - lower)).T


def variance(smooth: Array) -> Array:
    """Return the (S, 1) variances over the population of a smooth with (S, `SIZE`) coefficients."""
    centred = COARSE.basis - COARSE.widths @ COARSE.basis
    return np.asarray(np.square(smooth @ centred.T) @ COARSE.widths[:, None])


def _normalised(root: Array) -> Array:
    """Scale a map from independent normals to coefficients, so that its smooths have a mean square of one."""
    return np.asarray(root / np.sqrt(FINE.widths @ np.square(FINE.basis @ root).sum(axis=1)))


def bounded_root() -> Array:
    """Return the prior's root for a smooth in the resistance itself: cosines that fade as a cubic spline's do."""
    orders, middles = np.arange(1, _N_COSINES + 1), FINE.edges[:-1] + FINE.widths / 2
    cosines = np.cos(np.pi * middles[:, None] * orders) / orders**_FADING
    return _normalised(np.linalg.lstsq(FINE.basis, cosines, rcond=None)[0])


def tail_root() -> Array:
    """Return the prior's root for a nonlinearity in the normal score, whose tails grow as under skewness."""
    gram = FINE.basis.T * FINE.widths @ FINE.basis
    steps = np.linalg.pinv(np.diff(np.eye(SIZE), 2, axis=0))
    return _normalised(residual(steps, np.column_stack([np.ones(SIZE), LINE]), gram))


@dataclass(frozen=True)
class MeanFunction:
    """An outcome's mean given its index and the resistance, with its derivative and its inverse."""

    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array]

    @staticmethod
    def of(response: Family) -> "MeanFunction":
        """Return that of a binary outcome or a count."""
        if response.is_probability:
            return MeanFunction(special.ndtr, normal_density, _probit)
        return MeanFunction(np.exp, np.exp, np.log)

    def integral(self, index: Array, values: Array, lower: Array | float, upper: Array | float) -> Array:
        """Integrate the mean at an (S, rows) index plus a smooth with (S, cells) values in the coarse cells."""
        total = np.zeros(np.broadcast_shapes(index.shape, np.shape(lower), np.shape(upper)))
        for value, overlap in zip(values.T, COARSE.overlaps(lower, upper), strict=True):
            if np.any(overlap):
                total += overlap * self.mean(index + value[:, None])
        return total


def _probit(probability: Array) -> Array:
    return special.ndtri(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
