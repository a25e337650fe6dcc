"""A system whose errors follow a Dirichlet-process mixture of normals (Wiesenfarth and others, 2012).

A row's errors are ``N(mu_c, Sigma_c)`` for its cluster c, and the clusters' parameters are draws from
``G ~ DP(concentration, normal inverse Wishart)``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.families.base import Family
from ivsmooth.system.covariance import Covariance
from ivsmooth.system.errors import ConleyPrior, DirichletProcess
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.observations import Observations
from ivsmooth.system.parameters import Clusters, Mixture, Parameters, Points
from ivsmooth.system.predictor import Predictor

_CONLEY_POINTS, _N_THRESHOLDS, _BISECTIONS, _CHUNK_ROWS = 50, 32, 40, 20_000
# An occupied cluster keeps a weight, since zero marks those that a draw lacks.
_LEAST_WEIGHT = 1e-200
# A cluster's scale is this share of the response's variance, as in Wiesenfarth and others (2012), but at most
# this share of the residual variance, which it would otherwise swamp where the regressors explain most.
_CLUSTER_SHARE, _CLUSTER_RESIDUAL_SHARE = 0.2, 0.5


@dataclass(frozen=True)
class BaseMeasure:
    """The inverse Wishart distribution of a cluster's working covariance."""

    df: float
    scale: Array


def default_cluster_scale(sds: Array) -> Array:
    """Return the diagonal of the base measure's scale, given the errors' rough working standard deviations."""
    return np.minimum(_CLUSTER_SHARE, _CLUSTER_RESIDUAL_SHARE * sds**2)


class MixtureLikelihood(JointLikelihood):
    """The likelihood given the mixture. Of the auxiliary parameters, only the gaps between cut points count.

    The clusters of a binary or ordered equation have variances of their own, so the data leave its scale free, and
    `complete` fixes that afterwards. Left alone, the scale would grow until the p coefficients filled their wide
    prior, which would then shrink them towards zero as a common estimated variance does. So each of the n rows
    carries a factor ``exp(-anchor * error ** 2 / 2)``, with ``anchor = p / n``. It turns one mixture of normals into
    another, which is the error distribution, and what it leaves over is a prior that holds their variance near one.

    Attributes
    ----------
    anchors : (J,)
        The precision of each equation's factor; zero for a response whose scale is identified.
    regression_dfs : (J,)
        The prior degrees of freedom of each error's variance given its parents.
    """

    errors: DirichletProcess
    is_mixture = True

    def __init__(
        self,
        predictors: Sequence[Predictor],
        responses: Sequence[Family],
        observations: Observations,
        covariance: Covariance,
        errors: DirichletProcess,
        base: BaseMeasure,
    ) -> None:
        super().__init__(predictors, responses, observations, covariance, errors)
        parents = covariance.recursion.parent.sum(axis=1)
        self.base, self.regression_dfs = base, float(base.df) - parents.max() + parents
        self.anchors = np.zeros(len(predictors))
        for j, predictor in enumerate(predictors):
            if responses[j].has_levels:
                effects = sum(term.field.size for term in predictor.large if not term.variances)
                self.anchors[j] = (predictor.design.n_fixed + effects) / self._row_weights(predictor).sum()

    def _row_weights(self, predictor: Predictor) -> Array:
        return weights_or_ones(self.observations.weights, self.observations.codes.shape[1])[predictor.rows]

    def describe(self, coefs: tuple[Array, ...], intercepts: list[Array | None], aux: Array) -> Parameters:
        """Return the coefficients and cut points alone; `complete` adds the rest."""
        return self._parameters(coefs, intercepts, aux, np.zeros((len(aux), len(coefs), len(coefs))))

    def complete(self, parameters: Parameters, points: Points, predictors: Sequence[Predictor]) -> Parameters:
        """Add the mixture, and move its centre into the intercepts and any free scale into the coefficients."""
        mixture = gaussian_tilted(self._mixture(points.clusters), self.anchors)
        centres, scales = moments(mixture)[0], np.ones((len(parameters), len(predictors)))
        scalars = dict(parameters.scalars)
        for j, (predictor, response) in enumerate(zip(predictors, self.responses, strict=True)):
            coefs, cuts = parameters.coefs[j], parameters.cuts[j]
            if response.has_levels:
                thresholds = _thresholds(predictor, coefs, response.edges(cuts), self._row_weights(predictor))
                centres[:, j], scales[:, j] = _nearest_probit(mixture, j, thresholds)
            elif not response.is_additive:  # The mean would rest on the tail that censoring hides.
                centres[:, j] = quantiles(mixture, j, np.full(len(coefs), 0.5))
            if response.n_cuts:
                cuts -= centres[:, j, None]
            else:
                predictor.shift(coefs, centres[:, j])
            if response.has_levels:
                coefs /= scales[:, j, None]
                cuts /= scales[:, j, None]
                for name in (predictor.variances[at].name for at in term_variances(predictor)):
                    scalars[name] = scalars[name] / scales[:, j] ** 2
        used = mixture.weights > 0
        mixture.means[used] = ((mixture.means - centres[:, None]) / scales[:, None])[used]
        mixture.covs[used] /= (scales[:, :, None] * scales[:, None])[np.nonzero(used)[0]]
        return replace(parameters, cov=self.covariance_of(mixture), scalars=scalars, mixture=mixture)

    def covariance_of(self, mixture: Mixture) -> Array:
        """Return the whole mixture's covariance, with NaN for two errors that are never observed together."""
        cov, parent = moments(mixture)[1], self.covariance.recursion.parent
        cov[:, ~(parent | parent.T | np.eye(len(parent), dtype=bool))] = np.nan
        return cov

    def _mixture(self, draws: Sequence[Clusters]) -> Mixture:
        """Return the clusters on the data's scale. Within one, two arms are independent given the treatment."""
        counts = np.array([len(draw.weights) for draw in draws])
        used = np.arange(counts.max()) < counts[:, None]
        slopes = np.concatenate([draw.slopes for draw in draws])
        variances = np.concatenate([draw.variances for draw in draws])
        size = variances.shape[1]
        inverse = np.tile(np.eye(size, size + 1), (len(slopes), 1, 1))
        inverse[:, :, size] = slopes[:, :, size]
        for j in self.covariance.recursion.order:
            for p in np.flatnonzero(self.covariance.recursion.parent[j]):
                inverse[:, j] += slopes[:, j, p, None] * inverse[:, p]
        inverse *= self.units[:, None]
        weights, means = np.zeros(used.shape), np.zeros((*used.shape, size))
        covs = np.tile(np.eye(size), (*used.shape, 1, 1))
        weights[used], means[used] = np.concatenate([draw.weights for draw in draws]), inverse[:, :, size]
        covs[used] = np.einsum("cja,cka,ca->cjk", inverse[:, :, :size], inverse[:, :, :size], variances)
        return Mixture(weights, means, covs, np.array([draw.concentration for draw in draws]))

    def row_values(self, index: Array, parameters: Parameters, rows: slice) -> Array:
        """Return the rows' log likelihoods under each draw of the mixture."""
        mixture = parameters.mixture
        assert mixture is not None
        if not self.observations.most_unobserved:
            return _log_density(
                mixture, (self.locations + self.units * self.observations.values[:, rows].T).T - index
            )
        window = self.observations.window(rows)
        index = (index - self.locations[:, None]) / self.units[:, None]
        means, covs = mixture.means / self.units, mixture.covs / np.outer(self.units, self.units)
        values = np.empty((len(index), index.shape[2]))
        for s, weights in enumerate(mixture.weights):
            used, edges = np.flatnonzero(weights), self._reported_edges(parameters, s)
            each = np.array(
                [window.log_likelihood(index[s] + means[s, c, :, None], covs[s, c], edges) for c in used]
            )
            top = np.fmax.reduce(each)
            # Far in a cluster's tail, an interval's probability can be lost to rounding.
            values[s] = top + np.log(weights[used] @ np.exp(np.fmax(each - top, -100.0)))
        return values + self._log_jacobian[rows]


