"""Fitted models: estimates, curves, predictions, summaries, plots and storage."""

from ivsmooth.results.curve import Curve
from ivsmooth.results.estimate import Estimate

__all__ = ["Curve", "Estimate"]
