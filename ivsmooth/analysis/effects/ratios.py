"""Effects as ratios of two means: rate ratios for a count, and risk ratios for a binary outcome."""

from typing import Any

from ivsmooth._options import check_choice
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation


def wants_ratio(scale: Any, equation: Equation) -> bool:
    """Read the keyword `scale`, and refuse a ratio of means that need not be positive."""
    check_choice("scale", scale, ("difference", "ratio"))
    if scale == "ratio" and equation.response.mean_range[0] != 0:
        raise IVSmoothError(
            f"scale='ratio' needs a count or a binary outcome, whose means are positive, and {equation.name!r} is "
            f"{equation.response.kind} here. For an effect in proportions, model its logarithm."
        )
    return bool(scale == "ratio")
