"""Removing fixed effects from columns: ``X - D A``, where ``D'W D A = D'W X`` (Frisch and Waugh, 1933).

The set with the most groups is eliminated exactly. What is left is solved by conjugate gradients, which need
few steps when the groups are well connected. When they are not, the system is nearly a tree, and a sparse
factorisation of it is cheap.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, indicators
from ivsmooth.exceptions import DataError
from ivsmooth.system.effects_inverse import EffectsInverse, envelope_work, symmetric_factor

_TOLERANCE, _ROUNDING, _PATIENCE, _MOST_STEPS = 1e-12, 1e-13, 60, 2000
# Every fit needs the rank, so it may take only a tenth of a second or so.
_MOST_FOR_RANK = 1000
# A sum of effects that is identified vanishes to the solver's precision, and one that is not is of order one.
_UNIDENTIFIED = 1e-6


class Grouping(NamedTuple):
    """Each row's group, their number, and for slopes what the effect multiplies."""

    codes: Array
    size: int
    slope: Array | None = None


class Absorber:
    """Fits columns by fixed effects under weights.

    Slopes follow the intercepts of their groups, and share their array of codes.

    Attributes
    ----------
    groupings : list of Grouping
    size : int
        The number of effects, which are stacked in that order.
    """

    def __init__(self, groupings: Sequence[Grouping], weights: Array | None) -> None:
        self.groupings, self._weights = list(groupings), weights
        self._starts = np.cumsum([0, *(each.size for each in groupings)])
        self.size = int(self._starts[-1])
        # Within a group, each slope's variable is made orthogonal to the constant and to the slopes before it.
        self._values: list[Array | None] = []
        self._shifts: list[tuple[int, int, Array]] = []
        squares: list[Array] = []
        for k, (codes, _, slope) in enumerate(groupings):
            whole = self._sums(k, slope, slope)
            for m in (m for m in range(k) if slope is not None and groupings[m].codes is codes):
                shift = self._sums(k, slope, self._values[m]) * _inverse(squares[m])
                other = self._values[m]
                slope = slope - (shift[codes] if other is None else shift[codes] * other)
                self._shifts.append((m, k, shift))
            own = whole if slope is None else self._sums(k, slope, slope)
            self._values.append(slope)
            squares.append(np.where(own > 1e-20 * whole, own, 0.0))
        largest = max(
            groupings, key=lambda each: each.size * sum(o.codes is each.codes for o in groupings)
        ).codes
        self._first = np.repeat([each.codes is largest for each in groupings], np.diff(self._starts))
        self._inverse = _inverse(np.concatenate(squares))

    def _sums(self, k: int, *factors: Array | None) -> Array:
        given = [factor for factor in (*factors, self._weights) if factor is not None]
        codes, size, _ = self.groupings[k]
        return np.bincount(codes, reduce(np.multiply, given) if given else None, size).astype(float)

    def _indicators(self, k: int, part: slice = slice(None), weighted: bool = False) -> sparse.csr_array:
        given = [
            each[part] for each in (self._values[k], self._weights if weighted else None) if each is not None
        ]
        codes, size, _ = self.groupings[k]
        return indicators(codes[part], size, reduce(np.multiply, given) if given else None)

    def design(self) -> sparse.csc_array:
        """Return the (rows, size) matrix D whose coefficients `solve` finds."""
        return sparse.hstack([self._indicators(k) for k in range(len(self.groupings))], format="csc")

    def totals(self, matrix: Array | sparse.csr_array, part: slice) -> Array:
        """Return some rows' share of ``D'W X``, and in one more row that of the columns' sums of squares."""
        products = [self._indicators(k, part, True).T @ matrix for k in range(len(self.groupings))]
        if isinstance(matrix, np.ndarray):
            return np.vstack([*products, np.einsum("nk,nk->k", matrix, matrix)])
        return np.vstack([*(each.toarray() for each in products), matrix.multiply(matrix).sum(axis=0)])

    def subtract(self, matrix: Array, part: slice, solution: Array) -> None:
        """Take the fitted effects from some rows' columns, in place."""
        for k, effects in enumerate(np.split(solution, self._starts[1:-1])):
            matrix -= self._indicators(k, part) @ effects

    def effects(self, solution: Array) -> list[Array]:
        """Split a solution by grouping. Of the sets of intercepts, all but the first have a mean of zero."""
        parts = [part.copy() for part in np.split(solution, self._starts[1:-1])]
        for m, k, shift in reversed(self._shifts):
            parts[m] -= shift[:, None] * parts[k]
        first, *others = (k for k, each in enumerate(self.groupings) if each.slope is None)
        for k in others:
            mean = np.average(parts[k], axis=0, weights=self._sums(k))
            parts[k] -= mean
            parts[first] += mean
        return parts

    def residualize(self, matrix: Array) -> tuple[Array, list[Array]]:
        """Return (rows, k) columns less their fixed effects, and those effects."""
        solution, left = self.solve(self.totals(matrix, slice(None))), np.array(matrix, dtype=float)
        self.subtract(left, slice(None), solution)
        return left, self.effects(solution)

    @cached_property
    def _blocks(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The cross-products of the eliminated effects with the others, and of those among themselves."""

        def cross(k: int, m: int) -> sparse.sparray:
            first, second = self.groupings[k], self.groupings[m]
            if k == m:
                return sparse.diags_array(_inverse(self._inverse[self._starts[k] : self._starts[k + 1]]))
            values = self._indicators(k, weighted=True).data
            values = values if self._values[m] is None else values * self._values[m]
            if first.size * second.size <= len(values):
                cells = np.bincount(
                    first.codes * second.size + second.codes, values, first.size * second.size
                )
                return sparse.csr_array(cells.reshape(first.size, second.size))
            return sparse.csr_array((values, (first.codes, second.codes)), (first.size, second.size))

        first, rest = (
            [k for k, at in enumerate(self._starts[:-1]) if self._first[at] == side] for side in (True, False)
        )
        between, among = ([[cross(k, m) for m in rest] for k in sets] for sets in (first, rest))
        return sparse.block_array(between, format="csr"), sparse.block_array(among, format="csr")

    def _reduced(self) -> sparse.csr_array:
        between, among = self._blocks
        return among - between.T @ sparse.diags_array(self._inverse[self._first]) @ between

    def solve(self, totals: Array) -> Array:
        """Return the (size, k) effects, given the totals over all rows."""
        totals, squares = totals[:-1], totals[-1] * (1.0 if self._weights is None else self._weights.mean())
        first, solution = self._first, self._inverse[:, None] * totals
        if not first.all():
            between, scale = self._blocks[0], self._inverse[~first, None]
            # The residuals are judged against the sums of squares that all the effects explain. Where that is
            # nothing, the totals are rounding errors, and the equations have no solution.
            goal = _TOLERANCE**2 * np.einsum("gk,gk->k", totals, solution) + _ROUNDING**2 * squares
            solution[~first] = self._conjugate_gradients(
                totals[~first] - between.T @ solution[first], scale, goal
            )
            solution[first] -= self._inverse[first, None] * (between @ solution[~first])
        return solution

    def _conjugate_gradients(self, residual: Array, scale: Array, goal: Array) -> Array:
        (between, among), eliminated = self._blocks, self._inverse[self._first, None]
        solution, direction, before = np.zeros(residual.shape), np.zeros(residual.shape), np.ones(len(goal))
        factor = None
        for step in range(_MOST_STEPS):
            active = np.einsum("gk,gk->k", residual, scale * residual) > goal
            if not active.any():
                return solution
            if step == _PATIENCE and factor is None and (factor := self._factor()) is not None:
                direction[:] = 0
            guess = scale * residual if factor is None else factor.solve(residual)
            size = np.einsum("gk,gk->k", residual, guess)
            direction = active * (guess + size / np.where(before > 0, before, 1) * direction)
            moved = among @ direction - between.T @ (eliminated * (between @ direction))
            length = size * _inverse(np.einsum("gk,gk->k", direction, moved))
            solution, residual, before = solution + length * direction, residual - length * moved, size
        raise DataError(
            "The fixed effects cannot be absorbed to full precision: their groups are barely connected, or the "
            "weights differ by many orders of magnitude. Keep the largest connected set, or use fewer effects."
        )

    def _factor(self) -> Any:
        """Factorise the reduced equations, with a ridge in place of the constants that they leave free."""
        own = _inverse(self._inverse[~self._first])
        matrix = sparse.csr_array(self._reduced() + sparse.diags_array(np.where(own > 0, 1e-9 * own, 1.0)))
        # Groups that are tied to many others would make the factor dense.
        is_dense = envelope_work(matrix) > 500 * _MOST_STEPS * self._blocks[0].nnz
        return None if is_dense else symmetric_factor(matrix)

    @cached_property
    def rank(self) -> int:
        """The number of effects that the data tell apart.

        It is exact for two sets of intercepts, and for any sets with few effects outside the largest. Otherwise each
        set loses the most that it shares with one before it (Correia, 2016), which can leave it too high.
        """
        from scipy.sparse import csgraph

        def shared(first: Grouping, second: Grouping) -> int:
            if first.codes is second.codes or not np.array_equal(first.slope, second.slope):  # type: ignore[arg-type]
                return 0
            size = first.size + second.size
            links = (np.ones(len(first.codes), dtype=bool), (first.codes, first.size + second.codes))
            return int(csgraph.connected_components(sparse.csr_array(links, (size, size)), directed=False)[0])

        is_simple = len(self.groupings) <= 2 or self._first.all()
        if not is_simple and np.count_nonzero(~self._first) <= _MOST_FOR_RANK:
            return self.inverse.rank
        lost = (
            max((shared(o, each) for o in self.groupings[:k]), default=0)
            for k, each in enumerate(self.groupings)
        )
        return int(np.count_nonzero(self._inverse)) - sum(lost)

    @cached_property
    def inverse(self) -> EffectsInverse:
        """A generalised inverse of ``D'W D``."""
        own, rest = np.where(self._first, self._inverse, 0.0), np.flatnonzero(~self._first)
        if not len(rest):
            return EffectsInverse(own, sparse.csr_array((self.size, 0)), sparse.csr_array((0, 0)))
        scale, eye = (
            sparse.diags_array(np.sqrt(self._inverse[rest])),
            sparse.eye_array(self.size, format="csc"),
        )
        loadings = eye[:, rest] - sparse.diags_array(own) @ eye[:, self._first] @ self._blocks[0]
        return EffectsInverse(
            own, sparse.csr_array(loadings @ scale), sparse.csr_array(scale @ self._reduced() @ scale)
        )

    def _values_of(self, groupings: Sequence[Grouping]) -> list[Array]:
        """Return each grouping's entries in the rows of D, for observations of the same groups."""
        values = [np.ones(len(codes)) if slope is None else slope for codes, _, slope in groupings]
        for m, k, shift in self._shifts:
            values[k] = values[k] - shift[groupings[k].codes] * values[m]
        return values

    def design_of(self, groupings: Sequence[Grouping]) -> sparse.csc_array:
        """Return the rows of D for other observations of the same groups."""
        pairs = zip(groupings, self._values_of(groupings), strict=True)
        return sparse.hstack([indicators(codes, size, own) for (codes, size, _), own in pairs], format="csc")

    def leverage(self, groupings: Sequence[Grouping] | None = None) -> Array | None:
        """Return ``d'(D'W D)^-1 d`` for the d of each row, or of other observations of the same groups.

        Return None if too many effects are connected for that.
        """
        if not self.inverse.is_affordable:
            return None
        groupings = groupings or self.groupings
        eliminated_first = sorted(range(len(groupings)), key=lambda k: not self._first[self._starts[k]])
        pairs = list(combinations_with_replacement(eliminated_first, 2))
        # Sets that share their groups need one entry for each group, and others one for each row.
        is_shared = {(k, m): self.groupings[k].codes is self.groupings[m].codes for k, m in pairs}
        effects = [
            [
                self._starts[j] + (np.arange(groupings[j].size) if is_shared[pair] else groupings[j].codes)
                for j in pair
            ]
            for pair in pairs
        ]
        entries = np.split(self.inverse.entries(*np.hstack(effects)), np.cumsum([len(a) for a, _ in effects]))
        values, total = self._values_of(groupings), np.zeros(len(groupings[0].codes))
        for (k, m), own in zip(pairs, entries, strict=False):
            total += (
                (1 if k == m else 2)
                * values[k]
                * values[m]
                * (own[groupings[k].codes] if is_shared[k, m] else own)
            )
        return total

    def identifies(self, groupings: Sequence[Grouping]) -> Array:
        """Mark the other observations of the same groups whose sum of effects the rows determine."""
        rows, null = self.design_of(groupings), self._null_vector
        return np.abs(rows @ null[:, 0]) <= _UNIDENTIFIED * (abs(rows) @ null[:, 1])

    @cached_property
    def _null_vector(self) -> Array:
        """Random effects that sum to zero on every row, beside the scale of each. Almost any such will do."""
        scale = np.concatenate(
            [
                np.full(size, 1.0 if slope is None else 1 / (slope.std() or 1.0))
                for _, size, slope in self.groupings
            ]
        )
        effects = scale * np.random.default_rng(0).standard_normal(self.size)
        fitted = self.solve(self.totals((self.design() @ effects)[:, None], slice(None)))[:, 0]
        return np.column_stack([effects - fitted, scale])


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
