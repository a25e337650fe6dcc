"""Weighted ranks, and splines of them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.interpolate import BSpline

from ivsmooth._arrays import Array

# Ranks alone leave the tails unresolved, and normal scores give single rows a column to themselves.
_TAIL_STRETCH = 1.5
# Values that agree to this many digits of the range are tied. Equal rows can get fitted values that differ by less.
_DIGITS = 11


@dataclass(frozen=True)
class Ranks:
    """A variable's sorted distinct `values`, their mid-ranks as `shares` of the weight, and each row's code."""

    values: Array
    shares: Array
    codes: Array

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Ranks":
        """Rank a variable."""
        distinct, codes = np.unique(
            np.round((x - x.min()) / (np.ptp(x) or 1.0), _DIGITS), return_inverse=True
        )
        values = np.empty(len(distinct))
        values[codes] = x
        mass = np.bincount(codes, weights) / weights.sum()
        return cls(values, np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12), codes)

    def positions(self) -> Array:
        """Return each row's place from zero to one: its rank, with more room for the tails."""
        stretched = special.ndtr(special.ndtri(self.shares) / _TAIL_STRETCH)
        return ((stretched - stretched[0]) / (np.ptp(stretched) or 1.0))[self.codes]


def unit_spline(x: Array, segments: int) -> sparse.csr_array:
    """Return the cubic B-splines on even segments of the unit interval."""
    knots = np.arange(-3, segments + 4.0)
    return sparse.csr_array(BSpline.design_matrix(x * segments, knots, 3, extrapolate=True))


def knot_insertion(segments: int, fewer: int) -> Array:
    """Return the map from a spline on fewer segments to the same curve on `segments`."""
    x = np.linspace(0, 1, 4 * segments + 1)
    fine, coarse = unit_spline(x, segments).toarray(), unit_spline(x, fewer).toarray()
    return np.asarray(np.linalg.lstsq(fine, coarse, rcond=None)[0])
