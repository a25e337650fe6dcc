"""A curve's average slope over the rows that it was fitted on."""

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.fit import Fit
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth


def is_curve(smooth: Smooth) -> bool:
    """Say whether a penalised term is a function of one number, and so has a slope."""
    return not smooth.term.by_group and len(smooth.variables) == 1


def average_slope(fit: Fit, equation: Equation, smooth: Smooth) -> Array:
    """Return the (S,) weighted mean of a curve's derivative in its argument; for a level's curve, in that level."""
    spec = fit.spec
    frame = spec.data if len(equation.rows) == spec.nobs else spec.data.iloc[equation.rows]
    (x,), weights = smooth.inputs(frame), spec.rows.weights_of(equation.rows)
    weights = weights_or_ones(weights, len(x))
    if smooth.by_level is not None:
        weights = weights * np.asarray(smooth.by(frame))
    x, weights = x[weights > 0], weights[weights > 0]
    row = weights @ smooth.term.slope([x]) / weights.sum()
    return np.asarray(fit.parameters.all_coefs[spec.position(equation)][:, equation.span(smooth)] @ row)
