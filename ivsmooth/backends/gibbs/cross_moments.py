"""The sums that an equation's draw needs, from cross-products: for normal errors and dense terms.

With continuous responses a sweep then needs no pass over the rows, and otherwise one over the hidden values.
"""

from dataclasses import dataclass

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.state import State
from ivsmooth.kernels.cross_products import fill_curvature, fill_error_sums
from ivsmooth.system.design import overlap
from ivsmooth.system.model import System
from ivsmooth.system.observations import SEEN, Observations, Run

# With this few entries, one dense product costs less than the calls of several sparse ones.
_SMALL = 100_000


@dataclass(frozen=True)
class CrossProducts:
    """Cross-products on each distinct span of rows that an equation counts on.

    Attributes
    ----------
    spans : list of slice
    span_of : (J,)
    covers : (spans, J) bool
        The equations that count on all of a span's rows.
    designs : (spans, P, P)
    responses : (spans, J, P + J)
        The seen latent values' products with the columns, and with one another in rows that hide none.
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
        size, values = system.n_coefs, np.where(observations.codes == SEEN, observations.values, 0.0)
        designs, responses = (
            np.zeros((len(spans), size, size)),
            np.zeros((len(spans), len(own), size + len(own))),
        )
        for s, span in enumerate(spans):
            for j in np.flatnonzero(covers[s]).tolist():
                design, at = system.predictors[j].design, system.coefs_of[j]
                responses[s, :, at] = design.project(values[:, span], span)
                for k in np.flatnonzero(covers[s, : j + 1]).tolist():
                    block = design.cross(system.predictors[k].design, np.ones(span.stop - span.start), span)
                    designs[s, at, system.coefs_of[k]], designs[s, system.coefs_of[k], at] = block, block.T
            for run in observations.runs:
                if overlap(run.rows, span) and not len(run.hidden):
                    responses[s, :, size:] += values[:, run.rows] @ values[:, run.rows].T
        return cls(spans, np.array([spans.index(rows) for rows in own]), covers, designs, responses)


class CrossMoments:
    """Turns cross-products into sums of the current errors."""

    def __init__(self, system: System, observations: Observations, products: CrossProducts) -> None:
        self._system, self._products, self._responses = system, products, products.responses.copy()
        self._bounds = np.array([0, *(at.stop for at in system.coefs_of)])
        self._known = np.zeros(system.n_coefs)
        self._fitted = np.zeros((*products.covers.shape, system.n_coefs))
        self._space: dict[bytes, tuple[Array, Array, Array, Array]] = {}
        hiding = [run for run in observations.runs if len(run.hidden)]
        self._hiding = [
            (run, [s for s, span in enumerate(products.spans) if overlap(run.rows, span)]) for run in hiding
        ]
        is_small = sum(run.rows.stop - run.rows.start for run in hiding) * system.n_coefs <= _SMALL
        self._dense = [self._dense_design(run) if is_small else None for run in hiding]
        self._change = np.zeros(self._responses.shape[1:])

    def _dense_design(self, run: Run) -> tuple[slice, Array]:
        """Return the range of columns that a run's equations take, and their designs side by side."""
        system, present = self._system, np.concatenate((run.seen, run.hidden))
        columns = slice(self._bounds[present.min()], self._bounds[present.max() + 1])
        matrix = np.zeros((run.rows.stop - run.rows.start, system.n_coefs))
        for k in present:
            matrix[:, system.coefs_of[k]] = system.predictors[k].design.dense(run.rows)
        return columns, matrix[:, columns].copy()

    def refresh(self, state: State) -> None:
        """Add the products of the latent values just drawn."""
        if state.latent is None:
            return
        system, responses, change = self._system, self._responses, self._change
        responses[:] = self._products.responses
        for (run, spans), dense in zip(self._hiding, self._dense, strict=True):
            latent = state.latent[:, run.rows]
            change.fill(0.0)
            change[:, system.n_coefs :] = latent.dot(latent.T)
            if dense is not None:
                for j in run.hidden.tolist():
                    change[j, dense[0]] = latent[j].dot(dense[1])
            else:
                for k in (*run.seen, *run.hidden):
                    design = system.predictors[k].design
                    change[run.hidden, system.coefs_of[k]] = design.project(latent[run.hidden], run.rows)
            for s in spans:
                responses[s] += change

    def _space_of(self, j: int, involved: Array) -> tuple[Array, Array, Array, Array]:
        if (key := involved.tobytes()) not in self._space:
            size, width = len(self._bounds), self._system.predictors[j].design.size
            shape = (len(involved), 1, size)
            self._space[key] = (
                self._products.span_of[involved],
                np.zeros((*shape, width)),
                np.zeros((*shape, size)),
                np.empty((width, width)),
            )
        return self._space[key]

    def collect(self, j: int, involved: Array, state: State) -> tuple[Array, Array]:
        """Return the errors' products with the design and with themselves, valid until the next call."""
        spans, products, squares, _ = self._space_of(j, involved)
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

    def curvature(self, j: int, involved: Array, weights: Array, state: State) -> Array:
        """Return the design's weighted cross-product, valid until the next call."""
        spans, _, _, curvature = self._space_of(j, involved)
        fill_curvature(spans, weights, self._products.designs, self._system.coefs_of[j].start, curvature)
        return curvature

    def update(self, j: int, state: State) -> None:
        """Do nothing: the sums are taken from the coefficients as they are."""
