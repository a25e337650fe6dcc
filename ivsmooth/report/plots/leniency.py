"""The first stage of a judge design: the treatment against leniency, over the histogram of leniency."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsmooth._arrays import Array
from ivsmooth.estimators.uncertainty import critical_value
from ivsmooth.report.plots.style import ACCENT, GREY, INK, figure_and_axes, literal

_BARS, _TAIL = 40, 0.005


def plot_leniency(
    name: str,
    leniency: Array,
    weights: Array,
    centres: Array,
    means: Array,
    ses: Array,
    level: float,
    slope: float,
    ax: Axes | None,
) -> Figure:
    """Draw the binned means with their 95% intervals, and the line. The histogram leaves out the farthest 1%."""
    figure, ax = figure_and_axes(ax)
    ends = np.quantile(leniency, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    heights, edges = np.histogram(leniency, _BARS, tuple(ends), weights=weights)
    bars = ax.twinx()
    bars.stairs(heights / weights.sum(), edges, fill=True, color=GREY, alpha=0.2)
    bars.set(ylabel="share of rows", ylim=(0, 2 * heights.max() / weights.sum()))
    bars.spines["top"].set_visible(False)
    bars.tick_params(labelsize="small")
    ax.plot(ends, level + slope * ends, color=ACCENT, label=f"slope {slope:.2f}")
    ax.errorbar(
        centres,
        means,
        critical_value(0.05, None) * ses,
        fmt="o",
        color=INK,
        markersize=4,
        label="binned means",
    )
    ax.set(xlabel="leave-out leniency", ylabel=literal(f"{name}, given the controls"))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return figure