def _log_density(mixture: Mixture, errors: Array) -> Array:
    """Return the (S, rows) log density of (S, J, rows) errors."""
    total = np.full((len(errors), errors.shape[2]), -np.inf)
    for c in range(mixture.weights.shape[1]):
        used = np.flatnonzero(mixture.weights[:, c])
        whiten = np.linalg.inv(np.linalg.cholesky(mixture.covs[used, c]))
        scores = whiten @ (errors[used] - mixture.means[used, c, :, None])
        level = np.log(mixture.weights[used, c]) + np.log(np.einsum("sjj->sj", whiten)).sum(axis=1)
        total[used] = np.logaddexp(
            total[used], level[:, None] - 0.5 * np.einsum("sjn,sjn->sn", scores, scores)
        )
    return total - 0.5 * errors.shape[1] * math.log(2 * math.pi)


def moments(mixture: Mixture) -> tuple[Array, Array]:
    """Return the whole mixture's (S, J) mean and (S, J, J) covariance."""
    mean = np.einsum("sc,scj->sj", mixture.weights, mixture.means)
    gaps = mixture.means - mean[:, None]
    between = (gaps * mixture.weights[:, :, None]).swapaxes(1, 2) @ gaps
    return mean, np.einsum("sc,scjk->sjk", mixture.weights, mixture.covs) + between


