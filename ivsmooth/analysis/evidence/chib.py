"""The marginal likelihood as ``p(y | theta) p(theta) / p(theta | y)`` at one point (Chib, 1995).

The ordinate's blocks are, in order: the dense terms' smoothing variances; each large term's; the errors'
parameters; and last the effects. Each block adds a reduced run, which holds it and those before it. By detailed
balance its ordinate is the mean transition density to the point, over the run in which the block is free, divided by
the mean probability of accepting a move away, over the run that holds the block there (Chib and Jeliazkov, 2001).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.evidence.annealing import AnnealingSchedule, phase_point
from ivsmooth.analysis.evidence.approximation import ConditionalNormal, FittedQuadratic, JointDensity
from ivsmooth.analysis.evidence.proposal import CopulaMixture, find_regions
from ivsmooth.analysis.evidence.runs import (
    CHAINS,
    TRAINING_DRAWS,
    EvidenceEstimator,
    LogEvidence,
    PosteriorDraw,
    ShortChains,
    effective_size,
    kish_size,
    log_mean_and_ratios,
    variance_of_mean,
)
from ivsmooth.estimators.mcmc.gibbs.coefficients import draw_field_variances
from ivsmooth.estimators.mcmc.gibbs.sweep import GibbsPass, GibbsStatistics
from ivsmooth.estimators.mcmc.samplers import GradientSampler, Sampler
from ivsmooth.estimators.mcmc.state import (
    ChainState,
    SamplerStep,
    cholesky,
    forward_substitution,
    triangular_log_det,
)
from ivsmooth.system.curvature import dense_gram, dense_totals
from ivsmooth.system.joint import JointLikelihood

_TAILORING_DRAWS, _PILOT_EVERY = 100, 4


class VarianceBlock(ABC):
    """Some log variances, at `positions` among all. The state's latent values must be current."""

    def __init__(self, target: JointDensity, likelihood: JointLikelihood, positions: list[int]) -> None:
        self.positions, self._target, self._likelihood = positions, target, likelihood

    def conditional(self, state: ChainState) -> Callable[[Array], float]:
        """Return the block's log full conditional density, less a constant."""
        log_mass, others = self._log_mass(state), state.log_variances.copy()
        variances = [self._target.system.variances[at] for at in self.positions]

        def log_density(values: Array) -> float:
            others[self.positions] = values
            return log_mass(others) + sum(v.log_prior(x) for v, x in zip(variances, values, strict=True))

        return log_density

    @abstractmethod
    def _log_mass(self, state: ChainState) -> Callable[[Array], float]:
        """Return the completed data's log likelihood, as a function of all the log variances."""

    def _completed(self, state: ChainState) -> tuple[Array, Array]:
        """Return the completed data's (J, J, n) precisions and (J, n) scores for the index."""
        system, observations = self._target.system, self._likelihood.observations
        cov = self._likelihood.covariance.unpack(state.aux)[0]
        weights = np.zeros((*cov.shape, system.n_rows))
        for run in observations.runs:
            present = np.concatenate((run.observed, run.unobserved))
            precision = np.linalg.inv(cov[present[:, None], present])
            weights[present[:, None], present, run.rows] = precision[:, :, None]
        if state.scales is not None:
            weights *= state.scales
        values = observations.values if state.latent is None else state.latent
        errors = np.nan_to_num(values - system.index(state.coefs, state.fields))
        return weights, np.einsum("jkn,kn->jn", weights, errors)


class DenseVariances(VarianceBlock):
    """The variances of all dense terms, with every equation's dense coefficients integrated out."""

    def _log_mass(self, state: ChainState) -> Callable[[Array], float]:
        system = self._target.system
        weights, scores = self._completed(state)
        gram = dense_gram(system, weights)
        linear = dense_totals(system, scores) + gram @ (state.coefs - system.prior_mean)

        def log_mass(log_variances: Array) -> float:
            precision = system.prior_precision(log_variances)
            factor = cholesky(gram + np.diag(precision))
            half = forward_substitution(factor, linear)
            return 0.5 * (half @ half + np.log(precision).sum()) - triangular_log_det(factor)

        return log_mass


