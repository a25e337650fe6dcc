"""Smoothing variances in logs, for comparing two posteriors.

Their tails are too heavy for a spread to have the usual Monte Carlo error.
"""

import numpy as np
import pandas as pd


def is_smoothing_variance(name: str) -> bool:
    """Tell whether a parameter's name is a smoothing variance's."""
    return name.startswith("tau2(")


def with_log_variances(draws: pd.DataFrame) -> pd.DataFrame:
    """Return the draws with each smoothing variance in logs, under its own name."""
    return draws.apply(lambda own: np.log(own) if is_smoothing_variance(own.name) else own)
