"""The fitted law of the errors, against the normal law and the residuals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results import error_law
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.plots.style import ACCENT, GREY, INK, literal, panels, shared_legend
from ivsmooth.system.parameters import Parameters

_MOST_DRAWS = 200
_MOST_DOTS = 3000
_SHARES = (0.95, 0.8, 0.5)
_MESH = 90
_NORMAL_TAILS = 4.0


class _Law(NamedTuple):
    label: str
    points: Parameters
    colour: str = INK
    dashes: str = "solid"


def plot_errors(res: ResultsCore) -> Figure:
    """Draw each error's density, then the joint density of each pair that is seen together."""
    model = res.model
    if model.kind == "binary":
        raise IVSmoothError("In a binary-choice model the link is the errors' law, so there is none to plot.")
    points = res._points(_MOST_DRAWS) if res._has_draws else res._parameters.take(slice(1))
    laws = _laws(points)
    count = len(model.equations)
    residuals = [_residuals(res, j) for j in range(count)]
    axes_of = [_axis(points, j, residuals[j]) for j in range(count)]
    pairs = [(j, k) for j in range(count) for k in range(j + 1, count) if not np.isnan(points.cov[0, j, k])]
    labels = [
        f"{'error' if equation.response.kind == 'continuous' else 'latent error'} of {literal(equation.name)}"
        for equation in model.equations
    ]

    figure, axes = panels(count + len(pairs), size=(3.8, 3.2))
    for j, ax in enumerate(axes[:count]):
        _draw_single(ax, laws, j, axes_of[j], residuals[j])
        ax.set(xlabel=labels[j], ylabel="density")
    for (j, k), ax in zip(pairs, axes[count:], strict=True):
        _draw_pair(ax, laws, (k, j), (axes_of[k], axes_of[j]))
        seen = np.flatnonzero(np.isfinite(residuals[j] + residuals[k]))
        seen = seen[:: 1 + len(seen) // _MOST_DOTS]
        ax.plot(residuals[k][seen], residuals[j][seen], ".", color=GREY, markersize=2, alpha=0.35, zorder=0)
        ax.set(xlabel=labels[k], ylabel=labels[j], xlim=axes_of[k], ylim=axes_of[j])
    if any(len(equation.rows) < model.nobs for equation in model.equations):
        figure.suptitle(
            "Densities are for the whole population, so selected residuals are not shown", size="small"
        )
    shared_legend(figure)
    return figure


def _laws(points: Parameters) -> list[_Law]:
    """Return the laws to draw."""
    if points.mixture is None and points.df is None:
        return [_Law("fitted normal", points)]
    cov, label = np.median(points.cov, axis=0), "normal, same covariance"
    if points.df is not None:
        df = np.median(points.df)
        cov, label = (cov * df / (df - 2), label) if df > 2 else (cov, "normal, same scale")
    normal = replace(points.take(slice(1)), cov=cov[None], df=None, mixture=None)
    fitted = "fitted t" if points.mixture is None else "fitted mixture"
    return [_Law(fitted, points), _Law(label, normal, ACCENT, "dashed")]


def _residuals(res: ResultsCore, j: int) -> Array:
    """Return residuals that follow the error's law; those of limited or selected responses do not."""
    equation = res.model.equations[j]
    if equation.response.kind == "continuous" and len(equation.rows) == res.model.nobs:
        return error_law.residuals(res, j)
    return np.full(res.model.nobs, np.nan)


def _axis(points: Parameters, j: int, residuals: Array) -> tuple[float, float]:
    if np.isnan(residuals[0]):
        reach = _NORMAL_TAILS * float(np.sqrt(np.median(points.cov[:, j, j])))
        return -reach, reach
    lower, upper = np.quantile(residuals, [0.005, 0.995])
    return lower - 0.15 * (upper - lower), upper + 0.15 * (upper - lower)


def _draw_single(ax: Axes, laws: list[_Law], j: int, ends: tuple[float, float], residuals: Array) -> None:
    if not np.isnan(residuals[0]):
        counts, edges = np.histogram(residuals, int(np.clip(1.5 * np.sqrt(len(residuals)), 15, 80)), ends)
        ax.stairs(
            counts / (len(residuals) * np.diff(edges)), edges, fill=True, color="0.85", label="residuals"
        )
    at = np.linspace(*ends, 500)
    for law in laws:
        heights = error_law.density(law.points, [j], at[:, None])
        ax.plot(at, heights, color=law.colour, linestyle=law.dashes, linewidth=1.5, label=law.label)
    ax.set(xlim=ends, ylim=(0, None))


def _draw_pair(
    ax: Axes, laws: list[_Law], equations: tuple[int, int], ends: tuple[tuple[float, float], ...]
) -> None:
    x, y = np.meshgrid(*(np.linspace(*axis, _MESH) for axis in ends))
    for law in laws:
        heights = error_law.density(law.points, list(equations), np.column_stack([x.ravel(), y.ravel()]))
        levels = error_law.region_heights(law.points, list(equations), _SHARES)
        ax.contour(
            x, y, heights.reshape(x.shape), levels, colors=law.colour, linestyles=law.dashes, linewidths=1.1
        )
    ax.set_title("50%, 80% and 95% regions", loc="right", fontsize="small")
