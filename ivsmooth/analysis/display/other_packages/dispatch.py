"""Telling which package made a fit."""

from typing import Any

import numpy as np

from ivsmooth._wording import a_type
from ivsmooth.analysis.display.other_packages.linearmodels import linearmodels_column
from ivsmooth.analysis.display.other_packages.pyfixest import pyfixest_column
from ivsmooth.analysis.display.other_packages.statsmodels import statsmodels_column
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import FitColumn


def several_fits(results: Any) -> list[Any] | None:
    """Return the fits in pyfixest's results of several formulas; None for anything else."""
    return results.to_list() if hasattr(results, "all_fitted_models") else None


def other_packages_column(fit: Any, alpha: float) -> FitColumn:
    """Read a fit by one of the three packages, or by another whose results have the same members."""
    if hasattr(fit, "tidy") and hasattr(fit, "confint") and several_fits(fit) is None:
        return pyfixest_column(fit, alpha)
    if np.ndim(getattr(fit, "params", 0)) == 1:
        if hasattr(fit, "bse"):
            return statsmodels_column(fit, alpha)
        if hasattr(fit, "std_errors"):
            return linearmodels_column(fit, alpha)
    raise IVSmoothError(
        f"This is {a_type(fit)}, not a fit with one vector of `params`. Pass what fit() returns."
    )