class FieldVariances(VarianceBlock):
    """The variances of one large term."""

    def __init__(self, target: JointDensity, likelihood: JointLikelihood, at: int) -> None:
        self._at, self._j, self._term = at, target.terms.equations[at], target.system.large[at]
        self._own = target.system.variances_of[self._j]
        super().__init__(target, likelihood, [self._own.start + place for place in self._term.variances])

    def _level_sums(self, state: ChainState) -> tuple[Array, Array]:
        j, term, rows = self._j, self._term, self._target.system.predictors[self._j].rows
        weights, scores = self._completed(state)
        diagonal = term.totals(weights[j, j, rows] * term.multiplier)
        return diagonal, term.totals(scores[j, rows]) + diagonal * state.fields[self._at]

    def _log_mass(self, state: ChainState) -> Callable[[Array], float]:
        diagonal, linear = self._level_sums(state)

        def log_mass(log_variances: Array) -> float:
            variances = self._term.field_variances(log_variances[self._own])
            solved, log_det = self._term.field.solve(diagonal, linear[:, None], variances)
            return 0.5 * (linear @ solved[:, 0] - log_det)

        return log_mass

    def move(self, state: ChainState) -> None:
        """Draw the variances, and then the term."""
        term, own, (diagonal, linear) = self._term, state.log_variances[self._own], self._level_sums(state)
        draw_field_variances(self._target.system.predictors[self._j], term, diagonal, linear, own, state.rng)
        noise = state.rng.standard_normal(len(linear))
        drawn, _ = term.field.solve(diagonal, linear[:, None], term.field_variances(own), noise)
        state.fields[self._at][:] = drawn[:, 0]


def variance_blocks(target: JointDensity, likelihood: JointLikelihood) -> list[VarianceBlock]:
    """Return the dense terms' block, if there are any, and then one for each large term."""
    dense = [at for at, variance in enumerate(target.system.variances) if variance.columns is not None]
    fields = [FieldVariances(target, likelihood, at) for at in range(len(target.system.large))]
    return [*([DenseVariances(target, likelihood, dense)] if dense else []), *fields]


class Ordinate(ABC):
    """A block whose step proposes from a fixed distribution, whatever its current value.

    Attributes
    ----------
    point : array
        Where the ordinate is taken.
    """

    def __init__(self, proposal: CopulaMixture) -> None:
        self._proposal, self.point = proposal, proposal.centre
        self._at_point = proposal.log_density(self.point)

    @abstractmethod
    def pin(self, state: ChainState) -> None:
        """Put the block at its point."""

    @abstractmethod
    def _current(self, state: ChainState) -> Array:
        """Return the block's value."""

    @abstractmethod
    def _log_gain(self, state: ChainState, values: Array) -> float:
        """Return the rise in the log posterior from moving the block to other values."""

    def _log_acceptance(self, state: ChainState, values: Array, odds: float) -> float:
        log_ratio = self._log_gain(state, values) + odds
        return -math.inf if math.isnan(log_ratio) else min(log_ratio, 0.0)

    def log_transition_to(self, state: ChainState) -> float:
        """Return the log density of a step to the point."""
        odds = self._proposal.log_density(self._current(state)) - self._at_point
        return self._log_acceptance(state, self.point, odds) + self._at_point

    def log_acceptance_from(self, state: ChainState) -> float:
        """Return the log chance of accepting one proposal, from a state that is at the point."""
        values = self._proposal.draw(state.rng)
        return self._log_acceptance(state, values, self._at_point - self._proposal.log_density(values))


