"""Effects as ratios of two means: rate ratios for a count, and risk ratios for a binary outcome."""

from typing import Any

import numpy as np

from ivsmooth._options import check_choice
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation


def wants_ratio(scale: Any, fit: Fit, equation: Equation) -> bool:
    """Read the keyword `scale`, and refuse a ratio of means that need not be positive."""
    check_choice("scale", scale, ("difference", "ratio"))
    if scale == "ratio" and equation.response.mean_range[0] != 0:
        raise IVSmoothError(_why_no_ratio(fit, equation))
    return bool(scale == "ratio")


def _why_no_ratio(fit: Fit, equation: Equation) -> str:
    """Explain the refusal by the response as the user wrote it, which a linear estimator restates as continuous."""
    written = next((each for each in fit.spec.as_written.equations if each.name == equation.name), equation)
    name, response, y = written.name, written.response, written.y
    if response.mean_range[0] == 0:
        return (
            f"scale='ratio' needs fitted means that are positive, and method={fit.method!r} fits the {response.kind} "
            f"response {name!r} by a linear equation, whose means need not be. Use method='mcmc', or "
            "scale='difference'."
        )
    cure = "Use scale='difference'."
    if response.is_observed and not response.limited:
        if len(np.unique(y)) == 2:
            cure = f"For a risk ratio, write binary({name}) and use method='mcmc'."
        elif (y >= 0).all() and (y == np.round(y)).all():
            cure = f"For a rate ratio, write count({name}) and use method='mcmc'."
        elif (y > 0).all():
            cure = "For an effect in proportions, model its logarithm."
    return (
        f"scale='ratio' needs a count or a binary outcome, whose means are positive, and {name!r} is {response.kind} "
        f"here. {cure}"
    )
