"""Sampling large terms from the observed-data posterior, for a likelihood that has no Gibbs pass.

A term with too many levels for dense algebra moves together with the dense parameters, in the coordinates of a normal
approximation that needs only a `Field`'s solves. The time is linear in the rows and the levels. Any approximation
leaves the sampler exact.
"""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.estimators.mcmc.hmc import Whitening
from ivsmooth.estimators.mcmc.samplers import GradientSampler
from ivsmooth.estimators.mcmc.state import (
    State,
    Step,
    acceptance_probability,
    accepts,
    cholesky,
    forward,
    log_diagonal,
)
from ivsmooth.exceptions import IdentificationError
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.predictor import LargeTerm
from ivsmooth.system.system import System

_MAX_STEPS = 32
_REFIT_EVERY = 10
_DIFFERENCE = 1e-5
_CLIMBS, _HALVINGS = 6, 6


def _project(system: System, rows: Array) -> Array:
    """Return the dense designs' products with (..., J, n) values of the rows."""
    flat = rows.reshape(-1, *rows.shape[-2:])
    parts = [p.design.project(flat[:, j, p.rows], p.rows) for j, p in enumerate(system.predictors)]
    return np.hstack(parts).reshape(*rows.shape[:-2], -1)


def _equation_of(system: System, at: int) -> int:
    return next(j for j, own in enumerate(system.large_of) if at < own.stop)


