"""The joint density of data and parameters, as a function of the effects: all that has a normal prior."""

import math
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.draws import Draw
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.likelihood import Evaluation, Likelihood
from ivsmooth.system.model import System

_DIFFERENCE = 1e-4


class _Recorder:
    """A likelihood that keeps its last evaluation, from which large terms get their gradient."""

    last: Evaluation

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def __getattr__(self, name: str) -> Any:
        return getattr(self._likelihood, name)

    def evaluate(self, index: Array, aux: Array) -> Evaluation:
        self.last = self._likelihood.evaluate(index, aux)
        return self.last


class Target:
    """Everything in the joint density but the effects' normal prior, which proposals share and so cancel.

    Attributes
    ----------
    dense : slice
        The dense coefficients' place among the effects.
    spans : one slice for each large term
    equation_of : one int for each large term
    """

    def __init__(self, system: System) -> None:
        self.system = system
        ends = accumulate((system.n_coefs, *(term.field.size for term in system.large)), initial=0)
        self.dense, *self.spans = (slice(*pair) for pair in pairwise(ends))
        self.equation_of = [j for j, predictor in enumerate(system.predictors) for _ in predictor.large]
        self._recorder = _Recorder(system.likelihood)

    def _density(self, draw: Draw) -> tuple[Density, Array]:
        fields = [draw.effects[span] for span in self.spans]
        density = self.system.density(draw.log_variances, fields, cast(Likelihood, self._recorder))
        return density, np.concatenate((self.system.prior_mean + draw.effects[self.dense], draw.aux))

    def value_and_gradient(self, draw: Draw) -> tuple[float, Array]:
        """Return the log density, with every constant, and its gradient in the effects."""
        system, coefs = self.system, draw.effects[self.dense]
        density, x = self._density(draw)
        value, gradient = density.value_and_gradient(x)
        if value == -math.inf:
            return value, np.zeros(len(draw.effects))
        precision = density.precision[self.dense]
        value += 0.5 * (precision @ np.square(coefs) - np.log(precision / (2 * math.pi)).sum())
        value += sum(v.log_prior(at) for v, at in zip(system.variances, draw.log_variances, strict=True))
        scores = self._recorder.last.d_index
        levels = (
            term.totals(scores[j, system.predictors[j].rows])
            for term, j in zip(system.large, self.equation_of, strict=True)
        )
        return value, np.concatenate((gradient[self.dense] + precision * coefs, *levels))

    def dense_information(self, draw: Draw) -> Array:
        """Return minus the Hessian in the dense coefficients."""
        density, x = self._density(draw)
        return np.nan_to_num(density.information(x, central=True)[self.dense, self.dense], posinf=0, neginf=0)

    def row_information(self, draw: Draw) -> Array:
        """Return minus each row's Hessian in its indexes, with shape (J, J, n)."""
        density, x = self._density(draw)
        index, evaluate = density.index(x), self.system.likelihood.evaluate
        changes = [
            evaluate(index - step, draw.aux).d_index - evaluate(index + step, draw.aux).d_index
            for step in _DIFFERENCE * np.eye(len(index))[:, :, None]
        ]
        return np.nan_to_num(np.array(changes) / (2 * _DIFFERENCE), posinf=0, neginf=0)

    def field_variances(self, at: int, log_variances: Array) -> Array:
        """Return one large term's variances, given all the log variances."""
        own = log_variances[self.system.variances_of[self.equation_of[at]]]
        return self.system.large[at].field_variances(own)

    def gram(self, weights: Array) -> Array:
        """Return the cross-product of all dense columns under (J, J, n) row weights."""
        system = self.system
        gram = np.zeros((system.n_coefs, system.n_coefs))
        for j, (own, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
            for k, other in enumerate(system.predictors[: j + 1]):
                if rows := overlap(own.rows, other.rows):
                    gram[at, system.coefs_of[k]] = own.design.cross(other.design, weights[j, k, rows], rows)
        return np.tril(gram) + np.tril(gram, -1).T
