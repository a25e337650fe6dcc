"""Choosing between models: marginal likelihoods, leave-one-out scores, and a table of both."""

from ivsmooth.results.evidence.comparison import compare
from ivsmooth.results.evidence.leave_one_out import LeaveOneOut
from ivsmooth.results.evidence.mixin import EvidenceMixin

__all__ = ["EvidenceMixin", "LeaveOneOut", "compare"]