@dataclass(frozen=True)
class Quadratic:
    """A log likelihood that is quadratic in each row's working indexes and in the dense parameters x.

    It is ``(linear - aux @ cross - weights @ index / 2) . index + (own_linear - x @ own / 2) @ x``, where `weights` is
    (J, J, n) and `cross` is (aux, J, n).
    """

    weights: Array
    cross: Array
    linear: Array
    own: Array
    own_linear: Array

    @classmethod
    def matching(cls, density: Density, x: Array, weights: Array, cross: Array, own: Array) -> "Quadratic":
        """Return the one with this curvature that has a density's gradient at a point."""
        size, index = density.system.n_coefs, density.index(x)
        gradient = density.value_and_gradient(x)[1] + density.precision * (x - density.mean)
        slope = density.last.d_index
        gradient[:size] -= _project(density.system, slope)
        gradient[size:] += np.tensordot(cross, index)
        linear = slope + (weights * index).sum(axis=1) + np.tensordot(x[size:], cross, 1)
        return cls(weights, cross, linear, own, gradient + own @ x)

    @classmethod
    def observed(cls, density: Density, x: Array) -> "Quadratic":
        """Match the gradient and the observed information at a point."""
        system, evaluate = density.system, density.likelihood.evaluate
        size, index, aux = system.n_coefs, density.index(x), x[system.n_coefs :]
        here, own = evaluate(index, aux), np.zeros((len(x), len(x)))
        moved = [evaluate(index + step, aux) for step in _DIFFERENCE * np.eye(len(index))[:, :, None]]
        moved += [evaluate(index, aux + step) for step in _DIFFERENCE * np.eye(len(aux))]
        rows = (
            np.nan_to_num([here.d_index - each.d_index for each in moved], posinf=0, neginf=0) / _DIFFERENCE
        )
        weights = (rows[: len(index)] + rows[: len(index)].transpose(1, 0, 2)) / 2
        for j in (j for j, predictor in enumerate(system.predictors) if predictor.large):
            weights[j, j] = np.maximum(weights[j, j], 0)
        for at, each in enumerate(moved[len(index) :], start=size):
            own[at, size:] = (here.d_aux + here.d_prior - each.d_aux - each.d_prior) / _DIFFERENCE
        return cls.matching(density, x, weights, rows[len(index) :], (own + own.T) / 2)

    def towards(self, other: "Quadratic", share: float) -> "Quadratic":
        """Return a weighted mean of the two."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Quadratic(*(mine + share * (theirs - mine) for mine, theirs in pairs))


@dataclass(frozen=True)
class Blocks:
    """A `Quadratic`'s information for x (`dense`), for a term's levels (`weights`), and between them."""

    quadratic: Quadratic
    dense: Array
    between: Array
    weights: Array

    @classmethod
    def of(cls, system: System, quadratic: Quadratic) -> list["Blocks"]:
        """Return the blocks for each large term."""
        predictors, size, dense = system.predictors, system.n_coefs, quadratic.own.copy()
        for j, (own, at) in enumerate(zip(predictors, system.coefs_of, strict=True)):
            for k, (other, columns) in enumerate(zip(predictors, system.coefs_of, strict=True)):
                if rows := overlap(own.rows, other.rows):
                    dense[at, columns] += own.design.cross(other.design, quadratic.weights[j, k, rows], rows)
        if len(quadratic.cross):
            mixed = _project(system, quadratic.cross)
            dense[size:, :size] += mixed
            dense[:size, size:] += mixed.T
        blocks = []
        for position, term in enumerate(system.large):
            j = _equation_of(system, position)
            rows, weights = predictors[j].rows, quadratic.weights[j]
            level, multiplier = np.zeros(system.n_rows, dtype=term.level.dtype), np.zeros(system.n_rows)
            level[rows], multiplier[rows] = term.level, term.multiplier
            with_coefs = [
                p.design.totals(level[p.rows], term.field.size, (weights[k] * multiplier)[None, p.rows])[:, 0]
                for k, p in enumerate(predictors)
            ]
            between = np.column_stack([*with_coefs, *map(term.totals, quadratic.cross[:, j, rows])])
            blocks.append(cls(quadratic, dense, between, term.totals(weights[j, rows] * term.multiplier)))
        return blocks


class Reference:
    """The approximation at given smoothing variances and other large terms.

    A point has coordinates z, standard normal under it, for x; and the term's `residual` from its mean
    given x, which under it is independent of z and has the covariance that `spread` multiplies by.
    """

    def __init__(
        self, system: System, at: int, blocks: Blocks, log_variances: Array, values: list[Array]
    ) -> None:
        self.term: LargeTerm = system.large[at]
        j = _equation_of(system, at)
        self.variances = self.term.field_variances(log_variances[system.variances_of[j]])
        self.blocks, self._own = blocks, (j, system.predictors[j].rows)
        self._system, self._at, self._log_variances, self._values = system, at, log_variances, list(values)
        self._values[at], quadratic = self.nothing, blocks.quadratic
        others = system.index(np.zeros(system.n_coefs), self._values)
        pull = quadratic.linear - (quadratic.weights * others).sum(axis=1)
        self._linear = self.term.totals(pull[self._own])
        columns = np.column_stack([self._linear, blocks.between])
        solved, log_det = self.term.field.solve(blocks.weights, columns, self.variances)
        self._mean, self._response = solved[:, 0], solved[:, 1:]

        prior = system.prior_precision(log_variances)
        precision = blocks.dense - blocks.between.T @ self._response
        precision[np.diag_indices(len(prior))] += prior
        dense_pull = _project(system, pull) + prior * system.prior_mean
        linear = quadratic.own_linear + np.concatenate([dense_pull, -np.tensordot(quadratic.cross, others)])
        try:
            factor = cholesky(precision)
        except IdentificationError:  # Away from the mode, observed information can be negative.
            factor = cholesky(make_positive_definite(precision, np.zeros(len(precision))))
        self.frame = Whitening(factor, forward(factor, linear - self._mean @ blocks.between))
        self._log_jacobian = -0.5 * log_det - log_diagonal(factor)

    def mean(self, x: Array) -> Array:
        """Return the term's mean given x."""
        return self._mean - self._response @ x

    def spread(self, vector: Array, noise: Array | None = None) -> Array:
        """Multiply by the residual's covariance; `noise` adds a draw of it."""
        return self.term.field.solve(self.blocks.weights, vector[:, None], self.variances, noise)[0][:, 0]

    @cached_property
    def nothing(self) -> Array:
        """A zero for each level."""
        return np.zeros(self.term.field.size)

    def evaluate(self, z: Array, residual: Array) -> tuple[float, Array, Array]:
        """Return the log posterior in these coordinates over the residual's normal law, and its gradients."""
        x = self.frame.point(z)
        mean, pull = self.mean(x), self._linear - self.blocks.between @ x
        levels = self._values[self._at] = mean + residual
        density = Density(self._system, self._log_variances, self._values)
        value, gradient = density.value_and_gradient(x)
        if value == -np.inf:
            return value, z, residual
        held = self.blocks.weights * levels
        value += 0.5 * (held @ levels - mean @ pull) - residual @ pull + self._log_jacobian
        d_residual = self.term.totals(density.last.d_index[self._own]) - pull + held
        gradient += residual @ self.blocks.between - d_residual @ self._response
        return value, forward(self.frame.factor, gradient), d_residual


