"""The draw of a Dirichlet-process mixture given the errors. Nothing is truncated."""

import math

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.errors import Regressions
from ivsmooth.estimators.mcmc.gibbs.moments import RowMoments
from ivsmooth.estimators.mcmc.state import Partition, State
from ivsmooth.kernels import mixture as kernels
from ivsmooth.system.covariance import RegressionPriors
from ivsmooth.system.errors import ConleyPrior
from ivsmooth.system.mixture import MixtureLikelihood, conley_grid
from ivsmooth.system.observations import t_log_density
from ivsmooth.system.priors import Gamma

_RUN = 4096
_SPARE = 8
_SEEDS, _SEEDING_SWEEP = 6, 12


def _prior_mean(prior: float | Gamma | ConleyPrior) -> float:
    return (
        prior if isinstance(prior, float) else prior.shape / prior.rate if isinstance(prior, Gamma) else 1.0
    )


class MixtureDraw:
    """Reallocates the rows, and redraws the clusters and the hyperparameters."""

    def __init__(self, likelihood: MixtureLikelihood, moments: RowMoments) -> None:
        self._law, self._base, self._moments = likelihood.law, likelihood.base, moments
        observations = likelihood.observations
        self._weights = (
            np.ones(observations.values.shape[1]) if observations.weights is None else observations.weights
        )
        self._free = likelihood.covariance.recursion.free
        self._size = size = len(self._free)
        self._excess = self._base.df - size + 1
        self._regressors = np.full((size, size + 1), -1)
        for k, free in enumerate(self._free):
            self._regressors[k, : free.sum() + 1] = [*np.flatnonzero(free), size]
        self._work = np.empty((size + 2, size + 1))
        self._priors = RegressionPriors.inverse_wishart(self._free, self._excess, self._base.scale)
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._base.scale))

    def _scatter(self, count: int, state: State) -> Partition:
        """Return a partition of the rows by the nearest of a few of them, chosen at random."""
        errors, rng = self._moments.errors[:-1], state.rng
        scores = errors / errors.std(axis=1, keepdims=True)
        centres = scores[:, rng.choice(scores.shape[1], min(count, scores.shape[1]), replace=False)].T
        nearest = np.argmin([((scores.T - centre) ** 2).sum(axis=1) for centre in centres], axis=0)
        labels = np.unique(nearest, return_inverse=True)[1]
        law, empty = self._law, np.empty(0)
        partition = Partition(
            labels, empty, empty, _prior_mean(law.concentration), _prior_mean(law.precision), self._base.scale
        )
        self._adopt(partition)
        partition.slopes, partition.variances = self._clusters(
            self._moments.cluster_squares(labels, labels.max() + 1), rng
        )
        return partition

    def __call__(self, state: State) -> Regressions:
        """Update the state's partition, and return its clusters for the equations to update in place."""
        # Clusters pin the effect, so they are seeded only once one cluster has led it away from least squares.
        if state.partition is None or (state.is_warming and state.sweeps == _SEEDING_SWEEP):
            state.partition = self._scatter(1 if state.sweeps < _SEEDING_SWEEP else _SEEDS, state)
        partition, rng = state.partition, state.rng
        self._adopt(partition)
        counts = self._allocate(partition, rng)
        occupied = counts > 0
        partition.labels = (np.cumsum(occupied) - 1)[partition.labels]
        counts = counts[occupied]
        partition.slopes, partition.variances = self._clusters(
            self._moments.cluster_squares(partition.labels, len(counts)), rng
        )
        self._draw_hyperparameters(partition, rng)
        self._adopt(partition)
        return Regressions(
            partition.slopes, partition.variances, counts[:, None].repeat(self._size, 1), self._priors
        )

    def _adopt(self, partition: Partition) -> None:
        """Set the regressions' priors from the hyperparameters."""
        if self._law.scale_df is not None:
            self._priors = RegressionPriors.inverse_wishart(self._free, self._excess, partition.scale)
            self._whiten = np.linalg.inv(np.linalg.cholesky(partition.scale))
        self._priors.precisions[:, -1, -1] = partition.precision

    def _clusters(self, squares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        priors, shape = self._priors, (len(squares), self._size, self._size + 1)
        gammas = rng.standard_gamma(priors.laws[:, 0] + squares[:, -1, -1:] / 2)
        slopes, variances = np.zeros(shape), np.empty(shape[:2])
        kernels.draw_clusters(
            squares,
            self._regressors,
            priors.laws,
            priors.means,
            priors.precisions,
            gammas,
            rng.standard_normal(shape),
            self._work,
            slopes,
            variances,
        )
        return slopes, variances

    def _new_cluster_log_density(self, errors: Array, precision: float) -> Array:
        """Return the base measure's predictive density, which is Student t."""
        whiten = self._whiten * math.sqrt(self._excess * precision / (precision + 1))
        scores = whiten @ errors
        return (
            t_log_density(np.einsum("jn,jn->n", scores, scores), self._size, self._excess)
            + np.log(whiten.diagonal()).sum()
        )

    def _allocate(self, partition: Partition, rng: np.random.Generator) -> Array:
        """Reassign every row, and return the clusters' sizes, some of them zero."""
        errors, slopes, variances = self._moments.errors, partition.slopes, partition.variances
        counts = np.bincount(partition.labels, self._weights)
        for start in range(0, errors.shape[1], _RUN):
            labels, used = partition.labels[start : start + _RUN], len(counts)
            reference = self._new_cluster_log_density(errors[:-1, start : start + _RUN], partition.precision)
            ratios, work = np.empty((used + _SPARE, len(labels))), np.empty(len(labels) + used + 1)
            kernels.fill_log_ratios(errors, start, slopes, variances, reference, work, ratios)
            np.exp(ratios[:used], out=ratios[:used])
            uniforms, row, weights = rng.random(len(labels)), -1, self._weights[start : start + _RUN]
            while (
                row := kernels.allocate(
                    ratios,
                    len(counts),
                    row + 1,
                    labels,
                    weights,
                    counts,
                    partition.concentration,
                    uniforms,
                    work,
                )
            ) < len(labels):
                error = errors[:, start + row]
                born = self._clusters((error[:, None] * error)[None], rng)
                c = int(counts.argmin())
                if counts[c] > 0:
                    c, counts = len(counts), np.append(counts, 0.0)
                    slopes = np.concatenate((slopes, born[0]))
                    variances = np.concatenate((variances, born[1]))
                    ratios = ratios if c < len(ratios) else np.concatenate((ratios, ratios))
                slopes[c], variances[c], labels[row], counts[c] = born[0][0], born[1][0], c, weights[row]
                kernels.fill_log_ratios(errors, start, *born, reference, work, ratios[c : c + 1])
                np.exp(ratios[c], out=ratios[c])
        return counts

    def _draw_hyperparameters(self, partition: Partition, rng: np.random.Generator) -> None:
        law, clusters, rows = self._law, len(partition.variances), round(self._weights.sum())
        if isinstance(law.precision, Gamma):
            distance = (partition.slopes[:, :, -1] ** 2 / partition.variances).sum()
            shape = law.precision.shape + clusters * self._size / 2
            partition.precision = rng.standard_gamma(shape) / (law.precision.rate + distance / 2)
        if isinstance(law.concentration, Gamma):
            # The auxiliary variable of Escobar and West (1995).
            rate = law.concentration.rate - math.log(rng.beta(partition.concentration + 1, rows))
            shape = law.concentration.shape + clusters - 1
            shape += rng.random() * (shape + rows * rate) < shape
            partition.concentration = rng.standard_gamma(shape) / rate
        elif isinstance(law.concentration, ConleyPrior):
            grid, log_prior = conley_grid(law.concentration, rows)
            log_weights = log_prior + clusters * np.log(grid) + special.betaln(grid, rows)
            partition.concentration = float(grid[np.argmax(log_weights + rng.gumbel(size=len(grid)))])
        if law.scale_df is not None:
            recipes = np.eye(self._size) - partition.slopes[:, :, :-1]
            total = np.einsum("cka,ck,ckb->ab", recipes, 1 / partition.variances, recipes)
            root = np.linalg.cholesky(np.linalg.inv(law.scale_df * np.linalg.inv(self._base.scale) + total))
            bartlett = np.tril(rng.standard_normal((self._size, self._size)), -1)
            bartlett += np.diag(
                np.sqrt(rng.chisquare(law.scale_df + clusters * self._base.df - np.arange(self._size)))
            )
            partition.scale = root @ bartlett @ bartlett.T @ root.T
