"""Chains on the working scale, and the Monte Carlo error of averages over them."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.samplers import Sampler
from ivsmooth.backends.state import State, Step
from ivsmooth.system.model import System

CHAINS = 2
_SETTLING_SWEEPS = 40

T = TypeVar("T")


class Draw(NamedTuple):
    """One point of the posterior.

    Attributes
    ----------
    effects : array
        All that has a normal prior, less its prior mean: the dense coefficients, then each large term.
    aux, log_variances : array
    """

    effects: Array
    aux: Array
    log_variances: Array

    @property
    def hyper(self) -> Array:
        """The auxiliary parameters, then the log variances."""
        return np.concatenate((self.aux, self.log_variances))


class Chains:
    """A few chains that share one list of steps."""

    def __init__(self, system: System, states: list[State], steps: Sequence[Step]) -> None:
        self.system, self.states, self.steps = system, states, steps

    @classmethod
    def warmed(cls, sampler: Sampler, rng: np.random.Generator) -> "Chains":
        """Start chains apart, and run the sampler's warm-up."""
        states = [sampler.start(stream, chain) for chain, stream in enumerate(rng.spawn(CHAINS))]
        for state in states:
            state.warmup = sampler.warmup
        chains = cls(sampler.system, states, sampler.steps())
        chains.run(1, chains.draw, thin=sampler.warmup)
        return chains

    def reduced(self, steps: Sequence[Step], pin: Callable[[State], None]) -> "Chains":
        """Branch off chains in which `pin` has set what the steps hold."""
        states = copy.deepcopy(self.states)
        for state, parent in zip(states, self.states, strict=True):
            (state.rng,) = parent.rng.spawn(1)
            pin(state)
        chains = Chains(self.system, states, steps)
        chains.run(1, chains.draw, thin=_SETTLING_SWEEPS)
        return chains

    def draw(self, state: State) -> Draw:
        """Copy a state's parameters."""
        effects = np.concatenate((state.coefs - self.system.prior_mean, *state.fields))
        return Draw(effects, state.aux.copy(), state.log_variances.copy())

    def run(self, count: int, read: Callable[[State], T], thin: int = 1) -> list[list[T]]:
        """Return, for each chain, `count` readings that lie `thin` sweeps apart."""

        def next_reading(state: State) -> T:
            for _ in range(thin):
                for step in self.steps:
                    step(state)
                state.sweeps += 1
            return read(state)

        return [[next_reading(state) for _ in range(count)] for state in self.states]

    def sample(self, count: int, thin: int = 1) -> list[Draw]:
        """Return about `count` draws in all."""
        return [draw for chain in self.run(count // CHAINS, self.draw, thin) for draw in chain]


def effective_size(values: Array) -> float:
    """Return the effective size of (chains, draws) values for their mean; chains that disagree lower it."""
    from arviz_stats.base import array_stats

    if not values.std() > 0:
        return float(values.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        size = float(array_stats.ess((values - values.mean()) / values.std(), method="mean"))
    return min(size, values.size) if size > 0 else 1.0


def variance_of_mean(values: Array) -> float:
    """Return the Monte Carlo variance of the mean of (chains, draws) values."""
    return float(values.var(ddof=1)) / effective_size(values)


def relative(log_values: Array) -> tuple[float, Array]:
    """Return the log of the values' mean, and the values over their mean."""
    top = log_values.max()
    values = np.exp(log_values - top)
    return float(top + np.log(values.mean())), values / values.mean()


def support(ratios: Array) -> float:
    """Return how many of the terms of an average carry its weight."""
    return float(ratios.sum() ** 2 / np.square(ratios).sum())