def gaussian_tilted(mixture: Mixture, precisions: Array) -> Mixture:
    """Return the mixture with its density multiplied by ``exp(-precisions @ error ** 2 / 2)``."""
    if not precisions.any():
        return mixture
    used = mixture.weights > 0
    logs, means, covs = np.full(used.shape, -np.inf), mixture.means.copy(), mixture.covs.copy()
    log, mean, cov = np.log(mixture.weights[used]), means[used], covs[used]
    for j in np.flatnonzero(precisions):
        total = cov[:, j, j] + 1 / precisions[j]
        log = log - 0.5 * (np.log(total) + mean[:, j] ** 2 / total)
        gain = cov[:, j] / total[:, None]
        mean, cov = mean - gain * mean[:, j, None], cov - gain[:, :, None] * cov[:, None, j]
    logs[used], means[used], covs[used] = log, mean, cov
    weights = np.maximum(special.softmax(logs, axis=1), _LEAST_WEIGHT * used)
    return replace(mixture, weights=weights, means=means, covs=covs)


def quantiles(mixture: Mixture, j: int, p: Array) -> Array:
    """Return, at each point, the quantile of error `j` that (S,) `p` names."""
    means, sds = mixture.means[:, :, j], np.sqrt(mixture.covs[:, :, j, j])
    own = means + sds * special.ndtri(p)[:, None]
    lower = own.min(axis=1, where=mixture.weights > 0, initial=np.inf)
    upper = own.max(axis=1, where=mixture.weights > 0, initial=-np.inf)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        short = (mixture.weights * special.ndtr((middle[:, None] - means) / sds)).sum(axis=1) < p
        lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
    return (lower + upper) / 2


def term_variances(predictor: Predictor) -> list[int]:
    """Return the positions of an equation's smoothing variances, without the first steps that multiply them."""
    found, covered = [term.variances[0] for term in predictor.large if term.variances], 0
    for at, variance in enumerate(predictor.variances):
        if variance.columns is not None and variance.columns.start >= covered:
            found.append(at)
            covered = variance.columns.stop
    return found


def typical_indices(predictor: Predictor, coefs: Array, weights: Array, count: int) -> Array:
    """Return the (S, count) index of the rows at evenly spaced quantiles of its mean over the points."""
    first, centre = predictor.rows.start, coefs.mean(axis=0, keepdims=True)
    parts = (
        slice(at, min(at + _CHUNK_ROWS, predictor.rows.stop))
        for at in range(first, predictor.rows.stop, _CHUNK_ROWS)
    )
    order = np.argsort(np.concatenate([predictor.reported_index(centre, part)[0] for part in parts]))
    total = np.cumsum(weights[order])
    rows = first + order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
    return np.hstack([predictor.reported_index(coefs, slice(row, row + 1)) for row in rows])


def _thresholds(predictor: Predictor, coefs: Array, edges: Array, weights: Array) -> Array:
    """Return (S, m) errors at which typical rows change their level, where the data identify the distribution."""
    cuts = edges[:, 1:-1]
    index = typical_indices(predictor, coefs, weights, max(_N_THRESHOLDS // cuts.shape[1], 2))
    return (cuts[:, :, None] - index[:, None]).reshape(len(cuts), -1)


def _nearest_probit(mixture: Mixture, j: int, thresholds: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the normal distribution that is nearest to error j's at the thresholds.

    It is Berkson's (1955) minimum chi-square fit: weighted least squares on the probabilities' normal quantiles.
    """
    probabilities = np.zeros(thresholds.shape)
    for c in range(mixture.weights.shape[1]):
        at = np.flatnonzero(mixture.weights[:, c])
        scores = (thresholds[at] - mixture.means[at, c, j, None]) / np.sqrt(mixture.covs[at, c, j, j, None])
        probabilities[at] += mixture.weights[at, c, None] * special.ndtr(scores)
    probabilities = np.clip(probabilities, 1e-12, 1 - 1e-12)
    scores = special.ndtri(probabilities)
    weights = np.exp(-scores * scores) / (probabilities * (1 - probabilities))
    weights /= weights.sum(axis=1, keepdims=True)
    middle, level = (weights * thresholds).sum(axis=1), (weights * scores).sum(axis=1)
    gaps, sd = thresholds - middle[:, None], np.sqrt(moments(mixture)[1][:, j, j])
    # An index that does not vary shows no scale, and then the mixture's own stands in.
    slope = ((weights * gaps * scores).sum(axis=1) + 1e-10 * sd) / (
        (weights * gaps * gaps).sum(axis=1) + 1e-10 * sd**2
    )
    slope = np.maximum(slope, 1e-6 / sd)
    return middle - level / slope, 1 / slope


def conley_grid(prior: ConleyPrior, rows: int) -> tuple[Array, Array]:
    """Return the concentrations that the discrete prior allows, and their log probabilities."""
    most = max(rows / 10, prior.min_clusters + 1) if prior.max_clusters is None else prior.max_clusters
    low, high = np.exp(special.digamma([prior.min_clusters, most])) / (np.euler_gamma + math.log(rows))
    shares = np.arange(_CONLEY_POINTS) / _CONLEY_POINTS
    log_weights = prior.power * np.log1p(-shares)
    return low + (high - low) * shares, log_weights - special.logsumexp(log_weights)
