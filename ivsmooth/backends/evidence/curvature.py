"""The likelihood's curvature in the effects, in a form that costs time linear in the large terms' levels.

Each large term keeps its own diagonal. Its ties to the dense coefficients are kept whole, and those to other
large terms along the few directions in which they are strongest, such as a shared level or trend.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise, permutations

import numpy as np
from scipy import linalg, sparse

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.draws import Draw
from ivsmooth.backends.evidence.target import Target
from ivsmooth.backends.newton import positive
from ivsmooth.system.design import overlap

_POINTS, _SHARED_DIRECTIONS, _POWER_STEPS = 12, 16, 3


class Curvature:
    """A positive semidefinite matrix: `dense` and the `diagonals`, plus `ties` between the summaries.

    The summaries of some effects are their dense part, then each large term's times its `loadings`.

    Attributes
    ----------
    dense : (p, p)
    diagonals : one (levels,) for each large term
    loadings : one (levels, r) for each large term
    ties : square, or None if there is no large term
    """

    def __init__(self, target: Target, draws: Sequence[Draw], rng: np.random.Generator) -> None:
        self.target = target
        points = draws[:: -(-len(draws) // _POINTS)]
        centre = np.median([draw.log_variances for draw in draws], axis=0)
        precision = target.system.prior_precision(centre)
        information = reduce(np.add, map(target.dense_information, points)) / len(points)
        self.diagonals: list[Array] = []
        self.loadings: list[Array] = []
        self.ties: Array | None = None
        if not target.spans:
            self.dense = positive(information, precision)
            return
        observed = reduce(np.add, map(target.row_information, points)) / len(points)
        weights = _semidefinite(observed)
        joint = self._tie_terms(information + target.gram(weights - observed), weights, centre, rng)
        units = np.sqrt(np.abs(joint.diagonal()) + np.pad(precision, (0, len(joint) - len(precision))))
        values, vectors = np.linalg.eigh(joint / np.outer(units, units))
        self._root = units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        joint = self._root @ self._root.T
        self.dense = joint[target.dense, target.dense]
        self.ties = joint - linalg.block_diag(self.dense, np.eye(len(joint) - len(self.dense)))

    def _tie_terms(self, dense: Array, weights: Array, centre: Array, rng: np.random.Generator) -> Array:
        """Choose the summaries, and return the whole curvature along them."""
        target, terms = self.target, range(len(self.target.spans))
        self.diagonals = [_between(target, weights, k, k).diagonal() for k in terms]
        crossed = {(j, k): _between(target, weights, j, k) for j, k in permutations(terms, 2)}

        def spread(k: int, columns: Array) -> Array:
            variances = target.field_variances(k, centre + 1)
            return target.system.large[k].field.solve(self.diagonals[k], columns, variances)[0]

        directions, with_dense = [], []
        for k, diagonal in enumerate(self.diagonals):
            root = np.sqrt(diagonal)[:, None]
            inverse = np.divide(1, root, out=np.zeros(root.shape), where=root > 1e-8)
            products = _with_dense(target, weights, k)
            shared = rng.standard_normal((len(root), _SHARED_DIRECTIONS if crossed else 0))
            for _ in range(_POWER_STEPS if crossed else 0):
                pulls = sum(crossed[k, j] @ spread(j, crossed[j, k] @ shared) for j in terms if j != k)
                shared = np.linalg.qr(spread(k, np.asarray(pulls)))[0]
            columns = np.hstack((inverse * products, root * shared))
            basis = linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6), rcond=1e-6)
            self.loadings.append(root * basis)
            directions.append(inverse * basis)
            with_dense.append(directions[k].T @ products)
        ends = accumulate((len(dense), *map(len, with_dense)), initial=0)
        first, *self._places = (slice(*pair) for pair in pairwise(ends))
        joint = linalg.block_diag(dense, np.eye(self._places[-1].stop - len(dense)))
        for at, block in zip(self._places, with_dense, strict=True):
            joint[at, first], joint[first, at] = block, block.T
        for (j, k), block in crossed.items():
            joint[self._places[j], self._places[k]] = directions[j].T @ (block @ directions[k])
        return joint

    def summarise(self, effects: Array) -> Array:
        """Return the summaries."""
        parts = (effects[span] @ part for span, part in zip(self.target.spans, self.loadings, strict=True))
        return np.concatenate((effects[self.target.dense], *parts))

    def expand(self, summaries: Array, loadings: Sequence[Array] | None = None) -> Array:
        """Multiply by the transpose of `summarise`, or of the same map with other loadings."""
        parts = (
            part @ summaries[at] for at, part in zip(self._places, loadings or self.loadings, strict=True)
        )
        return np.concatenate((summaries[self.target.dense], *parts))

    def times(self, effects: Array) -> Array:
        """Return the product with a vector."""
        own = (diagonal * effects[at] for at, diagonal in zip(self.target.spans, self.diagonals, strict=True))
        product = np.concatenate((self.dense @ effects[self.target.dense], *own))
        return product if self.ties is None else product + self.expand(self.ties @ self.summarise(effects))

    def noise(self, rng: np.random.Generator) -> Array:
        """Return a normal vector whose covariance is this matrix. There must be large terms."""
        summaries, own = self._root @ rng.standard_normal(len(self._root)), []
        for at, diagonal, loadings in zip(self._places, self.diagonals, self.loadings, strict=True):
            root, white = np.sqrt(diagonal), rng.standard_normal(len(diagonal))
            summaries[at] -= np.divide(white, root, out=np.zeros(len(root)), where=root > 0) @ loadings
            own.append(root * white)
        return self.expand(summaries) + np.concatenate((np.zeros(len(self.dense)), *own))


def _semidefinite(weights: Array) -> Array:
    """Drop the negative part of each row's (J, J) curvature, which outliers have under heavy tails."""
    values, vectors = np.linalg.eigh((weights + weights.transpose(1, 0, 2)).T / 2)
    return np.einsum("nja,na,nka->jkn", vectors, np.maximum(values, 0), vectors)


def _between(target: Target, weights: Array, first: int, second: int) -> sparse.csr_array:
    """Return the curvature between two large terms' levels."""
    system, j, k = target.system, target.equation_of[first], target.equation_of[second]
    one, other = system.large[first], system.large[second]
    shape = (one.field.size, other.field.size)
    rows = overlap(system.predictors[j].rows, system.predictors[k].rows)
    if rows is None:
        return sparse.csr_array(shape)
    here, there = system.predictors[j].design.local(rows), system.predictors[k].design.local(rows)
    values = weights[j, k, rows] * one.multiplier[here] * other.multiplier[there]
    return sparse.csr_array((values, (one.level[here], other.level[there])), shape)


def _with_dense(target: Target, weights: Array, at: int) -> Array:
    """Return the (levels, p) curvature between a large term and the dense coefficients."""
    system, j, term = target.system, target.equation_of[at], target.system.large[at]
    level, multiplier = np.zeros(system.n_rows, dtype=np.int64), np.zeros(system.n_rows)
    level[system.predictors[j].rows], multiplier[system.predictors[j].rows] = term.level, term.multiplier
    parts = [
        p.design.totals(level[p.rows], term.field.size, (weights[j, k] * multiplier)[None, p.rows])[:, 0]
        for k, p in enumerate(system.predictors)
    ]
    return np.hstack(parts)
