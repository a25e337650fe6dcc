"""How much each row can tell about an equation's coefficients."""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.predict.matrix import central_point
from ivsmooth.analysis.predict.outcome import on_own_rows
from ivsmooth.estimators.fit import Fit
from ivsmooth.formula.equation import Equation


def row_information(fit: Fit, equation: Equation) -> Array:
    """Return the slope of each row's expected response in its index, over their mean.

    For a logit or a Poisson regression that is the row's Fisher information, and for the other families it is close.
    """
    if equation.response.is_additive:
        return np.ones(len(equation.rows))
    if equation.response.is_survival:  # It has no mean, and its information is in the events.
        return np.maximum((equation.y > 0) / np.mean(equation.y > 0), 1e-8)
    latent = on_own_rows(fit, equation).latent(central_point(fit), slice(None))
    slopes = np.abs(equation.response.mean_slope(latent)[0]) * (
        1 if equation.trials is None else equation.trials
    )
    # A weight of exactly zero would leave a group's own effect undefined.
    return np.maximum(slopes / slopes.mean(), 1e-8)
