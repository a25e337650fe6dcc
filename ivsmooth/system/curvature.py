"""A log likelihood's second derivatives row by row, and their sums against the dense designs.

Rows are independent given their indexes, so these determine the Hessian in any coefficients whatever.
"""

from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.system.design import overlap
from ivsmooth.system.system import System


class RowCurvature(NamedTuple):
    """Minus a log likelihood's Hessian in the rows' indexes and in the dense parameters x.

    Attributes
    ----------
    weights : (J, J, n)
        In each row's indexes.
    mixed : (n_aux, J, n)
        Between the auxiliary parameters and the indexes.
    direct : (len(x), len(x))
        In x with the indexes held: the auxiliary parameters' own, and that of any priors that depend on them.
    """

    weights: Array
    mixed: Array
    direct: Array

    def dense_block(self, system: System) -> Array:
        """Return minus the Hessian in x: the dense coefficients, then the auxiliary parameters."""
        size, block = system.n_coefs, self.direct.copy()
        block[:size, :size] += dense_gram(system, self.weights)
        for at, rows in enumerate(self.mixed, start=size):
            totals = dense_totals(system, rows)
            block[at, :size] += totals
            block[:size, at] += totals
        return block


def dense_totals(system: System, rows: Array) -> Array:
    """Return the dense designs' products with (J, n) values of the rows."""
    totals = np.zeros(system.n_coefs)
    for j, (design, at) in enumerate(system.designs):
        totals[at] += design.project(rows[j : j + 1, design.rows], design.rows)[0]
    return totals


def dense_gram(system: System, weights: Array) -> Array:
    """Return the cross-product of all dense columns under symmetric (J, J, n) weights."""
    gram = np.zeros((system.n_coefs, system.n_coefs))
    for j, own in enumerate(weights):
        add_gram_rows(system, j, own, gram)
    return np.tril(gram) + np.tril(gram, -1).T


def add_gram_rows(system: System, j: int, weights: Array, gram: Array) -> None:
    """Add one design's cross-products with itself and those before it, under (J, n) weights, to a lower triangle."""
    own, at = system.designs[j]
    for k, (other, other_at) in enumerate(system.designs[: j + 1]):
        if rows := overlap(own.rows, other.rows):
            block = own.cross(other, weights[k, rows], rows)
            gram[at, other_at] += block
            if (
                k < j and other_at.start >= at.start
            ):  # An index change shares an earlier design's coefficients.
                gram[other_at, at] += block.T


def made_convex(weights: Array) -> Array:
    """Reflect the negative curvature that heavy tails give to outlying rows, in (J, J, n) weights."""
    if np.einsum("jjn->jn", weights).min() > -1e-6:
        return weights
    values, vectors = np.linalg.eigh(weights.T)
    return np.einsum("nac,nc,nbc->abn", vectors, np.abs(values), vectors)
