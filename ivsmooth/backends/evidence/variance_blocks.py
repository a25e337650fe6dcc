"""Smoothing variances' full conditionals given the latent data, with their terms integrated out.

Given its term a variance is pinned far more tightly than the data pin it, and its ordinate would be noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.target import Target
from ivsmooth.backends.gibbs.large import draw_field_variances
from ivsmooth.backends.sampling_tools import cholesky, forward, log_diagonal
from ivsmooth.backends.state import State
from ivsmooth.system.joint import JointLikelihood


class VarianceBlock(ABC):
    """Some log variances, at `positions` among all. The state's latent values must be current."""

    def __init__(self, target: Target, likelihood: JointLikelihood, positions: list[int]) -> None:
        self.positions, self._target, self._likelihood = positions, target, likelihood

    def conditional(self, state: State) -> Callable[[Array], float]:
        """Return the block's log full conditional density, less a constant."""
        log_mass, others = self._log_mass(state), state.log_variances.copy()
        variances = [self._target.system.variances[at] for at in self.positions]

        def log_density(values: Array) -> float:
            others[self.positions] = values
            return log_mass(others) + sum(v.log_prior(x) for v, x in zip(variances, values, strict=True))

        return log_density

    @abstractmethod
    def _log_mass(self, state: State) -> Callable[[Array], float]:
        """Return the completed data's log likelihood, as a function of all the log variances."""

    def _completed(self, state: State) -> tuple[Array, Array]:
        """Return the completed data's (J, J, n) precisions and (J, n) scores for the index."""
        system, observations = self._target.system, self._likelihood.observations
        cov = self._likelihood.covariance.unpack(state.aux)[0]
        weights = np.zeros((*cov.shape, system.n_rows))
        for run in observations.runs:
            present = np.concatenate((run.seen, run.hidden))
            precision = np.linalg.inv(cov[present[:, None], present])
            weights[present[:, None], present, run.rows] = precision[:, :, None]
        if state.scales is not None:
            weights *= state.scales
        values = observations.values if state.latent is None else state.latent
        errors = np.nan_to_num(values - system.index(state.coefs, state.fields))
        return weights, np.einsum("jkn,kn->jn", weights, errors)


class DenseVariances(VarianceBlock):
    """The variances of all dense terms, with every equation's dense coefficients integrated out."""

    def _log_mass(self, state: State) -> Callable[[Array], float]:
        system = self._target.system
        weights, scores = self._completed(state)
        gram = self._target.gram(weights)
        parts = [
            p.design.project(scores[j : j + 1, p.rows], p.rows)[0] for j, p in enumerate(system.predictors)
        ]
        linear = np.concatenate(parts) + gram @ (state.coefs - system.prior_mean)

        def log_mass(log_variances: Array) -> float:
            precision = system.prior_precision(log_variances)
            factor = cholesky(gram + np.diag(precision))
            half = forward(factor, linear)
            return 0.5 * (half @ half + np.log(precision).sum()) - log_diagonal(factor)

        return log_mass


class FieldVariances(VarianceBlock):
    """The variances of one large term."""

    def __init__(self, target: Target, likelihood: JointLikelihood, at: int) -> None:
        self._at, self._j, self._term = at, target.equation_of[at], target.system.large[at]
        self._own = target.system.variances_of[self._j]
        super().__init__(target, likelihood, [self._own.start + place for place in self._term.variances])

    def _level_sums(self, state: State) -> tuple[Array, Array]:
        j, term, rows = self._j, self._term, self._target.system.predictors[self._j].rows
        weights, scores = self._completed(state)
        diagonal = term.totals(weights[j, j, rows] * term.multiplier)
        return diagonal, term.totals(scores[j, rows]) + diagonal * state.fields[self._at]

    def _log_mass(self, state: State) -> Callable[[Array], float]:
        diagonal, linear = self._level_sums(state)

        def log_mass(log_variances: Array) -> float:
            variances = self._target.field_variances(self._at, log_variances)
            solved, log_det = self._term.field.solve(diagonal, linear[:, None], variances)
            return 0.5 * (linear @ solved[:, 0] - log_det)

        return log_mass

    def move(self, state: State) -> None:
        """Draw the variances, and then the term."""
        term, own, (diagonal, linear) = self._term, state.log_variances[self._own], self._level_sums(state)
        draw_field_variances(self._target.system.predictors[self._j], term, diagonal, linear, own, state.rng)
        noise = state.rng.standard_normal(len(linear))
        drawn, _ = term.field.solve(diagonal, linear[:, None], term.field_variances(own), noise)
        state.fields[self._at][:] = drawn[:, 0]


def variance_blocks(target: Target, likelihood: JointLikelihood) -> list[VarianceBlock]:
    """Return the dense terms' block, if there are any, and then one for each large term."""
    dense = [at for at, variance in enumerate(target.system.variances) if variance.columns is not None]
    fields = [FieldVariances(target, likelihood, at) for at in range(len(target.spans))]
    return [*([DenseVariances(target, likelihood, dense)] if dense else []), *fields]
