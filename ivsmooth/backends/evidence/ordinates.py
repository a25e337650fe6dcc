"""Posterior ordinates of blocks, each from the acceptance rates of a Metropolis step.

Detailed balance makes the ordinate at a point the mean flow into it, over the run in which the block is free,
divided by the mean chance of leaving it, over the run that holds the block there (Chib and Jeliazkov, 2001).
"""

import math
from abc import ABC, abstractmethod

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.draws import Chains
from ivsmooth.backends.evidence.normal import Normal, Quadratic
from ivsmooth.backends.evidence.proposal import Proposal
from ivsmooth.backends.evidence.variance_blocks import VarianceBlock
from ivsmooth.backends.state import State


class Ordinate(ABC):
    """A block whose step proposes from a fixed law, whatever its current value.

    Attributes
    ----------
    point : array
        Where the ordinate is taken.
    """

    def __init__(self, proposal: Proposal) -> None:
        self._proposal, self.point = proposal, proposal.centre

    @abstractmethod
    def pin(self, state: State) -> None:
        """Put the block at its point."""

    @abstractmethod
    def _current(self, state: State) -> Array:
        """Return the block's value."""

    @abstractmethod
    def _log_gain(self, state: State, values: Array) -> float:
        """Return the rise in the log posterior from moving the block to other values."""

    def _log_acceptance(self, state: State, values: Array) -> float:
        odds = self._proposal.log_density(self._current(state)) - self._proposal.log_density(values)
        log_ratio = self._log_gain(state, values) + odds
        return -math.inf if math.isnan(log_ratio) else min(log_ratio, 0.0)

    def log_inflow(self, state: State) -> float:
        """Return the log density of a step to the point."""
        return self._log_acceptance(state, self.point) + self._proposal.log_density(self.point)

    def log_outflow(self, state: State) -> float:
        """Return the log chance of accepting one proposal, from a state that is at the point."""
        return self._log_acceptance(state, self._proposal.draw(state.rng))


class VarianceOrdinate(Ordinate):
    """Smoothing variances, given the latent data."""

    def __init__(self, proposal: Proposal, block: VarianceBlock) -> None:
        super().__init__(proposal)
        self._block = block

    def pin(self, state: State) -> None:
        """Put the block at its point."""
        state.log_variances[self._block.positions] = self.point

    def _current(self, state: State) -> Array:
        return state.log_variances[self._block.positions]

    def _log_gain(self, state: State, values: Array) -> float:
        log_density = self._block.conditional(state)
        return log_density(values) - log_density(self._current(state))


class ErrorOrdinate(Ordinate):
    """The error covariance, cut points and degrees of freedom, once all smoothing variances are held.

    An effect and a correlation lie on a ridge, so the step carries the effects along: they keep their
    distance from their approximate conditional mean. It uses the observed data: latent ones pin all three.
    """

    def __init__(self, proposal: Proposal, quadratic: Quadratic, chains: Chains) -> None:
        super().__init__(proposal)
        self._quadratic, self._chains = quadratic, chains
        self._covariance = quadratic.covariance(chains.states[0].log_variances.copy())

    def pin(self, state: State) -> None:
        """Put the block at its point."""
        state.aux[:] = self.point

    def _current(self, state: State) -> Array:
        return state.aux

    def _log_gain(self, state: State, values: Array) -> float:
        draw = self._chains.draw(state)
        here, there = (Normal(self._quadratic, self._covariance, aux) for aux in (draw.aux, values))
        carried = draw.effects - here.mean + there.mean
        return there.log_weight(carried)[0] - here.log_weight(draw.effects)[0]
