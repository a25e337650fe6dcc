"""One sweep over a system with mixture errors."""

from functools import cached_property
from typing import cast

from ivsmooth.estimators.mcmc.gibbs.equation import EquationDraw
from ivsmooth.estimators.mcmc.gibbs.separation import SeparationMove, separating_directions
from ivsmooth.estimators.mcmc.gibbs.sweep import add_first_stages, weak_first_stages
from ivsmooth.estimators.mcmc.mixture.clusters import MixtureDraw
from ivsmooth.estimators.mcmc.mixture.flow import Flow
from ivsmooth.estimators.mcmc.mixture.groups import GroupJump
from ivsmooth.estimators.mcmc.mixture.rescale import Rescale
from ivsmooth.estimators.mcmc.mixture.sums import ClusterMoments
from ivsmooth.estimators.mcmc.samplers import Sampler
from ivsmooth.estimators.mcmc.state import State, Step
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System
from ivsmooth.terms.fields import IndependentField

_SEEDS, _SEEDING_SWEEP = 6, 12


class MixtureSampler(Sampler):
    """Gibbs draws of the clusters and the equations, and a Hamiltonian move if it `flows`.

    That move costs several Gibbs passes. Hidden values always need it, and other models only if they mix slowly.
    """

    warmup = 200

    def __init__(self, system: System, flows: bool = False) -> None:
        super().__init__(system)
        self.likelihood = cast(MixtureLikelihood, system.likelihood)
        self.weak = weak_first_stages(system, self.likelihood)
        self.separating = separating_directions(system, self.likelihood)
        self.flows = flows or self.likelihood.observations.most_hidden > 0
        self.description = "HMC and Gibbs" if self.flows else "Gibbs"

    def stronger(self) -> Sampler | None:
        """Return the same with the Hamiltonian move."""
        return None if self.flows else MixtureSampler(self.system, flows=True)

    def steps(self) -> list[Step]:
        """Return the one sweep."""
        return [MixtureSweep(self)]


class MixtureSweep:
    """Moves with the labels integrated out; then draws the hidden values, the clusters and each equation."""

    def __init__(self, sampler: MixtureSampler) -> None:
        self._system, self._likelihood = system, likelihood = sampler.system, sampler.likelihood
        self._hides, self._flows = likelihood.observations.most_hidden > 0, sampler.flows
        self._moments = moments = ClusterMoments(system, likelihood)
        self._clusters = MixtureDraw(likelihood, moments)
        self._jumps = [
            GroupJump(system, likelihood, j, at)
            for j, places in enumerate(system.large_of)
            for at in range(places.start, places.stop)
            if system.large[at].variances and isinstance(system.large[at].field, IndependentField)
        ]
        self._equations = [
            EquationDraw(system, likelihood, j, moments, False, frozenset())
            for j in range(len(system.predictors))
        ]
        add_first_stages(self._equations, sampler.weak, system, likelihood, moments)
        self._rescales = [
            Rescale(system, likelihood, moments, j)
            for j, each in enumerate(likelihood.responses)
            if each.has_levels
        ]
        self._separation = SeparationMove(system, likelihood, sampler.separating)
        self._last: tuple[State | None, int] = None, 0  # The state and sweep whose errors the moments hold.

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self._system, self._likelihood, self._moments)

    def __call__(self, state: State) -> None:
        """Update the state."""
        if self._hides and state.latent is None:
            state.latent = self._likelihood.observations.values.copy()
        is_resumed = state is self._last[0] and state.sweeps == self._last[1]
        if not is_resumed or self._rescales or self._separation.directions:
            self._moments.read(state)
        if state.partition is None:
            state.partition = self._clusters.one_cluster()
            self._draw_hidden(state)
            self._clusters.scatter(1, state.partition, state.rng)
        elif state.is_warming and state.sweeps == _SEEDING_SWEEP:
            # Clusters pin the effect, so they are seeded only once one cluster has led it away from least squares.
            self._clusters.scatter(_SEEDS, state.partition, state.rng)
        else:
            if self._flows:
                self._flow(state)
                self._moments.read(state)
            for jump in self._jumps:
                jump(state, self._flow.view(state))
                self._moments.read(state)
            self._draw_hidden(state)
        regressions = self._clusters(state)
        for equation in self._equations:
            equation(state, regressions)
        self._separation(state)
        for rescale in self._rescales:
            rescale(state)
        self._last = state, state.sweeps + 1

    def _draw_hidden(self, state: State) -> None:
        if self._hides:
            self._clusters.draw_hidden(state, self._flow.view(state).turns)
