"""One sweep over a system with mixture errors."""

from functools import cached_property
from typing import cast

from ivsmooth.estimators.mcmc.gibbs.equation import EquationDraw
from ivsmooth.estimators.mcmc.gibbs.separation import SeparationMove, separating_directions
from ivsmooth.estimators.mcmc.gibbs.sweep import add_first_stages, weak_first_stages
from ivsmooth.estimators.mcmc.mixture.clusters import MixtureDraw
from ivsmooth.estimators.mcmc.mixture.expansion import ParameterExpansion
from ivsmooth.estimators.mcmc.mixture.hamiltonian import CollapsedHMC
from ivsmooth.estimators.mcmc.mixture.random_effects import RandomEffectMove
from ivsmooth.estimators.mcmc.mixture.sums import ClusterMoments
from ivsmooth.estimators.mcmc.mixture.tails import tail_moves
from ivsmooth.estimators.mcmc.samplers import Sampler
from ivsmooth.estimators.mcmc.state import ChainState, SamplerStep
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System
from ivsmooth.terms.fields import IndependentField

# Chains start with one cluster, which is split into this many at this sweep.
_SEEDS, _SEEDING_SWEEP = 6, 12
# An equation that the Hamiltonian move covers whole gets its Gibbs draws only once in this many sweeps.
_FULL_EVERY = 4
# The Hamiltonian move's draws are costly, and this many are often enough for convergence.
_FIRST_DRAWS = 2000


class MixtureSampler(Sampler):
    """Gibbs draws of the clusters and the equations, and a Hamiltonian move if it `uses_hmc`.

    That move costs several Gibbs passes. Limited responses always need it, and other models only if they mix slowly.
    """

    warmup = 200
    cheap_sweeps = _SEEDING_SWEEP + 1

    def __init__(self, system: System, uses_hmc: bool = False) -> None:
        super().__init__(system)
        self.likelihood = cast(MixtureLikelihood, system.likelihood)
        self.weak = weak_first_stages(system, self.likelihood)
        self.separating = separating_directions(system, self.likelihood)
        self.uses_hmc = uses_hmc or self.likelihood.observations.most_unobserved > 0
        self.description = "HMC and Gibbs" if self.uses_hmc else "Gibbs"
        if self.uses_hmc:
            self.most_first_draws = _FIRST_DRAWS

    def fallback(self) -> Sampler | None:
        """Return the same with the Hamiltonian move."""
        return None if self.uses_hmc else MixtureSampler(self.system, uses_hmc=True)

    def steps(self) -> list[SamplerStep]:
        """Return the one sweep."""
        return [MixtureSweep(self)]


class MixtureSweep:
    """Moves with the labels integrated out; then draws the latent values, the clusters and each equation."""

    def __init__(self, sampler: MixtureSampler) -> None:
        self._system, self._likelihood = system, likelihood = sampler.system, sampler.likelihood
        self._has_latent, self._uses_hmc = likelihood.observations.most_unobserved > 0, sampler.uses_hmc
        self._moments = moments = ClusterMoments(system, likelihood)
        self._clusters = MixtureDraw(likelihood, moments)
        self._tail_moves = tail_moves(likelihood, moments)
        self._effect_moves = [
            RandomEffectMove(system, likelihood, j, at)
            for j, places in enumerate(system.large_of)
            for at in range(places.start, places.stop)
            if system.large[at].variances and isinstance(system.large[at].field, IndependentField)
        ]
        self._equations = [
            EquationDraw(system, likelihood, j, moments, False, frozenset())
            for j in range(len(system.predictors))
        ]
        add_first_stages(self._equations, sampler.weak, system, likelihood, moments)
        self._expansions = {
            j: ParameterExpansion(system, likelihood, moments, j)
            for j, each in enumerate(likelihood.responses)
            if each.has_levels
        }
        self._beyond_hmc = [
            j
            for j, predictor in enumerate(system.predictors)
            if not self._uses_hmc or predictor.variances or predictor.large or self._equations[j].first_stages
        ]
        self._separation = SeparationMove(system, likelihood, sampler.separating)
        self._last: tuple[ChainState | None, int] = (
            None,
            0,
        )  # The state and sweep whose errors the moments hold.

    @cached_property
    def _hmc(self) -> CollapsedHMC:
        return CollapsedHMC(self._system, self._likelihood, self._moments, bool(self._tail_moves))

    def __call__(self, state: ChainState) -> None:
        """Update the state."""
        if self._has_latent and state.latent is None:
            state.latent = self._likelihood.observations.values.copy()
        is_resumed = state is self._last[0] and state.sweeps == self._last[1]
        if not is_resumed or self._expansions or self._tail_moves or self._separation.directions:
            self._moments.recompute(state)
        if state.partition is None:
            state.partition = self._clusters.one_cluster()
            self._draw_latent(state)
            self._clusters.seed_clusters(1, state.partition, state.rng)
        elif state.is_warming and state.sweeps == _SEEDING_SWEEP:
            # Clusters pin the effect, so they are seeded only once one cluster has led it away from least squares.
            self._clusters.seed_clusters(_SEEDS, state.partition, state.rng)
        else:
            if self._uses_hmc:
                self._hmc(state)
                self._moments.recompute(state)
            for move in self._effect_moves:
                move(state, self._hmc.layout(state))
                self._moments.recompute(state)
            self._draw_latent(state)
            for tail in self._tail_moves:
                tail(state)
        regressions = self._clusters(state)
        is_full = state.sweeps < _SEEDING_SWEEP or state.sweeps % _FULL_EVERY == 0
        drawn = range(len(self._equations)) if is_full else self._beyond_hmc
        for j in drawn:
            self._equations[j](state, regressions)
        self._separation(state)
        for j in drawn:
            if j in self._expansions:
                self._expansions[j](state)
        self._last = state, state.sweeps + 1

    def _draw_latent(self, state: ChainState) -> None:
        if self._has_latent:
            self._clusters.draw_latent(state, self._hmc.layout(state).turns)
