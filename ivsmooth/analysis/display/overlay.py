"""One smooth from several fits, with one panel for each scale on which they measure it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth._options import check_alpha, check_choice
from ivsmooth.analysis.display.scales import latent_scale
from ivsmooth.analysis.names import find_smooths
from ivsmooth.analysis.predict.smooths import smooth_curve
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning, warn
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.report.curve import Curve
from ivsmooth.report.formatting import level
from ivsmooth.report.plots.style import SERIES, figure_and_axes, literal, panels

_PREFIXES = {"simultaneous": "band_", "pointwise": ""}
_DASHES = ("solid", "dashed", "dashdot", "dotted")


def plot_overlay(
    fits: Mapping[Any, Fit],
    term: str,
    grid: Any,
    derivative: bool,
    band: str | None,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """Draw each fit's curve, with its band or intervals."""
    check_alpha(alpha)
    if band is not None:
        check_choice("band", band, list(_PREFIXES))
    curves, scales = {}, {}
    for label, fit in fits.items():
        name, equation, smooth = _find_smooth(label, fit, term)
        if grid is None:
            grid = _default_grid(fit, equation, smooth)
        curve = smooth_curve(fit, name, equation, [smooth], grid)
        curves[label] = curve.derivative() if derivative else _centred(fit, equation, smooth, curve)
        scales[label] = latent_scale(fit, equation) or "observed"
    distinct = list(dict.fromkeys(scales.values()))
    if len(distinct) > 1 and ax is None:
        figure, axes = panels(len(distinct))
        axes_by_scale = dict(zip(distinct, axes, strict=True))
    else:
        figure, ax = figure_and_axes(ax)
        axes_by_scale = dict.fromkeys(distinct, ax)
    is_mixed = len(distinct) > 1 and ax is not None
    if is_mixed:
        warn(
            f"These curves are on different scales ({', '.join(distinct)}), so their heights and slopes cannot be "
            "compared. Leave out ax= to get a panel for each scale.",
            IVSmoothWarning,
        )
    first = next(iter(curves.values()))
    for k, (label, curve) in enumerate(curves.items()):
        legend = f"{label} ({scales[label]} scale)" if is_mixed else label
        _draw(axes_by_scale[scales[label]], curve, legend, k, band, alpha)
    title = None if band is None else f"{level(alpha)} {band}"
    for scale, each in axes_by_scale.items():
        ylabel = f"{first.name}, {scale} scale" if ax is None else first.name
        each.set(xlabel=literal(first.grid.name), ylabel=literal(ylabel))
        each.margins(x=0.02)
        each.legend(title=title, frameon=False, fontsize="small", title_fontsize="small")
    return figure


def _draw(ax: Axes, curve: Curve, label: Any, position: int, band: str | None, alpha: float) -> None:
    table, colour = curve.to_frame(alpha).sort_index(), SERIES[position % len(SERIES)]
    if band is not None:
        ends = table[[_PREFIXES[band] + "lower", _PREFIXES[band] + "upper"]].to_numpy()
        ax.fill_between(table.index, *ends.T, color=colour, alpha=0.11, linewidth=0)
        ax.plot(table.index, ends, color=colour, linewidth=0.5, alpha=0.7)
    dashes = _DASHES[position % len(_DASHES)]
    ax.plot(table.index, table["mean"], color=colour, linewidth=1.8, linestyle=dashes, label=literal(label))


def _default_grid(fit: Fit, equation: Equation, smooth: Smooth) -> Array:
    frame = fit.spec.data.iloc[equation.rows]
    x = smooth.inputs(frame)[0]
    if smooth.by_level is not None:
        x = x[np.asarray(smooth.by(frame)) != 0]
    return np.linspace(np.quantile(x, 0.01), np.quantile(x, 0.99), 100)


def _find_smooth(label: Any, fit: Fit, term: str) -> tuple[str, Equation, Smooth]:
    try:
        name, equation, (smooth, *others) = find_smooths(fit.spec, term)
    except IVSmoothError as error:
        raise IVSmoothError(f"In the fit {label!r}: {error}") from None
    if others:
        raise IVSmoothError(
            f"{name} is one curve for each level. Name one, such as {equation.prefix + smooth.name!r}."
        )
    if smooth.term.by_group or len(smooth.variables) > 1:
        raise IVSmoothError(
            f"{name} is not a curve in one number, so it cannot be overlaid. Plot each fit's own."
        )
    return name, equation, smooth


def _centred(fit: Fit, equation: Equation, smooth: Smooth, curve: Curve) -> Curve:
    """Measure a curve from its mean over the rows. A Markov smooth's own zero is at its lowest value."""
    if smooth.by_name is not None or not fit.has_draws:
        return curve
    weights = fit.spec.rows.weights_of(equation.rows)
    weights = weights_or_ones(weights, len(equation.rows))
    row = weights @ smooth.basis(fit.spec.data.iloc[equation.rows]) / weights.sum()
    mean = fit.parameters.coefs[fit.spec.position(equation)][:, equation.span(smooth)] @ row
    return Curve(curve.draws - mean[:, None], curve.grid, curve.name, fit.uncertainty)
