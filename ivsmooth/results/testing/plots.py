"""Figures that check a fit: replicated data, and sensitivity to a direct effect."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsmooth._typing import Array
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.formatting import level
from ivsmooth.results.plots.style import ACCENT, GREY, INK, figure_and_axes, literal, panels, shared_legend
from ivsmooth.results.testing.replicates import MOST_ROWS, Replicator, Seen
from ivsmooth.system.responses import Binary, Censored, Ordered, Response

if TYPE_CHECKING:
    from ivsmooth.results.testing.sensitivity import Sensitivity

_BAND = "95% of replicates"
_MOST_INTEGERS = 60


def plot_sensitivity(found: Sensitivity, ax: Axes | None) -> Figure:
    """Draw an effect with its interval, and mark where that first holds zero."""
    figure, ax = figure_and_axes(ax)
    table = found.to_frame()
    label = f"{level(found.alpha)} interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=INK, alpha=0.2, linewidth=0, label=label
    )
    if len(table) == 1:
        ax.vlines(table.index, table["lower"], table["upper"], color=INK)
    ax.plot(table.index, table["mean"], "o-", color=INK, markersize=3, label="estimate")
    ax.axhline(0, color=GREY, linewidth=0.8)
    if found.breakdown and not np.isnan(found.breakdown):
        label = f"holds zero from {found.breakdown:.3g}"
        ax.axvline(found.breakdown, color=ACCENT, linestyle="--", linewidth=1.2, label=label)
    ax.set(xlabel=literal(table.index.name), ylabel=literal(found.effect))
    ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False, fontsize="small")
    return figure


def plot_ppc(res: ResultsCore, count: int, rng: np.random.Generator) -> Figure:
    """Draw each response's observed distribution over the range of the replicated ones."""
    replicator, model = Replicator(res, rng), res.model
    observed, replicates = replicator.observed(), list(replicator.replicates(count))
    figure, axes = panels(len(observed), size=(4.0, 3.2) if len(observed) > 1 else (5.6, 3.8))
    for j, (equation, ax) in enumerate(zip(model.equations, axes, strict=True)):
        response, name = equation.response, literal(equation.name)
        sets = [observed[j], *(replicate[j] for replicate in replicates)]
        if not len(observed[j].y):
            ax.set_axis_off()
        elif isinstance(response, Binary):
            _draw_calibration(ax, sets)
            event = "successes" if equation.trials is not None else f"{name} = {literal(response.levels[1])}"
            ax.set(xlabel=f"fitted index of {name}", ylabel=f"share of {event}")
        elif isinstance(response, Ordered):
            places = np.arange(len(response.levels))
            _draw_points(
                ax, places, [(each.y[:, None] == places).sum(axis=0) / max(len(each.y), 1) for each in sets]
            )
            shown = places[:: 1 + len(places) // 12]
            ax.set_xticks(shown, [literal(response.levels[at]) for at in shown])
            ax.set(xlabel=name, ylabel="share of rows", ylim=(0, None))
        else:
            _draw_histogram(ax, sets, response)
            where = ", selected rows" * (model.kind == "selection" and len(equation.rows) < model.nobs)
            ax.set(xlabel=name + where, ylabel="share of rows")
    remarks = [f"A random {MOST_ROWS:,} rows."] * (model.nobs > MOST_ROWS)
    remarks += ["Outcomes are simulated on the selected rows, given selection."] * replicator.given_selection
    if remarks:
        figure.suptitle(" ".join(remarks), size="small")
    shared_legend(figure)
    return figure


def _range(values: Sequence[Array] | Array) -> Array:
    """Return the middle 95% of the replicates, which follow the observed values."""
    return np.nanquantile(np.asarray(values)[1:], [0.025, 0.975], axis=0)


def _draw_points(ax: Axes, places: Array, values: Sequence[Array]) -> None:
    ax.vlines(places, *_range(values), color=INK, alpha=0.3, linewidth=7, label=_BAND)
    ax.plot(places, values[0], "o", color=ACCENT, markersize=4, label="observed")


def _draw_calibration(ax: Axes, sets: list[Seen]) -> None:
    """Compare shares within bins of the index: an intercept alone would fit the overall share."""
    first = sets[0]
    rows = len(first.y) if first.trials is None else int(first.trials.sum())
    values = np.unique(first.index)
    count = int(np.clip(rows // 50, 3, 12))
    if len(values) > count:
        values = np.unique(np.quantile(first.index, (np.arange(count) + 0.5) / count, method="nearest"))
    edges = (values[1:] + values[:-1]) / 2

    def per_trial(each: Seen, totals: Array) -> Array:
        bins = np.searchsorted(edges, each.index)
        sizes = np.bincount(bins, each.trials, len(values))
        return np.bincount(bins, totals, len(values)) / np.where(sizes > 0, sizes, np.nan)

    shares = np.array([per_trial(each, each.y) for each in sets])
    places = per_trial(first, first.index * (1 if first.trials is None else first.trials))
    filled = np.isfinite(shares[1:]).any(axis=0)
    _draw_points(ax, places[filled], list(shares[:, filled]))


def _draw_histogram(ax: Axes, sets: list[Seen], response: Response) -> None:
    inner = [each.y[response.intervals(each.y) < 0] for each in sets]
    sizes = np.array([max(len(each.y), 1) for each in sets])
    ends = np.array([np.quantile(values, [0.002, 0.998]) for values in inner if len(values)])
    # The axis covers the data and a typical replicate, so that mass where no data lie shows.
    lower, upper = min(ends[0, 0], np.median(ends[:, 0])), max(ends[0, 1], np.median(ends[:, 1]))
    if (inner[0] == np.round(inner[0])).all() and upper - lower <= _MOST_INTEGERS:
        edges = np.arange(np.floor(lower) - 0.5, upper + 1)
    else:
        edges = np.linspace(lower, upper, int(np.clip(np.sqrt(len(inner[0])), 8, 40)) + 1)
    shares = np.array([np.histogram(values, edges)[0] for values in inner]) / sizes[:, None]
    low, high = _range(shares)
    ax.stairs(high, edges, baseline=low, fill=True, color=INK, alpha=0.3, linewidth=0, label=_BAND)
    ax.stairs(shares[0], edges, color=ACCENT, linewidth=1.4, label="observed")
    if isinstance(response, Censored):
        # The mass at a limit would dwarf the bins, so it is given in words.
        lines = []
        for limit in filter(np.isfinite, (response.lower, response.upper)):
            at_limit = np.array([np.count_nonzero(each.y == limit) for each in sets]) / sizes
            low, high = _range(at_limit)
            lines.append(f"at {limit:g}: {at_limit[0]:.1%}; replicates {low:.1%} to {high:.1%}")
        ax.set_title("\n".join(lines), loc="right", fontsize="small")
    ax.set_ylim(0, None)
