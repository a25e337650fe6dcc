"""A Hessian for several large terms that can be factorised in time linear in their levels.

The evidence needs a determinant and a draw at a thousand values of the variances, and the exact factor of crossed terms
fills in. So each term keeps its own diagonal, and the cross-terms are kept only along a few directions: those that meet
the dense coefficients, and the strongest few others. Annealing makes up for what is lost.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array, consecutive_slices
from ivsmooth._linalg import covariance_root
from ivsmooth.system.hessian import BlockHessian
from ivsmooth.system.levels import LevelBlock, LevelCovariance, LevelLayout

_SHARED_DIRECTIONS, _POWER_STEPS = 16, 3


class LowRankLevels(LevelBlock):
    """The block ``D + L C L'``. D is diagonal, and L holds ``sqrt(D) @ basis`` for each term on its block diagonal.

    Parameters
    ----------
    layout : LevelLayout
    diagonal : (size,)
    bases : one orthonormal (levels, r) for each term
    coupling : square
        C, which is zero within each term.
    """

    def __init__(self, layout: LevelLayout, diagonal: Array, bases: Sequence[Array], coupling: Array) -> None:
        super().__init__(layout, diagonal, np.empty(0))
        self._bases, self._coupling, self._scales = bases, coupling, np.sqrt(diagonal)[:, None]
        self._places = consecutive_slices(basis.shape[1] for basis in bases)
        self._root = covariance_root(np.eye(len(coupling)) + coupling).T

    def _reduce(self, columns: Array) -> Array:
        return np.concatenate(
            [b.T @ columns[span] for b, span in zip(self._bases, self.layout.spans, strict=True)]
        )

    def _expand(self, columns: Array, bases: Sequence[Array]) -> Array:
        return np.concatenate([basis @ columns[at] for basis, at in zip(bases, self._places, strict=True)])

    def times(self, columns: Array) -> Array:
        """See `LevelBlock.times`."""
        scaled = self._scales * columns
        return self._scales * (scaled + self._expand(self._coupling @ self._reduce(scaled), self._bases))

    def factorize(self, variances: Sequence[Array]) -> LevelCovariance:
        """Factorise each term by itself, and add the coupling by Woodbury's identity."""
        terms = list(zip(self.layout.fields, self.layout.spans, variances, strict=True))
        apart = [LevelCovariance.of_term(field, self.diagonal[span], own) for field, span, own in terms]
        priors = [LevelCovariance.of_term(field, np.zeros(field.size), own) for field, _, own in terms]
        loadings = [self._scales[span] * b for b, span in zip(self._bases, self.layout.spans, strict=True)]
        solved = [term.solve(own) for term, own in zip(apart, loadings, strict=True)]
        inner = self._coupling @ linalg.block_diag(*(a.T @ b for a, b in zip(loadings, solved, strict=True)))
        factor = linalg.lu_factor(inner + np.eye(len(inner)), check_finite=False)

        def solve(columns: Array) -> Array:
            first = np.concatenate(
                [term.solve(columns[at]) for term, at in zip(apart, self.layout.spans, strict=True)]
            )
            coupled = self._coupling @ self._reduce(self._scales * first)
            return first - self._expand(linalg.lu_solve(factor, coupled, check_finite=False), solved)

        def draw(rng: np.random.Generator) -> Array:
            # Matheron's rule: a draw from the prior, corrected by noise whose covariance is this block.
            prior = np.concatenate([term.draw(rng) for term in priors])[:, None]
            white, reduced = (
                rng.standard_normal(prior.shape),
                self._root @ rng.standard_normal((len(inner), 1)),
            )
            noise = self._scales * (white + self._expand(reduced - self._reduce(white), self._bases))
            return (prior + solve(noise - self.times(prior)))[:, 0]

        log_det = sum(term.log_det for term in apart) + np.log(np.abs(factor[0].diagonal())).sum()
        return LevelCovariance(solve, draw, float(log_det))


def with_low_rank_coupling(
    hessian: BlockHessian, variances: Sequence[Array], rng: np.random.Generator
) -> BlockHessian:
    """Keep the cross-terms along the directions that matter most at some variances. It stays positive semidefinite."""
    layout, diagonal = hessian.levels.layout, hessian.levels.diagonal
    cross, scales = layout.matrix(np.zeros(layout.size), hessian.levels.cross), np.sqrt(diagonal)[:, None]
    inverses = np.divide(1, scales, out=np.zeros(scales.shape), where=scales > 1e-8)
    terms = zip(layout.fields, layout.spans, variances, strict=True)
    solvers = [(field.factorize(diagonal[span], own)[0], span) for field, span, own in terms]
    bases, between = [], np.empty(hessian.between.shape)
    for solve, span in solvers:
        # Power iteration finds the directions of this term that the others explain best.
        shared = rng.standard_normal((span.stop - span.start, _SHARED_DIRECTIONS))
        for _ in range(_POWER_STEPS):
            outward = cross[:, span] @ shared
            shared = np.linalg.qr(solve(cross[:, span].T @ np.vstack([s(outward[at]) for s, at in solvers])))[
                0
            ]
        with_dense = inverses[span] * hessian.between[span]
        columns = np.hstack((with_dense, scales[span] * shared))
        basis = linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-6), rcond=1e-6)
        between[span] = scales[span] * (basis @ (basis.T @ with_dense))
        bases.append(basis)
    directions = [(inverses[span] * basis, span) for basis, span in zip(bases, layout.spans, strict=True)]
    coupling = np.block([[a.T @ (cross[rows, at] @ b) for b, at in directions] for a, rows in directions])
    return BlockHessian(hessian.dense, between, LowRankLevels(layout, diagonal, bases, coupling))
