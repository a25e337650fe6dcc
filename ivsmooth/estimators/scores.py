"""A likelihood's row scores and its Hessian at a point, with any large terms partialled out.

If the large terms' values follow the dense parameters as ``-B dx``, a row's efficient score is its score in x
less ``B'`` times that in the values, and the information is the Schur complement.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.jackknife import jackknife_root, solve_each
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.sandwich.kind import ScoreChunks
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.system import System

_DIFFERENCE, _CHUNK_ROWS = 1e-5, 50_000
# The jackknife's moves are in standard errors. A direction with less information than this is one that differences
# cannot tell from none.
_SMALL_MOVE, _CONVERGED, _LEAST_INFORMATION = 1e-3, 1e-3, 1e-4
_MUCH_INFORMATION, _MOST_STEPS = 0.01, 20


class Partialled:
    """A density's Hessian at a point, and how the best values of its large terms respond to its dense parameters.

    Attributes
    ----------
    terms : LargeTerms
    hessian : BlockHessian
    response : (levels, dense)
        B.
    """

    def __init__(self, density: Density, x: Array, terms: LargeTerms, variances: Sequence[Array]) -> None:
        self.terms, self.hessian, self._variances = terms, terms.hessian(density.row_curvature(x)), variances
        self.response = self.solve(self.hessian.between)

    def solve(self, columns: Array) -> Array:
        """Multiply (levels, k) columns by the levels' posterior covariance given the dense parameters."""
        return self.hessian.levels.solve_iteratively(self._variances, columns)

    def schur_complement(self, dense: Array) -> Array:
        """Return the dense parameters' information with the levels profiled out, given that with them held."""
        return dense - self.hessian.between.T @ self.response

    def along_response(self, dense: Array) -> Array:
        """Return the same for the likelihood alone: the levels follow `response`, but their priors do not count."""
        explained = self.hessian.between.T @ self.response
        return dense - explained - explained.T + self.response.T @ self.hessian.levels.times(self.response)


def score_meat(
    density: Density, x: Array, vcov: Vcov, root: Array, large: tuple[LargeTerms, Array] | None = None
) -> Array:
    """Return the sandwich's meat for the dense parameters, from scores that are made to sum to zero.

    ``root' root`` is the inverse of the information. `large` holds the large terms and their (size, k) response. Its
    columns beyond the dense parameters' are directions in the terms' values, whose scores follow those of the
    parameters.
    """
    system, scores = density.system, _RowScores(density, x, large)
    # Where each row is held as often as it was seen, no frequencies are left.
    ordered = replace(
        vcov, counts=vcov.counts if vcov.counts is None or len(vcov.counts) == system.n_rows else None
    ).on(system.order)
    if not vcov.is_jackknife:
        return ordered.meat_of(scores.centred())
    totals = ordered.cluster_totals(scores.centred())
    totals[:, : len(x)] = _left_out_moves(scores, ordered, root, totals[:, : len(x)]) @ np.linalg.inv(root).T
    return np.asarray(jackknife_root(totals).T @ jackknife_root(totals))


