"""Sampling a linear normal system with every coefficient integrated out, for the sake of ``shrink()``.

If many instruments may be worthless, their variance, their coefficients and the effect form a funnel, in which each
pins the next. Given the errors' covariance and the variances, though, all the coefficients are jointly normal. So
those few parameters are slice-sampled from their own marginal posterior, and the coefficients drawn afresh. The
shrunk columns are made orthogonal, so that each trial costs time linear in their number, and none in the rows.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.moments import CrossProducts
from ivsmooth.estimators.mcmc.samplers import Sampler
from ivsmooth.estimators.mcmc.state import (
    ChainState,
    SamplerStep,
    accepts,
    backward_substitution,
    singular_precision_error,
    slice_draw,
)
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.system import System

# A slice's width follows this multiple of the recent moves in the warm-up, up to the widest.
_WIDTH_IN_MOVES, _WIDEST = 7.0, 12.0
# The standard deviation of a jump's proposal for a slope's inverse hyperbolic sine.
_JUMP_SD = 1.5


class _Marginal(NamedTuple):
    """The log marginal posterior at a point, and the coefficients' precision there.

    Attributes
    ----------
    factor : (R + 1, R + 1)
        The Cholesky factor for the other coefficients and the responses, with the shrunk ones integrated out.
    diagonal, between : (K,), (K, R + J)
        The shrunk coefficients' precision, and that between them and the other columns and responses.
    """

    value: float
    factor: Array
    diagonal: Array
    between: Array


class CollapsedSliceSampler(Sampler):
    """Slice moves on the marginal posterior of the errors' covariance and the variances."""

    description = "slices, with the coefficients integrated out"
    uses_cross_products = True
    warmup = 150

    def __init__(self, system: System) -> None:
        super().__init__(system)
        likelihood, size = cast(JointLikelihood, system.likelihood), len(system.predictors)
        self._covariance, self._count = likelihood.covariance, float(system.sizes[0] - likelihood.absorbed)
        groups = [
            np.arange(own.start, own.stop)[variance.columns]
            for predictor, own in zip(system.predictors, system.coefs_of, strict=True)
            for variance in predictor.variances
        ]
        self._at = max(range(len(groups)), key=lambda at: system.variances[at].is_shrinkage * len(groups[at]))
        self._shrunk, self._rest = groups[self._at], np.delete(np.arange(system.n_coefs), groups[self._at])
        equations = np.r_[np.repeat(range(size), [p.design.size for p in system.predictors]), :size]
        others = np.r_[self._rest, system.n_coefs : system.n_coefs + size]
        self._equation, self._equations = int(equations[self._shrunk[0]]), equations[others]
        self._pairs = self._equations[:, None] * size + self._equations
        gram = _cross_products(system, likelihood)
        eigenvalues, self._axes = np.linalg.eigh(gram[np.ix_(self._shrunk, self._shrunk)])
        self._eigenvalues, self._gram = np.maximum(eigenvalues, 0), gram[np.ix_(others, others)]
        self._between = self._axes.T @ gram[np.ix_(self._shrunk, others)]
        log_base = np.log(system.prior_precision(np.zeros(len(groups))))
        self._log_base, self._log_shrunk = log_base[self._rest], float(log_base[self._shrunk[0]])
        self._loadings = np.column_stack([np.isin(self._rest, group) for group in groups]).astype(float)
        self._identity, self._blocks = np.eye(size), np.arange(len(self._rest) + 1)
        self._is_slope = np.zeros(likelihood.n_aux + len(groups), dtype=bool)
        self._is_slope[self._covariance.at[self._covariance.recursion.free]] = True

    def steps(self) -> list[SamplerStep]:
        """Return the one step."""
        return [self._sweep]

    def _marginal(self, point: Array) -> _Marginal:
        """Evaluate at the covariance's coordinates, followed by the log variances."""
        aux, log_variances = point[: self._covariance.size], point[self._covariance.size :]
        _, slopes, variances = self._covariance.unpack(aux)
        to_residuals = self._identity - slopes[:, :-1]
        precision = (to_residuals.T / variances) @ to_residuals
        log_own = self._log_shrunk - log_variances[self._at]
        diagonal = precision[self._equation, self._equation] * self._eigenvalues + np.exp(log_own)
        between = self._between * precision[self._equation].take(self._equations)
        matrix = precision.take(self._pairs) * self._gram - (between.T / diagonal) @ between
        # The responses' rows and columns add up to one of each.
        matrix = np.add.reduceat(np.add.reduceat(matrix, self._blocks, axis=0), self._blocks, axis=1)
        log_prior = self._log_base - self._loadings @ log_variances
        matrix.reshape(-1)[: -1 : len(matrix) + 1] += np.exp(log_prior)
        factor, failed = lapack.dpotrf(matrix, 1)
        pivots = factor.diagonal()
        value = len(diagonal) * log_own + log_prior.sum() - np.log(diagonal).sum() - pivots[-1] ** 2
        value = 0.5 * (value - self._count * np.log(variances).sum()) - np.log(pivots[:-1]).sum()
        value += self._covariance.log_prior(aux, variances)
        value += sum(v.log_prior(at) for v, at in zip(self.system.variances, log_variances, strict=True))
        return _Marginal(-math.inf if failed or math.isnan(value) else value, factor, diagonal, between)

    def _jump(self, point: Array, rng: np.random.Generator) -> tuple[Array, _Marginal]:
        """Propose a slope afresh, with a variance that keeps the size of the reduced form.

        A huge effect of tiny first-stage coefficients can be a second mode, which no slice would leave.
        """
        current, slopes = self._marginal(point), np.flatnonzero(self._is_slope)
        if not len(slopes):
            return point, current
        at, proposal = slopes[rng.integers(len(slopes))], point.copy()
        old, new = math.asinh(point[at]), _JUMP_SD * rng.standard_normal()
        proposal[at], log_jacobian = math.sinh(new), math.log(math.cosh(new) / math.cosh(old))
        proposal[self._covariance.size + self._at] += rng.standard_normal() - 2 * log_jacobian
        found = self._marginal(proposal)
        gain = found.value - current.value + log_jacobian + (new**2 - old**2) / (2 * _JUMP_SD**2)
        return (proposal, found) if accepts(gain, rng) else (point, current)

    def _sweep(self, state: ChainState) -> None:
        rng = state.rng
        with np.errstate(all="ignore"):
            point, latest = self._jump(np.concatenate((state.aux, state.log_variances)), rng)
        widths = state.tuning.setdefault("slice widths", np.full(len(point), _WIDEST / 2))
        # Without instruments a slope has heavy tails, which its inverse hyperbolic sine has not.
        position = np.where(self._is_slope, np.arcsinh(point), point)

        def log_density(at: int, value: float) -> float:
            nonlocal latest
            if value != position[at]:
                position[at], point[at] = value, math.sinh(value) if self._is_slope[at] else value
                latest = self._marginal(point)
            return latest.value + (math.log(math.cosh(value)) if self._is_slope[at] else 0.0)

        with np.errstate(all="ignore"):
            for at, start in enumerate(position.tolist()):
                log_density(at, slice_draw(partial(log_density, at), start, widths[at], rng))
                if state.is_warming:
                    wanted = _WIDTH_IN_MOVES * abs(position[at] - start)
                    rate = max(0.05, 0.5 / (1 + 0.1 * state.sweeps))
                    widths[at] = min((1 - rate) * widths[at] + rate * wanted, _WIDEST)
        if latest.value == -math.inf:
            raise singular_precision_error()
        state.aux[:], state.log_variances[:] = point[: len(state.aux)], point[len(state.aux) :]
        self._draw_coefs(latest, state)

    def _draw_coefs(self, at: _Marginal, state: ChainState) -> None:
        size, rng = len(self._rest), state.rng
        rest = backward_substitution(
            at.factor[:size, :size], at.factor[size, :size] + rng.standard_normal(size)
        )
        linear = at.between[:, size:].sum(axis=1) - at.between[:, :size] @ rest
        shrunk = (linear + np.sqrt(at.diagonal) * rng.standard_normal(len(linear))) / at.diagonal
        state.coefs[self._rest], state.coefs[self._shrunk] = rest, self._axes @ shrunk
        state.coefs += self.system.prior_mean


def _cross_products(system: System, likelihood: JointLikelihood) -> Array:
    """Return the Gram matrix of all columns and then the responses, less their index at the priors' means."""
    left = likelihood.observations.values - system.index(system.prior_mean)
    products = CrossProducts.of(system, replace(likelihood.observations, values=left))
    designs, responses = products.designs[0], products.responses[0]
    return np.vstack([np.hstack([designs, responses[:, : system.n_coefs].T]), responses])