class VarianceOrdinate(Ordinate):
    """Smoothing variances, given the latent data."""

    def __init__(self, proposal: CopulaMixture, block: VarianceBlock) -> None:
        super().__init__(proposal)
        self._block = block

    def pin(self, state: ChainState) -> None:
        """Put the block at its point."""
        state.log_variances[self._block.positions] = self.point

    def _current(self, state: ChainState) -> Array:
        return state.log_variances[self._block.positions]

    def _log_gain(self, state: ChainState, values: Array) -> float:
        log_density = self._block.conditional(state)
        return log_density(values) - log_density(self._current(state))


class ErrorOrdinate(Ordinate):
    """The error covariance, cut points and degrees of freedom, once all smoothing variances are held.

    An effect and a correlation lie on a ridge, so the step carries the effects along: they keep their
    distance from their approximate conditional mean. It uses the observed data: latent ones pin all three.
    """

    def __init__(self, proposal: CopulaMixture, quadratic: FittedQuadratic, chains: ShortChains) -> None:
        super().__init__(proposal)
        self._chains = chains
        self._pinned = ConditionalNormal(quadratic, self.point, chains.states[0].log_variances.copy())

    def pin(self, state: ChainState) -> None:
        """Put the block at its point."""
        state.aux[:] = self.point

    def _current(self, state: ChainState) -> Array:
        return state.aux

    def _log_gain(self, state: ChainState, values: Array) -> float:
        draw = self._chains.draw(state)
        here, there = self._pinned.at(draw.aux), self._pinned.at(values)
        shifted = draw.effects - here.mean + there.mean
        return there.log_weight(shifted)[0] - here.log_weight(draw.effects)[0]


@dataclass
class _ReducedRun:
    """Chains that hold the blocks up to `held`, and in which `free` is the first that they do not hold."""

    chains: ShortChains
    held: Ordinate | None
    free: Ordinate | None = None
    readings: list[Array] = field(default_factory=list)


class _EffectsMove:
    """A gradient move of the effects alone. Given its latent values, a well predicted response's hardly move."""

    def __init__(self, quadratic: FittedQuadratic) -> None:
        self._quadratic, self._schedule = quadratic, AnnealingSchedule(steps=3)
        self._normal: ConditionalNormal | None = None

    def __call__(self, state: ChainState) -> None:
        quadratic, target = self._quadratic, self._quadratic.target
        if self._normal is None:
            self._normal = ConditionalNormal(quadratic, state.aux.copy(), state.log_variances.copy())
        start = phase_point(
            self._normal, np.concatenate((state.coefs - target.system.prior_mean, *state.fields))
        )
        state.coefs[:], fields = target.split(self._schedule.move(self._normal, start, 1.0, state.rng).kept)
        for values, moved in zip(state.fields, fields, strict=True):
            values[:] = moved


