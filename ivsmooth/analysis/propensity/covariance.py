"""The covariance of the estimated propensity scores, applied to vectors without being formed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array, indicators, weights_or_ones
from ivsmooth.analysis.links.shape import fitted_probabilities, probabilities_at
from ivsmooth.analysis.predict.information import row_information
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.table import refit
from ivsmooth.exceptions import silenced
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.spec import memoized
from ivsmooth.system.absorption import Absorber

_MOST_DRAWS = 2000
# A row that is predicted with certainty has no information, which this floor keeps from being 0 / 0.
_LEAST_VARIANCE = 1e-12


@memoized
def _with_full_rank(fit: Fit) -> Fit:
    """Return a maximum whose covariance spans every parameter, as that from a few clusters does not."""
    if fit.vcov.has_independent_rows:
        return fit
    with silenced():  # The fit itself has given any warnings.
        return refit(replace(fit, vcov=Vcov("nonrobust", counts=fit.vcov.counts)), fit.spec)


class ScoreCovariance:
    """The model's own covariance V of the fitted probabilities, whatever the fit's `cov_type`.

    It is the posterior's, or follows from the inverse of the expected information. The points of a maximum leave out
    the error of its fixed effects. So those are partialled out of the other parameters, and add a term of their own.

    Parameters
    ----------
    fit : Fit
    rows : array of int
        The fit's rows that V is for. They may repeat.
    """

    def __init__(self, fit: Fit, rows: Array) -> None:
        self._fit = fit.as_sampled if fit.has_draws else _with_full_rank(fit)
        self._points, self._selection = self._fit.points(_MOST_DRAWS), indicators(rows, fit.spec.nobs)
        self._absorber: Absorber | None = None
        self._partialled: Array | None = None
        self._whitening: Array | None = None
        if fit.has_draws:
            return
        (equation,), scores = fit.spec.equations, fitted_probabilities(fit)
        precisions = weights_or_ones(fit.spec.rows.weights, len(scores))
        precisions = precisions / np.maximum(scores * (1 - scores), _LEAST_VARIANCE)
        if equation.fixed_effects:
            self._slopes = row_information(fit, equation)
            self._information = precisions * self._slopes**2
            self._absorber = absorber = absorber_of(equation.fixed_effects, self._information)
            assert absorber is not None
            totals = [absorber.totals((root / self._slopes[part]).T, part) for part, root in self._roots()]
            self._partialled = absorber.solve(np.sum(totals, axis=0))
        information = np.sum([(root * precisions[part]) @ root.T for part, root in self._roots()], axis=0)
        # The points are about a standard error apart, so each direction's information is near one, or else rounding.
        sizes, axes = np.linalg.eigh(information)
        self._whitening = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T

    def _roots(self) -> Iterator[tuple[slice, Array]]:
        """Yield some rows at a time, with their columns of an R such that R'R is V without the fixed effects' term."""
        for part, probabilities in probabilities_at(self._fit, self._points):
            root = self._fit.uncertainty.root(probabilities)
            if self._absorber is not None and self._partialled is not None:
                index = (root / self._slopes[part]).T
                self._absorber.subtract(index, part, self._partialled)
                root = index.T * self._slopes[part]
            yield part, root if self._whitening is None else self._whitening @ root

    def _effect_totals(self, weights: Array | sparse.csr_array) -> Array:
        assert self._absorber is not None
        scaled = sparse.diags_array(self._slopes / self._information) @ weights
        return self._absorber.totals(scaled, slice(None))

    def times(self, vector: Array) -> Array:
        """Return ``V @ vector``."""
        vector = self._selection.T @ vector
        inner = np.sum([root @ vector[part] for part, root in self._roots()], axis=0)
        product = np.concatenate([inner @ root for _, root in self._roots()])
        if self._absorber is not None:
            effects = self._absorber.solve(self._effect_totals(vector[:, None]))[:, 0]
            product += self._slopes * (self._absorber.design() @ effects)
        return self._selection @ product

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> Array:
        """Return ``left.T @ V @ right``."""
        left, right = (sparse.csr_array(self._selection.T @ side) for side in (left, right))
        parts = (np.array([root @ left[part], root @ right[part]]) for part, root in self._roots())
        first, second = reduce(np.add, parts)
        product = first.T @ second
        if self._absorber is not None:
            product += self._effect_totals(left)[:-1].T @ self._absorber.solve(self._effect_totals(right))
        return product
