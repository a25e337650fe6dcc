"""A likelihood's or a posterior's moves when one cluster is left out, by Newton's method from the full estimate.

The clusters' parts of the information are differences of their total scores. Large terms follow the dense parameters,
and fixed effects that cut across the clusters move as further parameters.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ivsmooth._arrays import Array, consecutive_slices, weights_or_ones
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.jackknife import crossed_or_held, jackknife_root
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.scores import RowScores, in_system_order
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.distinct import DistinctRows
from ivsmooth.spec.spec import Spec
from ivsmooth.system.density import Density
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.system import System

# Moves are in standard errors. Differences cannot tell less information than the last of these from none.
_SMALL_MOVE, _CONVERGED, _LEAST_INFORMATION = 1e-3, 1e-4, 1e-3
# A cluster with this share of the information gets more than one step.
_MUCH_INFORMATION, _MOST_STEPS = 0.01, 30
# The rows times the square of the crossed effects' number, which takes some seconds.
_MOST_WORK = 1e9


def crossed_effects(spec: Spec, merged: DistinctRows, system: System, vcov: Vcov) -> list[Array]:
    """Under the jackknife, return each equation's crossed fixed effects as columns on the system's rows."""
    found, weights = [], weights_or_ones(spec.rows.weights, spec.nobs)
    most = int(np.sqrt(_MOST_WORK / system.n_rows) / len(spec.all_equations))
    for equation in spec.all_equations if vcov.is_jackknife else ():
        rows, own = equation.rows, weights[equation.rows]
        crossed = crossed_or_held(absorber_of(equation.fixed_effects, own), vcov.ways[0][0][rows], own, most)
        columns = np.zeros((spec.nobs, crossed.shape[1]))
        columns[rows] = crossed
        found.append(columns[system.order if merged.first is None else merged.first[system.order]])
    return found


def jackknife_meat(
    density: Density,
    x: Array,
    vcov: Vcov,
    large: tuple[LargeTerms, Array] | None,
    root: Array,
    crossed: Sequence[Array],
) -> Array:
    """Return what stands for `score_meat` under the jackknife. ``root' root`` is the inverse of the information."""
    system, k, index = density.system, len(x), density.index(x)
    ordered, spans = (
        in_system_order(vcov, system),
        consecutive_slices([k, *(each.shape[1] for each in crossed)]),
    )
    # Under differences, only the dense parameters' scores are wanted.
    dense = None if large is None else (large[0], large[1][:, :k])

    def totals_at(move: Array) -> Array:
        point = x + move[:k] @ root
        moved = index + system.index(point) - system.index(x)
        if dense is not None:
            values = dense[1] @ (point - x)
            moved -= system.field_index([values[span] for span in dense[0].spans])
        for j, columns in enumerate(crossed):
            moved[j] += columns @ move[spans[j + 1]]
        scores = RowScores(density, moved, point, dense)
        return ordered.cluster_totals(
            (
                part,
                np.hstack(
                    [
                        own @ root.T,
                        *(
                            each[part] * d[part, None]
                            for each, d in zip(crossed, scores.d_index, strict=False)
                        ),
                    ]
                ),
            )
            for part, own in scores.chunks()
        )

    totals, here = (
        ordered.cluster_totals(RowScores(density, index, x, large).centred()),
        totals_at(np.zeros(spans[-1].stop)),
    )
    pulls = np.hstack([totals[:, :k] @ root.T, here[:, k:] - here[:, k:].mean(axis=0)])
    totals[:, :k] = _moves(totals_at, here, pulls, k)[:, :k] @ np.linalg.inv(root).T
    return np.asarray(jackknife_root(totals).T @ jackknife_root(totals))


def _moves(totals_at: Callable[[Array], Array], here: Array, pulls: Array, n_dense: int) -> Array:
    """Return minus the (G, k) moves, given the clusters' total scores after a move, now, and now less their mean.

    A cluster keeps its first step if further ones do not converge, as when the other rows have no finite estimate.
    """
    size, k = here.shape
    own = np.stack([(here - totals_at(step)) / _SMALL_MOVE for step in _SMALL_MOVE * np.eye(k)], axis=2)
    held, unheld = own.sum(axis=0), np.zeros((k, k))
    # The information that no row holds, which is the priors' and that of random effects, is shared out equally.
    dense = held[:n_dense, :n_dense]
    unheld[:n_dense, :n_dense] = matrix_power(np.eye(n_dense) - (dense + dense.T) / 2, 1.0) * (1 - 1 / size)
    units = np.outer(*[np.sqrt(np.maximum((held + unheld).diagonal(), _LEAST_INFORMATION))] * 2)
    left = (held - own + unheld) / units
    inverses = np.linalg.pinv(left + left.swapaxes(1, 2), _LEAST_INFORMATION, hermitian=True) * 2 / units
    moves = -np.einsum("gij,gj->gi", inverses, pulls)
    for g in np.flatnonzero(np.einsum("gkk->g", own) > _MUCH_INFORMATION * np.trace(held)):
        move, longest = moves[g], np.linalg.norm(moves[g])
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                change = totals_at(move) - here
            step = inverses[g] @ (change.sum(axis=0) - change[g] - pulls[g] - unheld @ move)
            move, length = move + step, np.linalg.norm(step)
            if length < _CONVERGED:
                moves[g] = move
            if not _CONVERGED <= length < longest:
                break
            longest = length
    return np.asarray(-moves)
