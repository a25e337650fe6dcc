"""A likelihood's rows' scores and its curvature at a point, with any large terms partialled out.

If the large terms' values follow the dense parameters as ``-B dx``, a row's efficient score is its score in x
less ``B'`` times that in the values, and the curvature is the Schur complement.
"""

from dataclasses import replace

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.system.density import Density
from ivsmooth.system.design import overlap
from ivsmooth.system.large_terms import LargeTerms, row_curvature
from ivsmooth.system.system import System

_DIFFERENCE, _CHUNK_ROWS = 1e-5, 50_000


class Partialled:
    """How a density's large terms respond to its dense parameters.

    Attributes
    ----------
    information : sparse (size, size)
        The likelihood's, in the terms' values.
    mixed, response : (size, dense)
        The mixed curvature, and B.
    """

    def __init__(self, density: Density, x: Array, terms: LargeTerms) -> None:
        index, aux, evaluate = density.index(x), x[density.system.n_coefs :], density.likelihood.evaluate
        self.terms, curvature = terms, row_curvature(density.likelihood, index, aux)
        steps = 10 * _DIFFERENCE * np.eye(len(aux))
        d_aux = np.array([evaluate(index, aux - h).d_index - evaluate(index, aux + h).d_index for h in steps])
        self.information = terms.information(curvature)
        self.mixed = terms.with_dense(curvature, d_aux / (20 * _DIFFERENCE))
        self.response = terms.solve(self.information, self.mixed)


def score_meat(
    density: Density, x: Array, vcov: Vcov, large: tuple[LargeTerms, Array] | None = None
) -> Array:
    """Return the sandwich's filling for the dense parameters, from scores that are made to sum to zero.

    `large` holds the large terms and their (size, k) response. Its columns beyond the dense parameters' are
    directions in the terms' values, whose scores follow those of the parameters.
    """
    system, likelihood = density.system, density.likelihood
    index, aux = density.index(x), x[system.n_coefs :]
    d_index = likelihood.evaluate(index, aux).d_index
    steps = _DIFFERENCE * np.eye(len(aux))
    d_aux = [
        (likelihood.row_terms(index, aux + h) - likelihood.row_terms(index, aux - h)) / (2 * _DIFFERENCE)
        for h in steps
    ]
    parts = [
        slice(start, min(start + _CHUNK_ROWS, system.n_rows))
        for start in range(0, system.n_rows, _CHUNK_ROWS)
    ]

    def scores(part: slice) -> Array:
        rows = np.zeros((part.stop - part.start, len(x) if large is None else large[1].shape[1]))
        for j, (predictor, at) in enumerate(zip(system.predictors, system.coefs_of, strict=True)):
            if shared := overlap(part, predictor.rows):
                local = slice(shared.start - part.start, shared.stop - part.start)
                rows[local, at] = predictor.design.dense(shared) * d_index[j, shared, None]
        for column, own in enumerate(d_aux, start=system.n_coefs):
            rows[:, column] = own[part]
        for j, design in enumerate(large[0].designs if large else ()):
            rows -= d_index[j, part, None] * (design[part] @ large[1])  # type: ignore[index]
        return rows

    weights = weights_or_ones(system.weights, system.n_rows)
    mean = np.sum([scores(part).sum(axis=0) for part in parts], axis=0) / weights.sum()
    # Where each row is held as often as it was seen, no frequencies are left.
    ordered = replace(
        vcov, counts=vcov.counts if vcov.counts is None or len(vcov.counts) == system.n_rows else None
    ).on(system.order)
    return ordered.meat_of((part, scores(part) - weights[part, None] * mean) for part in parts)


def cluster_factor(vcov: Vcov, n: int, k: int) -> float:
    """Return the factor of a likelihood's sandwich, which without `small` counts only the clusters."""
    if vcov.small:
        return vcov.factor(n, k)
    return vcov.n_clusters / (vcov.n_clusters - 1) if vcov.ways else 1.0


def error_ratios(system: System, root: Array, plain: Array) -> dict[str, float]:
    """Return the outcome's linear coefficients' standard errors by one root over those by another."""
    reporting, at = system.predictors[0].reporting, system.coefs_of[0]
    matrix = reporting.matrix[: len(reporting.names)].toarray()
    own, implied = (np.linalg.norm(each[:, at] @ matrix.T, axis=0) for each in (root, plain))
    return dict(zip(reporting.names, own / implied, strict=True))
