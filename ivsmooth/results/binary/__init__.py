"""Results of binary-choice models."""

from ivsmooth.results.binary.mcmc import BinaryMCMCResults
from ivsmooth.results.binary.ml import BinaryMLResults

__all__ = ["BinaryMCMCResults", "BinaryMLResults"]
