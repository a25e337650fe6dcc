"""Sampling a binary model with a link from its observed-data posterior, which needs no latent data.

Priors given on the link's own scale form a funnel in working coordinates: towards very heavy tails the density
rises steeply on an ever narrower set. Its maximum is then no guide, so chains are centred with the
coefficients integrated out. A term with too many levels for dense algebra moves in the coordinates of a normal
approximation that needs only a `Field`'s solves, in time linear in the rows and the levels.
"""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.hmc import Approximation, GradientMove, Whitening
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
from ivsmooth.links.link import UNIT
from ivsmooth.system.density import Density
from ivsmooth.system.link import LinkLikelihood
from ivsmooth.system.newton import Mode, find_mode, positive
from ivsmooth.system.predictor import LargeTerm
from ivsmooth.system.system import System

_FIRST_STEP = 0.3
# A row beside the edge of a bounded support has unbounded information. This is the most that a trial gets,
# in squared log odds; the logit's most is 1/4.
_MOST_INFORMATION = 2.0
# About the curvature of the shapes' log priors.
_SHAPE_PRECISION = 0.5
_MAX_STEPS = 32
_REFIT_EVERY = 10
_CAREFUL_EVERY = 5


class _GivenShape(Density):
    """A density as a function of the coefficients alone."""

    def __init__(self, density: Density, aux: Array) -> None:
        self.system, self.size = density.system, density.system.n_coefs
        self.precision = density.precision[: self.size]
        self._whole, self._aux = density, aux

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._whole.value_and_gradient(np.concatenate([x, self._aux]))
        return value, gradient[: self.size]

    def information(self, x: Array, central: bool = False) -> Array:
        return self._whole.information(np.concatenate([x, self._aux]), central)[: self.size, : self.size]


def centre_of_mass(density: Density) -> Mode:
    """Maximise Laplace's approximation to the shape's marginal posterior, with the best coefficients there."""
    from scipy import optimize

    size, starts = density.system.n_coefs, density.likelihood.starts()
    best_mass, best = -math.inf, np.concatenate([density.system.start, starts[0]])

    def loss(aux: Array) -> float:
        nonlocal best_mass, best
        held = _GivenShape(density, aux)
        mode = find_mode(held, best[:size], iterations=20)
        mass = mode.value - log_diagonal(cholesky(mode.information + np.diag(held.precision)))
        if mass > best_mass:
            best_mass, best = mass, np.concatenate([mode.x, aux])
        return -max(mass, -1e300)

    start = min(starts, key=loss)
    simplex = start + _FIRST_STEP * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.05, "maxfev": 80}
    optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    information = positive(density.information(best), density.precision)
    return Mode(best, density.value_and_gradient(best)[0], information, True)


@dataclass(frozen=True)
class Quadratic:
    """A log likelihood that is quadratic in each row's working index and in the dense parameters x.

    It is ``(linear - aux @ cross - weights * index / 2) @ index + (own_linear - x @ own / 2) @ x``.
    """

    weights: Array
    cross: Array
    linear: Array
    own: Array
    own_linear: Array

    @classmethod
    def at(cls, system: System, x: Array, log_variances: Array, values: list[Array]) -> "Quadratic":
        """Match the gradient and the expected information at a point."""
        size, likelihood = system.n_coefs, cast(LinkLikelihood, system.likelihood)
        density = Density(system, log_variances, values)
        index, aux = density.index(x)[0], x[size:]
        gradient = density.value_and_gradient(x)[1] + density.precision * (x - density.mean)
        slope = density.last.d_index[0]
        gradient[:size] -= system.predictors[0].design.project(slope[None], slice(0, len(slope)))[0]
        law, scale, moves = likelihood.law(index, aux)
        most = _MOST_INFORMATION * likelihood.counts.trials * (UNIT / scale) ** 2
        information = np.minimum(likelihood.counts.information(law), most)
        weights, cross = information * scale**2, information * scale * moves
        own = density.shift_information(x)
        own[size:, size:] += (information * moves) @ moves.T + _SHAPE_PRECISION * np.eye(len(aux))
        gradient[size:] += cross @ index
        return cls(weights, cross, slope + weights * index + aux @ cross, own, gradient + own @ x)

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
        design, size = system.predictors[0].design, system.n_coefs
        dense = quadratic.own.copy()
        dense[:size, :size] += design.cross(design, quadratic.weights, design.rows)
        if len(quadratic.cross):
            mixed = design.project(quadratic.cross, design.rows)
            dense[size:, :size] += mixed
            dense[:size, size:] += mixed.T
        blocks = []
        for term in system.large:
            with_coefs = design.totals(
                term.level, term.field.size, (quadratic.weights * term.multiplier)[None]
            )
            between = np.column_stack([with_coefs[:, 0], *map(term.totals, quadratic.cross)])
            blocks.append(cls(quadratic, dense, between, term.totals(quadratic.weights * term.multiplier)))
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
        self.variances = self.term.field_variances(log_variances)
        self.blocks = blocks
        self._system, self._at, self._log_variances, self._values = system, at, log_variances, list(values)
        quadratic, design = blocks.quadratic, system.predictors[0].design
        others = np.zeros(system.n_rows)
        for term, levels in zip(system.large, values, strict=True):
            if term is not self.term:
                others += term.times(levels)
        pull = quadratic.linear - quadratic.weights * others
        self._linear = self.term.totals(pull)
        columns = np.column_stack([self._linear, blocks.between])
        solved, log_det = self.term.field.solve(blocks.weights, columns, self.variances)
        self._mean, self._response = solved[:, 0], solved[:, 1:]

        prior = system.prior_precision(log_variances)
        precision = blocks.dense - blocks.between.T @ self._response
        precision[np.diag_indices(len(prior))] += prior
        dense_pull = design.project(pull[None], design.rows)[0] + prior * system.prior_mean
        linear = quadratic.own_linear + np.concatenate([dense_pull, -quadratic.cross @ others])
        factor = cholesky(precision)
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
        d_residual = self.term.totals(density.last.d_index[0]) - pull + held
        gradient += residual @ self.blocks.between - d_residual @ self._response
        return value, forward(self.frame.factor, gradient), d_residual


