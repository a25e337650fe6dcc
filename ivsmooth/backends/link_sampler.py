"""Sampling a binary model, including terms with too many levels for dense algebra."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.hmc import Approximation, GradientMove
from ivsmooth.backends.link_centre import centre_of_mass
from ivsmooth.backends.link_reference import Blocks, Quadratic, Reference
from ivsmooth.backends.samplers import GradientSampler, Sampler
from ivsmooth.backends.sampling_tools import acceptance_probability, accepts
from ivsmooth.backends.state import State, Step
from ivsmooth.system.link_system import LinkSystem
from ivsmooth.system.model import System

_MAX_STEPS = 32
_REFIT_EVERY = 10
_CAREFUL_EVERY = 5


def choose_link_sampler(system: System, method: str) -> Sampler:
    """Return the sampler of a binary model."""
    return LargeTermSampler(system) if system.large else LinkSampler(system)


class LinkSampler(GradientSampler):
    """The gradient sampler, centred with care where given priors make the working posterior a funnel."""

    system: LinkSystem

    def _approximate_modes(self) -> list[Approximation]:
        if self.system.given is None:
            return super()._approximate_modes()
        centre = centre_of_mass(self._density)
        if centre.value == -math.inf:
            return super()._approximate_modes()
        return [Approximation.at(centre, self._density)]

    def moves(self) -> list[Step]:
        """Return the usual moves and, under given priors, an occasional one in shorter steps."""
        if self.system.given is None:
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

    def start(self, rng: np.random.Generator, chain: int) -> State:
        """Start the dense parameters as usual, and the large terms at zero."""
        state = super().start(rng, chain)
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

    def __init__(self, system: LinkSystem, at: int, state: State) -> None:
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
            state.log_variances, self.reference, self.residual, self.value = (
                proposal,
                reference,
                residual,
                value,
            )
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
