"""One step: a least-squares or probit fit of one equation, perhaps with added columns."""

import math

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array, triangular, weights_or_ones
from ivsmooth.exceptions import IdentificationError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.spec import Spec
from ivsmooth.system.within import independent

_GAIN, _ITERATIONS, _LEAST_CURVATURE = 1e-10, 100, 1e-12


def generalized_residual(y: Array, index: Array) -> Array:
    """Return the mean of a probit's error given its response, which for a one is the inverse Mills ratio."""
    sign = 2 * y - 1
    return sign * np.exp(-0.5 * index**2 - 0.5 * math.log(2 * math.pi) - special.log_ndtr(sign * index))


class Step:
    """Fits an equation by Newton's method, with its fixed effects partialled out of every iteration.

    Attributes
    ----------
    coefs : (k,)
        Those of the free linear columns, then of the added ones, and then zero for the fixed effects' level.
    design : (rows, k)
        The index's derivatives in them, when the fixed effects follow.
    residuals, curvature : (rows,)
        The log likelihood's first derivative in the index, and minus its second; both for errors of unit variance.
    converged : bool
    """

    def __init__(self, spec: Spec, equation: Equation, added: Array) -> None:
        self.equation, self.rows, self.is_probit = equation, equation.rows, equation.response.limited
        frame, weights = spec.data.iloc[self.rows], spec.rows.weights_of(self.rows)
        self.weights = weights_or_ones(weights, len(frame))
        linear, self._n_free = equation.linear(frame), len(equation.columns) - len(equation.held)
        columns = np.hstack([linear[:, : self._n_free], added])
        offset = linear[:, self._n_free :] @ equation.held
        self.index, self.coefs, self.converged = offset, np.zeros(columns.shape[1]), False
        for _ in range(_ITERATIONS):
            self._evaluate()
            root = np.sqrt(self.weights * self.curvature)[:, None]
            self._absorber = absorber_of(equation.fixed_effects, root[:, 0] ** 2)
            target = self.index - offset + self.residuals / self.curvature
            within, effects = self._within(np.column_stack([columns, target]))
            self.design, triangle = within[:, :-1], triangular(root * within)
            if len(independent(triangle[:, :-1])) < columns.shape[1]:
                raise IdentificationError(
                    f"In the equation for {equation.name!r}, the correction from the first step is collinear with the "
                    "regressors, or one of them predicts the response perfectly. Add an instrument, or drop that one."
                )
            before, self.coefs = self.coefs, linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
            change = offset + target - within @ np.r_[-self.coefs, 1] - self.index
            self.index = self.index + change
            if not self.is_probit or np.square(root[:, 0] * change).sum() < _GAIN:
                # Under separation the likelihood stops rising while the coefficients go on moving.
                self.converged = (
                    not self.is_probit or np.abs(self.design @ (self.coefs - before)).max(initial=0) < 0.01
                )
                break
        self._evaluate()
        self._effects = [own @ np.r_[-self.coefs, 1] for own in effects]
        self._loadings = [own[:, :-1] for own in effects]
        if effects:
            self.design = np.column_stack([self.design, np.ones(len(frame))])
            self.coefs = np.r_[self.coefs, 0]
        inverse = np.linalg.inv(triangular(root * self.design))
        self.bread = inverse @ inverse.T

    def _evaluate(self) -> None:
        y = self.equation.y
        self.residuals = generalized_residual(y, self.index) if self.is_probit else y - self.index
        shrinkage = self.residuals * (self.residuals + self.index) if self.is_probit else np.ones(len(y))
        self.curvature = np.maximum(shrinkage, _LEAST_CURVATURE)

    def _within(self, columns: Array) -> tuple[Array, list[Array]]:
        return (columns, []) if self._absorber is None else self._absorber.residualize(columns)

    def passed_on(self, pulls: Array) -> Array:
        """Return how each row's weighted residual moves ``pulls' index``, through all that this step estimates."""
        scaled = pulls / (self.weights * self.curvature)[:, None]
        left = self._within(scaled)[0]
        return (
            scaled
            - left
            + self.design @ (self.bread @ (self.design.T @ (left * (self.weights * self.curvature)[:, None])))
        )

    def added(self, points: Array) -> Array:
        """Return the added columns' share of (S, k) coefficients."""
        return points[:, self._n_free : len(self.coefs) - bool(self._effects)]

    def reported(self, points: Array) -> Array:
        """Turn (S, k) coefficients into the equation's own: the linear columns', then the fixed effects'."""
        moves = (points - self.coefs)[:, :-1]
        effects = [
            own - moves @ loadings.T for own, loadings in zip(self._effects, self._loadings, strict=True)
        ]
        if effects:
            effects[0] += points[:, -1:]
        return np.hstack([points[:, : self._n_free], np.tile(self.equation.held, (len(points), 1)), *effects])
