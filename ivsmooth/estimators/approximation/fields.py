"""The effects of a system with large terms: the dense coefficients, then each term's levels.

The levels' curvature is sparse. They are eliminated first, and what is left of the dense coefficients' is small.
"""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise, product
from typing import Any, cast

import numpy as np
from scipy import linalg, sparse

from ivsmooth._arrays import Array
from ivsmooth.estimators.approximation.effects import (
    JITTER,
    Effects,
    LikelihoodCurvature,
    LikelihoodGradient,
    Solutions,
)
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.large_terms import made_convex, row_curvature
from ivsmooth.system.system import System

_DIFFERENCE = 1e-4

Eliminated = tuple[Array, float, Callable[[np.random.Generator], Array]]
"""Some columns times the levels' covariance given the dense coefficients, its log determinant, and its draws."""


class FieldEffects(Effects):
    """A flat curvature holds the dense block, the (levels, dense) one, and the levels' own entries."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._n_dense, sizes = system.n_coefs, [term.field.size for term in system.large]
        self._spans = [slice(*pair) for pair in pairwise(accumulate(sizes, initial=0))]
        self._n_levels = levels = sum(sizes)
        self.size = self._n_dense + levels
        self._equations = [j for j, predictor in enumerate(system.predictors) for _ in predictor.large]
        # Each term's level and multiplier on all the system's rows.
        self._levels = np.zeros((len(sizes), system.n_rows), dtype=np.int64)
        self._multipliers = np.zeros(self._levels.shape)
        for t, (term, j) in enumerate(zip(system.large, self._equations, strict=True)):
            self._levels[t] = self._spans[t].start
            self._levels[t, system.predictors[j].rows] += term.level
            self._multipliers[t, system.predictors[j].rows] = term.multiplier
        self._largest, rest = int(np.argmax(sizes)), levels - max(sizes)
        self._is_sparse = rest > 0 and not dense_levels(system)
        self._roots = {
            t: term.field.root()
            for t, term in enumerate(system.large)
            if t != self._largest and not self._is_sparse
        }
        priors = [cast(sparse.coo_array, term.field.precision()) for term in system.large if self._is_sparse]
        keys = [(self._levels[:, None] * levels + self._levels).ravel(), np.arange(levels) * (levels + 1)]
        for prior, span in zip(priors, self._spans, strict=False):
            keys.append((prior.row.astype(np.int64) + span.start) * levels + prior.col + span.start)
        cells, locations = np.unique(np.concatenate(keys), return_inverse=True)
        locations, self._diagonal, *of_priors = np.split(
            locations, np.cumsum([len(each) for each in keys[:-1]])
        )
        self._places = locations.reshape(len(sizes) ** 2, -1)
        self._pattern = cells % levels, np.searchsorted(cells, np.arange(levels + 1) * levels)
        self.solve_cost += 70_000 + levels * self._n_dense * (2 + self._n_dense / 30)
        if self._is_sparse:
            self._priors = np.array(
                [np.bincount(at, prior.data, len(cells)) for at, prior in zip(of_priors, priors, strict=True)]
            )
            self._prior_log_det = np.log(_factorised(self._matrix(self._priors.sum(axis=0)))[1]).sum()
            self.solve_cost += 200_000 + 100 * len(cells)
        elif rest:
            self.solve_cost += 500_000 + 8 * levels * rest + rest**3 / 10

    def fields(self, effects: Array) -> list[Array]:
        """See `Effects.fields`."""
        return [effects[..., self._n_dense :][..., span] for span in self._spans]

    def density(self, effects: Array, log_variances: Array) -> Density:
        """See `Effects.density`."""
        return Density(self.system, log_variances, self.fields(effects))

    def _totals(self, rows: Array) -> Array:
        """Return the products of (J, n) values of the rows with the levels' indicators."""
        weights = self._multipliers * rows[self._equations]
        return np.bincount(self._levels.ravel(), weights.ravel(), self._n_levels)

    def gradient(self, effects: Array, aux: Array, log_variances: Array) -> LikelihoodGradient:
        """See `Effects.gradient`."""
        density = self.density(effects, log_variances)
        value, gradient = density.data_part(self.position(effects, aux))
        value = float(value) if math.isfinite(value + gradient.sum()) else -math.inf
        own = np.concatenate((gradient[: self._n_dense], self._totals(density.last.d_index)))
        return LikelihoodGradient(value, own, gradient[self._n_dense :])

    def curvature(self, effects: Array, aux: Array, log_variances: Array) -> LikelihoodCurvature:
        """See `Effects.curvature`."""
        system, size, likelihood = self.system, self._n_dense, self.system.likelihood
        density, x = self.density(effects, log_variances), self.position(effects, aux)
        index, whole = density.index(x), density.shift_information(x)
        weights = row_curvature(likelihood, index, aux)
        weights = made_convex((weights + weights.swapaxes(0, 1)) / 2)
        between = np.zeros((self._n_levels, size))
        for k, (own, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
            for j, other in enumerate(system.predictors):
                if rows := overlap(own.rows, other.rows):
                    whole[at, system.coefs_of[j]] += own.design.cross(other.design, weights[j, k, rows], rows)
            for level, multiplier, j, span in zip(
                self._levels, self._multipliers, self._equations, self._spans, strict=True
            ):
                values = (weights[j, k] * multiplier)[None, own.rows]
                totals = own.design.totals(level[own.rows] - span.start, span.stop - span.start, values)
                between[span, at] = totals[:, 0]
        entries = np.zeros(len(self._pattern[0]))
        pairs = product(zip(self._multipliers, self._equations, strict=True), repeat=2)
        for locations, ((first, j), (second, k)) in zip(self._places, pairs, strict=True):
            entries += np.bincount(locations, first * second * weights[j, k], len(entries))
        entries[self._diagonal] += JITTER * np.abs(entries[self._diagonal]) + 1e-14
        whole[np.diag_indices(size)] *= 1 + JITTER
        mixed, own_aux = np.zeros((len(aux), self.size)), whole[size:, size:]
        mixed[:, :size] = whole[size:, :size]
        for k, step in enumerate(_DIFFERENCE * np.eye(len(aux))):
            down, up = likelihood.evaluate(index, aux - step), likelihood.evaluate(index, aux + step)
            change = (down.d_index - up.d_index) / (2 * _DIFFERENCE)
            dense = [
                p.design.project(change[j : j + 1, p.rows], p.rows)[0]
                for j, p in enumerate(system.predictors)
            ]
            mixed[k] += np.concatenate((*dense, self._totals(change)))
            own_aux[k] += (down.d_aux + down.d_prior - up.d_aux - up.d_prior) / (2 * _DIFFERENCE)
        flat = np.concatenate((whole[:size, :size].ravel(), between.ravel(), entries))
        return LikelihoodCurvature(
            np.nan_to_num(flat), np.nan_to_num(mixed), np.nan_to_num(own_aux + own_aux.T) / 2
        )

    def _blocks(self, flat: Array) -> tuple[Array, Array, Array]:
        size = self._n_dense
        dense, between, entries = np.split(flat, [size * size, size * self.size])
        return dense.reshape(size, size), between.reshape(self._n_levels, size), entries

    def _matrix(self, entries: Array) -> sparse.csc_array:
        return sparse.csc_array((entries, *self._pattern), (self._n_levels,) * 2)

    def times(self, curvatures: Array, vectors: Array) -> Array:
        """See `Effects.times`."""
        products, size = np.empty(vectors.shape), self._n_dense
        for flat, own, out in zip(curvatures, vectors, products, strict=True):
            (dense, between, entries), levels = self._blocks(flat), own[:, size:]
            within = entries * levels if len(self._spans) == 1 else (self._matrix(entries) @ levels.T).T
            out[:, :size] = own[:, :size] @ dense + levels @ between
            out[:, size:] = own[:, :size] @ between.T + within
        return products

    def solve(
        self,
        curvatures: Array,
        log_variances: Array,
        vectors: Array,
        scores: Array | None = None,
        rng: np.random.Generator | None = None,
    ) -> Solutions:
        """See `Effects.solve`."""
        size, count = self._n_dense, len(vectors)
        copies = 0 if scores is None else scores.shape[1]
        out = Solutions(np.zeros(vectors.shape), np.full(count, np.nan), np.zeros((count, copies, self.size)))
        for s, (flat, own) in enumerate(zip(curvatures, vectors, strict=True)):
            dense, between, entries = self._blocks(flat)
            if not (entries[self._diagonal].min() > 0 and np.abs(log_variances[s]).max(initial=0) < 60):
                continue
            eliminate = self._eliminate_together if self._is_sparse else self._eliminate_largest
            try:
                solved, log_det, draw = eliminate(
                    entries, self._variances(log_variances[s]), np.hstack([between, own[:, size:].T])
                )
            except np.linalg.LinAlgError:
                continue
            response = solved[:, :size]
            left = super().solve(
                (dense - between.T @ response).reshape(1, -1),
                log_variances[s : s + 1],
                (own[:, :size] - own[:, size:] @ response)[None],
                None if scores is None else scores[s : s + 1],
            )
            out.log_det[s] = log_det + left.log_det[0]
            out.solutions[s] = np.hstack(
                [left.solutions[0], solved[:, size:].T - left.solutions[0] @ response.T]
            )
            for copy, deviation in enumerate(left.deviations[0]):
                levels = (0.0 if rng is None else draw(rng)) - response @ deviation
                out.deviations[s, copy] = np.concatenate((deviation, levels))
        return out

    def _variances(self, log_variances: Array) -> list[Array]:
        return [
            term.field_variances(log_variances[self.system.variances_of[j]])
            for term, j in zip(self.system.large, self._equations, strict=True)
        ]

    def _eliminate_largest(self, entries: Array, variances: list[Array], columns: Array) -> Eliminated:
        """Use the largest term's own solve, since its curvature is diagonal, and dense algebra for any others."""
        span, given = self._spans[self._largest], variances[self._largest]
        field, own = self.system.large[self._largest].field, entries[self._diagonal[span]]

        def draw_own(rng: np.random.Generator) -> Array:
            return field.solve(own, np.zeros((len(own), 1)), given, rng.standard_normal(len(own)))[0][:, 0]

        if len(self._spans) == 1:
            return *field.solve(own, columns, given), draw_own
        rest = np.delete(np.arange(self._n_levels), span)
        root = linalg.block_diag(
            *(
                each * np.sqrt(variances[t][0] * np.where(np.arange(each.shape[1]), 1.0, variances[t][1]))
                for t, each in self._roots.items()
            )
        )
        others = self._matrix(entries)[:, rest]
        ties = others[span]
        solved, log_det = field.solve(own, np.hstack([ties.toarray(), columns[span]]), given)
        response, held = solved[:, : len(rest)], solved[:, len(rest) :]
        left = root.T @ (others[rest].toarray() - ties.T @ response) @ root
        factor = np.linalg.cholesky(left + np.eye(len(left)))
        spread = linalg.solve_triangular(factor, root.T, lower=True, check_finite=False)

        def joined(first: Array, second: Array) -> Array:
            both = np.empty((self._n_levels, *first.shape[1:]))
            both[span], both[rest] = first - response @ second, second
            return both

        return (
            joined(held, spread.T @ (spread @ (columns[rest] - ties.T @ held))),
            log_det + 2 * np.log(factor.diagonal()).sum(),
            lambda rng: joined(draw_own(rng), rng.standard_normal(len(spread)) @ spread),
        )

    def _eliminate_together(self, entries: Array, variances: list[Array], columns: Array) -> Eliminated:
        """Factorise the levels' sparse precision."""
        own = np.array(variances)[:, 0]
        factor, pivots = _factorised(self._matrix(entries + (1 / own) @ self._priors))
        lower, sizes = factor.L, [span.stop - span.start for span in self._spans]

        def draw(rng: np.random.Generator) -> Array:
            return factor.solve((lower @ (np.sqrt(pivots) * rng.standard_normal(len(pivots))))[factor.perm_r])

        return factor.solve(columns), np.log(pivots).sum() - self._prior_log_det + np.log(own) @ sizes, draw


def _factorised(matrix: sparse.csc_array) -> tuple[Any, Array]:
    """Factorise a positive definite matrix without pivoting, which is Cholesky's way; return the pivots too."""
    from scipy.sparse.linalg import splu

    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    if not (pivots := factor.U.diagonal()).min() > 0:
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    return factor, pivots


def dense_levels(system: System) -> int:
    """Return how many levels need dense algebra: beside a large Markov smooth, those of all but the largest term."""
    sizes = sorted(term.field.size for term in system.large)
    return sum(sizes[:-1]) if any(term.field.precision() is None for term in system.large) else 0


def effects_of(system: System) -> Effects:
    """Return the algebra that suits a system."""
    return FieldEffects(system) if system.large else Effects(system)
