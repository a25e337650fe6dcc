"""A whole fit in one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ivsmooth.results.formatting import level
from ivsmooth.results.names import family_name, parameter_names
from ivsmooth.results.plots.curves import plot_curve
from ivsmooth.results.plots.style import GREY, INK, literal, panels, shared_legend
from ivsmooth.results.uncertainty import check_alpha

if TYPE_CHECKING:
    from ivsmooth.results.base import Results


def plot_fit(res: Results, terms: str | Sequence[str] | None, alpha: float) -> Figure:
    """Draw the smooths asked for, or all of them, or else the coefficients."""
    check_alpha(alpha)
    if terms is None:
        terms = list(
            dict.fromkeys(
                # The curves of all levels share a panel; surfaces cannot.
                equation.prefix + (smooth.name if len(smooth.variables) > 1 else family_name(smooth))
                for equation in res.model.equations
                for smooth in equation.smooths
            )
        )
    if not len(terms):
        return _plot_coefficients(res, alpha)
    curves = [res.smooth(term) for term in ([terms] if isinstance(terms, str) else terms)]
    figure, axes = panels(len(curves))
    for curve, ax in zip(curves, axes, strict=True):
        plot_curve(curve, ax, alpha, legend=False)
    shared_legend(figure)
    return figure


def _plot_coefficients(res: Results, alpha: float) -> Figure:
    table = res._table(res._matrix(), res._labels(), alpha)
    shown = {}
    for equation in res.model.equations:
        names = {bare: name for bare, name in parameter_names(equation).items() if name in table.index}
        # An intercept would set the axis, and hide the slopes.
        slopes = {
            bare: names[bare] for bare in equation.column_names if bare in names and bare != "Intercept"
        }
        if names:
            shown[equation.name] = slopes or names
    height = 1.2 + 0.28 * max(map(len, shown.values()), default=1)
    figure, axes = panels(max(len(shown), 1), size=(4.2, min(max(height, 2.0), 60)))
    for (title, names), ax in zip(shown.items(), axes, strict=False):
        rows, places = table.loc[list(names.values())], np.arange(len(names))
        ax.hlines(places, rows["lower"], rows["upper"], color=INK, linewidth=1.5)
        ax.plot(rows["mean"], places, "o", color=INK, markersize=4.5)
        ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
        ax.set_yticks(places, [literal(name) for name in names])
        ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=f"coefficient, with {level(alpha)} interval")
        ax.set_title(literal(title), fontsize="medium")
    return figure
