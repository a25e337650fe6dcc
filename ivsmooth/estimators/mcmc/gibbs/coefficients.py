"""The draw of an equation's coefficients and smoothing variances from normal equations.

The coefficients are ``N(P^-1 b, P^-1)``, where P is the data's cross-product plus the prior precision (Chib and
Greenberg, 2007). A large term is drawn with the dense coefficients, in time linear in its levels.
"""

from functools import partial

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.errors import ErrorRegressions
from ivsmooth.estimators.mcmc.gibbs.moments import RowMoments
from ivsmooth.estimators.mcmc.state import ChainState, singular_precision_error, slice_draw
from ivsmooth.kernels.block import draw_block
from ivsmooth.kernels.relaxation import overrelax
from ivsmooth.system.predictor import LargeTerm, Predictor
from ivsmooth.system.system import System

# Two slice moves, which cost little beside the rest, give a nearly independent variance; each has this many trials.
_SLICES = (2, 28)
# A term's leading coefficients are those that the data determine (see `kernels.block`). In the warm-up their count
# follows its recent largest value, decaying at this rate.
_DECAY = 0.98
_SLICE_WIDTH, _WIDTH_IN_MOVES = 10.0, 10.0
# The over-relaxation. More would gain little where a mixture's labels hold the coefficients back, and would slow the
# mixing of their squares elsewhere.
_RELAXATION = 0.6


class DenseCoefficientDraw:
    """Draws unknowns ordered as: error slopes, fixed coefficients, and perhaps penalised coefficients."""

    def __init__(self, system: System, j: int, held: frozenset[str] = frozenset()) -> None:
        predictor = system.predictors[j]
        self._coefs, self._variances, self._key = system.coefs_of[j], system.variances_of[j], f"leads {j}"
        self._n_fixed = predictor.design.n_fixed
        self._prior = np.array([predictor.prior_mean, np.exp(-predictor.prior_log_variance)])
        dense = [
            (v.columns.start, v.columns.stop, at) for at, v in enumerate(predictor.variances) if v.columns
        ]
        self._terms = np.array(dense, dtype=np.int64).reshape(-1, 3)
        self._variance_priors = np.array([predictor.variances[at].prior for *_, at in dense]).reshape(-1, 3)
        self._sizes = self._terms[:, 1] - self._terms[:, 0]
        self._n_drawn, self._n_normals = 0 if "variances" in held else len(dense), int(self._sizes.sum())
        self._small = np.empty((2, self._sizes.max(initial=0) + 3, self._sizes.max(initial=0) + 2))
        self._work = self._vectors = np.empty((0, 0))
        self._chosen = np.empty(0, dtype=np.int64)
        self._no_uniforms = np.empty((0, *_SLICES))

    def draw(
        self, gram: Array, linear: Array, first: int, state: ChainState, slopes: Array | None = None
    ) -> Array:
        """Draw from a log likelihood ``linear @ x - x @ gram @ x / 2``, whose `first` unknowns are slopes.

        The state's smoothing variances are updated. The array returned is valid until the next call.
        Given the current `slopes`, they and the fixed coefficients are over-relaxed.
        """
        size, rng = len(linear), state.rng
        if size >= len(self._work):
            self._work, self._vectors = np.empty((size + 1, size)), np.empty((7, size))
            self._chosen = np.empty(size, dtype=np.int64)
        if (leads := state.tuning.get(self._key)) is None:
            leads = state.tuning[self._key] = np.array([self._sizes, self._sizes], dtype=float)
        is_regular = draw_block(
            gram,
            linear,
            first,
            first + self._n_fixed,
            state.coefs[self._coefs],
            self._prior,
            self._terms,
            self._variance_priors,
            leads,
            state.log_variances[self._variances],
            rng.random((self._n_drawn, *_SLICES)) if self._n_drawn else self._no_uniforms,
            rng.standard_normal(size + self._n_normals),
            self._work,
            self._vectors,
            self._chosen,
            self._small,
        )
        if not is_regular:
            raise singular_precision_error()
        if slopes is not None:
            split, coefs = first + self._n_fixed, state.coefs[self._coefs]
            overrelax(gram, linear, split, self._prior, slopes, coefs, _RELAXATION, self._vectors[0])
        if self._n_drawn and state.is_warming:
            np.maximum(_DECAY * leads[0], leads[1], out=leads[0])
        return self._vectors[0, :size]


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


