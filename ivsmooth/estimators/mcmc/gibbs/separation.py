"""A move of the coefficients and the latent values together, in directions that the data bound on one side only.

If no one in a trial's control arm is treated, the data say only that the arm's index is low, and its posterior is
the prior's tail. Given the latent values, though, that index is known to within the root of the arm's size, so
data augmentation crosses the tail by a slow random walk. Shifting the latent values along with the index leaves
the errors, and so the likelihood, as they are. The shift is then drawn from the prior, truncated to keep each latent
value in its interval (Liu and Sabatti, 2000). This holds for any error distribution and any weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.kernels.normal import FAR, truncated_normal
from ivsmooth.system.design import Design
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.system import System

# The columns have mean square one, so a combination whose mean square is below this is zero but for rounding.
_ROUNDING = 1e-13
# A factor with many empty levels has a direction for each. They take turns, so that a sweep stays cheap.
_MOST_PER_SWEEP = 8


class SeparatingDirection(NamedTuple):
    """A change in an equation's unpenalised coefficients that moves only rows with the same extreme response.

    Attributes
    ----------
    equation : int
    code : int
        The interval in which those rows' latent values lie: the lowest or the highest.
    coefs : (n_fixed,)
    rows, index_change : (moved rows,)
        The system's rows that move, and the change in their index.
    """

    equation: int
    code: int
    coefs: Array
    rows: Array
    index_change: Array


def separating_directions(system: System, likelihood: JointLikelihood) -> list[SeparatingDirection]:
    """Return a basis of the columns' combinations that are zero except on the lowest, or the highest, responses."""
    found = []
    for j, predictor in enumerate(system.predictors):
        codes, fixed = likelihood.observations.codes[j, predictor.rows], predictor.design.fixed
        if codes.max() < 0 or not len(fixed):
            continue
        design = Design(predictor.rows, fixed)
        for code in sorted({int(codes[codes >= 0].min()), int(codes.max())}):
            sizes, axes = np.linalg.eigh(design.cross(design, 1.0 * (codes != code), design.rows))
            if not (null_space := axes[:, sizes < _ROUNDING * len(codes)].T).size:
                continue
            own = np.flatnonzero(codes == code)
            index = null_space @ fixed[:, own]
            # In a basis that is the identity on some extreme rows, each empty level gets a direction of its own.
            extreme = index[:, linalg.qr(index, mode="r", pivoting=True)[1][: len(index)]]
            inverse = np.linalg.pinv(extreme)
            for coefs, change in zip(inverse @ null_space, inverse @ index, strict=True):
                moves = change**2 > _ROUNDING
                rows = predictor.rows.start + own[moves]
                found.append(SeparatingDirection(j, code, coefs, rows, change[moves]))
    return found


class SeparationMove:
    """Shifts the coefficients and latent values along each direction. The latent values must be current."""

    def __init__(
        self, system: System, likelihood: JointLikelihood, directions: Sequence[SeparatingDirection]
    ) -> None:
        self._system, self._likelihood, self.directions = system, likelihood, directions

    def __call__(self, state: ChainState) -> None:
        """Update the state. Any index that was computed from it is left stale."""
        stride = -(-len(self.directions) // _MOST_PER_SWEEP)
        for direction in self.directions[state.sweeps % stride :: stride] if stride else ():
            self._shift(direction, state)

    def _shift(self, direction: SeparatingDirection, state: ChainState) -> None:
        assert state.latent is not None
        j, size = direction.equation, len(direction.coefs)
        predictor, coefs = self._system.predictors[j], state.coefs[self._system.coefs_of[j]][:size]
        weighted = np.exp(-predictor.prior_log_variance[:size]) * direction.coefs
        sd = (weighted @ direction.coefs) ** -0.5
        mean = sd**2 * weighted @ (predictor.prior_mean[:size] - coefs)
        interval = self._likelihood.edges(state.aux)[j, direction.code : direction.code + 2]
        # The shifts at which each row's latent value would reach either end of its interval.
        limits = (interval[:, None] - state.latent[j, direction.rows]) / direction.index_change
        bounds = np.array([[limits.min(axis=0).max()], [limits.max(axis=0).min()]])
        lower, upper = np.clip((bounds - mean) / sd, -FAR, FAR)
        shift = mean + sd * truncated_normal(lower, upper, state.rng)[0]
        coefs += shift * direction.coefs
        state.latent[j, direction.rows] += shift * direction.index_change
