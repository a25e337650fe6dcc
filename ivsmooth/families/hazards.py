"""A survival time as Cox's model has it, with a control function: ``hazard = baseline * exp(index + control)``."""

from dataclasses import fields
from functools import cached_property

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.families.ancillary import AncillaryParameters
from ivsmooth.families.base import LatentDistribution
from ivsmooth.families.survival import Survival

# The baseline is held at this many evenly spaced event times, and at these many more among the earliest.
_EVEN_TIMES, _EARLY_TIMES = 96, 32
# A restricted mean sums over this many periods, in each of which the cumulative hazard is at its mean.
_PERIODS = 32
# Risks are interpolated between indexes this far apart, to about six digits. Beyond these log hazards they are 0 or 1.
_STEP, _LOG_HAZARDS = 0.125, (-30.0, 15.0)


class ProportionalHazards(Survival):
    """Averages over the control function, as a standardised risk must.

    Its (S, ...) ancillary values are the log cumulative baseline hazard at each of `times`, and then the control
    function at any number of equally weighted nodes. None of them is reported.
    """

    coefficient_note = None

    @classmethod
    def of(cls, family: Survival) -> "ProportionalHazards":
        """Return the same response under Cox's model."""
        return cls(*(getattr(family, field.name) for field in fields(Survival)))

    @property
    def ancillary(self) -> AncillaryParameters:
        return AncillaryParameters()

    @cached_property
    def _ranks(self) -> Array:
        size = len(self.event_times)
        if size <= _EVEN_TIMES + _EARLY_TIMES:
            return np.arange(1, size + 1)
        ranks = np.r_[np.linspace(1, size, _EVEN_TIMES), np.geomspace(1, size, _EARLY_TIMES)]
        return np.unique(ranks.round().astype(int))

    @property
    def times(self) -> Array:
        """The event times at which the baseline is held. Between them it rises equally at each event time."""
        return self.event_times[self._ranks - 1]

    def _interpolation(self, ranks: Array, shares: Array) -> Array:
        """Return the weights on `times` of a weighted sum of the baseline after some numbers of event times."""
        size = len(self._ranks) + 1
        before, part = np.divmod(np.interp(ranks, np.r_[0, self._ranks], np.arange(size)), 1)
        weights = np.bincount(before.astype(int), shares * (1 - part), size + 1)
        return (weights + np.bincount(before.astype(int) + 1, shares * part, size + 1))[1:-1]

    def residuals(self, y: Array, latent: LatentDistribution) -> Array:
        raise IVSmoothError(
            "Cox's model has no error term, and so no residuals of that kind. See predict(time=...)."
        )

    def risk(self, latent: LatentDistribution, time: float, slope: bool = False) -> Array:
        rank = np.searchsorted(self.event_times, [max(time, self.zero)], "right")
        return self._tabulated(latent, self._interpolation(rank, np.ones(1))[None], np.ones(1), slope)

    def time_lost(self, latent: LatentDistribution, time: float, slope: bool = False) -> Array:
        gaps = np.diff(np.r_[self.origin, self.event_times[self.event_times < time], time])
        periods = np.array_split(np.arange(len(gaps)), min(len(gaps), _PERIODS))
        baselines = [self._interpolation(ranks, gaps[ranks] / gaps[ranks].sum()) for ranks in periods]
        lengths = np.array([gaps[ranks].sum() for ranks in periods])
        return self._tabulated(latent, np.array(baselines), lengths, slope)

    def _tabulated(self, latent: LatentDistribution, baselines: Array, weights: Array, slope: bool) -> Array:
        """Return a weighted sum of risks. It depends on a row only through its index, so it is tabulated in that."""
        log_hazards, controls = np.split(latent.ancillary, [len(self._ranks)], axis=1)
        level = log_hazards[:, -1:]
        places = np.clip(latent.mean() + level, *_LOG_HAZARDS) / _STEP
        first = np.floor(places.min(axis=1, keepdims=True)) - 1
        cell, x = np.divmod(places - first, 1)
        grid = _STEP * (first + np.arange(cell.max() + 3))
        ratios, table = np.exp(grid[:, :, None] + controls[:, None]), np.zeros(grid.shape)
        for baseline, weight in zip(baselines @ np.exp(log_hazards - level).T, weights, strict=True):
            hazards = baseline[:, None, None] * ratios
            table += weight * (hazards * np.exp(-hazards) if slope else -np.expm1(-hazards)).mean(axis=2)
        a, b, c, d = (np.take_along_axis(table, cell.astype(int) + k, 1) for k in range(-1, 3))
        cubic = x * (x - 1) * (d * (x + 1) - a * (x - 2)) / 6 + (x + 1) * (x - 2) * (b * (x - 1) - c * x) / 2
        return np.clip(cubic, 0, weights.sum())
