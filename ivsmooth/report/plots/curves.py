"""Curves with their bands, surfaces, and ranked group effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.formatting import level
from ivsmooth.report.plots.style import ACCENT, GREY, INK, SERIES, figure_and_axes, literal

_MOST_LABELS = 25
_MOST_BARS = 300
_BAR_WIDTH = 0.36


class CurvePlotData(NamedTuple):
    """What is drawn of a `Curve`.

    Attributes
    ----------
    frame : DataFrame
        Its ``to_frame()``.
    name : str
    rug : tuple of ndarray
        The data's values of each of its variables.
    groups, by_levels : bool
        Whether the grid holds the labels of groups, and whether it has one curve for each level of a category.
    null : float
        The value that means no effect: one for a ratio.
    """

    frame: pd.DataFrame
    name: str
    rug: tuple[Array, ...]
    groups: bool
    by_levels: bool
    null: float = 0.0


def plot_curve(curve: CurvePlotData, ax: Axes | None, alpha: float) -> Figure:
    """Draw a curve in the way that suits its grid."""
    frame = curve.frame
    surface = frame.index.nlevels - curve.by_levels == 2
    if surface and curve.by_levels:
        raise IVSmoothError(
            f"{curve.name} is one surface for each level. Plot one of them, or use res.plot()."
        )
    figure, ax = figure_and_axes(ax)
    if surface:
        _draw_surface(ax, curve, frame, alpha)
    elif curve.groups or not (curve.by_levels or pd.api.types.is_numeric_dtype(frame.index)):
        _draw_groups(ax, curve, frame, alpha)
    else:
        _draw_lines(ax, curve, frame, alpha)
    if ax.get_legend_handles_labels()[0] and not curve.by_levels:
        ax.legend(frameon=False, fontsize="small")
    return figure


def _draw_lines(ax: Axes, curve: CurvePlotData, frame: pd.DataFrame, alpha: float) -> None:
    if curve.by_levels:
        lines, labels = [], []
        for k, (label, part) in enumerate(frame.groupby(level=0, sort=False, observed=True)):
            _draw_line(ax, part.droplevel(0), SERIES[k % len(SERIES)], None)
            lines.append(ax.lines[-1])
            labels.append(literal(label))
        title = literal(frame.index.names[0])
        ax.legend(lines, labels, title=title, frameon=False, fontsize="small", title_fontsize="small")
    else:
        _draw_line(ax, frame, INK, alpha)
    if frame["band_lower"].min() <= curve.null <= frame["band_upper"].max():
        ax.axhline(curve.null, color=GREY, linewidth=0.6, zorder=0)
    if curve.rug:
        x = frame.index.get_level_values(-1)
        rug = np.unique(curve.rug[0])
        rug = rug[(rug >= x.min()) & (rug <= x.max())]
        weight = float(np.clip(60 / max(len(rug), 1), 0.3, 1))  # Many ticks are drawn fainter and thinner.
        ax.vlines(
            rug, 0, 0.035, INK, transform=ax.get_xaxis_transform(), linewidth=0.3 + weight, alpha=weight
        )
    ax.margins(x=0.02, y=0.08)
    ax.set(xlabel=literal(frame.index.names[-1] or ""), ylabel=literal(curve.name))


def _draw_line(ax: Axes, frame: pd.DataFrame, colour: str, alpha: float | None) -> None:
    """Draw one curve; with `alpha`, label its bands for a legend."""
    frame = frame.sort_index()
    x = frame.index.to_numpy(dtype=float)
    for prefix, opacity, kind in (("", 0.25, "pointwise"), ("band_", 0.13, "simultaneous")):
        label = None if alpha is None else f"{level(alpha)} {kind}"
        lower, upper = frame[prefix + "lower"], frame[prefix + "upper"]
        ax.fill_between(x, lower, upper, color=colour, alpha=opacity, linewidth=0, label=label)
    ax.plot(x, frame["mean"], color=colour, linewidth=1.8, marker="o" if len(x) == 1 else "")


def _draw_groups(ax: Axes, curve: CurvePlotData, frame: pd.DataFrame, alpha: float) -> None:
    frame = frame.sort_values("mean")
    ranks, few = np.arange(1, len(frame) + 1), len(frame) <= _MOST_LABELS
    for prefix, opacity, kind in (("", 0.45, "pointwise"), ("band_", 0.15, "simultaneous")):
        lower, upper, label = frame[prefix + "lower"], frame[prefix + "upper"], f"{level(alpha)} {kind}"
        if len(frame) <= _MOST_BARS:
            ax.bar(ranks, upper - lower, 0.3 if few else 0.8, lower, color=INK, alpha=opacity, label=label)
        else:
            ax.fill_between(
                ranks, lower, upper, step="mid", color=INK, alpha=opacity, linewidth=0, label=label
            )
    ax.use_sticky_edges = False
    ax.plot(ranks, frame["mean"], "o", color=INK, markersize=4 if few else 1.5)
    ax.axhline(curve.null, color=GREY, linewidth=0.6, zorder=0)
    names = ", ".join(literal(name) for name in frame.index.names if name is not None)
    if few:
        labels = [literal(label) for label in frame.index]
        ax.set_xticks(ranks, labels, rotation=90 if len(labels) * max(map(len, labels)) > 36 else 0)
    ax.set(xlabel=names if few else f"{names}, ranked", ylabel=literal(curve.name))


def _draw_surface(ax: Axes, curve: CurvePlotData, frame: pd.DataFrame, alpha: float) -> None:
    frame = frame[~frame.index.duplicated()]
    x, y = (frame.index.get_level_values(k).to_numpy(dtype=float) for k in (0, 1))
    columns, rows = np.unique(x), np.unique(y)
    if min(len(columns), len(rows)) < 2 or len(columns) * len(rows) != len(frame):
        raise IVSmoothError(
            f"A contour plot of {curve.name} needs a grid that crosses at least two values of each variable. "
            "For other points, use to_frame()."
        )
    mean, lower, upper = (
        frame[name].unstack(0).sort_index().sort_index(axis=1).to_numpy()
        for name in ("mean", "band_lower", "band_upper")
    )
    largest = np.abs(mean).max() or 1.0
    levels = MaxNLocator(14).tick_values(mean.min(), mean.max())
    filled = ax.contourf(columns, rows, mean, levels, cmap="RdBu_r", vmin=-1.2 * largest, vmax=1.2 * largest)
    ax.contour(columns, rows, mean, levels, colors="black", linewidths=0.3, linestyles="solid", alpha=0.5)
    bar = ax.figure.colorbar(filled, ax=ax, label=literal(curve.name))
    bar.ax.tick_params(labelsize="small")
    distance_from_zero = np.maximum(lower, -upper)
    if distance_from_zero.min() < 0 < distance_from_zero.max():
        ax.contour(
            columns, rows, distance_from_zero, [0], colors="black", linewidths=1.1, linestyles="dashed"
        )
        ax.plot([], [], "k--", linewidth=1.1, label=f"{level(alpha)} band leaves zero")
    if curve.rug:
        ax.plot(*curve.rug, ".", color="black", markersize=1.5, alpha=0.3)
    ax.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]])
    ax.set(xlabel=literal(frame.index.names[0]), ylabel=literal(frame.index.names[1]))


def plot_bars(frame: pd.DataFrame, name: str, ax: Axes | None) -> Figure:
    """Draw a bar for each arm and level, with its pointwise interval."""
    figure, ax = figure_and_axes(ax)
    half = len(frame) // 2
    for side, part in enumerate((frame.iloc[:half], frame.iloc[half:])):
        places, label = np.arange(half) + (side - 0.5) * _BAR_WIDTH, literal(part.index[0][0])
        ax.bar(places, part["mean"], _BAR_WIDTH, color=SERIES[side], alpha=0.7, label=label)
        ax.vlines(places, part["lower"], part["upper"], color="black", linewidth=1)
    ax.set_xticks(np.arange(half), [literal(level) for _, level in frame.index[:half]])
    treatment, outcome = map(literal, frame.index.names)
    ax.set(xlabel=outcome, ylabel=literal(name), ylim=(0, 1.3 * np.nanmax(frame["upper"])))
    ax.legend(title=treatment, frameon=False, fontsize="small", title_fontsize="small", ncols=2)
    return figure


def plot_sensitivity(
    table: pd.DataFrame, effect: str, alpha: float, breakdown: float, ax: Axes | None
) -> Figure:
    """Draw an effect with its interval, and mark where that first holds zero."""
    figure, ax = figure_and_axes(ax)
    label = f"{level(alpha)} interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=INK, alpha=0.2, linewidth=0, label=label
    )
    if len(table) == 1:
        ax.vlines(table.index, table["lower"], table["upper"], color=INK)
    ax.plot(table.index, table["mean"], "o-", color=INK, markersize=3, label="estimate")
    ax.axhline(0, color=GREY, linewidth=0.8)
    if breakdown and not np.isnan(breakdown):
        label = f"holds zero from {breakdown:.3g}"
        ax.axvline(breakdown, color=ACCENT, linestyle="--", linewidth=1.2, label=label)
    ax.set(xlabel=literal(table.index.name), ylabel=literal(effect))
    ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False, fontsize="small")
    return figure
