"""An interval response: each row's ``y*`` is known to lie between two ends of its own (Stewart, 1983)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsmooth._arrays import Array, weighted_sd
from ivsmooth.exceptions import DataError
from ivsmooth.families.base import Family, LatentDistribution, ResponseColumn
from ivsmooth.kernels.normal import FAR, TABLE, fill_intervals

_EM_STEPS = 25


@dataclass(frozen=True, eq=False)
class Interval(Family):
    """The latent value is observed where the ends are equal, and otherwise lies in a bracket.

    A bracket is coded by a number in it that no other bracket or exact row has: its middle or its one finite end,
    moved by a rounding error if need be. So a coded response is a rough value, and also tells its bracket.

    Attributes
    ----------
    marks : (K,)
        The brackets' codes, in order.
    brackets : (K, 2)
    is_partition : bool
        Whether no bracket holds part of another, or an exact value. Then each value has one way to be recorded.
    """

    marks: Array
    brackets: Array
    is_partition: bool

    kind = "interval"
    n_variables = 2
    usage = "two variables, the lower and the upper end: interval(lo, hi)"
    is_additive = has_gibbs = True

    @classmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> Family:
        assert column.numbers is not None
        lower, upper = column.numbers
        if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise DataError(
                f"{column.where} has its lower end above its upper on {column.describe_rows(wrong)}, for example "
                f"{lower[wrong][0]:g} and {upper[wrong][0]:g}. The lower end comes first, and an open one is "
                "missing, or -inf below and inf above."
            )
        finite = column.numbers[np.isfinite(column.numbers)]
        if np.ptp(finite) == 0:
            raise DataError(
                f"{column.where} has the one end {finite[0]:g} on every row, which says nothing of its scale. Treat "
                "it as binary."
            )
        exact, pairs = np.unique(lower[lower == upper]), np.unique(_paired(column.numbers[:, lower < upper]))
        if len(pairs) + len(exact) == 1:
            raise DataError(
                f"{column.where} is constant: it is from {lower[0]:g} to {upper[0]:g} on all its rows."
            )
        brackets = np.column_stack([pairs.real, pairs.imag])
        inside = np.searchsorted(exact, pairs.imag, "left") > np.searchsorted(exact, pairs.real, "right")
        is_partition = not (inside.any() or (pairs.real[1:] < pairs.imag[:-1]).any())
        marks = _distinct_marks(brackets, exact, 4 * float(np.spacing(np.abs(finite).max())))
        order = np.argsort(marks)
        return cls(marks[order], brackets[order], is_partition)

    def code(self, numbers: Array) -> Array:
        values, known, pairs = _middles(numbers), _paired(self.brackets.T), _paired(numbers)
        if len(known):
            order = np.argsort(known)
            at = order[np.minimum(np.searchsorted(known[order], pairs), len(known) - 1)]
            values = np.where(known[at] == pairs, self.marks[at], values)
        return values

    def intervals(self, y: Array) -> Array:
        # Among the thresholds, each bracket's own two ends follow one another.
        at = np.searchsorted(self.marks, y)
        return np.where(np.append(self.marks, np.nan)[at] == y, 1 + 2 * at, -1)

    def thresholds(self) -> Array:
        return self.brackets.ravel()

    def ends(self, y: Array) -> Array:
        """Return the (2, rows) ends of coded responses."""
        return self.bounds(y, np.empty((1, 0)))[:, 0]

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        # Open brackets understate the variance, so a few steps of EM fit a normal distribution to all the rows.
        values, which = np.unique(y, return_inverse=True)
        mass, ends = np.bincount(which, weights).astype(float), self.ends(values)
        location, bracketed = float(np.average(values, weights=mass)), ends[0] < ends[1]
        scale = max(weighted_sd(values, mass), 1e-3 * float(np.ptp(ends[np.isfinite(ends)])))
        terms = np.empty((3, int(bracketed.sum())))
        for _ in range(_EM_STEPS if bracketed.any() and scale > 0 else 0):
            first = (values - location) / scale
            second = first**2
            lower, upper = np.ascontiguousarray(np.clip((ends[:, bracketed] - location) / scale, -FAR, FAR))
            fill_intervals(lower, upper, TABLE, terms)
            first[bracketed], second[bracketed] = (
                -terms[1] - terms[2],
                1 - lower * terms[1] - upper * terms[2],
            )
            shift, square = np.average([first, second], axis=1, weights=mass)
            if not square - shift**2 > 0:
                break
            location, scale = location + scale * float(shift), scale * float(np.sqrt(square - shift**2))
        return location, scale

    def observe(self, latent: Array, ancillary: Array) -> Array:
        if not (self.is_partition and len(self.marks)):
            return latent
        at = np.maximum(np.searchsorted(self.brackets[:, 0], latent) - 1, 0)
        return np.where(
            (self.brackets[at, 0] < latent) & (latent < self.brackets[at, 1]), self.marks[at], latent
        )

    def mean(self, latent: LatentDistribution) -> Array:
        return latent.mean()

    def mean_slope(self, latent: LatentDistribution) -> Array:
        return np.ones_like(latent.mean())

    def residuals(self, y: Array, latent: LatentDistribution) -> Array:
        """Put the latent value's mean within its bracket in the place of a value that is not observed."""
        return residuals_between(self.ends(y), latent)

    @property
    def mean_cost(self) -> int:
        return 0

    def describe(self, y: Array) -> str:
        lower, upper = self.ends(y)
        kinds = {
            "exact": lower == upper,
            "bracketed": (lower < upper) & np.isfinite(upper - lower),
            "open below": np.isinf(lower),
            "open above": np.isinf(upper),
        }
        return ", ".join(
            ["interval", *(f"{rows.sum():,} {kind}" for kind, rows in kinds.items() if rows.any())]
        )


def residuals_between(ends: Array, latent: LatentDistribution) -> Array:
    """Return the mean of the latent values between (2, ..., rows) ends, less their mean anywhere."""
    mean, tails, totals = latent.mean(), [], []
    for end in ends:
        is_open, at = np.isinf(end), np.where(np.isinf(end), 0.0, end)
        tails.append(np.where(is_open, end < 0, latent.above(at)))
        totals.append(np.where(is_open, (end < 0) * mean, latent.excess(at) + at * tails[-1]))
    probability = tails[0] - tails[1]
    # Where the bracket has next to no probability, the value lies at its nearer end.
    inside = np.where(probability > 1e-9, (totals[0] - totals[1]) / np.maximum(probability, 1e-9), mean)
    return np.clip(inside, *ends) - mean


def _paired(ends: Array) -> Array:
    """Return (2, rows) ends as complex numbers, which sort by the first and then the second."""
    return np.ascontiguousarray(ends.T, dtype=float).view(complex)[:, 0]


def _middles(ends: Array) -> Array:
    lower, upper = ends
    return np.where(np.isinf(lower), upper, lower) / 2 + np.where(np.isinf(upper), lower, upper) / 2


def _distinct_marks(brackets: Array, exact: Array, step: float) -> Array:
    """Move the brackets' middles inwards by small steps until no two, and no exact value, are the same."""
    marks, inwards = _middles(brackets.T), np.where(np.isinf(brackets[:, 0]), -step, step)
    while True:
        order = np.argsort(marks, kind="stable")
        repeats = np.empty(len(marks))
        repeats[order] = np.arange(len(marks)) - np.searchsorted(marks[order], marks[order])
        repeats += np.isin(marks, exact)
        if not repeats.any():
            return marks
        marks = marks + repeats * inwards