class LinkSampler(GradientSampler):
    """The gradient sampler, centred with care where given priors make the working posterior a funnel."""

    @property
    def _has_funnel(self) -> bool:
        return cast(LinkLikelihood, self.system.likelihood).given is not None

    def _approximate_modes(self) -> list[Approximation]:
        if not self._has_funnel:
            return super()._approximate_modes()
        centre = centre_of_mass(self._density)
        if centre.value == -math.inf:
            return super()._approximate_modes()
        return [Approximation.at(centre, self._density)]

    def moves(self) -> list[Step]:
        """Return the usual moves and, under given priors, an occasional one in shorter steps."""
        if not self._has_funnel:
            return super().moves()
        move = GradientMove(self.system)

        def careful(state: State) -> None:
            # Steps tuned to the bulk are refused in the funnel's neck, where a chain would otherwise stick.
            if not state.is_warming and state.sweeps % _CAREFUL_EVERY == 0:
                tuning = state.tuning["gradient"]
                state.tuning["gradient"] = replace(tuning, step=tuning.step / 4)
                move(state)
                state.tuning["gradient"] = tuning

        return [*super().moves(), careful]


@dataclass
class _Tuning:
    """What the warm-up learns: the running mean of the approximations, the one in use, and step sizes."""

    quadratic: Quadratic
    blocks: list[Blocks]
    angles: list[float]
    variance_steps: dict[int, float] = field(default_factory=dict)


class LargeTermSampler(LinkSampler):
    """Moves each large term jointly with the dense parameters, and then the smoothing variances with both."""

    warmup = 400

    def start(self, rng: np.random.Generator) -> State:
        """Start the dense parameters as usual, and the large terms at zero."""
        state = super().start(rng)
        quadratic = Quadratic.at(self.system, _position(state), state.log_variances, state.fields)
        blocks = Blocks.of(self.system, quadratic)
        state.tuning = {"large": _Tuning(quadratic, blocks, [0.4] * len(blocks))}
        return state

    def steps(self) -> list[Step]:
        """Return the one step."""
        return [self._sweep]

    def _sweep(self, state: State) -> None:
        system = self.system
        tuning: _Tuning = state.tuning["large"]
        if state.is_warming and state.sweeps:
            here = Quadratic.at(system, _position(state), state.log_variances, state.fields)
            tuning.quadratic = tuning.quadratic.towards(here, min(3 / (state.sweeps + 5), 0.5))
            if state.sweeps < _REFIT_EVERY or state.sweeps % _REFIT_EVERY == 0:
                tuning.blocks = Blocks.of(system, tuning.quadratic)
        dense = [at for at, variance in enumerate(system.variances) if variance.columns is not None]
        for at, term in enumerate(system.large):
            move = _Move(system, at, state)
            move.follow_gradient()
            for position in [*term.variances, *(dense if at == 0 else ())]:
                move.change_variance(position)
            move.finish()


def _position(state: State) -> Array:
    return np.concatenate((state.coefs, state.aux))


class _Move:
    """One large term's turn, made in the coordinates of a `Reference`."""

    def __init__(self, system: System, at: int, state: State) -> None:
        self.system, self.at, self.state = system, at, state
        self.tuning: _Tuning = state.tuning["large"]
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
