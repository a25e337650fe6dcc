"""A forest plot: one row for each subgroup's estimate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from ivsmooth.report.formatting import level
from ivsmooth.report.plots.style import GREY, INK, figure_and_axes, literal, panels


def plot_forest(frame: pd.DataFrame, name: str, is_ratio: bool, ax: Axes | None, alpha: float) -> Figure:
    """Draw the rows of `Estimates.to_frame`, from the top down."""
    if ax is None:
        _, (ax,) = panels(1, size=(5.6, float(np.clip(1.5 + 0.3 * len(frame), 2.2, 60))))
    figure, ax = figure_and_axes(ax)
    rows = np.arange(len(frame))
    for prefix, width, kind in (("", 3.0, "pointwise"), ("band_", 1.0, "simultaneous")):
        lower, upper = frame[prefix + "lower"], frame[prefix + "upper"]
        ax.hlines(rows, lower, upper, color=INK, linewidth=width, alpha=0.6, label=f"{level(alpha)} {kind}")
    ax.plot(frame["mean"], rows, "o", color=INK, markersize=6)
    lowest, highest = frame["band_lower"].min(), frame["band_upper"].max()
    if is_ratio or lowest <= 0 <= highest:
        ax.axvline(float(is_ratio), color=GREY, linewidth=0.6, zorder=0)
    if is_ratio:
        ax.set_xscale("log")
        span = max(highest, 1) / min(lowest, 1)
        ax.xaxis.set_major_locator(
            MaxNLocator(6) if span < 8 else LogLocator(subs=(1, 2, 5) if span < 500 else (1,))
        )
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    labels = [", ".join(map(literal, each if isinstance(each, tuple) else [each])) for each in frame.index]
    ax.set_yticks(rows, labels)
    ax.set(
        ylim=(len(frame) - 0.5, -0.5), xlabel=literal(name), ylabel=", ".join(map(literal, frame.index.names))
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return figure
