"""Several fits' estimates and intervals, in one panel."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.columns import Column
from ivsmooth.report.formatting import level
from ivsmooth.report.patterns import Labels
from ivsmooth.report.plots.style import GREY, SERIES, figure_and_axes, literal, panels
from ivsmooth.report.regressions import Selection, check_labels, merged_rows

_MARKERS = "osD^vP"


def plot_columns(
    columns: Sequence[Column],
    headings: Sequence[str],
    labels: Labels,
    alpha: float,
    ax: Axes | None,
    **choice: Any,
) -> Figure:
    """Draw a row for each parameter, with a marker for each fit. That of a latent coefficient is hollow."""
    parts = [{name: entry for name, entry in each.entries.items() if entry.kind != "edf"} for each in columns]
    known = list(dict.fromkeys(name for part in parts for name in part))
    selection = Selection(known, **choice)
    names = (
        selection.wanted
        if selection.wanted is not None
        else [name for each in columns for name in _slopes(each)]
    )
    rows = merged_rows(parts, selection.arranged(names), labels)
    check_labels(labels, known)
    if not rows:
        raise IVSmoothError("There is no coefficient to draw. Name some with params= or keep=.")
    if ax is None:
        height = 1.3 + len(rows) * (0.2 + 0.14 * len(columns))
        figure, (ax,) = panels(1, size=(6.4, float(np.clip(height, 2.2, 60))))
    figure, ax = figure_and_axes(ax)
    offsets, is_latent = 0.7 * ((np.arange(len(columns)) + 0.5) / len(columns) - 0.5), False
    handles = []
    for k, offset in enumerate(offsets):
        found = [(at + offset, entry) for at, row in enumerate(rows.values()) if (entry := row[k])]
        look: dict[str, Any] = {
            "color": SERIES[k % len(SERIES)],
            "marker": _MARKERS[k % len(_MARKERS)],
            "linestyle": "",
        }
        handles += ax.plot([], [], markersize=5, **look)
        for place, entry in found:
            ax.hlines(place, entry.lower, entry.upper, color=look["color"], linewidth=1.5)
            ax.plot(
                entry.estimate, place, markersize=5, markerfacecolor="white" if entry.latent else None, **look
            )
            is_latent |= entry.latent
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set_yticks(range(len(rows)), [literal(label) for label in rows])
    what = "average effect" if all(each.is_averaged for each in columns) else "estimate"
    hollow = "\n(hollow: on a latent index)" * is_latent
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{what}, with {level(alpha)} interval{hollow}")
    names = list(map(literal, headings))
    ax.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure


def _slopes(column: Column) -> list[str]:
    """Return the outcomes' slopes. An intercept would set the axis, and hide them."""
    others = {stage.prefix + name for stage in column.stages for name in stage.entries}
    return [
        name
        for name, entry in column.entries.items()
        if entry.kind in ("coefficient", "slope")
        and name not in others
        and name.rpartition("~")[2] not in ("Intercept", "const")
        and not re.fullmatch(r"cut\d+\(.*\)", name)
    ]