class ChibEstimator(EvidenceEstimator):
    """The likelihood times the prior, over the posterior ordinate."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        system, likelihood = sampler.system, cast(JointLikelihood, sampler.system.likelihood)
        self._rng, self._target, products = rng, JointDensity(system), GibbsStatistics.of(system, likelihood)
        everything = frozenset({"aux", "variances"})
        self._complete = GibbsPass(system, likelihood, products, equations=[], held=everything)
        moves = sampler.moves() if isinstance(sampler, GradientSampler) else []
        gibbs = GibbsPass(system, likelihood, products, constrained=not moves, held=frozenset({"variances"}))

        self._runs = [_ReducedRun(ShortChains.warmed(sampler, rng), None)]
        training = self._runs[0].chains.sample(TRAINING_DRAWS)
        aux, log_variances = (np.array(part) for part in list(zip(*training, strict=True))[1:])
        labels = find_regions(aux)
        blocks = variance_blocks(self._target, likelihood)
        for count, block in enumerate(blocks, start=1):
            free = [later.move for later in blocks[count:] if isinstance(later, FieldVariances)]
            ordinate = VarianceOrdinate(CopulaMixture(log_variances[:, block.positions], labels), block)
            self._hold(ordinate, [gibbs, *free, *moves])
        main = [training[at] for at in np.flatnonzero(labels == np.bincount(labels).argmax())]
        quadratic = FittedQuadratic(self._target, main, rng)
        last: list[SamplerStep] = [GibbsPass(system, likelihood, products, held=everything)]
        if likelihood.observations.most_unobserved and likelihood.is_normal:
            last.append(_EffectsMove(quadratic))
        if likelihood.n_aux:
            self._hold(ErrorOrdinate(CopulaMixture(aux, labels), quadratic, self._runs[-1].chains), last)
        self._tailor(self._runs[-1].chains.sample(_TAILORING_DRAWS, thin=2))

    def _hold(self, ordinate: Ordinate, steps: list[SamplerStep]) -> None:
        self._runs[-1].free = ordinate
        self._runs.append(_ReducedRun(self._runs[-1].chains.reduced(steps, ordinate.pin), ordinate))

    def _tailor(self, draws: list[PosteriorDraw]) -> None:
        """Fit the effects' proposal, which is their full conditional if the data are complete and normal."""
        rng, quadratic = self._rng, FittedQuadratic(self._target, draws, self._rng)
        self._normal = normal = ConditionalNormal(quadratic, draws[0].aux, draws[0].log_variances)
        pilot = [draw.effects for draw in draws[::_PILOT_EVERY]]
        self._schedule = schedule = AnnealingSchedule.tuned([(normal, effects) for effects in pilot], rng)
        # The point enters only through its weight, and one that both distributions often reach has the least error.
        pairs = [
            (schedule.reverse_weight(normal, at, rng), schedule.forward_weight(normal, rng))
            for at in pilot[: 1 + 100 // schedule.temperatures]
        ]
        self._log_weight = float(np.median(pairs, axis=0).mean())
        self._proposed: list[float] = []

    def _read(self, run: _ReducedRun, state: ChainState) -> list[float]:
        """Return the held block's log acceptance, the free one's log transition density, and the hyperparameters."""
        if isinstance(run.held, VarianceOrdinate) or isinstance(run.free, VarianceOrdinate):
            self._complete(state)
        draw = run.chains.draw(state)
        if run.free:
            arriving = run.free.log_transition_to(state)
        else:
            arriving = min(
                self._log_weight - self._schedule.reverse_weight(self._normal, draw.effects, self._rng), 0.0
            )
        return [run.held.log_acceptance_from(state) if run.held else 0.0, arriving, *draw.hyper]

    def extend(self, draws: int) -> None:
        """Lengthen every run."""
        paths, thin = self._schedule.plan(draws)
        for run in self._runs:
            count, every = (draws, 1) if run.free else (paths, thin)
            readings = run.chains.run(count // CHAINS, lambda state, run=run: self._read(run, state), every)  # type: ignore[misc]
            run.readings.append(np.array(readings))
        self._proposed += [self._schedule.forward_weight(self._normal, self._rng) for _ in range(paths)]

    def evidence(self, draws: int) -> LogEvidence:
        """Return the estimate. The runs are independent, and each gives two correlated averages."""
        leaving, ratios = log_mean_and_ratios(np.minimum(np.array(self._proposed) - self._log_weight, 0))
        value = self._log_weight + leaving
        variance = ratios.var(ddof=1) / len(ratios)
        sizes = [kish_size(ratios)]
        for run in self._runs:
            readings = np.concatenate(run.readings, axis=1)
            (departing, departures), (arriving, arrivals) = (
                log_mean_and_ratios(readings[:, :, 0]),
                log_mean_and_ratios(readings[:, :, 1]),
            )
            value += departing - arriving
            variance += variance_of_mean(departures - arrivals)
            sizes += [kish_size(departures), kish_size(arrivals)]
        hyper = np.moveaxis(np.concatenate(self._runs[0].readings, axis=1), 2, 0)[2:]
        chain_ess = min(map(effective_size, hyper), default=math.inf)
        return LogEvidence(value, math.sqrt(variance), min(sizes), chain_ess, draws)
