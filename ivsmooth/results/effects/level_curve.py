"""The probabilities of a discrete outcome's levels in two arms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ivsmooth.results.curve import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 0.36


class LevelCurve(Curve):
    """A curve indexed by arm and level, which is drawn as bars: nothing lies between two levels."""

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw a bar for each arm and level, with its pointwise interval."""
        from ivsmooth.results.plots.style import SERIES, figure_and_axes, literal

        frame = self.to_frame(alpha)
        figure, ax = figure_and_axes(ax)
        half = len(frame) // 2
        for side, part in enumerate((frame.iloc[:half], frame.iloc[half:])):
            places, label = np.arange(half) + (side - 0.5) * _WIDTH, literal(part.index[0][0])
            ax.bar(places, part["mean"], _WIDTH, color=SERIES[side], alpha=0.7, label=label)
            ax.vlines(places, part["lower"], part["upper"], color="black", linewidth=1)
        ax.set_xticks(np.arange(half), [literal(level) for _, level in frame.index[:half]])
        treatment, outcome = map(literal, frame.index.names)
        ax.set(xlabel=outcome, ylabel=literal(self.name), ylim=(0, 1.3 * np.nanmax(frame["upper"])))
        ax.legend(title=treatment, frameon=False, fontsize="small", title_fontsize="small", ncols=2)
        return figure
