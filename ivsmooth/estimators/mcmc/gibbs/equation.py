"""The draw of one equation: its coefficients together with its error's slopes, and its variances.

An endogenous regressor's effect and the error's slope on that regressor's error lie on a ridge, so they are
never drawn apart. In a mixture the same goes for every cluster's mean and slope.
"""

import math
from functools import partial
from typing import cast

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.coefficients import DenseCoefficientDraw, LargeTermDraw
from ivsmooth.estimators.mcmc.gibbs.errors import ErrorRegressions
from ivsmooth.estimators.mcmc.gibbs.moments import Moments, RowMoments
from ivsmooth.estimators.mcmc.state import (
    ChainState,
    accepts,
    cholesky,
    forward_substitution,
    slice_draw,
    triangular_log_det,
)
from ivsmooth.kernels import regressions as kernels
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System

_FIRST_STAGE_EVERY = 3


class EquationDraw:
    """Updates equation j given the latent values and the other equations.

    Parameters
    ----------
    constrained : bool
        Whether to move covariance coordinates that have no conjugate draw; a gradient move may do it better.
    held : set of str
        What stays as it is: any of ``"aux"`` and ``"variances"``.
    ignored : int, optional
        An equation whose information on this one is left out, to make a proposal.

    Attributes
    ----------
    involved : array of int
        The equations whose error regressions contain this error: its own, and then those that depend on it.
    joint : (involved, J + 1) bool
        Which slopes of those regressions are drawn together with the coefficients.
    first_stages : list of EquationDraw
        Draws of weak first stages that ignore this equation, used as Metropolis proposals.
    """

    def __init__(
        self,
        system: System,
        likelihood: JointLikelihood,
        j: int,
        moments: Moments,
        constrained: bool,
        held: frozenset[str],
        ignored: int | None = None,
    ) -> None:
        self.j, self._moments, self._covariance = j, moments, likelihood.covariance
        self._predictor, self._block = system.predictors[j], DenseCoefficientDraw(system, j, held)
        self._coefs, self._variances = system.coefs_of[j], system.variances_of[j]
        recursion, size = self._covariance.recursion, len(system.predictors)
        self._is_mixture = likelihood.is_mixture
        self._anchor = cast(MixtureLikelihood, likelihood).anchors[j] if self._is_mixture else 0.0
        design = self._predictor.design
        self._anchor_gram = self._anchor * design.gram(design.rows, system.weights) if self._anchor else None
        self._is_conjugate = self._covariance.is_conjugate(j) and "aux" not in held
        children = np.flatnonzero(recursion.parent[:, j] & recursion.free.any(axis=1))
        self.involved = np.array([j, *children[children != ignored]])
        self.first_stages: list[EquationDraw] = []
        self.joint = np.zeros((len(self.involved), size + 1), dtype=bool)
        self.joint[0, :size] = recursion.free[j] & self._is_conjugate
        self.joint[:, size] = self._is_mixture
        self._n_joint, self._n_own = int(self.joint.sum()), int(self.joint[0].sum())
        shape, _, df = self._covariance.priors.hyperparameters[j].tolist()
        rows = system.sizes[j] - likelihood.absorbed
        self._gamma_shapes = [shape + (rows + self._n_own) / 2, *([(df + self._n_own) / 2] if df else [])]
        self._gammas = np.empty(2)
        sliced = constrained and not self._is_conjugate and "aux" not in held
        self._sliced = self._covariance.coordinates_of(j).tolist() if sliced else []
        self._large = []
        if isinstance(moments, RowMoments):
            places = range(system.large_of[j].start, system.large_of[j].stop)
            self._large = [
                LargeTermDraw(system, j, at, moments, self.involved, self.joint, held, self._anchor)
                for at in places
            ]
        self._passes: list[LargeTermDraw | None] = [*self._large]
        if not any(large.takes_penalised for large in self._large):
            self._passes.append(None)
        # A mixture's labels pull the coefficients towards their last values, which over-relaxation offsets.
        self._relaxes = self._is_mixture and len(self._passes) == 1
        self._joint_places: dict[int, Array] = {}

    def __call__(self, state: ChainState, regressions: ErrorRegressions, mirror: bool = False) -> None:
        """Update the state and the regressions; with `mirror`, the variance takes an antithetic move."""
        j = self.j
        sums = self._moments.collect(j, self.involved, state)
        update = self._reflect_variance if mirror else self._draw_variance
        # A mixture's variances have just been drawn with their clusters.
        draws_variance = self._is_conjugate and not self._is_mixture
        factor = update(sums[1][0], regressions, state.rng) if draws_variance else 1.0
        # Both of these moves integrate the dense coefficients out, so those are drawn next.
        integrates = bool(self._sliced or (self.first_stages and state.sweeps % _FIRST_STAGE_EVERY == 0))
        if self._sliced:
            self._draw_constrained(sums, state, regressions)
        elif integrates:
            sums = self._move_first_stages(sums, factor, state, regressions)
        for count, large in enumerate([None, *self._large] if integrates else self._passes):
            if count:
                sums = self._moments.collect(j, self.involved, state)
            self.draw_coefs(large, sums, factor, state, regressions, self._relaxes and not integrates)
        if draws_variance:
            self._covariance.store(j, regressions.slopes[0, j], regressions.variances[0, j], state.aux)

    def _reflect_variance(
        self, squares: Array, regressions: ErrorRegressions, rng: np.random.Generator
    ) -> float:
        """Move the residual variance from quantile p of its conditional distribution to quantile 1 - p."""
        shape, before = self._gamma_shapes[0], regressions.variances[0, self.j]
        factor = self._draw_variance(squares, regressions, rng)
        rate = regressions.variances[0, self.j] * self._gammas[0]
        level = special.gammainc(shape, rate / before)
        # In the far tails, which mirror each other, the quantile cannot be computed, so the variance stays.
        is_central = 1e-9 < level < 1 - 1e-9
        regressions.variances[0, self.j] = rate / special.gammainccinv(shape, level) if is_central else before
        return factor

    def _draw_variance(
        self, squares: Array, regressions: ErrorRegressions, rng: np.random.Generator
    ) -> float:
        j, priors, gammas = self.j, regressions.priors, self._gammas
        for at, shape in enumerate(self._gamma_shapes):
            gammas[at] = rng.standard_gamma(shape)
        return kernels.draw_residual_variances(
            j,
            squares,
            regressions.slopes,
            self.joint[0],
            priors.hyperparameters[j],
            priors.means[j],
            priors.precisions[j],
            gammas,
            regressions.variances,
        )

    def _normal_equations(
        self,
        sums: tuple[Array, Array],
        factor: float,
        state: ChainState,
        regressions: ErrorRegressions,
        curvature: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the precision and linear term of the joint slopes and the coefficients, less the latter's prior."""
        coefs, first = state.coefs[self._coefs], self._n_joint * len(regressions.variances)
        gram, linear = np.zeros((first + len(coefs), first + len(coefs))), np.zeros(first + len(coefs))
        if curvature is None:
            self._moments.fill_curvature(
                self.j, self.involved, regressions.weights(self.j, self.involved), state, gram
            )
        else:
            gram[first:, first:] = curvature
        priors = regressions.priors
        kernels.fill_normal_equations(
            self.j,
            self.involved,
            self.joint,
            *sums,
            regressions.slopes,
            regressions.variances,
            priors.means,
            priors.precisions,
            factor,
            coefs,
            gram,
            linear,
        )
        if self._anchor_gram is not None:
            gram[first:, first:] += self._anchor_gram
            linear[first:] += self._anchor * sums[0][0, :, self.j].sum(axis=0) + self._anchor_gram @ coefs
        return gram, linear

    def draw_coefs(
        self,
        large: LargeTermDraw | None,
        sums: tuple[Array, Array],
        factor: float,
        state: ChainState,
        regressions: ErrorRegressions,
        relaxes: bool = False,
    ) -> None:
        """Draw the coefficients and the joint slopes, with one large term if that is given."""
        gram, linear = self._normal_equations(sums, factor, state, regressions)
        coefs = state.coefs[self._coefs]
        first = len(linear) - len(coefs)
        if large is None:
            drawn = self._block.draw(
                gram, linear, first, state, self._joint_slopes(regressions) if relaxes else None
            )
        else:
            drawn = large.draw(gram, linear, self._block, state, regressions, relaxes)
        coefs[: len(drawn) - first] = drawn[first:]
        if first:
            kernels.store_slopes(self.involved, self.joint, drawn, regressions.slopes)
        self._moments.update(self.j, state)

    def _joint_slopes(self, regressions: ErrorRegressions) -> Array:
        """Return the current slopes, in their order among the unknowns."""
        slopes = regressions.slopes
        if (places := self._joint_places.get(len(slopes))) is None:
            at = np.arange(slopes.size).reshape(slopes.shape)
            parts = [at[:, k, joint].ravel() for k, joint in zip(self.involved, self.joint, strict=True)]
            places = self._joint_places[len(slopes)] = np.concatenate(parts)
        return slopes.take(places)

    def _log_evidence(self, gram: Array, linear: Array, state: ChainState) -> float:
        """Integrate the normal equations' unknowns out, up to a constant that they do not change."""
        precision = self._predictor.prior_precision(state.log_variances[self._variances])
        first = len(linear) - len(precision)
        factor = cholesky(gram + np.diag(np.concatenate((np.zeros(first), precision))))
        half = forward_substitution(
            factor, linear + np.concatenate((np.zeros(first), precision * self._predictor.prior_mean))
        )
        return 0.5 * float(half @ half) - triangular_log_det(factor)

    def _move_first_stages(
        self, sums: tuple[Array, Array], factor: float, state: ChainState, regressions: ErrorRegressions
    ) -> tuple[Array, Array]:
        """Propose each first stage afresh, and accept or reject it with this equation's coefficients integrated out."""
        current = self._log_evidence(*self._normal_equations(sums, factor, state, regressions), state)
        for other in self.first_stages:
            coefs, slopes = state.coefs.copy(), regressions.slopes.copy()
            other.draw_coefs(
                None, self._moments.collect(other.j, other.involved, state), 1.0, state, regressions
            )
            sums = self._moments.collect(self.j, self.involved, state)
            proposed = self._log_evidence(*self._normal_equations(sums, factor, state, regressions), state)
            if accepts(proposed - current, state.rng):
                current = proposed
            else:
                state.coefs[:], regressions.slopes[:] = coefs, slopes
                self._moments.update(other.j, state)
        return self._moments.collect(self.j, self.involved, state)

    def _draw_constrained(
        self, sums: tuple[Array, Array], state: ChainState, regressions: ErrorRegressions
    ) -> None:
        """Slice-sample this equation's covariance coordinates with its dense coefficients integrated out."""
        j, involved, moments = self.j, self.involved, self._moments
        coefs = state.coefs[self._coefs]
        curvatures = np.zeros((len(involved), len(coefs), len(coefs)))
        for one, curvature in zip(np.eye(len(involved)), curvatures, strict=True):
            moments.fill_curvature(j, involved, one[:, None].copy(), state, curvature)
        residual_of = np.eye(regressions.slopes.shape[2])[involved]

        def log_density(at: int, value: float) -> float:
            state.aux[at] = value
            _, regressions.slopes[0], regressions.variances[0] = self._covariance.unpack(state.aux)
            variances = regressions.variances[0, involved]
            to_residuals = residual_of - regressions.slopes[0, involved]
            total = self._covariance.log_prior(state.aux, regressions.variances[0])
            squares = np.einsum("ia,iab,ib->i", to_residuals, sums[1][:, 0], to_residuals)
            total -= 0.5 * (regressions.counts[0, involved] @ np.log(variances) + (squares / variances).sum())
            curvature = np.tensordot(regressions.weights(j, involved)[:, 0], curvatures, 1)
            gram, linear = self._normal_equations(sums, 1.0, state, regressions, curvature)
            # The squares are taken at the current coefficients, and the normal equations at zero.
            return total + self._log_evidence(gram, linear, state) - coefs @ (linear - 0.5 * gram @ coefs)

        width = min(2.0, 30 / math.sqrt(regressions.counts[0, j]))
        for at in self._sliced:
            log_density(at, slice_draw(partial(log_density, at), state.aux[at], width, state.rng))
