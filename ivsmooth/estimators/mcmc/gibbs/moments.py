"""The sums over rows that an equation's draw needs: taken afresh, or from fixed cross-products.

Errors come with a constant as their last row, so that a cluster's mean is one more slope. Under normal errors
and dense terms a sweep needs no pass over the rows but one over the unobserved latent values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.kernels.cross_products import fill_curvature, fill_error_sums
from ivsmooth.system.design import overlap
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.observations import OBSERVED, Observations
from ivsmooth.system.system import System

# With this few entries, one dense product costs less than the calls of several sparse ones.
_SMALL = 100_000


class Moments(Protocol):
    """Sums for equation j over the rows of each regression that its error is `involved` in."""

    index: Array

    def collect(self, j: int, involved: Array, state: ChainState) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves, by regression and cluster."""

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: ChainState, gram: Array) -> None:
        """Write the design's cross-product, under (involved, clusters) weights, at the end of a zero `gram`."""

    def fill_index(self, j: int, state: ChainState) -> None:
        """Recompute equation j's `index` wherever latent values need it."""

    def update(self, j: int, state: ChainState) -> None:
        """Take note of equation j's new coefficients."""

    def refresh(self, state: ChainState) -> None:
        """Take note of new latent values."""


class RowMoments:
    """Sums taken afresh over the rows.

    Attributes
    ----------
    index : (J, n)
    errors : (J + 1, n)
        Zero on the rows that an equation does not include.
    """

    def __init__(
        self, system: System, likelihood: JointLikelihood, grams: Sequence[Sequence[Array | None]]
    ) -> None:
        self._system, self._grams, self._values = system, grams, likelihood.observations.values
        self._rows = [predictor.rows for predictor in system.predictors]
        self.index = np.zeros(self._values.shape)
        self.errors = np.zeros((len(self.index) + 1, system.n_rows))
        self.errors[-1] = 1

    def fill_index(self, j: int, state: ChainState) -> None:
        """Recompute equation j's index."""
        self._system.fill_index(j, state.coefs, state.fields, self.index)

    def update(self, j: int, state: ChainState) -> None:
        """Recompute equation j's index and errors."""
        self.fill_index(j, state)
        self._update_errors(j, state)

    def refresh(self, state: ChainState) -> None:
        """Recompute all the errors from the index."""
        for j in range(len(self.index)):
            self._update_errors(j, state)

    def _update_errors(self, j: int, state: ChainState) -> None:
        rows, values = self._rows[j], self._values if state.latent is None else state.latent
        np.subtract(values[j, rows], self.index[j, rows], out=self.errors[j, rows])

    def row_factors(self, state: ChainState) -> Array | None:
        """Return each row's weight times its scale."""
        weights = self._system.weights
        return (
            state.scales if weights is None else weights if state.scales is None else weights * state.scales
        )

    def _squares(self, rows: slice, state: ChainState) -> tuple[Array, Array]:
        """Return some rows' errors times their scales, and their weighted cross-products."""
        errors = self.errors[:, rows]
        factors = self.row_factors(state)
        weighted = errors if factors is None else errors * factors[rows]
        return weighted, weighted @ errors.T

    def collect(self, j: int, involved: Array, state: ChainState) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves."""
        design = self._system.predictors[j].design
        size = len(self.errors)
        products = np.empty((len(involved), 1, size, design.size))
        squares = np.empty((len(involved), 1, size, size))
        for i, k in enumerate(involved):
            rows = self._rows[k]
            if i and rows == self._rows[involved[i - 1]]:
                products[i], squares[i] = products[i - 1], squares[i - 1]
            else:
                weighted, squares[i, 0] = self._squares(rows, state)
                products[i, 0] = design.project(weighted, rows)
        return products, squares

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: ChainState, gram: Array) -> None:
        """Write the design's weighted cross-product into the last rows and columns of `gram`."""
        design = self._system.predictors[j].design
        block = gram[-design.size :, -design.size :]
        if state.scales is None:
            for k, (weight,) in zip(involved, weights, strict=True):
                block += weight * self._grams[j][k]
        else:
            block[:] = design.cross(design, self.row_weights(j, involved, weights, state), design.rows)

    def row_weights(self, j: int, involved: Array, weights: Array, state: ChainState) -> Array:
        """Distribute each regression's weights over equation j's rows, and add them up."""
        factors = self.row_factors(state)
        total = np.zeros(self._system.n_rows)
        for k, (weight,) in zip(involved, weights, strict=True):
            total[self._rows[k]] += weight
        return total[self._rows[j]] if factors is None else (total * factors)[self._rows[j]]


