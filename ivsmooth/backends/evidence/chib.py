"""The marginal likelihood from the posterior's ordinate at one point (Chib, 1995).

The blocks are, in order: the dense terms' smoothing variances; each large term's; the errors' parameters; and
last the effects, large terms included. Each block adds a reduced run, which holds it and those before it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.annealing import Ladder
from ivsmooth.backends.evidence.draws import (
    CHAINS,
    Chains,
    Draw,
    effective_size,
    relative,
    support,
    variance_of_mean,
)
from ivsmooth.backends.evidence.estimator import TRAINING_DRAWS, Estimator, Evidence
from ivsmooth.backends.evidence.normal import Normal, Quadratic
from ivsmooth.backends.evidence.ordinates import ErrorOrdinate, Ordinate, VarianceOrdinate
from ivsmooth.backends.evidence.proposal import Proposal, find_regions
from ivsmooth.backends.evidence.target import Target
from ivsmooth.backends.evidence.variance_blocks import FieldVariances, variance_blocks
from ivsmooth.backends.gibbs.sweep import GibbsPass, Products
from ivsmooth.backends.samplers import GradientSampler, Sampler
from ivsmooth.backends.state import State, Step
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.laws import NormalErrors

_TAILORING_DRAWS, _PILOT_EVERY = 100, 4


@dataclass
class _Run:
    """Chains that hold the blocks up to `held`, and in which `free` is the first that they do not hold."""

    chains: Chains
    held: Ordinate | None
    free: Ordinate | None = None
    readings: list[Array] = field(default_factory=list)


class _EffectsMove:
    """A gradient move of the effects alone. Latent values hardly let go of a well predicted response's."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, self._ladder = quadratic, Ladder(leaps=3)
        self._normal: Normal | None = None

    def __call__(self, state: State) -> None:
        quadratic, target = self._quadratic, self._quadratic.target
        if self._normal is None:
            self._normal = Normal(
                quadratic, quadratic.covariance(state.log_variances.copy()), state.aux.copy()
            )
        effects = np.concatenate((state.coefs - target.system.prior_mean, *state.fields))
        effects, _ = self._ladder.move(
            self._normal, effects, self._normal.log_weight(effects), 1.0, state.rng
        )
        state.coefs[:] = target.system.prior_mean + effects[target.dense]
        for values, span in zip(state.fields, target.spans, strict=True):
            values[:] = effects[span]


class Chib(Estimator):
    """The likelihood times the prior, over the posterior ordinate."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        system, likelihood = sampler.system, sampler.system.likelihood
        assert isinstance(likelihood, JointLikelihood)
        self._rng, self._target, products = rng, Target(system), Products.of(system, likelihood)
        everything = frozenset({"aux", "variances"})
        self._complete = GibbsPass(system, likelihood, products, equations=[], held=everything)
        moves = sampler.moves() if isinstance(sampler, GradientSampler) else []
        gibbs = GibbsPass(system, likelihood, products, constrained=not moves, held=frozenset({"variances"}))

        self._runs = [_Run(Chains.warmed(sampler, rng), None)]
        training = self._runs[0].chains.sample(TRAINING_DRAWS)
        aux, log_variances = (np.array(part) for part in list(zip(*training, strict=True))[1:])
        labels = find_regions(aux)
        blocks = variance_blocks(self._target, likelihood)
        for count, block in enumerate(blocks, start=1):
            free = [later.move for later in blocks[count:] if isinstance(later, FieldVariances)]
            ordinate = VarianceOrdinate(Proposal(log_variances[:, block.positions], labels), block)
            self._hold(ordinate, [gibbs, *free, *moves])
        main = [training[at] for at in np.flatnonzero(labels == np.bincount(labels).argmax())]
        ridge = Quadratic(self._target, main, rng)
        last: list[Step] = [GibbsPass(system, likelihood, products, held=everything)]
        if likelihood.observations.most_hidden and isinstance(likelihood.law, NormalErrors):
            last.append(_EffectsMove(ridge))
        if likelihood.n_aux:
            self._hold(ErrorOrdinate(Proposal(aux, labels), ridge, self._runs[-1].chains), last)
        self._tailor(self._runs[-1].chains.sample(_TAILORING_DRAWS, thin=2))

    def _hold(self, ordinate: Ordinate, steps: list[Step]) -> None:
        self._runs[-1].free = ordinate
        self._runs.append(_Run(self._runs[-1].chains.reduced(steps, ordinate.pin), ordinate))

    def _tailor(self, draws: list[Draw]) -> None:
        """Fit the effects' proposal, which is their full conditional if the data are complete and normal."""
        rng, quadratic = self._rng, Quadratic(self._target, draws, self._rng)
        self._normal = normal = Normal(quadratic, quadratic.covariance(draws[0].log_variances), draws[0].aux)
        pilot = [draw.effects for draw in draws[::_PILOT_EVERY]]
        self._ladder = ladder = Ladder.tuned([(normal, effects) for effects in pilot], rng)
        # The point enters only through its weight, and one that both laws often reach has the least error.
        pairs = [
            (ladder.down(normal, at, rng), ladder.up(normal, rng)) for at in pilot[: 1 + 100 // ladder.rungs]
        ]
        self._log_weight = float(np.median(pairs, axis=0).mean())
        self._proposed: list[float] = []

    def _read(self, run: _Run, state: State) -> list[float]:
        """Return the held block's log outflow, the free one's log inflow, and the state of the chain."""
        if isinstance(run.held, VarianceOrdinate) or isinstance(run.free, VarianceOrdinate):
            self._complete(state)
        draw = run.chains.draw(state)
        if run.free:
            inflow = run.free.log_inflow(state)
        else:
            inflow = min(self._log_weight - self._ladder.down(self._normal, draw.effects, self._rng), 0.0)
        return [run.held.log_outflow(state) if run.held else 0.0, inflow, *draw.hyper]

    def extend(self, draws: int) -> None:
        """Lengthen every run."""
        paths, thin = self._ladder.plan(draws)
        for run in self._runs:
            count, every = (draws, 1) if run.free else (paths, thin)
            readings = run.chains.run(count // CHAINS, lambda state, run=run: self._read(run, state), every)  # type: ignore[misc]
            run.readings.append(np.array(readings))
        self._proposed += [self._ladder.up(self._normal, self._rng) for _ in range(paths)]

    def evidence(self, draws: int) -> Evidence:
        """Return the estimate. The runs are independent, and each gives two correlated averages."""
        leaving, ratios = relative(np.minimum(np.array(self._proposed) - self._log_weight, 0))
        value, variance, carried = (
            self._log_weight + leaving,
            ratios.var(ddof=1) / len(ratios),
            [support(ratios)],
        )
        for run in self._runs:
            readings = np.concatenate(run.readings, axis=1)
            (outflow, outs), (inflow, ins) = relative(readings[:, :, 0]), relative(readings[:, :, 1])
            value += outflow - inflow
            variance += variance_of_mean(outs - ins)
            carried += [support(outs), support(ins)]
        hyper = np.moveaxis(np.concatenate(self._runs[0].readings, axis=1), 2, 0)[2:]
        mixing = min(map(effective_size, hyper), default=math.inf)
        return Evidence(value, math.sqrt(variance), min(carried), mixing, draws)
