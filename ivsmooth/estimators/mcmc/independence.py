"""Metropolis-Hastings with proposals from the Laplace approximation, which do not depend on the chain (Tierney, 1994).

So hundreds are scored in one pass over the rows, with no gradient. Each is accepted or refused on the exact
posterior: the approximation decides only how often the chain moves.
"""

import math

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.approximation.effects import Effects
from ivsmooth.estimators.approximation.fields import dense_levels, effects_of
from ivsmooth.estimators.approximation.proposal import Draws, Proposal, approximate
from ivsmooth.estimators.mcmc.samplers import Sampler, gibbs_mixes_well
from ivsmooth.estimators.mcmc.state import State, Step
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System

# With fewer observations the other samplers are quick, and the approximation is seldom good.
FEWEST_OBSERVATIONS = 500
_MOST_LEVELS = 500
# A trial of this many proposals must promise this acceptance rate, and have no weight this many times their mean.
_TRIAL, _LEAST_ACCEPTANCE, _HEAVIEST = 256, 0.5, 12.0


class IndependenceSampler(Sampler):
    """Draws and scores a block of proposals, and then hands the chain's path through them out sweep by sweep."""

    description = "Metropolis-Hastings, with Laplace proposals"
    warmup = 24

    def __init__(self, proposal: Proposal) -> None:
        super().__init__(proposal.target.system)
        self._proposal = proposal
        self.block = _TRIAL if proposal.target.solve_cost < 1e5 else _TRIAL // 8

    def start(self, rng: np.random.Generator) -> State:
        """Start with no weight, so that each chain takes its own first proposal."""
        state = State(rng, np.empty(0), np.empty(0), np.empty(0), [])
        state.tuning["path"] = self._proposal.mode._replace(log_ratio=np.array([-math.inf]))
        self._move_to(0, state)
        return state

    def steps(self) -> list[Step]:
        """Return the one step."""
        return [self._sweep]

    def _sweep(self, state: State) -> None:
        at = state.sweeps % self.block
        if at == 0:
            state.tuning["path"] = self._path(state.tuning["path"].take(slice(-1, None)), state.rng)
        self._move_to(at, state)

    def _path(self, current: Draws, rng: np.random.Generator) -> Draws:
        """Return the chain's next points, each with its whole log weight as `log_ratio`."""
        new = _scored(self._proposal, rng, self.block)
        points = Draws(*map(np.concatenate, zip(current, new, strict=True)))
        weights, at, visited = points.log_ratio.tolist(), 0, []
        for k, slack in enumerate(rng.standard_exponential(self.block).tolist(), start=1):
            at = k if weights[k] + slack > weights[at] else at
            visited.append(at)
        return points.take(np.array(visited))

    def _move_to(self, at: int, state: State) -> None:
        path, system = state.tuning["path"], self.system
        state.coefs = path.effects[at, : system.n_coefs] + system.prior_mean
        state.aux, state.log_variances = path.aux[at], path.log_variances[at]
        state.fields = self._proposal.target.fields(path.effects[at])


def _scored(proposal: Proposal, rng: np.random.Generator, count: int) -> Draws:
    draws = proposal.draw(rng, count)
    return draws._replace(log_ratio=draws.log_ratio + proposal.errors(draws))


def acceptance_rate(log_weights: Array) -> float:
    """Return the share of proposals that a chain would accept, given some proposals' log weights."""
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    return float(2 * weights @ np.arange(len(weights))[::-1] / ((len(weights) - 1) * weights.sum()))


def _may_suit(system: System) -> bool:
    """Rule out what is quick already, what reports a value for each row, and what has too many levels."""
    likelihood = system.likelihood
    if isinstance(likelihood, MixtureLikelihood) or not likelihood.tractable:
        return False
    if isinstance(likelihood, JointLikelihood) and (
        likelihood.has_scales
        or (
            type(likelihood) is JointLikelihood
            and likelihood.law == NormalErrors()
            and not likelihood.observations.most_hidden
        )
    ):
        return False
    return (
        system.sizes.max() >= FEWEST_OBSERVATIONS
        and all(term.variances for term in system.large)
        and sum(term.field.size for term in system.large) + dense_levels(system) <= 2 * _MOST_LEVELS
    )


def _is_cheaper(target: Effects) -> bool:
    """Say whether an effective draw should cost well under the other samplers', in rows that hide one value."""
    system, likelihood = target.system, target.system.likelihood
    usual = 80_000 + 100 * system.n_rows + target.size**2
    if isinstance(likelihood, JointLikelihood) and gibbs_mixes_well(likelihood):
        usual /= 2
    elif isinstance(likelihood, JointLikelihood) and likelihood.observations.most_hidden == 2:
        # Those draw a large term given two latent values, which hold it back for tens of sweeps.
        usual *= 40 if system.large else 4
    return target.solve_cost + target.row_cost < 0.5 * usual


def independence_sampler(system: System) -> IndependenceSampler | None:
    """Return the sampler if a trial shows that it suits the posterior. The trial is the same for every seed."""
    if not _may_suit(system) or not _is_cheaper(target := effects_of(system)):
        return None
    if (proposal := approximate(target)) is None or proposal.missed or not proposal.converged:
        return None
    weights = _scored(proposal, np.random.default_rng(0), _TRIAL).log_ratio
    if not np.isfinite(weights.max()) or acceptance_rate(weights) < _LEAST_ACCEPTANCE:
        return None
    return IndependenceSampler(proposal) if np.exp(weights - weights.max()).mean() * _HEAVIEST > 1 else None
