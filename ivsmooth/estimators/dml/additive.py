"""The default learner: a penalised additive model, which is fitted once and then has each fold taken out.

Given the smoothing variances, taking a fold's cross-products out of least squares is exact, and for a logit it is one
Newton step from the fit on all rows. So a split costs one pass over the rows. The variances are chosen on all rows.

The straight parts of a mean have no penalty, so that what 2SLS removes is removed here too. Those of a propensity
score have one: it keeps a randomised instrument's score near a constant, and a rare level's away from zero and one.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ivsmooth._arrays import Array
from ivsmooth._linalg import inverse_root
from ivsmooth.estimators.dml.basis import AdditiveBasis
from ivsmooth.estimators.dml.folds import OutOfFold, Split
from ivsmooth.estimators.dml.roles import TermSet
from ivsmooth.estimators.glm.block_design import BlockDesign, orthonormal, row_chunks
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit, fit_glm
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import LogitResponse, NormalResponse
from ivsmooth.estimators.glm.term_bases import TermBasis
from ivsmooth.estimators.sandwich import Vcov, is_nested
from ivsmooth.formula.fixed_effects import absorber_of

# A fold keeps this share of its weight, so that a coefficient which it alone determines stays as it is.
_KEPT = 1e-6
# The least that a response's scale is taken to be, as a share of its range, where the lines fit it exactly.
_LEAST_SD = 1e-4


class FoldedDesign:
    """A design that gives its regressions' coefficients without each fold."""

    def __init__(self, design: PenalisedDesign) -> None:
        self.design = design
        self._split: Split | None = None
        self._grams = np.empty(0)

    def least_squares(self, values: Array) -> GLMFit:
        """Fit some values on all rows."""
        design = self.design
        sd = float(np.sqrt(design.sample.mean((values - design.least_squares(values)[1]) ** 2)))
        return fit_glm(design, NormalResponse(values, max(sd, _LEAST_SD * np.ptp(values))))

    def changes(self, fit: GLMFit, residuals: Array, split: Split) -> Array:
        """Return how the (folds, columns) coefficients of the bases change when a fold is left out."""
        design, penalty = self.design, fit.dispersion * fit.smoothing.penalty
        if split is not self._split:
            self._split, self._grams = split, self._training_grams(split)
        weights = design.sample.weights
        scores = np.array([design.columns.project(residuals * fold, weights) for fold in split])
        gradients = (scores.sum(axis=0) - (1 - _KEPT) * scores) @ design.transform - penalty * fit.coefs
        return (
            np.linalg.solve(self._grams + np.diag(penalty), gradients[..., None])[..., 0] @ design.transform.T
        )

    def _training_grams(self, split: Split) -> Array:
        design = self.design
        grams = np.zeros((len(split), design.columns.width, design.columns.width))
        for part in row_chunks(split.shape[1], design.columns.width):
            chunk = design.columns.rows(part)
            for gram, fold in zip(grams, split[:, part], strict=True):
                own = np.flatnonzero(fold)
                weighted = chunk[own] * np.sqrt(design.weights[part][own] * fold[own])[:, None]
                gram += weighted.T @ weighted
        return np.asarray(design.transform.T @ (grams.sum(axis=0) - (1 - _KEPT) * grams) @ design.transform)

    def on_folds(self, coefs: Array, split: Split) -> Array:
        """Return each row's index under its own fold's (folds, columns) coefficients."""
        index = np.zeros(split.shape[1])
        for own, fold in zip(coefs, split, strict=True):
            index += fold * self.design.columns.times(own)
        return index

    def of_last_term(self, fit: GLMFit, changes: Array, split: Split) -> Array:
        """Return the last term's part of the index, out of fold."""
        coefs = self.design.transform @ fit.coefs + changes
        coefs[:, : self.design.columns.spans[-1].start] = 0
        return self.on_folds(coefs, split)