class _RowScores:
    """The rows' efficient scores at a point, or where the dense parameters have moved and the large terms followed."""

    def __init__(self, density: Density, x: Array, large: tuple[LargeTerms, Array] | None) -> None:
        self._system, self._likelihood, self._x, self._large = density.system, density.likelihood, x, large
        self._index = density.index(x)

    def centred(self) -> ScoreChunks:
        """Yield those at the point, less their mean."""
        weights, scores = (
            weights_or_ones(self._system.weights, self._system.n_rows),
            self._at(self._index, self._x),
        )
        mean = np.sum([each.sum(axis=0) for _, each in scores()], axis=0) / weights.sum()
        return ((part, each - weights[part, None] * mean) for part, each in scores())

    def moved(self, move: Array) -> ScoreChunks:
        """Yield the dense parameters' after a move."""
        system, index = (
            self._system,
            self._index + self._system.index(self._x + move) - self._system.index(self._x),
        )
        if self._large is not None:
            terms, response = self._large
            values = response[:, : len(move)] @ move
            index -= system.field_index([values[span] for span in terms.spans])
        return ((part, each[:, : len(move)]) for part, each in self._at(index, self._x + move)())

    def _at(self, index: Array, x: Array) -> Callable[[], ScoreChunks]:
        system, likelihood, large, aux = (
            self._system,
            self._likelihood,
            self._large,
            x[self._system.n_coefs :],
        )
        d_index = likelihood.evaluate(index, aux).d_index
        d_aux = [
            (likelihood.row_terms(index, aux + h) - likelihood.row_terms(index, aux - h)) / (2 * _DIFFERENCE)
            for h in _DIFFERENCE * np.eye(len(aux))
        ]

        def scores() -> ScoreChunks:
            for start in range(0, system.n_rows, _CHUNK_ROWS):
                part = slice(start, min(start + _CHUNK_ROWS, system.n_rows))
                rows = np.zeros((part.stop - start, len(x) if large is None else large[1].shape[1]))
                for j, (design, at) in enumerate(system.designs):
                    if shared := overlap(part, design.rows):
                        local = slice(shared.start - start, shared.stop - start)
                        rows[local, at] += design.dense(shared) * d_index[j, shared, None]
                for column, own in enumerate(d_aux, start=system.n_coefs):
                    rows[:, column] = own[part]
                yield part, rows if large is None else rows - large[0].scores(d_index, part, large[1])

        return scores


def _left_out_moves(scores: _RowScores, vcov: Vcov, root: Array, totals: Array) -> Array:
    """Return minus the (G, k) moves without each cluster, in the coordinates in which the information is the identity.

    Every cluster gets one Newton step. Those with much of the information get more, unless these do not converge, as
    when the other rows have no finite estimate.
    """

    def totals_at(move: Array) -> Array:
        return np.asarray(vcov.cluster_totals(scores.moved(move @ root)) @ root.T)

    (size, k), here, pulls = totals.shape, totals_at(np.zeros(len(root))), totals @ root.T
    own = np.stack([(here - totals_at(step)) / _SMALL_MOVE for step in _SMALL_MOVE * np.eye(k)], axis=2)
    # The information that no row holds, which is the priors' and that of random effects, is shared out equally.
    held = own.sum(axis=0)
    unheld = matrix_power(np.eye(k) - (held + held.T) / 2, 1.0) * (1 - 1 / size)
    left = held - own + unheld + _LEAST_INFORMATION * np.eye(k)
    moves = -solve_each(left, pulls[:, :, None])[:, :, 0]
    for g in np.flatnonzero(np.einsum("gkk->g", own) > _MUCH_INFORMATION * k):
        move, longest = moves[g], np.linalg.norm(moves[g])
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                change = totals_at(move) - here
            step = np.linalg.solve(left[g], change.sum(axis=0) - change[g] - pulls[g] - unheld @ move)
            move, length = move + step, np.linalg.norm(step)
            if length < _CONVERGED:
                moves[g] = move
            if not _CONVERGED <= length < longest:
                break
            longest = length
    return np.asarray(-moves)


def cluster_factor(vcov: Vcov, n: int, k: int) -> float:
    """Return the factor of a likelihood's sandwich, which without `small` counts only the clusters."""
    if vcov.small:
        return vcov.factor(n, k)
    return vcov.n_clusters / (vcov.n_clusters - 1) if vcov.ways and not vcov.is_jackknife else 1.0


def error_ratios(system: System, root: Array, plain: Array) -> dict[str, float]:
    """Return the outcome's linear coefficients' standard errors by one root over those by another."""
    reporting, at = system.predictors[0].reporting, system.coefs_of[0]
    matrix = reporting.matrix[: len(reporting.names)].toarray()
    own, implied = (np.linalg.norm(each[:, at] @ matrix.T, axis=0) for each in (root, plain))
    return dict(zip(reporting.names, own / implied, strict=True))
