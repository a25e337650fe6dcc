"""The draw of a large term together with its equation's dense coefficients, in time linear in its levels."""

from functools import partial

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.gibbs.block import DenseBlock
from ivsmooth.backends.gibbs.moments import RowMoments
from ivsmooth.backends.gibbs.regressions import Regressions
from ivsmooth.backends.sampling_tools import slice_draw
from ivsmooth.backends.state import State
from ivsmooth.system.model import System
from ivsmooth.system.predictor import LargeTerm, Predictor

_SLICE_WIDTH, _WIDTH_IN_MOVES = 10.0, 10.0


def draw_field_variances(
    predictor: Predictor,
    term: LargeTerm,
    weights: Array,
    linear: Array,
    log_variances: Array,
    rng: np.random.Generator,
    width: float = _SLICE_WIDTH,
) -> None:
    """Slice-sample a large term's variances in place, its values integrated out of a normal likelihood."""

    def log_density(at: int, value: float) -> float:
        log_variances[at] = value
        solution, log_det = term.field.solve(weights, linear[:, None], term.field_variances(log_variances))
        return predictor.variances[at].log_prior(value) + 0.5 * (linear @ solution[:, 0] - log_det)

    for at in term.variances:
        log_variances[at] = slice_draw(partial(log_density, at), log_variances[at], width, rng)
        width = _SLICE_WIDTH  # A first step rests on one value, whatever the levels.


class LargeDraw:
    """Integrates a large term out, draws the dense unknowns, and then draws the term given them."""

    def __init__(
        self,
        system: System,
        j: int,
        at: int,
        moments: RowMoments,
        involved: Array,
        joint: Array,
        held: frozenset[str],
    ) -> None:
        self._system, self._j, self._at, self._moments = system, j, at, moments
        self._involved, self._joint, self._held = involved, joint, held
        self._predictor, self._term = system.predictors[j], system.large[at]
        design = self._predictor.design
        # Penalised columns join the draw while that costs no more than a few passes over the rows.
        affordable = self._term.field.size * design.size <= max(200_000, 4 * len(self._term.level))
        self.takes_penalised = affordable or design.size == design.n_fixed
        self._width = design.size if self.takes_penalised else design.n_fixed

    def level_sums(self, state: State, regressions: Regressions) -> tuple[Array, Array, Array, Array]:
        """Return the levels' precisions and scores, their products with the dense unknowns, and current slopes.

        The scores are taken at the current coefficients and field, with the joint slopes at zero.
        """
        j, term, design, errors = self._j, self._term, self._predictor.design, self._moments.errors
        labels = None if state.partition is None else state.partition.labels
        clusters, levels = len(regressions.variances), term.field.size
        weights = self._moments.row_weights(j, self._involved, regressions.weights(j, self._involved), state)
        pulls = regressions.loadings(j, self._involved) / regressions.variances.T[self._involved]
        score, columns, current = np.zeros(levels), [], []
        for k, joint, pull in zip(self._involved, self._joint, pulls, strict=True):
            rows = self._system.predictors[k].rows
            local = design.local(rows)
            factor = term.multiplier[local] * (pull[0] if labels is None else pull[labels])
            if state.scales is not None:
                factor *= state.scales[rows]
            level = term.level[local]
            recipe = np.where(joint, 0.0, np.eye(len(joint))[k] - regressions.slopes[:, k])
            residual = (
                recipe[0] @ errors[:, rows]
                if labels is None
                else np.einsum("na,an->n", recipe[labels], errors)
            )
            score += np.bincount(level, factor * residual, levels)
            cell = level if labels is None else level * clusters + labels
            if joint.any():
                sums = [
                    np.bincount(cell, factor * errors[a, rows], levels * clusters)
                    for a in np.flatnonzero(joint)
                ]
                columns.append(np.column_stack(sums).reshape(levels, -1))
                current.append(regressions.slopes[:, k, joint].ravel())
        weighted = weights * term.multiplier
        columns.append(design.totals(term.level, levels, weighted[None], self.takes_penalised)[:, 0])
        return term.totals(weighted), score, np.hstack(columns), np.concatenate([np.empty(0), *current])

    def draw(
        self, gram: Array, linear: Array, block: DenseBlock, state: State, regressions: Regressions
    ) -> Array:
        """Update the term and its variances, and return the new slopes and leading coefficients."""
        system, term, values = self._system, self._term, state.fields[self._at]
        coefs, log_variances = (
            state.coefs[system.coefs_of[self._j]],
            state.log_variances[system.variances_of[self._j]],
        )
        weights, score, products, slopes = self.level_sums(state, regressions)
        first, size = len(slopes), len(slopes) + self._width
        target = score + weights * values + products[:, first:] @ coefs[: self._width]
        linear = linear[:size] - gram[:size, size:] @ coefs[self._width :] + values @ products
        if "variances" not in self._held:
            given = target - products @ np.concatenate((slopes, coefs[: self._width]))
            key, before = f"slice width {self._at}", log_variances[term.variances[0]]
            width = state.tuning.get(key, _SLICE_WIDTH)
            draw_field_variances(self._predictor, term, weights, given, log_variances, state.rng, width)
            if state.is_warming:
                # Each trial costs a pass over the levels, so the slice follows the size of recent moves.
                moved = abs(log_variances[term.variances[0]] - before)
                state.tuning[key] = min(0.85 * width + 0.15 * _WIDTH_IN_MOVES * moved, _SLICE_WIDTH)
        variances = term.field_variances(log_variances)
        solved, _ = term.field.solve(weights, products, variances)
        drawn = block.draw(gram[:size, :size] - products.T @ solved, linear - target @ solved, first, state)
        noise = state.rng.standard_normal(len(values))
        values[:] = term.field.solve(weights, (target - products @ drawn)[:, None], variances, noise)[0][:, 0]
        return drawn
