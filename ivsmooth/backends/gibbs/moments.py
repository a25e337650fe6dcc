"""The sums over rows that an equation's draw needs.

Errors come with a constant as their last row, so that a cluster's mean is one more slope.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.state import State
from ivsmooth.kernels.designs import add_dense_totals
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.model import System


class Moments(Protocol):
    """Sums for equation j over the rows of each regression that its error is `involved` in."""

    index: Array

    def collect(self, j: int, involved: Array, state: State) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves, by regression and cluster."""

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: State, gram: Array) -> None:
        """Write the design's cross-product, under (involved, clusters) weights, at the end of a zero `gram`."""

    def fill_index(self, j: int, state: State) -> None:
        """Recompute equation j's `index` wherever latent values need it."""

    def update(self, j: int, state: State) -> None:
        """Take note of equation j's new coefficients."""

    def refresh(self, state: State) -> None:
        """Take note of new latent values."""


class RowMoments:
    """Sums taken afresh over the rows.

    Attributes
    ----------
    index : (J, n)
    errors : (J + 1, n)
        Zero where an equation does not count.
    """

    def __init__(
        self, system: System, likelihood: JointLikelihood, grams: Sequence[Sequence[Array | None]]
    ) -> None:
        self._system, self._grams, self._values = system, grams, likelihood.observations.values
        self._rows = [predictor.rows for predictor in system.predictors]
        self.index = np.zeros(self._values.shape)
        self.errors = np.zeros((len(self.index) + 1, system.n_rows))
        self.errors[-1] = 1

    def fill_index(self, j: int, state: State) -> None:
        """Recompute equation j's index."""
        self._system.fill_index(j, state.coefs, state.fields, self.index)

    def update(self, j: int, state: State) -> None:
        """Recompute equation j's index and errors."""
        self.fill_index(j, state)
        self._update_errors(j, state)

    def refresh(self, state: State) -> None:
        """Recompute all the errors from the index."""
        for j in range(len(self.index)):
            self._update_errors(j, state)

    def _update_errors(self, j: int, state: State) -> None:
        rows, values = self._rows[j], self._values if state.latent is None else state.latent
        np.subtract(values[j, rows], self.index[j, rows], out=self.errors[j, rows])

    def cluster_squares(self, labels: Array, count: int) -> Array:
        """Return the errors' cross-products within each cluster."""
        squares = np.zeros((count, len(self.errors), len(self.errors)))
        add_dense_totals(self.errors, labels, self.errors, squares)
        return squares

    def _squares(self, rows: slice, state: State) -> tuple[Array, Array]:
        """Return some rows' errors times their scales, and their weighted cross-products."""
        errors = self.errors[:, rows]
        weighted = errors if state.scales is None else errors * state.scales[rows]
        return weighted, weighted @ errors.T

    def collect(self, j: int, involved: Array, state: State) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves."""
        design = self._system.predictors[j].design
        if state.partition is not None:
            labels, count = state.partition.labels, len(state.partition.variances)
            products, squares = design.totals(labels, count, self.errors), self.cluster_squares(labels, count)
            return products[None].repeat(len(involved), 0), squares[None].repeat(len(involved), 0)
        size = len(self.errors)
        products, squares = (
            np.empty((len(involved), 1, size, design.size)),
            np.empty((len(involved), 1, size, size)),
        )
        for i, k in enumerate(involved):
            rows = self._rows[k]
            if i and rows == self._rows[involved[i - 1]]:
                products[i], squares[i] = products[i - 1], squares[i - 1]
            else:
                weighted, squares[i, 0] = self._squares(rows, state)
                products[i, 0] = design.project(weighted, rows)
        return products, squares

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: State, gram: Array) -> None:
        """Write the design's weighted cross-product into the last rows and columns of `gram`."""
        design = self._system.predictors[j].design
        block = gram[-design.size :, -design.size :]
        if state.scales is None and state.partition is None:
            for k, (weight,) in zip(involved, weights, strict=True):
                block += weight * self._grams[j][k]
        else:
            block[:] = design.cross(design, self.row_weights(j, involved, weights, state), design.rows)

    def row_weights(self, j: int, involved: Array, weights: Array, state: State) -> Array:
        """Spread each regression's weights over equation j's rows, and add them up."""
        if state.partition is not None:
            return weights.sum(axis=0)[state.partition.labels]
        total = np.zeros(self._system.n_rows)
        for k, (weight,) in zip(involved, weights, strict=True):
            total[self._rows[k]] += weight
        return total[self._rows[j]] if state.scales is None else (total * state.scales)[self._rows[j]]
