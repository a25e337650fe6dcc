"""Each chain's density and path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.names import not_found
from ivsmooth.results.plots.style import SERIES, literal, panels, shared_legend
from ivsmooth.results.summary import is_smoothing

if TYPE_CHECKING:
    from ivsmooth.results.mcmc import MCMCResults

_MOST_PARAMETERS = 10
_MOST_STEPS = 5000
_BINS = 300


def plot_trace(res: MCMCResults, names: str | Sequence[str] | None) -> Figure:
    """Draw one row of two panels for each parameter."""
    chosen = _noteworthy(res) if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen or [""]:
        if name not in res._named:
            raise IVSmoothError(not_found("parameter", name, res._named))
    figure, axes = panels(2 * len(chosen), columns=2, size=(4.2, 1.5 if len(chosen) > 1 else 2.2))
    for name, left, right in zip(chosen, axes[::2], axes[1::2], strict=True):
        chains, title = res._by_chain(res._named[name]), literal(name)
        if is_smoothing(name):
            chains, title = np.log10(chains), f"log10 {title}"  # These range over orders of magnitude.
        steps = np.arange(0, chains.shape[1], 1 + chains.shape[1] // _MOST_STEPS)
        for k, chain in enumerate(chains):
            colour = SERIES[k % len(SERIES)]
            label = f"chain {k}" if len(chains) <= len(SERIES) else None
            left.plot(*_density(chain), color=colour, linewidth=1.1, label=label)
            right.plot(steps, chain[steps], color=colour, linewidth=0.4, alpha=0.7)
        left.set(yticks=[], ylim=(0, None))
        left.spines["left"].set_visible(False)
        left.set_title(title, loc="left", fontsize="medium")
        ess, rhat = res._diagnostics.loc[name, ["ess_bulk", "rhat"]]
        right.set_title(f"ESS {ess:,.0f}, R-hat {rhat:.3f}", loc="right", fontsize="small")
        right.margins(x=0)
    axes[-1].set_xlabel("draw")
    shared_legend(figure)
    return figure


def _noteworthy(res: MCMCResults) -> list[str]:
    names = list(res._named)
    endogenous = {name for name in names if name in res.model.endogenous or name.startswith("rho(")}
    worst = list(res._diagnostics["ess_bulk"].sort_values(na_position="first").index)
    ranked = [*worst[:3], *(name for name in worst if name in endogenous), *worst]
    chosen = list(dict.fromkeys(ranked))[:_MOST_PARAMETERS]
    return [name for name in names if name in chosen]


def _density(values: Array) -> tuple[Array, Array]:
    """Return a binned kernel density, reflected at the ends so that it stays within the draws' range."""
    heights, edges = np.histogram(values, _BINS, density=True)
    spread = min(values.std(), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34)
    bandwidth = 1.06 * spread * len(values) ** -0.2 / (edges[1] - edges[0])
    return (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter1d(heights, max(bandwidth, 1.0))
