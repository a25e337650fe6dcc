"""The outcome's regression within a reduced form, and what a linear estimator makes of it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.linear.reduced_form import ReducedForm


class LinearSolution(NamedTuple):
    """The outcome's coefficients on the triangle's controls and regressors, and how the errors move them.

    Attributes
    ----------
    coefs : (k,)
    influence : (k, instruments)
        Takes the sum of errors times instruments to the error in the orthonormal coefficients.
    plain : (k, k) or None
        Their covariance for homoskedastic errors of unit variance, if that is not the sandwich's.
    instruments : (rows, m) or None
        Those that follow the controls, if they are not the first stage's.
    residuals : (rows,) or None
        If they are not those of `coefs`.
    moments : (rows, m) or None
        The rows' parts in the moments of `instruments`, if they are not the products with the residuals.
    added_meat : (m, m) or None
        What the instruments' own noise adds to those moments' covariance under homoskedastic errors.
    """

    coefs: Array
    influence: Array
    plain: Array | None = None
    kappa: float | None = None
    instruments: Array | None = None
    residuals: Array | None = None
    moments: Array | None = None
    added_meat: Array | None = None


class OutcomeRegression:
    """A reduced form's triangle, split into the parts of the outcome's regression."""

    def __init__(self, form: ReducedForm) -> None:
        self.form, self.size = form, len(form.kept)
        self.regressors = [*range(form.n_controls), *range(self.size, len(form.triangle) - 1)]
        self.x, self.factor = np.linalg.qr(form.triangle[:, self.regressors])
        self.y = form.triangle[:, -1]
        self.loadings = self.x[: self.size]

    def original(self, orthonormal: Array) -> Array:
        """Turn coefficients of the orthonormal regressors into those of their own columns."""
        return linalg.solve_triangular(self.factor, orthonormal)

    def to_residual(self, coefs: Array) -> Array:
        """Return the combination of the triangle's columns that is the residual."""
        combination = np.eye(len(self.y))[:, -1:]
        combination[self.regressors, 0] = -coefs
        return combination

    def residuals(self, coefs: Array) -> Array:
        """Return the rows' residuals."""
        return self.form.within.times(self.form.lifted(self.to_residual(coefs)))[:, 0]
