"""The sums over rows that an equation's draw needs, taken cluster by cluster."""

from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.moments import RowMoments
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.kernels import mixture as kinds
from ivsmooth.kernels.cluster_sums import cluster_sums, sort_rows, weighted_gram
from ivsmooth.system.design import Design
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System

_NO_BASIS = (np.empty(0, np.uint32), np.empty(0, np.uint32), np.empty(0), 0)
_NO_COLUMNS: tuple[Any, ...] = (0, np.empty((0, 0)), *_NO_BASIS)


def _columns(design: Design) -> tuple[Any, ...]:
    basis = _NO_BASIS if design.basis is None else (*design.compressed(design.rows), len(design.root))
    return design.rows.start, design.fixed, *basis


class ClusterMoments(RowMoments):
    """Sums within the clusters that `sort` was last given.

    Attributes
    ----------
    runs : (R, 2)
        The first row and the end of each run of rows with the same `status`.
    status : (R, J)
        Whether each equation is absent, observed or latent there.
    weights : (n,), or empty if the rows have none
    """

    def __init__(self, system: System, likelihood: MixtureLikelihood) -> None:
        super().__init__(system, likelihood, ())
        runs = likelihood.observations.runs
        self.runs = np.array([(run.rows.start, run.rows.stop) for run in runs])
        self.status = np.full((len(runs), len(system.predictors)), kinds.ABSENT)
        for status, run in zip(self.status, runs, strict=True):
            status[run.observed], status[run.unobserved] = kinds.OBSERVED, kinds.LATENT
        self.weights = np.empty(0) if system.weights is None else system.weights
        self._counted = np.ascontiguousarray(self.status.T != kinds.ABSENT)
        self._columns = [_columns(predictor.design) for predictor in system.predictors]
        self._involving: dict[bytes, tuple[Array, Array]] = {}

    def recompute(self, state: ChainState) -> None:
        """Recompute every index and error."""
        for j in range(len(self.index)):
            self.update(j, state)

    def sort(self, labels: Array, clusters: int) -> Array:
        """Take note of the rows' clusters, and return the errors' (J, K) cross-products behind each regression."""
        self._sorted = sort_rows(self.runs, labels, clusters)
        return cluster_sums(*self._sorted, self._counted, self.errors, self.weights, *_NO_COLUMNS)[0]

    def _runs_of(self, involved: Array) -> tuple[Array, Array]:
        """Mark the runs that each regression includes, as booleans and as a (runs, involved) matrix."""
        if (key := involved.tobytes()) not in self._involving:
            self._involving[key] = self._counted[involved], self._counted[involved].T.astype(float)
        return self._involving[key]

    def collect(self, j: int, involved: Array, state: ChainState) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves."""
        squares, products, basis = cluster_sums(
            *self._sorted, self._runs_of(involved)[0], self.errors, self.weights, *self._columns[j]
        )
        if width := basis.shape[3]:
            penalised = basis.reshape(-1, width) @ self._system.predictors[j].design.root
            products = np.concatenate((products, penalised.reshape(*basis.shape[:3], -1)), axis=3)
        return products, squares

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: ChainState, gram: Array) -> None:
        """Write the design's weighted cross-product into the last rows and columns of `gram`."""
        assert state.partition is not None
        design, precisions = self._system.predictors[j].design, self._runs_of(involved)[1] @ weights
        raw = weighted_gram(self.runs, precisions, state.partition.labels, self.weights, *self._columns[j])
        block, fixed = gram[-design.size :, -design.size :], design.n_fixed
        block[:fixed, :fixed] = raw[:fixed, :fixed]
        if design.basis is not None:
            half = design.root.T @ raw[fixed:]
            block[fixed:, :fixed], block[:fixed, fixed:] = half[:, :fixed], half[:, :fixed].T
            block[fixed:, fixed:] = half[:, fixed:] @ design.root

    def row_weights(self, j: int, involved: Array, weights: Array, state: ChainState) -> Array:
        """Distribute each regression's weights over equation j's rows, and add them up."""
        assert state.partition is not None
        total, labels = np.empty(self._system.n_rows), state.partition.labels
        for (start, stop), precisions in zip(self.runs, self._runs_of(involved)[1] @ weights, strict=True):
            total[start:stop] = precisions[labels[start:stop]]
        return (total * self.weights if len(self.weights) else total)[self._rows[j]]
