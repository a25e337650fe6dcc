"""The scale on which an equation's coefficients and curves are measured."""

from ivsmooth.analysis.links.shape import link_of
from ivsmooth.estimators.fit import Fit
from ivsmooth.formula.equation import Equation
from ivsmooth.system.errors import NormalErrors


def latent_scale(fit: Fit, equation: Equation) -> str | None:
    """Name the scale of an equation's latent index, or return None if the index is in the response's own units."""
    response = equation.response
    if response.is_additive:
        return None
    if fit.spec.kind == "binary":
        return str(link_of(fit))
    if response.is_survival and fit.spec.errors is None:
        return "log hazard"
    if response.has_unit_scale and (fit.is_semiparametric or isinstance(fit.spec.errors, NormalErrors)):
        return "probit"
    return "log" if response.has_own_noise else "latent"
