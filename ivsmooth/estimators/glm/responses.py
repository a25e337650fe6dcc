"""The responses that `fit_glm` takes. Each gives its rows' log likelihoods and their derivatives in the index."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.glm.block_design import BlockDesign
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.term_bases import TermBasis

# Perfectly predicted rows keep this much curvature, so that the weighted cross-products can still be factorised.
LEAST_CURVATURE = 1e-12
# Relative to the response's own. With less, a curve that interpolates would lose its penalty in rounding errors.
_LEAST_DISPERSION = 1e-8
# The log of a mean or a hazard that is estimated to be zero, relative to the usual one.
LOG_OF_NONE = -30.0


class IndexDerivatives(NamedTuple):
    """The rows' log likelihoods at unit dispersion, their scores in the index, and minus the scores' derivatives.

    The score is the generalised residual. A curvature that is the same on all rows is a number, which spares the
    fit its weighted cross-products.
    """

    log_likelihood: Array
    residuals: Array
    curvature: Array | float


class GLMResponse(ABC):
    """A response with its (quasi-)likelihood.

    Attributes
    ----------
    can_separate : bool
        Whether a row's likelihood can rise for ever with its index.
    has_log_link : bool
        Whether a row's curvature is an exponential of its index, and so can be far less than its residual.
    """

    can_separate: ClassVar[bool] = True
    has_log_link: ClassVar[bool] = False

    @property
    def least_dispersion(self) -> float | None:
        """The floor under an estimated dispersion, or None if the likelihood fixes the dispersion at one."""
        return None

    @property
    def unit(self) -> float:
        """The scale of the index, in which the smooths' priors are stated."""
        return 1.0

    def start(self, design: PenalisedDesign, offset: Array | float) -> tuple[Array, Array]:
        """Return the coefficients to start from, and their index without the offset."""
        return np.zeros(design.size), np.zeros(len(design.sample))

    def profiled_information(self, columns: BlockDesign, transform: Array, index: Array) -> Array | float:
        """Return the information on ``columns @ transform`` that is lost to parameters which are profiled out."""
        return 0.0

    @abstractmethod
    def derivatives(self, index: Array) -> IndexDerivatives:
        """Evaluate the rows at an index."""


@dataclass(frozen=True)
class NormalResponse(GLMResponse):
    """Least squares. `sd` is the errors' rough standard deviation, and `precision` holds the rows' relative ones."""

    y: Array
    sd: float
    precision: Array | float = 1.0
    can_separate = False

    @property
    def least_dispersion(self) -> float:
        """See `GLMResponse.least_dispersion`."""
        return _LEAST_DISPERSION * self.sd**2

    @property
    def unit(self) -> float:
        """See `GLMResponse.unit`."""
        return self.sd

    def start(self, design: PenalisedDesign, offset: Array | float) -> tuple[Array, Array]:
        """See `GLMResponse.start`."""
        return design.least_squares(self.y - offset)

    def derivatives(self, index: Array) -> IndexDerivatives:
        """See `GLMResponse.derivatives`."""
        errors = self.y - index
        residuals = self.precision * errors
        return IndexDerivatives(-residuals * errors / 2, residuals, self.precision)


@dataclass(frozen=True)
class ProbitResponse(GLMResponse):
    """Zeros and ones, with a normal error. The generalised residual of a one is the inverse Mills ratio."""

    y: Array

    def derivatives(self, index: Array) -> IndexDerivatives:
        """See `GLMResponse.derivatives`."""
        signs = 2 * self.y - 1
        margins = signs * index
        log_likelihood = special.log_ndtr(margins)
        mills = np.exp(-(margins**2 + np.log(2 * np.pi)) / 2 - log_likelihood)
        curvature = np.clip(mills * (mills + margins), LEAST_CURVATURE, 1)
        return IndexDerivatives(log_likelihood, signs * mills, curvature)


@dataclass(frozen=True)
class LogitResponse(GLMResponse):
    """Zeros and ones, with a logistic error."""

    y: Array

    def derivatives(self, index: Array) -> IndexDerivatives:
        """See `GLMResponse.derivatives`."""
        signs = 2 * self.y - 1
        other = special.expit(-signs * index)
        curvature = np.maximum(other * (1 - other), LEAST_CURVATURE)
        return IndexDerivatives(special.log_expit(signs * index), signs * other, curvature)