class AdditiveLearner:
    """Predicts responses from the controls. It absorbs their fixed effects, unless there is a binary instrument `z`."""

    def __init__(self, controls: TermSet, sample: EstimationSample, z: Array | None = None) -> None:
        self._controls, self._sample, self._z = controls, sample, z
        self._absorbed = controls.fixed_effects if z is None else ()

    @cached_property
    def _basis(self) -> AdditiveBasis:
        controls = replace(self._controls, fixed_effects=()) if self._absorbed else self._controls
        return AdditiveBasis.of(controls, self._sample, adds_splines=True)

    @cached_property
    def _columns(self) -> BlockDesign:
        return BlockDesign((self._basis.matrix,)).within(absorber_of(self._absorbed, self._sample.weights))

    @cached_property
    def _term(self) -> TermBasis:
        """The controls, with a penalty on their nonlinear parts alone."""
        basis, columns, shares = self._basis, self._columns, self._sample.weights / self._sample.weights.sum()
        free = orthonormal(
            np.hstack([basis.constant, *basis.lines]), columns.gram(shares), None, columns.raw_norms(shares)
        )
        return TermBasis("the controls", basis.matrix, free, tuple(basis.curves), orthogonal_to=1)

    def _folded(self, *terms: TermBasis) -> FoldedDesign:
        return FoldedDesign(PenalisedDesign.of(terms, self._sample, self._absorbed))

    @cached_property
    def _of_controls(self) -> FoldedDesign:
        return self._folded(self._term)

    @cached_property
    def _of_arms(self) -> tuple[FoldedDesign, Array]:
        """The controls, the centred instrument, and its penalised products with them; and that instrument."""
        assert self._z is not None
        basis, centred = self._basis, self._z - self._sample.mean(self._z)
        products = _times_rows(basis.matrix, centred)
        term = TermBasis("the instrument", products, basis.constant, (*basis.lines, *basis.curves))
        return self._folded(self._term, term), centred

    def less_effects(self, values: Array) -> Array:
        """Return some values less their fixed effects, as the additive model estimates those."""
        if not self._absorbed:
            return values
        fit, design = self._of_controls.least_squares(values), self._of_controls.design
        return np.asarray(values - fit.index + self._basis.matrix @ (design.transform @ fit.coefs))

    def demean(self, values: Array) -> Array:
        """Return some values less their fit by any absorbed effects."""
        return self._columns.demean(values)

    def residuals(self, values: Array) -> OutOfFold:
        """Return the values less their mean given the controls."""
        fit = self._of_controls.least_squares(values)
        return lambda split: self._residuals(fit, values, split)

    def _residuals(self, fit: GLMFit, values: Array, split: Split) -> Array:
        """Fit some values with the smoothing variances of a fit to similar ones."""
        folded = self._of_controls
        predicted = fit.index + folded.on_folds(folded.changes(fit, values - fit.index, split), split)
        return self.demean(values - (predicted if self._absorbed else _within_range(predicted, values)))

    def instrument(self, values: Array, instruments: TermSet) -> OutOfFold:
        """Return the mean of some values given the instruments and controls, less that given the controls."""
        basis = AdditiveBasis.of(instruments, self._sample, adds_splines=False)
        roots = list(basis.curves)
        if basis.lines:  # One prior for their whole span, whatever the instruments' units and coding.
            lines, shares = np.hstack(basis.lines), self._sample.weights / self._sample.weights.sum()
            roots.append(lines @ inverse_root(lines.T @ BlockDesign((basis.matrix,)).gram(shares) @ lines))
        folded = self._folded(self._term, TermBasis("", basis.matrix, basis.constant[:, :0], tuple(roots)))
        fit = folded.least_squares(values)
        projection = self._of_controls.least_squares(basis.matrix @ (folded.design.to_term(1) @ fit.coefs))

        def predict(split: Split) -> Array:
            part = folded.of_last_term(fit, folded.changes(fit, fit.residuals, split), split)
            return self._residuals(projection, part, split)

        return predict

    def by_arm(self, values: Array) -> OutOfFold:
        """Return the (2, rows) means of some values, given the controls and each value of the binary instrument."""
        (folded, centred), z = self._of_arms, np.asarray(self._z)
        fit = folded.least_squares(values)

        def predict(split: Split) -> Array:
            changes = folded.changes(fit, fit.residuals, split)
            contrast = folded.of_last_term(fit, changes, split) / centred
            own = fit.index + folded.on_folds(changes, split)
            return _within_range(own + (np.arange(2)[:, None] - z) * contrast, values)

        return predict

    def propensity(self, z: Array) -> OutOfFold:
        """Return the probability that a binary instrument is one."""
        basis = self._basis
        term = TermBasis("the controls", basis.matrix, basis.constant, (*basis.lines, *basis.curves))
        fit = fit_glm(PenalisedDesign.of([term], _as_assigned(z, self._sample)), LogitResponse(z))
        folded = FoldedDesign(fit.design)
        return lambda split: special.expit(
            fit.index + folded.on_folds(folded.changes(fit, fit.residuals, split), split)
        )


def _times_rows(matrix: Any, factors: Array) -> Any:
    """Multiply each row by a factor. A sparse product shares the matrix's indices, which saves a third of it."""
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    data = np.repeat(factors, np.diff(matrix.indptr))
    data *= matrix.data
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _as_assigned(z: Array, sample: EstimationSample) -> EstimationSample:
    """Make a cluster count as one observation if the instrument was assigned to whole clusters.

    The residuals cannot show that, since they vanish as soon as a curve singles the clusters out.
    """
    groups, weights = sample.vcov.fold_groups, sample.weights
    if groups is None or not is_nested(groups, groups.max() + 1, z):
        return sample
    totals = np.bincount(groups, weights)
    return replace(sample, sampling_weights=totals[groups], vcov=Vcov("robust"))


def _within_range(predicted: Array, values: Array) -> Array:
    """Keep a line from extrapolating, at an outlying control, beyond all that was observed."""
    return np.clip(predicted, values.min(), values.max())
