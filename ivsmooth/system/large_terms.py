"""The curvature of a log posterior in the values of all its large terms, and solves with it.

The values are stacked in the system's order. The cost is linear in the rows and the levels.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise, product

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.system.likelihood import Likelihood
from ivsmooth.system.system import System

_DIFFERENCE, _TOLERANCE, _FLAT, _MOST_STEPS = 1e-4, 1e-9, 1e-20, 1000


def row_curvature(likelihood: Likelihood, index: Array, aux: Array) -> Array:
    """Return minus each row's Hessian in its indexes, with shape (J, J, n)."""
    with np.errstate(all="ignore"):
        changes = [
            likelihood.evaluate(index - step, aux).d_index - likelihood.evaluate(index + step, aux).d_index
            for step in _DIFFERENCE * np.eye(len(index))[:, :, None]
        ]
    return np.nan_to_num(np.array(changes) / (2 * _DIFFERENCE), posinf=0, neginf=0)


def made_convex(curvature: Array) -> Array:
    """Reflect the negative curvature that heavy tails give to outlying rows."""
    if np.einsum("jjn->jn", curvature).min() > -1e-6:
        return curvature
    sizes, axes = np.linalg.eigh(curvature.T)
    return np.einsum("nac,nc,nbc->abn", axes, np.abs(sizes), axes)


class LargeTerms:
    """A system's large terms, with given variances for their priors.

    Attributes
    ----------
    designs : one sparse (n, size) for each equation
    spans : one slice for each term
    """

    def __init__(self, system: System, variances: Sequence[Array]) -> None:
        self._system, self._variances = system, variances
        ends = accumulate((term.field.size for term in system.large), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.size, self.designs = self.spans[-1].stop, []
        for predictor, own in zip(system.predictors, system.large_of, strict=True):
            rows = np.arange(predictor.rows.start, predictor.rows.stop)
            design = sparse.csr_array((system.n_rows, self.size))
            for term, span in zip(predictor.large, self.spans[own], strict=True):
                design = design + sparse.csr_array(
                    (term.multiplier, (rows, span.start + term.level)), design.shape
                )
            self.designs.append(design)

    def totals(self, rows: Array) -> Array:
        """Return the designs' products with (J, n) values of the rows."""
        return np.sum([design.T @ own for design, own in zip(self.designs, rows, strict=True)], axis=0)

    def information(self, curvature: Array) -> sparse.csr_array:
        """Return the likelihood's share of the curvature."""
        pairs = product(enumerate(self.designs), repeat=2)
        blocks = (a.T @ b.multiply(curvature[j, k, :, None]) for (j, a), (k, b) in pairs)
        return sparse.csr_array(reduce(operator.add, blocks))

    def with_dense(self, curvature: Array, d_aux: Array) -> Array:
        """Return the (size, dense + aux) mixed curvature, given minus the (aux, J, n) derivatives of `d_index`."""
        system = self._system
        mixed = np.zeros((self.size, system.n_coefs + len(d_aux)))
        for k, (other, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
            for start in range(other.rows.start, other.rows.stop, 100_000):
                rows = slice(start, min(start + 100_000, other.rows.stop))
                dense = other.design.dense(rows)
                for j, design in enumerate(self.designs):
                    mixed[:, at] += design[rows].T @ (curvature[j, k, rows, None] * dense)
        for column, rows_of in enumerate(d_aux, start=system.n_coefs):
            mixed[:, column] = self.totals(rows_of)
        return mixed

    def solve(self, information: sparse.csr_array, columns: Array) -> Array:
        """Multiply (size, k) columns by the inverse of the information plus the prior precision.

        Each term's own solve is the preconditioner of conjugate gradients. It also tells what the prior precision,
        which a `Field` does not offer, does to its result.
        """
        own = np.abs(information.diagonal())
        solution, residual = np.zeros(columns.shape), columns.copy()
        direction = np.zeros(columns.shape)
        held = np.zeros(columns.shape)
        before = np.ones(columns.shape[1])
        goal = None
        for _ in range(min(_MOST_STEPS, 5 * self.size + 20)):
            parts = zip(self._system.large, self.spans, self._variances, strict=True)
            guess = np.vstack(
                [term.field.solve(own[at], residual[at], given)[0] for term, at, given in parts]
            )
            size = np.einsum("gk,gk->k", residual, guess)
            goal = _TOLERANCE**2 * size if goal is None else goal
            if not (active := size > goal).any():
                break
            carried = size / np.where(before > 0, before, 1)
            direction = active * (guess + carried * direction)
            held = active * (residual - own[:, None] * guess + carried * held)
            moved = information @ direction + held
            bend = np.einsum("gk,gk->k", direction, moved)
            # Beside a bound the curvature can vanish in rounding. A column then keeps what it has reached.
            active &= np.abs(bend) > _FLAT * size
            goal = np.where(active, goal, np.inf)
            length = np.divide(size, bend, out=np.zeros(len(size)), where=active)
            solution, residual, before = solution + length * direction, residual - length * moved, size
        return solution
