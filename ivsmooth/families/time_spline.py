"""The increasing function h of a survival model ``h(time) = index + error``.

Against log time, the log of its slope is linear between knots and constant beyond them. So h is increasing at any
parameters, has a closed form and inverse, and does not depend on the unit of time. Equal slopes make the time
log-normal. Unlike a sum of monotone basis functions, it cannot run to a boundary where each knot has events near it.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.families.ancillary import AncillaryParameters

# The prior standard deviations of the mean log slope, and of its change from one knot to the next.
_MEAN_SD, _STEP_SD = 2.0, 0.75
# Before the first knot no event shows the slope. If it could vanish there, a delayed entry could hide any number of
# early deaths, and the likelihood would invent them to explain a skewed treatment.
_LEAST_FIRST_SLOPE = 0.25
# Below this, a series replaces a quotient that would lose its digits.
_SMALL = 1e-4
# This stands for a growth of zero, so that one formula serves straight segments too.
_NO_GROWTH = 1e-100


class Located(NamedTuple):
    """Times, by their segment and their distance in log time from the knot that begins it.

    Segment 0 lies before the first knot and is measured back from it. Segment k begins at knot k - 1.
    """

    segment: Array
    offset: Array


class Segments(NamedTuple):
    """The (S, segments) height and slope with which each begins, and the growth of its log slope in log time."""

    heights: Array
    slopes: Array
    growth: Array


@dataclass(frozen=True, eq=False)
class TimeSpline(AncillaryParameters):
    """The parameters are h at the middle knot, and its slope at each. The coordinates are the slopes' logs.

    Attributes
    ----------
    knots : (K,)
        In log time.
    rough_slope : float
        Where every slope starts.
    """

    knots: Array = field(kw_only=True)
    rough_slope: float = field(kw_only=True, default=1.0)
    folded_as = "baseline"

    @classmethod
    def on(cls, knots: Array, rough_slope: float = 1.0) -> "TimeSpline":
        """Return the spline with these knots."""
        names = ("level", *(f"slope{k + 1}" for k in range(len(knots))))
        return cls(names, knots=knots, rough_slope=rough_slope)

    @property
    def size(self) -> int:
        return len(self.knots)

    def values(self, coordinates: Array, intercept: Array) -> Array:
        return np.column_stack([-intercept, np.exp(coordinates)])

    def start(self, y: Array) -> Array:
        return np.full(self.size, math.log(self.rough_slope))

    def log_prior(self, coordinates: Array) -> tuple[float, Array]:
        mean, steps = coordinates.mean() / _MEAN_SD, np.diff(coordinates) / _STEP_SD
        constant = (
            math.log(_MEAN_SD) + len(steps) * math.log(_STEP_SD) + self.size * math.log(2 * math.pi) / 2
        )
        gradient = np.diff(steps, prepend=0.0, append=0.0) / _STEP_SD - mean / (_MEAN_SD * self.size)
        return float(-0.5 * (mean**2 + steps @ steps) - constant), gradient

    def describe_prior(self, equation: str) -> dict[str, str]:
        logs = (
            f"their logs have a Normal(0, {_MEAN_SD:g}) mean, and Normal(0, {_STEP_SD:g}) steps between knots"
        )
        return {f"slopes({equation})": f"default: the level is about the mean index, and {logs}"}

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.knots)

    def locate(self, times: Array) -> Located:
        """Place positive, finite times among the knots."""
        logs = np.log(times)
        segment = np.searchsorted(self.knots, logs, "right")
        return Located(segment, logs - self.knots[np.maximum(segment - 1, 0)])

    def segments(self, parameters: Array) -> Segments:
        """Return the pieces of h at (S, names) parameters."""
        heights, slopes, growth = np.zeros((3, len(parameters), self.size + 1))
        slopes[:, 0], slopes[:, 1:] = np.hypot(parameters[:, 1], _LEAST_FIRST_SLOPE), parameters[:, 1:]
        growth[:, 1:-1] = np.log(slopes[:, 2:] / slopes[:, 1:-1]) / self._widths
        growth[growth == 0] = _NO_GROWTH
        rises = slopes[:, 1:-1] * np.expm1(growth[:, 1:-1] * self._widths) / growth[:, 1:-1]
        heights[:, 2:] = rises.cumsum(axis=1)
        heights += parameters[:, :1] - heights[:, 1 + self.size // 2, None]
        return Segments(heights, slopes, growth)

    def height(self, at: Located, parameters: Array) -> Array:
        """Return the (S, times) values of h."""
        heights, slopes, growth = self.segments(parameters)
        values = np.expm1(growth.take(at.segment, axis=1) * at.offset)
        return heights.take(at.segment, axis=1) + (slopes / growth).take(at.segment, axis=1) * values

    def log_slope(self, at: Located, parameters: Array) -> Array:
        """Return the (S, times) logs of its slope against log time."""
        _, slopes, growth = self.segments(parameters)
        return np.log(slopes).take(at.segment, axis=1) + growth.take(at.segment, axis=1) * at.offset

    def inverse(self, values: Array, parameters: Array) -> Array:
        """Return the times at which h takes (S, rows) values."""
        heights, slopes, growth = self.segments(parameters)
        segment = np.sum(values[:, None] >= heights[:, 1:, None], axis=1)
        height, slope, rate = (np.take_along_axis(each, segment, 1) for each in (heights, slopes, growth))
        offset = np.log1p(rate * (values - height) / slope) / rate
        with np.errstate(over="ignore"):
            return np.exp(self.knots[np.maximum(segment - 1, 0)] + offset)

    def height_score(self, at: Located, coordinates: Array, weights: Array) -> Array:
        """Return the gradient in the coordinates of a weighted sum of `height`."""
        _, slopes, growth = (each[0] for each in self.segments(self.at(coordinates)))
        totals, whole = self._totals(at, weights).cumsum(), np.zeros(self.size + 1)
        # A whole segment counts for the times beyond it, as seen from the middle knot.
        beyond, whole[1:-1] = totals[-1] * (np.arange(len(totals)) > self.size // 2) - totals, self._widths
        rise, whole_rise = np.expm1(growth.take(at.segment) * at.offset), np.expm1(growth * whole)
        d_start, moments = (
            (self._totals(at, weights * rise) + beyond * whole_rise) / growth,
            weights * at.offset,
        )
        d_growth = self._totals(at, moments * (1 + rise)) + beyond * whole * (1 + whole_rise) - d_start
        d_growth /= growth
        if (is_small := abs(growth * whole) < _SMALL)[1:-1].any():
            squares = self._totals(at, moments * at.offset * (0.5 + rise / 3))
            d_growth[is_small] = (squares + beyond * whole**2 * (0.5 + whole_rise / 3))[is_small]
        d_start[0] *= (slopes[1] / slopes[0]) ** 2
        return self._to_knots(slopes * d_start, slopes * d_growth)

    def log_slope_score(self, at: Located, weights: Array) -> Array:
        """Return the gradient in the coordinates of a weighted sum of `log_slope`, at times from the first knot on."""
        return self._to_knots(self._totals(at, weights), self._totals(at, weights * at.offset))

    def _totals(self, at: Located, values: Array) -> Array:
        return np.bincount(at.segment, values, self.size + 1).astype(float, copy=False)

    def _to_knots(self, d_start: Array, d_growth: Array) -> Array:
        """Carry derivatives in each segment's first log slope, and in its growth, to the coordinates."""
        score, through_growth = d_start[1:], d_growth[1:-1] / self._widths
        score[0] += d_start[0]
        score[1:] += through_growth
        score[:-1] -= through_growth
        return score
