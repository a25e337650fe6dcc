"""Sampling large terms from the observed-data posterior, for a likelihood that has no Gibbs pass.

One large term at a time moves together with the dense parameters, preconditioned by a normal approximation whose
Hessian is a `BlockHessian`. The time is linear in the rows and the levels. Any approximation leaves the sampler exact.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.hmc import VarianceWalk, Whitening
from ivsmooth.estimators.mcmc.integrator import PhasePoint, equal_steps, split_leapfrog
from ivsmooth.estimators.mcmc.samplers import GradientSampler
from ivsmooth.estimators.mcmc.state import (
    ChainState,
    SamplerStep,
    acceptance_probability,
    accepts,
    forward_substitution,
)
from ivsmooth.system.curvature import RowCurvature, dense_totals
from ivsmooth.system.density import Density
from ivsmooth.system.hessian import BlockCholesky, BlockHessian
from ivsmooth.system.large_terms import LargeTerms, equation_of
from ivsmooth.system.newton import line_search
from ivsmooth.system.system import System

_MAX_STEPS, _TARGET_ACCEPTANCE = 32, 0.8
_REFIT_EVERY = 10
# A chain starts with this many Newton steps in each large term, and tries this many lengths for each.
_NEWTON_STEPS, _TRIALS = 6, 6


class QuadraticLikelihood(NamedTuple):
    """A log likelihood that is quadratic in each row's working indexes and in the dense parameters x.

    It is ``(linear - aux @ mixed - weights @ index / 2) . index + (direct_linear - x @ direct / 2) @ x``, where
    `weights`, `mixed` and `direct` are the parts of `curvature`.
    """

    curvature: RowCurvature
    linear: Array
    direct_linear: Array

    @classmethod
    def matching(cls, density: Density, x: Array, curvature: RowCurvature) -> "QuadraticLikelihood":
        """Return the one with this curvature that has a density's gradient at a point."""
        size, index, (weights, mixed, direct) = density.system.n_coefs, density.index(x), curvature
        gradient = density.value_and_gradient(x)[1] + density.precision * (x - density.mean)
        d_index = density.last.d_index
        gradient[:size] -= dense_totals(density.system, d_index)
        gradient[size:] += np.tensordot(mixed, index)
        linear = d_index + (weights * index).sum(axis=1) + np.tensordot(x[size:], mixed, 1)
        return cls(curvature, linear, gradient + direct @ x)

    def towards(self, other: "QuadraticLikelihood", share: float) -> "QuadraticLikelihood":
        """Return a weighted mean of the two."""
        pairs = zip((*self.curvature, *self[1:]), (*other.curvature, *other[1:]), strict=True)
        *curvature, linear, direct_linear = (mine + share * (theirs - mine) for mine, theirs in pairs)
        return QuadraticLikelihood(RowCurvature(*curvature), linear, direct_linear)

    def hessians(self, system: System) -> list[BlockHessian]:
        """Return minus its Hessian in the dense parameters and one large term, for each such term."""
        dense = self.curvature.dense_block(system)
        return [LargeTerms(system, [at]).hessian(self.curvature, dense) for at in range(len(system.large))]


@dataclass
class FieldTuning:
    """What the warm-up learns.

    Attributes
    ----------
    average : QuadraticLikelihood
        The running mean of the approximations at the chain's points.
    in_use : QuadraticLikelihood
        That mean at the last refit.
    hessians, angles : one for each large term
        The Hessians of `in_use`, and the lengths of Hamiltonian steps.
    variance_steps : dict
    """

    average: QuadraticLikelihood
    in_use: QuadraticLikelihood
    hessians: list[BlockHessian]
    angles: list[float]
    variance_steps: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System, quadratic: QuadraticLikelihood, angle: float = 0.4) -> "FieldTuning":
        """Start from one approximation."""
        return cls(quadratic, quadratic, quadratic.hessians(system), [angle] * len(system.large))