@dataclass
class FieldTuning:
    """What the warm-up learns: the running mean of the approximations, the one in use, and step sizes."""

    quadratic: Quadratic
    blocks: list[Blocks]
    angles: list[float]
    variance_steps: dict[int, float] = field(default_factory=dict)


class FieldSampler(GradientSampler):
    """Moves each large term jointly with the dense parameters, and then the smoothing variances with both."""

    warmup = 400

    def quadratic(self, state: State) -> Quadratic:
        """Approximate the likelihood at the state."""
        return Quadratic.observed(Density(self.system, state.log_variances, state.fields), _position(state))

    def start(self, rng: np.random.Generator) -> State:
        """Start the dense parameters as usual, and the large terms at zero."""
        state = super().start(rng)
        self.approach(state)
        quadratic = self.quadratic(state)
        blocks = Blocks.of(self.system, quadratic)
        state.tuning = {"large": FieldTuning(quadratic, blocks, [0.4] * len(blocks))}
        return state

    def approach(self, state: State) -> None:
        """Take damped Newton steps, since from far out in the tails every Hamiltonian move would be refused."""
        system, size = self.system, self.system.n_coefs
        for at in list(range(len(system.large))) * _CLIMBS:
            blocks, x = Blocks.of(system, self.quadratic(state))[at], _position(state)
            reference = Reference(system, at, blocks, state.log_variances, state.fields)
            goal, values = reference.frame.point(np.zeros(len(x))), list(state.fields)
            floor = Density(system, state.log_variances, values).value_and_gradient(x)[0]
            for share in 0.5 ** np.arange(_HALVINGS):
                trial = x + share * (goal - x)
                values[at] = state.fields[at] + share * (reference.mean(goal) - state.fields[at])
                if Density(system, state.log_variances, values).value_and_gradient(trial)[0] > floor:
                    state.coefs, state.aux, state.fields = trial[:size], trial[size:], values
                    break

    def steps(self) -> list[Step]:
        """Return the one step."""
        return [self._sweep]

    def _sweep(self, state: State) -> None:
        system = self.system
        tuning: FieldTuning = state.tuning["large"]
        if state.is_warming and state.sweeps:
            here = self.quadratic(state)
            tuning.quadratic = tuning.quadratic.towards(here, min(3 / (state.sweeps + 5), 0.5))
            if state.sweeps < _REFIT_EVERY or state.sweeps % _REFIT_EVERY == 0:
                tuning.blocks = Blocks.of(system, tuning.quadratic)
        dense = [at for at, variance in enumerate(system.variances) if variance.columns is not None]
        for at, term in enumerate(system.large):
            move = _Move(system, at, state)
            move.follow_gradient()
            first = system.variances_of[_equation_of(system, at)].start
            for position in [*(first + own for own in term.variances), *(dense if at == 0 else ())]:
                move.change_variance(position)
            move.finish()


def _position(state: State) -> Array:
    return np.concatenate((state.coefs, state.aux))