@dataclass(frozen=True)
class CrossProducts:
    """Cross-products on each distinct span of rows that an equation includes.

    Attributes
    ----------
    spans : list of slice
    span_of : (J,)
    covers : (spans, J) bool
        The equations that include all of a span's rows.
    designs : (spans, P, P)
    responses : (spans, J, P + J)
        The observed latent values' products with the columns, and with one another.
    """

    spans: list[slice]
    span_of: Array
    covers: Array
    designs: Array
    responses: Array

    @classmethod
    def of(cls, system: System, observations: Observations) -> "CrossProducts":
        """Make the one pass over the rows."""
        own = [predictor.rows for predictor in system.predictors]
        spans = [rows for j, rows in enumerate(own) if rows not in own[:j]]
        covers = np.array([[overlap(span, rows) == span for rows in own] for span in spans])
        size, values = system.n_coefs, np.where(observations.codes == OBSERVED, observations.values, 0.0)
        designs = np.zeros((len(spans), size, size))
        responses = np.zeros((len(spans), len(own), size + len(own)))
        weights = weights_or_ones(system.weights, system.n_rows)
        weighted = values if system.weights is None else values * weights
        for s, span in enumerate(spans):
            for j in np.flatnonzero(covers[s]).tolist():
                design, at = system.predictors[j].design, system.coefs_of[j]
                responses[s, :, at] = design.project(weighted[:, span], span)
                for k in np.flatnonzero(covers[s, : j + 1]).tolist():
                    block = design.cross(system.predictors[k].design, weights[span], span)
                    designs[s, at, system.coefs_of[k]], designs[s, system.coefs_of[k], at] = block, block.T
            for run in observations.runs:
                if overlap(run.rows, span):
                    responses[s, :, size:] += weighted[:, run.rows] @ values[:, run.rows].T
        return cls(spans, np.array([spans.index(rows) for rows in own]), covers, designs, responses)


class _LatentRows(NamedTuple):
    """Rows with the same unobserved values: their equations, the spans that hold them, and any small designs."""

    rows: slice
    unobserved: list[int]
    present: list[int]
    spans: list[int]
    dense: dict[int, Array]


class CrossMoments:
    """Turns cross-products into sums of the current errors."""

    def __init__(self, system: System, observations: Observations, products: CrossProducts) -> None:
        self._system, self._products, self._responses = system, products, products.responses.copy()
        self._bounds = np.array([0, *(at.stop for at in system.coefs_of)])
        self._known = np.zeros(system.n_coefs)
        self._fitted = np.zeros((*products.covers.shape, system.n_coefs))
        self._workspace: dict[bytes, tuple[Array, Array, Array]] = {}
        with_latent = [run for run in observations.runs if len(run.unobserved)]
        is_small = sum(run.rows.stop - run.rows.start for run in with_latent) * system.n_coefs <= _SMALL
        self._latent_rows = []
        for run in with_latent:
            present = [*run.observed.tolist(), *run.unobserved.tolist()]
            dense = {
                k: np.asfortranarray(system.predictors[k].design.dense(run.rows)) for k in present if is_small
            }
            spans = [s for s, span in enumerate(products.spans) if overlap(run.rows, span)]
            self._latent_rows.append(_LatentRows(run.rows, run.unobserved.tolist(), present, spans, dense))
        self._is_small, self._indexed = is_small, {k for part in self._latent_rows for k in part.present}
        self._change = np.zeros(self._responses.shape[1:])
        self.index = np.zeros(observations.values.shape if with_latent else (0, 0))

    def fill_index(self, j: int, state: ChainState) -> None:
        """Recompute equation j's index, at least on the rows with an unobserved value."""
        if self._is_small:
            for part in self._latent_rows:
                if j in part.dense:
                    part.dense[j].dot(state.coefs[self._system.coefs_of[j]], out=self.index[j, part.rows])
        elif j in self._indexed:
            self._system.fill_index(j, state.coefs, state.fields, self.index)

    def refresh(self, state: ChainState) -> None:
        """Add the products of the latent values just drawn."""
        if state.latent is None:
            return
        system, responses, change = self._system, self._responses, self._change
        responses[:] = self._products.responses
        for rows, unobserved, present, spans, dense in self._latent_rows:
            latent = state.latent[:, rows]
            change.fill(0.0)
            for j in unobserved:
                change[j, system.n_coefs :] = change[:, system.n_coefs + j] = latent @ latent[j]
                for k in present:
                    design, values = system.predictors[k].design, latent[j]
                    change[j, system.coefs_of[k]] = (
                        values.dot(dense[k]) if dense else design.project(values[None], rows)
                    )
            for s in spans:
                responses[s] += change

    def _workspace_of(self, j: int, involved: Array) -> tuple[Array, Array, Array]:
        if (key := involved.tobytes()) not in self._workspace:
            size, width = len(self._bounds), self._system.predictors[j].design.size
            products, squares = (np.zeros((len(involved), 1, size, last)) for last in (width, size))
            self._workspace[key] = self._products.span_of[involved], products, squares
        return self._workspace[key]

    def collect(self, j: int, involved: Array, state: ChainState) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves, valid until the next call."""
        spans, products, squares = self._workspace_of(j, involved)
        fixed = self._products
        fill_error_sums(
            j,
            spans,
            fixed.covers,
            self._bounds,
            fixed.designs,
            self._responses,
            state.coefs,
            self._known,
            self._fitted,
            products,
            squares,
        )
        return products, squares

    def fill_curvature(self, j: int, involved: Array, weights: Array, state: ChainState, gram: Array) -> None:
        """Write the design's weighted cross-product into the last rows and columns of `gram`."""
        at = self._system.coefs_of[j]
        fill_curvature(
            self._workspace_of(j, involved)[0], weights, self._products.designs, at.start, at.stop, gram
        )

    def update(self, j: int, state: ChainState) -> None:
        """Do nothing: the sums are taken from the coefficients as they are."""