class GaussianPreconditioner:
    """The approximate posterior of the dense parameters x and one large term, given all the other parameters.

    A point's coordinates are z, which whitens x, and the term's residual from its mean given x. Under the
    approximation the two are independent, with covariances the identity and `covariance`.
    """

    def __init__(
        self, system: System, at: int, tuning: FieldTuning, log_variances: Array, fields: list[Array]
    ) -> None:
        j, quadratic = equation_of(system, at), tuning.in_use
        self.term, self.hessian, self._own = (
            system.large[at],
            tuning.hessians[at],
            (j, system.predictors[j].rows),
        )
        self.variances = self.term.field_variances(log_variances[system.variances_of[j]])
        self._system, self._at, self._log_variances, self._fields = system, at, log_variances, list(fields)
        # The other large terms and the offsets shift the linear term.
        self._fields[at] = np.zeros(self.term.field.size)
        others, prior = (
            system.index(np.zeros(system.n_coefs), self._fields),
            system.prior_precision(log_variances),
        )
        rows = quadratic.linear - (quadratic.curvature.weights * others).sum(axis=1)
        in_coefs = dense_totals(system, rows) + prior * system.prior_mean
        linear = quadratic.direct_linear + np.concatenate(
            [in_coefs, -np.tensordot(quadratic.curvature.mixed, others)]
        )
        self._linear = self.term.totals(rows[self._own])

        # Away from the mode, observed information can be indefinite.
        cholesky = BlockCholesky(self.hessian, prior, [self.variances], repair=True)
        self.covariance, self._response = cholesky.levels, cholesky.response
        self._mean = self.times_covariance(self._linear)
        self.whitening = Whitening(
            cholesky.factor, forward_substitution(cholesky.factor, linear - self._linear @ self._response)
        )
        self._log_jacobian = -0.5 * (cholesky.log_det + np.log(prior).sum())

    def mean(self, x: Array) -> Array:
        """Return the term's mean given x."""
        return self._mean - self._response @ x

    def times_covariance(self, vector: Array) -> Array:
        """Multiply by the residual's covariance."""
        return self.covariance.solve(vector[:, None])[:, 0]

    def evaluate(self, position: Array) -> PhasePoint:
        """Return the log of the posterior over the approximation, at z followed by the residual."""
        between, factor = self.hessian.between, self.whitening.factor
        z, residual = position[: len(factor)], position[len(factor) :]
        x = self.whitening.point(z)
        mean, linear = self.mean(x), self._linear - between @ x
        levels = self._fields[self._at] = mean + residual
        density = Density(self._system, self._log_variances, self._fields)
        value, gradient = density.value_and_gradient(x)
        if value == -math.inf:
            return PhasePoint(position, value, position)
        # The term's prior is in both the posterior and the approximation, so it cancels.
        curved = self.hessian.levels.diagonal * levels
        value += 0.5 * (curved @ levels - mean @ linear + z @ z) - residual @ linear + self._log_jacobian
        d_residual = self.term.totals(density.last.d_index[self._own]) - linear + curved
        gradient += residual @ between - d_residual @ self._response
        return PhasePoint(
            position, value, np.concatenate((forward_substitution(factor, gradient) + z, d_residual))
        )


class FieldSampler(GradientSampler):
    """Moves each large term jointly with the dense parameters, and then the smoothing variances with both."""

    warmup = 400

    def row_curvature(self, density: Density, x: Array) -> RowCurvature:
        """Return the observed information, without any negative part of the large terms' diagonals."""
        curvature = density.row_curvature(x, central=False)
        for j in (j for j, predictor in enumerate(self.system.predictors) if predictor.large):
            curvature.weights[j, j] = np.maximum(curvature.weights[j, j], 0)
        return curvature

    def _quadratic(self, state: ChainState) -> QuadraticLikelihood:
        density, x = Density(self.system, state.log_variances, state.fields), _position(state)
        return QuadraticLikelihood.matching(density, x, self.row_curvature(density, x))

    def start(self, rng: np.random.Generator) -> ChainState:
        """Start the dense parameters as usual, and the large terms at zero."""
        state = super().start(rng)
        self.approach_mode(state)
        state.tuning = {"large": FieldTuning.of(self.system, self._quadratic(state))}
        return state

    def approach_mode(self, state: ChainState) -> None:
        """Take damped Newton steps, since from far out in the tails every Hamiltonian move would be rejected."""
        system, size = self.system, self.system.n_coefs

        def along(
            at: int, goal: Array, levels: Array, length: float
        ) -> tuple[float, tuple[Array, list[Array]]]:
            x, fields = (1 - length) * _position(state) + length * goal, list(state.fields)
            fields[at] = (1 - length) * fields[at] + length * levels
            return Density(system, state.log_variances, fields).value_and_gradient(x)[0], (x, fields)

        for at in list(range(len(system.large))) * _NEWTON_STEPS:
            tuning = FieldTuning.of(system, self._quadratic(state))
            normal = GaussianPreconditioner(system, at, tuning, state.log_variances, state.fields)
            goal = normal.whitening.point(np.zeros(size + len(state.aux)))
            objective = partial(along, at, goal, normal.mean(goal))
            if found := line_search(objective, objective(0.0)[0], 0.0, trials=_TRIALS):
                x, state.fields = found[2]
                state.coefs, state.aux = x[:size], x[size:]

    def steps(self) -> list[SamplerStep]:
        """Return the one step."""
        return [self._sweep]

    def _sweep(self, state: ChainState) -> None:
        system = self.system
        tuning: FieldTuning = state.tuning["large"]
        if state.is_warming and state.sweeps:
            tuning.average = tuning.average.towards(self._quadratic(state), min(3 / (state.sweeps + 5), 0.5))
            if state.sweeps < _REFIT_EVERY or state.sweeps % _REFIT_EVERY == 0:
                tuning.in_use, tuning.hessians = tuning.average, tuning.average.hessians(system)
        dense = [at for at, variance in enumerate(system.variances) if variance.columns is not None]
        for at, term in enumerate(system.large):
            update = _TermUpdate(system, at, state)
            update.hamiltonian_move()
            first = system.variances_of[equation_of(system, at)].start
            for position in [*(first + own for own in term.variances), *(dense if at == 0 else ())]:
                update.variance_move(position)
            update.finish()


