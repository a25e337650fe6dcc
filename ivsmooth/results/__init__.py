"""Fitted models: estimates, curves, predictions, summaries, plots and storage."""

from ivsmooth.results.base import Results
from ivsmooth.results.curve import Curve
from ivsmooth.results.estimate import Estimate
from ivsmooth.results.mcmc import MCMCResults
from ivsmooth.results.ml import MLResults
from ivsmooth.results.storage.fits import load
from ivsmooth.results.tables import table

__all__ = ["Curve", "Estimate", "MCMCResults", "MLResults", "Results", "load", "table"]