class LargeTermDraw:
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
        anchor: float = 0.0,
    ) -> None:
        self._anchor = anchor
        self._system, self._j, self._at, self._moments = system, j, at, moments
        self._involved, self._joint, self._held = involved, joint, held
        self._predictor, self._term = system.predictors[j], system.large[at]
        design = self._predictor.design
        # Penalised columns join the draw while that costs no more than a few passes over the rows.
        affordable = self._term.field.size * design.size <= max(200_000, 4 * len(self._term.level))
        self.takes_penalised = affordable or design.size == design.n_fixed
        self._width = design.size if self.takes_penalised else design.n_fixed

    def level_sums(
        self, state: ChainState, regressions: ErrorRegressions
    ) -> tuple[Array, Array, Array, Array]:
        """Return the levels' precisions and scores, their products with the dense unknowns, and current slopes.

        The scores are taken at the current coefficients and field, with the joint slopes at zero.
        """
        j, term, design, errors = self._j, self._term, self._predictor.design, self._moments.errors
        factors = self._moments.row_factors(state)
        clusters, levels = len(regressions.variances), term.field.size
        weights = self._moments.row_weights(j, self._involved, regressions.weights(j, self._involved), state)
        precisions = regressions.loadings(j, self._involved) / regressions.variances.T[self._involved]
        score, columns, current = np.zeros(levels), [], []
        for k, joint, precision in zip(self._involved, self._joint, precisions, strict=True):
            rows = self._system.predictors[k].rows
            local = design.local(rows)
            labels = None if state.partition is None else state.partition.labels[rows]
            factor = term.multiplier[local] * (precision[0] if labels is None else precision[labels])
            if factors is not None:
                factor *= factors[rows]
            level = term.level[local]
            to_residual = np.where(joint, 0.0, np.eye(len(joint))[k] - regressions.slopes[:, k])
            residual = (
                to_residual[0] @ errors[:, rows]
                if labels is None
                else np.einsum("na,an->n", to_residual.take(labels, axis=0), errors[:, rows])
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
        if self._anchor:
            anchors = self._anchor * (1.0 if factors is None else factors[design.rows])
            weights, score = weights + anchors, score + term.totals(anchors * errors[j, design.rows])
        weighted = weights * term.multiplier
        columns.append(design.totals(term.level, levels, weighted[None], self.takes_penalised)[:, 0])
        return term.totals(weighted), score, np.hstack(columns), np.concatenate([np.empty(0), *current])

    def draw(
        self,
        gram: Array,
        linear: Array,
        block: DenseCoefficientDraw,
        state: ChainState,
        regressions: ErrorRegressions,
        relaxes: bool = False,
    ) -> Array:
        """Update the term and its variances, and return the new slopes and leading coefficients."""
        system, term, values = self._system, self._term, state.fields[self._at]
        coefs = state.coefs[system.coefs_of[self._j]]
        log_variances = state.log_variances[system.variances_of[self._j]]
        weights, score, products, slopes = self.level_sums(state, regressions)
        first, size = len(slopes), len(slopes) + self._width
        target = score + weights * values + products[:, first:] @ coefs[: self._width]
        linear = linear[:size] - gram[:size, size:] @ coefs[self._width :] + values @ products
        if "variances" not in self._held and term.variances:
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
        drawn = block.draw(
            gram[:size, :size] - products.T @ solved,
            linear - target @ solved,
            first,
            state,
            slopes if relaxes else None,
        )
        noise = state.rng.standard_normal(len(values))
        values[:] = term.field.solve(weights, (target - products @ drawn)[:, None], variances, noise)[0][:, 0]
        return drawn
