"""The draw of the rows' scales, and of the degrees of freedom, under t errors."""

import math

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.gibbs.regressions import Regressions
from ivsmooth.backends.sampling_tools import slice_draw
from ivsmooth.backends.state import State
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.observations import ABSENT, t_log_density


class ScaleDraw:
    """Draws the degrees of freedom with the scales integrated out, and then the scales."""

    def __init__(self, likelihood: JointLikelihood, held: frozenset[str]) -> None:
        self._likelihood = likelihood
        self._present = likelihood.observations.codes != ABSENT
        self._dimensions = self._present.sum(axis=0)
        self._groups = [
            (int(size), np.flatnonzero(self._dimensions == size)) for size in np.unique(self._dimensions)
        ]
        self._draws_df = likelihood.estimates_df and "aux" not in held

    def __call__(self, state: State, regressions: Regressions, errors: Array) -> None:
        """Update the state."""
        residuals = errors[:-1] - regressions.slopes[0] @ errors
        distance = (1 / regressions.variances[0]) @ (self._present * residuals * residuals)
        if self._draws_df:
            parts = [(size, distance[rows]) for size, rows in self._groups]

            def log_density(coordinate: float) -> float:
                df = 1 + math.exp(coordinate)
                fit = sum(t_log_density(part, size, df).sum() for size, part in parts)
                return fit + self._likelihood.df_log_prior(coordinate)[0]

            state.aux[-1] = slice_draw(log_density, state.aux[-1], 2.0, state.rng)
        df = self._likelihood.df(state.aux)
        state.scales = 2 * state.rng.standard_gamma((df + self._dimensions) / 2) / (df + distance)
