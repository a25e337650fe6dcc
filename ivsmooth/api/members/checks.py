"""The report of a fit's checks, with suggestions that run on its public model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from ivsmooth.analysis.checks.assumptions import conclusion, suggestions
from ivsmooth.analysis.checks.findings import findings
from ivsmooth.analysis.checks.repairs import Refit
from ivsmooth.api.model import Model
from ivsmooth.estimators.fit import Fit
from ivsmooth.report.checks import Checks, Suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def checks_of(model: Model, fit: Fit) -> Checks:
    """Return what ``check()`` does."""
    offered = [Suggestion(each.code, each.reason, partial(_fit, model, each)) for each in suggestions(fit)]
    return Checks(findings(fit).checks, partial(conclusion, fit), offered, partial(_plot, fit))


def _fit(model: Model, refit: Refit) -> Any:
    changed: Any = model.respecify(**refit.changes) if refit.changes else model
    return changed.fit(refit.method, **refit.keywords)


def _plot(fit: Fit) -> Figure:
    from ivsmooth.analysis.display.checks import plot_checks

    return plot_checks(fit)
