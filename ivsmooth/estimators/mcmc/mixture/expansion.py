"""The draw of the scale of a binary or ordered equation's latent values, which the data do not identify."""

import math

import numpy as np

from ivsmooth.estimators.mcmc.mixture.clusters import prior_squares
from ivsmooth.estimators.mcmc.mixture.sums import ClusterMoments
from ivsmooth.estimators.mcmc.state import ChainState, slice_draw
from ivsmooth.families.ordered import gap_log_prior
from ivsmooth.system.mixture import MixtureLikelihood, term_variances
from ivsmooth.system.system import System


class ParameterExpansion:
    """Multiplies an equation's index, cut points and errors by one factor, drawn from the priors (Liu and Wu, 1999)."""

    def __init__(
        self, system: System, likelihood: MixtureLikelihood, moments: ClusterMoments, j: int
    ) -> None:
        self._system, self._moments, self._j = system, moments, j
        self._predictor = predictor = system.predictors[j]
        self._anchor, self._gaps = likelihood.anchors[j], likelihood.gaps.get(j, slice(0))
        self._variances, self._n_fixed = term_variances(predictor), predictor.design.n_fixed
        self._precisions = np.exp(-predictor.prior_log_variance[: self._n_fixed])
        # A cluster's density and Jacobian together fall with this power of the factor.
        self._power = likelihood.regression_dfs[j] + likelihood.covariance.recursion.free[:, j].sum()

    def __call__(self, state: ChainState) -> None:
        """Update the state. The moments' errors must be current, and are left stale."""
        system, predictor, j, partition = self._system, self._predictor, self._j, state.partition
        assert partition is not None
        assert state.latent is not None
        coefs, log_variances = state.coefs[system.coefs_of[j]], state.log_variances[system.variances_of[j]]
        fields, gaps, errors = (
            state.fields[system.large_of[j]],
            state.aux[self._gaps],
            self._moments.errors[j],
        )
        # A term with a variance carries it along, so its prior density and its Jacobian cancel.
        effects = [values for term, values in zip(predictor.large, fields, strict=True) if not term.variances]
        weighted = self._precisions * coefs[: self._n_fixed]
        power = self._n_fixed + sum(map(len, effects)) - self._power * len(partition.masses)
        linear = float(weighted @ predictor.prior_mean[: self._n_fixed])
        square = float(weighted @ coefs[: self._n_fixed] + sum(values @ values for values in effects))
        square += self._anchor * float(
            errors @ (errors if system.weights is None else errors * system.weights)
        )
        to_residuals = np.eye(*partition.slopes.shape[1:]) - partition.slopes
        terms = (
            np.einsum("ck,cka->a", to_residuals[:, :, j] / partition.variances, to_residuals)
            * prior_squares(partition)[j]
        )
        own, cross = float(terms[j]), float(terms.sum() - terms[j])

        def log_density(log_factor: float) -> float:
            factor = math.exp(log_factor)
            total = (
                power * log_factor
                + factor * (linear - 0.5 * square * factor)
                - (0.5 * own / factor + cross) / factor
            )
            total += sum(
                predictor.variances[at].log_prior(log_variances[at] + 2 * log_factor)
                for at in self._variances
            )
            return total + (gap_log_prior(gaps + log_factor) if len(gaps) else 0.0)

        log_factor = slice_draw(log_density, 0.0, 1.0, state.rng)
        factor = math.exp(log_factor)
        for values in (coefs, *fields, state.latent[j], partition.slopes[:, j]):
            values *= factor
        partition.slopes[:, :, j] /= factor
        partition.variances[:, j] *= factor * factor
        log_variances[self._variances] += 2 * log_factor
        gaps += log_factor
