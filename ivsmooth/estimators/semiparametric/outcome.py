"""The outcome's regression on its own terms and the control functions: least squares, or a nonlinear one."""

import numpy as np

from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit, fit_glm
from ivsmooth.estimators.glm.log_linear import fit_log_linear, is_log_linear
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.responses import GLMResponse, NormalResponse, ProbitResponse, TobitResponse
from ivsmooth.estimators.glm.term_bases import TermBasis, response_less_offset
from ivsmooth.exceptions import DataError
from ivsmooth.formula.equation import Equation


def fit_outcome(equation: Equation, terms: list[TermBasis], sample: EstimationSample) -> GLMFit:
    """Regress the outcome on some terms, which start with the equation's own. Separation is refused."""
    family = equation.response
    if is_log_linear(equation):
        return fit_log_linear(equation, terms, sample)
    if not family.limited:
        y, design = (
            response_less_offset(equation, sample),
            PenalisedDesign.of(terms, sample, equation.fixed_effects),
        )
        return fit_glm(design, NormalResponse(y, design.residual_sd(y, equation.name)))
    response: GLMResponse = ProbitResponse(equation.y)
    if not family.has_levels:
        censored = 1 * (equation.y >= family.limits[1]) - (equation.y <= family.limits[0])
        response = TobitResponse(response_less_offset(equation, sample), censored, terms[0], sample.weights)
        terms = [*terms, response.inverse_scale]
    separated = DataError(
        f"Some terms predict {equation.name!r} perfectly on some rows, so their coefficients have no finite "
        "estimate. Look for a category in which it never varies, and drop its rows or merge it with another."
    )
    try:
        fit = fit_glm(PenalisedDesign.of(terms, sample), response)
    except np.linalg.LinAlgError as error:
        raise separated from error
    if not fit.converged:
        raise separated
    return fit