class _Move:
    """One large term's turn, made in the coordinates of a `Reference`."""

    def __init__(self, system: System, at: int, state: State) -> None:
        self.system, self.at, self.state = system, at, state
        self.tuning: FieldTuning = state.tuning["large"]
        self.reference, x = self._reference(state.log_variances), _position(state)
        self.z, self.residual = self.reference.frame.whiten(x), state.fields[at] - self.reference.mean(x)
        self.value, *self.gradients = self.reference.evaluate(self.z, self.residual)

    def _reference(self, log_variances: Array) -> Reference:
        return Reference(self.system, self.at, self.tuning.blocks[self.at], log_variances, self.state.fields)

    def _noise(self) -> Array:
        return self.state.rng.standard_normal(len(self.residual))

    def follow_gradient(self) -> None:
        """Make a Hamiltonian move that follows the reference exactly, and is kicked by what that misses.

        The residual's energy needs its prior precision, which a field does not offer. But only kicks change
        it, and they change it by an amount that needs only the covariance (Beskos and others, 2011).
        """
        reference, rng, step = self.reference, self.state.rng, self.tuning.angles[self.at]
        length = math.pi / 2 * (0.7 + 0.5 * rng.random())
        steps = min(math.ceil(length / step), _MAX_STEPS)
        angle = min(length / steps, step)
        cos, sin = math.cos(angle), math.sin(angle)
        z, residual, value, (d_z, d_residual) = self.z, self.residual, self.value, self.gradients
        momentum, velocity = rng.standard_normal(len(z)), reference.spread(reference.nothing, self._noise())
        log_ratio = float(0.5 * momentum @ momentum - value)
        for done in range(steps + 1):
            kick = angle if 0 < done < steps else angle / 2
            push = kick * reference.spread(d_residual)
            log_ratio -= kick * float(d_residual @ (velocity + push / 2))
            momentum, velocity = momentum + kick * (d_z + z), velocity + push
            if done == steps:
                break
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            residual, velocity = cos * residual + sin * velocity, cos * velocity - sin * residual
            value, d_z, d_residual = reference.evaluate(z, residual)
            if value == -math.inf:
                break
        log_ratio += float(value - 0.5 * momentum @ momentum)
        if accepts(log_ratio, rng):
            self.z, self.residual, self.value = z, residual, value
        if self.state.is_warming:
            change = math.exp(
                1.5 * (acceptance_probability(log_ratio) - 0.8) / (self.state.sweeps + 8) ** 0.6
            )
            self.tuning.angles[self.at] = min(max(step * change, 0.01), 1.6)

    def change_variance(self, position: int) -> None:
        """Move one smoothing variance by a random walk that keeps the point typical of the reference."""
        state, variance = self.state, self.system.variances[position]
        step = self.tuning.variance_steps.get(position, 0.5)
        proposal = state.log_variances.copy()
        proposal[position] += step * (state.rng.choice((-1, 1)) + 0.3 * state.rng.standard_normal())
        reference = self._reference(proposal)
        residual = self.residual if variance.columns is not None else self._carry(reference)
        value = reference.evaluate(self.z, residual)[0]
        prior_ratio = variance.log_prior(proposal[position]) - variance.log_prior(
            state.log_variances[position]
        )
        log_ratio = value - self.value + prior_ratio
        if accepts(log_ratio, state.rng):
            state.log_variances = proposal
            self.reference = reference
            self.residual = residual
            self.value = value
        if state.is_warming:
            change = math.exp((acceptance_probability(log_ratio) - 0.35) / math.sqrt(state.sweeps + 4))
            self.tuning.variance_steps[position] = min(step * change, 5.0)

    def _carry(self, new: Reference) -> Array:
        """Turn the residual into one with the new reference's law, reversibly.

        A residual is a curve from the prior, less its smoothed noisy image (Matheron's rule). The image is
        independent of the residual, so drawing one recovers such a curve and its noise. The curve is then
        rescaled to the new variances, and the same noise added.
        """
        old, weights = self.reference, self.reference.blocks.weights
        solve, nothing = old.term.field.solve, old.nothing
        from_prior = solve(nothing, nothing[:, None], old.variances, self._noise())[0][:, 0]
        image = weights * from_prior + np.sqrt(weights) * self._noise()
        curve = self.residual + old.spread(image)
        noise = image - weights * curve
        growth, first_growth = np.sqrt(new.variances / old.variances)
        if first_growth != 1:  # A Markov process's first step sets its second value, and a ramp from there.
            ramp = solve(nothing, np.eye(len(curve), 1, -1), old.variances)[0][:, 0]
            curve += (first_growth - 1) * curve[1] * ramp / ramp[1]
        curve *= growth
        return curve - new.spread(weights * curve + noise)

    def finish(self) -> None:
        """Write the point into the state."""
        x, size = self.reference.frame.point(self.z), self.system.n_coefs
        self.state.coefs, self.state.aux = x[:size], x[size:]
        self.state.fields[self.at] = self.reference.mean(x) + self.residual
