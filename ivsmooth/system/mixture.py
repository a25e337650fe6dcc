"""A system whose errors follow a Dirichlet-process mixture of normals (Wiesenfarth and others, 2012).

A row's errors are ``N(mu_c, Sigma_c)`` for its cluster c, and the clusters' parameters are draws from
``G ~ DP(concentration, normal inverse Wishart)``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.system.errors import ConleyPrior, DirichletProcess
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.parameters import Mixture, Parameters, Points
from ivsmooth.system.predictor import Predictor

_CONLEY_POINTS = 50


@dataclass(frozen=True)
class BaseMeasure:
    """The inverse Wishart law of a cluster's working covariance."""

    df: float
    scale: Array


class MixtureLikelihood(JointLikelihood):
    """The likelihood given the mixture. It has no finite vector of auxiliary parameters to move on."""

    law: DirichletProcess
    base: BaseMeasure

    def complete(self, parameters: Parameters, points: Points, predictors: Sequence[Predictor]) -> Parameters:
        """Add the mixture to the parameters, and move its mean into the intercepts."""
        draws = points.clusters
        counts = np.array([len(draw.weights) for draw in draws])
        used = np.arange(counts.max()) < counts[:, None]
        slopes = np.concatenate([draw.slopes for draw in draws])
        variances = np.concatenate([draw.variances for draw in draws])
        size = variances.shape[1]
        inverse = self.units[:, None] * np.linalg.inv(np.eye(size) - slopes[:, :, :size])
        weights, means = np.zeros(used.shape), np.zeros((*used.shape, size))
        covs = np.tile(np.eye(size), (*used.shape, 1, 1))
        weights[used] = np.concatenate([draw.weights for draw in draws])
        means[used] = np.einsum("cjk,ck->cj", inverse, slopes[:, :, size])
        covs[used] = (inverse * variances[:, None, :]) @ inverse.transpose(0, 2, 1)
        centre = np.einsum("sc,scj->sj", weights, means)
        means -= centre[:, None, :] * used[:, :, None]
        for j, predictor in enumerate(predictors):
            predictor.shift(parameters.coefs[j], centre[:, j])
        cov = np.einsum("sc,scjk->sjk", weights, covs) + np.einsum("sc,scj,sck->sjk", weights, means, means)
        concentration = np.array([draw.concentration for draw in draws])
        return replace(parameters, cov=cov, mixture=Mixture(weights, means, covs, concentration))

    def describe(self, coefs: tuple[Array, ...], intercepts: list[Array | None], aux: Array) -> Parameters:
        """Return the coefficients alone; `complete` adds the rest."""
        return Parameters(
            coefs, (np.empty((len(aux), 0)),) * len(coefs), np.zeros((len(aux), len(coefs), len(coefs)))
        )

    def row_values(self, index: Array, parameters: Parameters, rows: slice) -> Array:
        """Return the log density of the rows' errors under each draw of the mixture."""
        mixture = parameters.mixture
        assert mixture is not None
        errors = (self.locations + self.units * self.observations.values[:, rows].T).T - index
        total = np.full((len(index), index.shape[2]), -np.inf)
        for c in range(mixture.weights.shape[1]):
            used = np.flatnonzero(mixture.weights[:, c])
            whiten = np.linalg.inv(np.linalg.cholesky(mixture.covs[used, c]))
            scores = whiten @ (errors[used] - mixture.means[used, c, :, None])
            level = np.log(mixture.weights[used, c]) + np.log(np.einsum("sjj->sj", whiten)).sum(axis=1)
            total[used] = np.logaddexp(
                total[used], level[:, None] - 0.5 * np.einsum("sjn,sjn->sn", scores, scores)
            )
        return total - 0.5 * len(self.names) * math.log(2 * math.pi)


def conley_grid(prior: ConleyPrior, rows: int) -> tuple[Array, Array]:
    """Return the concentrations that the discrete prior allows, and their log probabilities."""
    most = max(rows / 10, prior.min_clusters + 1) if prior.max_clusters is None else prior.max_clusters
    low, high = np.exp(special.digamma([prior.min_clusters, most])) / (np.euler_gamma + math.log(rows))
    shares = np.arange(_CONLEY_POINTS) / _CONLEY_POINTS
    log_weights = prior.power * np.log1p(-shares)
    return low + (high - low) * shares, log_weights - special.logsumexp(log_weights)
