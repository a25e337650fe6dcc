"""The joint density of data and parameters, and a normal approximation to it in the effects.

The effects are all parameters with a normal prior. The approximation is that prior times a quadratic log likelihood,
so it follows the smoothing variances down their funnels, and the prior's density, which near ties make unsafe to
compute, is never needed.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite
from ivsmooth.analysis.evidence.low_rank import with_low_rank_coupling
from ivsmooth.analysis.evidence.runs import PosteriorDraw
from ivsmooth.system.curvature import RowCurvature
from ivsmooth.system.density import Density
from ivsmooth.system.hessian import BlockCholesky, BlockHessian
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.system import System

# The Hessian is averaged over the first number of draws, and the gradient over at most the second.
_HESSIAN_POINTS, _GRADIENT_POINTS = 12, 200
_REMEMBERED = 6


class JointDensity:
    """Everything in the joint density but the effects' normal prior, which proposals share and so cancel.

    Attributes
    ----------
    terms : LargeTerms
    """

    def __init__(self, system: System) -> None:
        self.system, self.terms = system, LargeTerms(system)
        self._recent: dict[bytes, tuple[float, Array]] = {}
        self._constants: dict[bytes, float] = {}

    def split(self, effects: Array) -> tuple[Array, list[Array]]:
        """Return the dense coefficients, and each large term's values."""
        size = self.system.n_coefs
        return self.system.prior_mean + effects[:size], [effects[size:][span] for span in self.terms.spans]

    def _density(self, draw: PosteriorDraw) -> tuple[Density, Array]:
        coefs, fields = self.split(draw.effects)
        return Density(self.system, draw.log_variances, fields), np.concatenate((coefs, draw.aux))

    def value_and_gradient(self, draw: PosteriorDraw) -> tuple[float, Array]:
        """Return the log density, with every constant, and its gradient in the effects."""
        # A move and each ordinate that reads its result ask for the same point.
        key = b"".join(part.tobytes() for part in draw)
        if key not in self._recent:
            if len(self._recent) == _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._evaluate(draw)
        return self._recent[key]

    def _evaluate(self, draw: PosteriorDraw) -> tuple[float, Array]:
        system, size = self.system, self.system.n_coefs
        density, x = self._density(draw)
        value, gradient = density.value_and_gradient(x)
        if value == -math.inf:
            return value, np.zeros(len(draw.effects))
        precision, coefs = density.precision[:size], draw.effects[:size]
        if (key := draw.log_variances.tobytes()) not in self._constants:
            priors = sum(v.log_prior(at) for v, at in zip(system.variances, draw.log_variances, strict=True))
            self._constants = {key: priors - 0.5 * np.log(precision / (2 * math.pi)).sum()}
        value += float(0.5 * precision @ np.square(coefs) + self._constants[key])
        return value, np.concatenate(
            (gradient[:size] + precision * coefs, self.terms.totals(density.last.d_index))
        )

    def mean_hessian(self, draws: Sequence[PosteriorDraw], rng: np.random.Generator) -> BlockHessian:
        """Return minus the Hessian in the effects, averaged over some draws and made positive semidefinite."""
        system, size = self.system, self.system.n_coefs
        points = draws[:: -(-len(draws) // _HESSIAN_POINTS)]
        log_variances = np.median([draw.log_variances for draw in draws], axis=0)
        weights = reduce(np.add, (density.row_weights(x) for density, x in map(self._density, points)))
        direct = reduce(np.add, (density.shift_information(x) for density, x in map(self._density, points)))
        weights = _semidefinite(weights) if system.large else weights
        rows = RowCurvature(
            weights / len(points), np.empty((0, *weights.shape[1:])), direct[:size, :size] / len(points)
        )
        hessian = self.terms.hessian(rows)
        hessian = hessian._replace(
            dense=make_positive_definite(hessian.dense, system.prior_precision(log_variances))
        )
        if len(hessian.levels.cross):
            return with_low_rank_coupling(hessian, self.terms.variances(log_variances + 1), rng)
        return hessian


def _semidefinite(weights: Array) -> Array:
    """Drop the negative part of each row's (J, J) curvature, which outliers have under heavy tails."""
    values, vectors = np.linalg.eigh(weights.T)
    return np.einsum("nja,na,nka->jkn", vectors, np.maximum(values, 0), vectors)


class FittedQuadratic:
    """``linear(aux) @ effects - effects @ hessian @ effects / 2``, fitted to some draws' gradients."""

    def __init__(
        self, target: JointDensity, draws: Sequence[PosteriorDraw], rng: np.random.Generator
    ) -> None:
        self.target, self._hessian = target, target.mean_hessian(draws, rng)
        draws = draws[:: -(-len(draws) // _GRADIENT_POINTS)]
        terms = np.array([target.value_and_gradient(d)[1] + self.times(d.effects) for d in draws])
        aux = np.array([draw.aux for draw in draws])
        self._aux, self._level = aux.mean(axis=0), terms.mean(axis=0)
        self._slopes = np.zeros((aux.shape[1], terms.shape[1]))
        if (aux != aux[0]).any():
            self._slopes = np.linalg.lstsq(aux - self._aux, terms - self._level, rcond=1e-8)[0]

    def linear(self, aux: Array) -> Array:
        """Return the linear term."""
        return self._level + (aux - self._aux) @ self._slopes

    def times(self, effects: Array) -> Array:
        """Multiply by the Hessian."""
        return self._hessian.times(effects[:, None])[:, 0]

    def factorize(self, log_variances: Array) -> BlockCholesky:
        """Add the prior's precision, and factorise. Under an absurdly wide prior, rounding can need repair."""
        precision = self.target.system.prior_precision(log_variances)
        return BlockCholesky(
            self._hessian, precision, self.target.terms.variances(log_variances), repair=True
        )


class ConditionalNormal:
    """The approximation at one value of the hyperparameters. Pass `cholesky` if that of these variances is known."""

    def __init__(
        self,
        quadratic: FittedQuadratic,
        aux: Array,
        log_variances: Array,
        cholesky: BlockCholesky | None = None,
    ) -> None:
        self._quadratic, self._aux, self._log_variances = quadratic, aux, log_variances
        self.cholesky, self._linear = cholesky or quadratic.factorize(log_variances), quadratic.linear(aux)
        self.mean = self.times_covariance(self._linear)
        self._log_mass = 0.5 * float(self._linear @ self.mean - self.cholesky.log_det)

    def at(self, aux: Array) -> "ConditionalNormal":
        """Return the approximation at other auxiliary parameters."""
        if (aux == self._aux).all():
            return self
        return ConditionalNormal(self._quadratic, aux, self._log_variances, self.cholesky)

    def times_covariance(self, vector: Array) -> Array:
        """Multiply by the covariance."""
        return self.cholesky.solve(vector[:, None])[:, 0]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return effects."""
        return self.mean + self.cholesky.draw(rng)

    def log_weight(self, effects: Array) -> tuple[float, Array]:
        """Return the log of the joint density of data and parameters over this normal one, and its gradient."""
        value, gradient = self._quadratic.target.value_and_gradient(
            PosteriorDraw(effects, self._aux, self._log_variances)
        )
        curved = self._quadratic.times(effects)
        quadratic = float((self._linear - 0.5 * curved) @ effects)
        return value + self._log_mass - quadratic, gradient - self._linear + curved
