"""Parts of the inverse of the fixed effects' cross-product ``D'W D``, from a sparse factorisation.

Once the largest set is eliminated, that inverse is a diagonal plus ``J inv(A) J'``. A holds the equations of the other
sets, and J gives every effect as a combination of theirs. Neither the inverse nor the hat matrix is ever formed.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, chunks

_RIDGE = 1e-12
# Either limit is about a minute's work.
_MOST_FILL, _MOST_SOLVED = 6000**3 / 3, 5e9


def envelope_work(matrix: sparse.csr_array) -> float:
    """Return a bound on the work of factorising a symmetric matrix whose diagonal is stored."""
    from scipy.sparse import csgraph

    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    ordered = matrix[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
    return float(np.square(widths.astype(float)).sum())


def symmetric_factor(matrix: sparse.sparray) -> Any:
    """Factorise a positive definite matrix, with its pivots on the diagonal."""
    from scipy.sparse.linalg import splu

    return splu(
        sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


class EffectsInverse:
    """A generalised inverse, ``diag(own) + J inv(A) J'``.

    Parameters
    ----------
    own : (size,)
    loadings : sparse (size, r)
        J.
    reduced : sparse (r, r)
        A, scaled so that its diagonal is at most one. It may be singular.
    """

    def __init__(self, own: Array, loadings: sparse.csr_array, reduced: sparse.csr_array) -> None:
        self._own, self._all_loadings, self._reduced = own, loadings, reduced
        self._eye = sparse.eye_array(reduced.shape[0], format="csr")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @property
    def rank(self) -> int:
        """The number of effects that the data tell apart."""
        return int(np.count_nonzero(self._own)) + len(self._kept)

    @cached_property
    def is_affordable(self) -> bool:
        """Whether the factor stays sparse, and the connected sets are small, enough to compute entries."""
        return not self._reduced.shape[0] or (
            envelope_work(self._reduced + self._eye) <= _MOST_FILL
            and np.bincount(self._components).max() * len(self._own) <= _MOST_SOLVED
        )

    @cached_property
    def _kept(self) -> Array:
        """The equations that the others do not determine. The pivot of any other grows with a ridge."""
        if not self._reduced.shape[0]:
            return np.arange(0)
        factors = (symmetric_factor(self._reduced + ridge * self._eye) for ridge in (_RIDGE, 4 * _RIDGE))
        first, second = (factor.U.diagonal()[factor.perm_c] for factor in factors)
        return np.flatnonzero(second < 2 * first)

    @cached_property
    def _factor(self) -> Any:
        return symmetric_factor(self._reduced[self._kept][:, self._kept])

    @cached_property
    def _loadings(self) -> sparse.csr_array:
        return sparse.csr_array(self._all_loadings[:, self._kept])

    @cached_property
    def _components(self) -> Array:
        from scipy.sparse import csgraph

        links = abs(self._all_loadings)
        return csgraph.connected_components(links.T @ links + abs(self._reduced), directed=False)[1]

    def entries(self, first: Array, second: Array) -> Array:
        """Return the inverse at pairs of effects. It is quickest if the second are outside the eliminated set."""
        return np.where(first == second, self._own[first], 0.0) + self._shared(first, second)

    def _shared(self, first: Array, second: Array) -> Array:
        """Return entries of ``J inv(A) J'``. Sets of groups that are not connected share their right-hand sides."""
        values = np.zeros(len(first))
        if not len(self._kept):
            return values
        loadings, components = self._loadings, self._components[self._kept]
        order = np.argsort(components, kind="stable")
        places = np.empty(len(order), dtype=loadings.indices.dtype)
        places[order] = np.arange(len(order)) - np.searchsorted(components[order], components[order])
        packed = sparse.csr_array((loadings.data, places[loadings.indices], loadings.indptr)).tocsc()
        for part in chunks(packed.shape[1], len(self._own)):
            solved = loadings @ self._factor.solve(
                1.0 * (places[:, None] == np.arange(part.start, part.stop))
            )
            used = sparse.csr_array(packed[:, part])
            for pairs in chunks(len(first), 1 + used.nnz // len(self._own)):
                own = used[second[pairs]].tocoo()
                products = own.data * solved[first[pairs][own.row], own.col]
                values[pairs] += np.bincount(own.row, products, own.shape[0])
        component = np.append(components[loadings.indices], -1)[loadings.indptr[:-1]]
        return values * (component[first] == component[second])

    def within_clusters(self, design: sparse.csr_array, clusters: Array) -> Callable[[Array], Array]:
        """Return the function that multiplies (rows, k) values by the clusters' diagonal blocks of ``D inv D'``."""
        size, entries = len(self._own), design.tocoo()
        # A cell is an effect within a cluster.
        keys, cells = np.unique(
            clusters[entries.row].astype(np.int64) * size + entries.col, return_inverse=True
        )
        to_rows = sparse.csr_array((entries.data, (entries.row, cells)), (design.shape[0], len(keys)))
        cluster, effect = np.divmod(keys, size)
        blocks, large = sparse.diags_array(self._own[effect]), np.arange(0)
        if len(self._kept):
            # A cluster's block is stored if that is cheaper than a solve for it.
            is_small = (np.bincount(cluster) ** 2.0 <= size + self._loadings.nnz)[cluster]
            members = sparse.csr_array((1.0 * is_small, (np.arange(len(keys)), cluster)))
            pairs, large = (members @ members.T).tocoo(), np.flatnonzero(~is_small)
            unique, at = np.unique(effect[pairs.row] * size + effect[pairs.col], return_inverse=True)
            pairs.data = self._shared(*np.divmod(unique, size))[at]
            blocks = blocks + pairs
        numbers = np.unique(cluster[large], return_inverse=True)[1]

        def multiply(values: Array) -> Array:
            totals = to_rows.T @ values
            solved = blocks @ totals
            for part in chunks(numbers.max(initial=-1) + 1, size):
                own = slice(*np.searchsorted(numbers, [part.start, part.stop]))
                at, shape = (effect[large[own]], numbers[own] - part.start), (size, part.stop - part.start)
                for k, column in enumerate(totals[large[own]].T):
                    right = (self._loadings.T @ sparse.csr_array((column, at), shape)).toarray()
                    solved[large[own], k] += (self._loadings @ self._factor.solve(right))[at]
            return to_rows @ solved

        return multiply
