"""Sampling a binary model with a link from its observed-data posterior, which needs no latent data.

Priors given on the link's own scale form a funnel in working coordinates: towards very heavy tails the density
rises steeply on an ever narrower set. Its maximum is then no guide, so chains are centred with the
coefficients integrated out.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.estimators.mcmc.fields import FieldSampler
from ivsmooth.estimators.mcmc.hmc import HamiltonianMove, NormalLikelihood
from ivsmooth.estimators.mcmc.samplers import GradientSampler
from ivsmooth.estimators.mcmc.state import (
    ChainState,
    SamplerStep,
    cholesky,
    triangular_log_det,
)
from ivsmooth.links.link import UNIT
from ivsmooth.system.curvature import RowCurvature
from ivsmooth.system.density import Density
from ivsmooth.system.link import LinkLikelihood
from ivsmooth.system.newton import Mode, find_mode

_FIRST_STEP = 0.3
# A row beside the edge of a bounded support has unbounded information. This is the most that a trial gets,
# in squared log odds; the logit's most is 1/4.
_MOST_INFORMATION = 2.0
# About the curvature of the shapes' log priors.
_SHAPE_PRECISION = 0.5
_SHORT_STEPS_EVERY = 5


def marginal_shape_mode(density: Density) -> Mode:
    """Maximise Laplace's approximation to the shape's marginal posterior, with the best coefficients there."""
    from scipy import optimize

    size, starts = density.system.n_coefs, density.likelihood.starts()
    best_log_mass, best = -math.inf, np.concatenate([density.system.start, starts[0]])

    def loss(aux: Array) -> float:
        nonlocal best_log_mass, best
        start = np.concatenate([best[:size], aux])
        mode = find_mode(density, start, iterations=20, within=np.eye(len(start), size))
        precision = density.precision[:size]
        information = make_positive_definite(density.information(mode.x)[:size, :size], precision)
        log_mass = mode.value - triangular_log_det(cholesky(information + np.diag(precision)))
        if log_mass > best_log_mass:
            best_log_mass, best = log_mass, mode.x
        return -max(log_mass, -1e300)

    start = min(starts, key=loss)
    simplex = start + _FIRST_STEP * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.05, "maxfev": 80}
    optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    information = make_positive_definite(density.information(best), density.precision)
    return Mode(best, density.value_and_gradient(best)[0], information, True)


class LinkSampler(GradientSampler):
    """The gradient sampler, centred with care where given priors make the working posterior a funnel."""

    @property
    def _has_funnel(self) -> bool:
        return cast(LinkLikelihood, self.system.likelihood).given is not None

    def _approximate_modes(self) -> list[NormalLikelihood]:
        if not self._has_funnel:
            return super()._approximate_modes()
        centre = marginal_shape_mode(self._density)
        if centre.value == -math.inf:
            return super()._approximate_modes()
        return [NormalLikelihood.at(centre, self._density)]

    def moves(self) -> list[SamplerStep]:
        """Return the usual moves and, under given priors, an occasional one in shorter steps."""
        if not self._has_funnel:
            return super().moves()
        move = HamiltonianMove(self.system)

        def short_steps(state: ChainState) -> None:
            # Steps tuned to the bulk are rejected in the funnel's neck, where a chain would otherwise stick.
            if not state.is_warming and state.sweeps % _SHORT_STEPS_EVERY == 0:
                tuning = state.tuning["gradient"]
                state.tuning["gradient"] = replace(tuning, step=tuning.step / 4)
                move(state)
                state.tuning["gradient"] = tuning

        return [*super().moves(), short_steps]


class LinkFieldSampler(FieldSampler, LinkSampler):
    """The sampler of large terms, with a link's expected information."""

    def row_curvature(self, density: Density, x: Array) -> RowCurvature:
        """Return the expected information."""
        size, likelihood = self.system.n_coefs, cast(LinkLikelihood, self.system.likelihood)
        terms, scale, moves = likelihood.log_terms(density.index(x)[0], x[size:])
        most = _MOST_INFORMATION * likelihood.counts.trials * (UNIT / scale) ** 2
        information = np.minimum(likelihood.counts.information(terms), most)
        direct = density.shift_information(x)
        direct[size:, size:] += (information * moves) @ moves.T + _SHAPE_PRECISION * np.eye(len(x) - size)
        weights, mixed = information * scale**2, information * scale * moves
        return RowCurvature(weights[None, None], mixed[:, None], direct)

    def approach_mode(self, state: ChainState) -> None:
        """Stay: a binary response's log likelihood has no steep tails."""
