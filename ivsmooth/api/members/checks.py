"""The report of a fit's checks."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from ivsmooth.analysis.checks.assumptions import findings
from ivsmooth.api.model import Model
from ivsmooth.estimators.fit import Fit
from ivsmooth.report.checks import Checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def checks_of(model: Model, fit: Fit) -> Checks:
    """Return what ``check()`` does."""
    return Checks(*findings(fit), partial(_plot, fit))


def _plot(fit: Fit) -> Figure:
    from ivsmooth.analysis.display.checks import plot_checks

    return plot_checks(fit)