def _position(state: ChainState) -> Array:
    return np.concatenate((state.coefs, state.aux))


class _TermUpdate:
    """One large term's moves in a sweep, made in the coordinates of a `GaussianPreconditioner`."""

    def __init__(self, system: System, at: int, state: ChainState) -> None:
        self.system, self.at, self.state = system, at, state
        self.tuning: FieldTuning = state.tuning["large"]
        self.normal, x = self._preconditioner(state.log_variances), _position(state)
        z, residual = self.normal.whitening.whiten(x), state.fields[at] - self.normal.mean(x)
        self.n_dense, self.point = len(x), self.normal.evaluate(np.concatenate((z, residual)))

    def _preconditioner(self, log_variances: Array) -> GaussianPreconditioner:
        return GaussianPreconditioner(self.system, self.at, self.tuning, log_variances, self.state.fields)

    def hamiltonian_move(self) -> None:
        """Move the dense parameters and the term, at the current smoothing variances."""
        normal, size, state, step = self.normal, self.n_dense, self.state, self.tuning.angles[self.at]

        def covariance(vector: Array) -> Array:
            return np.concatenate((vector[:size], normal.times_covariance(vector[size:])))

        angle, steps = equal_steps(math.pi / 2 * (0.7 + 0.5 * state.rng.random()), step, _MAX_STEPS)
        velocity = np.concatenate((state.rng.standard_normal(size), normal.covariance.draw(state.rng)))
        end, log_ratio = split_leapfrog(self.point, velocity, normal.evaluate, angle, steps, covariance)
        if accepts(log_ratio, state.rng):
            self.point = end
        if state.is_warming:
            change = (
                1.5 * (acceptance_probability(log_ratio) - _TARGET_ACCEPTANCE) / (state.sweeps + 8) ** 0.6
            )
            self.tuning.angles[self.at] = min(max(step * math.exp(change), 0.01), 1.6)

    def variance_move(self, position: int) -> None:
        """Move one smoothing variance by a random walk that keeps the point typical of the approximation."""
        walk = VarianceWalk(self.state, position, self.tuning.variance_steps, first_step=0.5)
        normal, moved = self._preconditioner(walk.log_variances), self.point.position.copy()
        if self.system.variances[position].columns is None:
            moved[self.n_dense :] = self._transport(moved[self.n_dense :], normal)
        point = normal.evaluate(moved)
        if walk.accept(self.system, point.log_weight - self.point.log_weight):
            self.normal, self.point = normal, point

    def _transport(self, residual: Array, new: GaussianPreconditioner) -> Array:
        """Turn a residual into one with the new approximation's distribution, reversibly.

        A residual is a curve from the prior, less its smoothed noisy image (Matheron's rule). The image is
        independent of the residual, so drawing one recovers such a curve and its noise. The curve is then
        rescaled to the new variances, and the same noise added.
        """
        old, weights, rng, size = self.normal, new.hessian.levels.diagonal, self.state.rng, len(residual)
        prior, _ = old.term.field.factorize(np.zeros(size), old.variances)
        from_prior = prior(np.zeros((size, 1)), rng.standard_normal(size))[:, 0]
        image = weights * from_prior + np.sqrt(weights) * rng.standard_normal(size)
        curve = residual + old.times_covariance(image)
        noise = image - weights * curve
        growth, first_growth = np.sqrt(new.variances / old.variances)
        if first_growth != 1:  # A Markov process's first step sets its second value, and a ramp from there.
            ramp = prior(np.eye(size, 1, -1))[:, 0]
            curve += (first_growth - 1) * curve[1] * ramp / ramp[1]
        curve *= growth
        return curve - new.times_covariance(weights * curve + noise)

    def finish(self) -> None:
        """Write the point into the state."""
        z, residual = self.point.position[: self.n_dense], self.point.position[self.n_dense :]
        x, size = self.normal.whitening.point(z), self.system.n_coefs
        self.state.coefs, self.state.aux = x[:size], x[size:]
        self.state.fields[self.at] = self.normal.mean(x) + residual