@dataclass(frozen=True)
class PoissonResponse(GLMResponse):
    """The Poisson quasi-likelihood, which is consistent for any non-negative response with an exponential mean."""

    y: Array
    has_log_link = True

    @property
    def least_dispersion(self) -> float:
        """See `GLMResponse.least_dispersion`."""
        return float(_LEAST_DISPERSION * self.y.mean())

    def start(self, design: PenalisedDesign, offset: Array | float) -> tuple[Array, Array]:
        """See `GLMResponse.start`."""
        expected = np.broadcast_to(np.exp(offset - np.max(offset)), len(self.y))
        expected = expected * design.sample.mean(self.y) / design.sample.mean(expected)
        coefs, index = design.least_squares(np.log((self.y + expected) / 2) - offset)
        # The effect of a group of zeros has no finite estimate, and Newton's steps would lower it only one at a time.
        is_empty = [
            (np.bincount(term.fitted, self.y) == 0)[term.fitted]
            for term in design.fixed_effects
            if term.slope is None
        ]
        return coefs, index + LOG_OF_NONE * np.sum(is_empty, axis=0)

    def derivatives(self, index: Array) -> IndexDerivatives:
        """See `GLMResponse.derivatives`."""
        with np.errstate(over="ignore"):  # The line search rejects an infinite mean.
            mean = np.exp(index)
        curvature = np.maximum(mean, LEAST_CURVATURE * self.y.mean())
        return IndexDerivatives(self.y * index - mean, self.y - mean, curvature)


class TobitResponse(GLMResponse):
    """A censored response with a normal error, in Olsen's (1978) concave form.

    Every coefficient is divided by the error's standard deviation, and one over that is the coefficient of one more
    column: minus the response. The index is then minus the standardised error. Add `inverse_scale` to the terms.

    Parameters
    ----------
    y : (rows,)
        The response less any offset, with a censored row at its limit.
    censored : (rows,)
        -1 at the lower limit, 1 at the upper, and otherwise 0.
    linear : TermBasis
        The equation's orthonormal linear columns. Their fit is taken out of the response, which far from zero would
        be collinear with the intercept, and is put back by the term's `to_equation`.
    weights : (rows,)
    """

    def __init__(self, y: Array, censored: Array, linear: TermBasis, weights: Array) -> None:
        self.uncensored = censored == 0
        self._limits = ProbitResponse((censored[~self.uncensored] + 1) / 2)
        coefs = (weights * y) @ linear.basis / weights.sum()
        left = y - linear.basis @ coefs
        self.sd = float(np.sqrt(np.average(left**2, weights=weights))) or 1.0
        to_equation = None if linear.to_equation is None else linear.to_equation @ coefs[:, None] / self.sd
        self.inverse_scale = TermBasis.linear(-left[:, None] / self.sd, to_equation=to_equation)

    def column(self, design: PenalisedDesign) -> int:
        """Return the working column whose coefficient is `sd` over the error's standard deviation."""
        position = next(j for j, term in enumerate(design.terms) if term is self.inverse_scale)
        return int(np.argmax(design.term_of == position))

    def start(self, design: PenalisedDesign, offset: Array | float) -> tuple[Array, Array]:
        """See `GLMResponse.start`."""
        # This makes the index minus the standardised residuals of least squares.
        at, free, coefs = self.column(design), slice(design.n_unpenalised), np.zeros(design.size)
        direction = np.linalg.inv(design.gram[free, free])[at]
        coefs[free] = direction / np.sqrt(direction[at] / design.weights.sum())
        return coefs, design.times(coefs)

    def derivatives(self, index: Array) -> IndexDerivatives:
        """See `GLMResponse.derivatives`."""
        log_likelihood, residuals, curvature = -(index**2) / 2, -index, np.ones(len(index))
        rows = ~self.uncensored
        log_likelihood[rows], residuals[rows], curvature[rows] = self._limits.derivatives(index[rows])
        return IndexDerivatives(log_likelihood, residuals, curvature)
