"""Weighted ranks, their normal scores, and splines of them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.interpolate import BSpline

from ivsmooth._arrays import Array

# Ranks alone leave the tails unresolved, and normal scores give single rows a column to themselves.
_STRETCH = 1.5


@dataclass(frozen=True)
class Ranks:
    """A variable's distinct values in order, the share of the weight below the middle of each, and each row's."""

    values: Array
    shares: Array
    codes: Array

    @classmethod
    def of(cls, x: Array, weights: Array) -> "Ranks":
        """Rank a variable."""
        values, codes = np.unique(x, return_inverse=True)
        mass = np.bincount(codes, weights) / weights.sum()
        return cls(values, np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12), codes)

    def positions(self) -> Array:
        """Return each row's place from zero to one: its rank, with more room for the tails."""
        stretched = special.ndtr(special.ndtri(self.shares) / _STRETCH)
        return ((stretched - stretched[0]) / (np.ptp(stretched) or 1.0))[self.codes]


def unit_spline(x: Array, segments: int) -> sparse.csr_array:
    """Return the cubic B-splines on even segments of the unit interval."""
    knots = np.arange(-3, segments + 4.0)
    return sparse.csr_array(BSpline.design_matrix(x * segments, knots, 3, extrapolate=True))


def coarser(segments: int, fewer: int) -> Array:
    """Return the map from a spline on fewer segments to the same curve on `segments`."""
    x = np.linspace(0, 1, 4 * segments + 1)
    fine, coarse = unit_spline(x, segments).toarray(), unit_spline(x, fewer).toarray()
    return np.asarray(np.linalg.lstsq(fine, coarse, rcond=None)[0])
