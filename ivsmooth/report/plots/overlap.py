"""The propensity scores of a binary instrument's two arms, back to back."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ivsmooth._arrays import Array
from ivsmooth.report.plots.style import ACCENT, GREY, INK, figure_and_axes, literal

_BINS = 50


def plot_overlap(
    propensity: Array,
    arms: Sequence[Array],
    name: str,
    levels: Sequence[object],
    good: tuple[float, float],
    ax: Axes | None,
) -> Figure:
    """Draw each arm's histogram from its rows' weights, and shade the scores outside the `good` range."""
    figure, ax = figure_and_axes(ax)
    edges = np.linspace(0, 1, _BINS + 1)
    for arm, sign, colour in ((1, 1, INK), (0, -1, ACCENT)):
        shares = np.histogram(propensity.clip(0, 1), edges, weights=arms[arm])[0] / arms[arm].sum()
        ax.stairs(
            sign * shares, edges, fill=True, color=colour, alpha=0.8, label=literal(f"{name} = {levels[arm]}")
        )
    ax.axvspan(0, good[0], color=GREY, alpha=0.15, linewidth=0, label="poor overlap")
    ax.axvspan(good[1], 1, color=GREY, alpha=0.15, linewidth=0)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * abs(share):g}%"))
    ax.set(xlim=(0, 1), xlabel=literal(f"P({name} = {levels[1]} | controls)"), ylabel="share of the arm")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return figure
