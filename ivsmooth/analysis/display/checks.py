"""A picture of the checks: the effects beside their rivals, and the residuals that the tests look at."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.assumptions import findings, is_joint
from ivsmooth.analysis.checks.moments import NotCheckable, Sample
from ivsmooth.analysis.checks.rivals import OWN, Rivals, rivals
from ivsmooth.analysis.checks.specification import Specification
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.merged import on_distinct_rows
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.checks import verdict_of
from ivsmooth.report.formatting import wrapped
from ivsmooth.report.plots.style import GREY, INK, SERIES, literal, panels, shared_legend

Panel = Callable[[Axes], None]

_MOST_EFFECTS, _MOST_OUTCOMES, _BINS, _QUANTILES = 2, 4, 10, 199


def plot_checks(fit: Fit) -> Figure:
    """Draw a panel for each of the first effects, and after a joint fit four of its residuals."""
    drawn: list[Panel] = [partial(_forest, effect) for effect in rivals(fit)[:_MOST_EFFECTS]]
    with suppress(NotCheckable):
        drawn += _residual_panels(on_distinct_rows(fit)) if is_joint(fit) else []
    if not drawn:
        raise IVSmoothError(
            "This fit has no effect to compare and no law to check, so there is nothing to draw."
        )
    figure, axes = panels(len(drawn), size=(3.8, 2.9))
    for draw, ax in zip(drawn, axes, strict=True):
        draw(ax)
    figure.suptitle("\n".join(wrapped(f"Checks: {verdict_of(findings(fit).checks)}")), fontsize="medium")
    shared_legend(figure)
    return figure


def _forest(effect: Rivals, ax: Axes) -> None:
    estimates = {OWN: effect.own} | effect.others
    for place, (method, estimate) in enumerate(estimates.items()):
        colour = INK if method == OWN else GREY
        ax.hlines(place, *estimate.conf_int(), color=colour, linewidth=1.8)
        ax.plot(estimate.value, place, "o", color=colour, markersize=5)
    ax.set_yticks(range(len(estimates)), list(estimates))
    ax.set(ylim=(len(estimates) - 0.4, -0.6), xlabel="effect, with 95% interval")
    ax.set_title(literal(effect.label), fontsize="medium")


def _residual_panels(fit: Fit) -> list[Panel]:
    spec = fit.spec
    count = len(spec.equations if spec.kind == "sur" else spec.outcomes)
    tests = [Specification(fit, j) for j in range(min(count, _MOST_OUTCOMES))]
    means, squares = ([each.stage.residuals.hermite(order) for each in tests] for order in (1, 2))
    drawn: list[Panel] = []
    along, name = [each.stage.parts[2] for each in tests], "index of the controls"
    if np.ptp(along[0]):
        drawn.append(partial(_binned, tests, along, means, "Outcome's equation", name, "mean residual"))
    if tests[0].sources:
        source = tests[0].sources[0].equation
        along, name = [each.sources[0].residuals.hermite(1) for each in tests], f"error of {source.name}"
        name = f"expected {name}" if source.response.limited else name
        drawn.insert(0, partial(_binned, tests, along, means, "Confounding", name, "mean residual"))
        along, name = [each.sources[0].parts[2] for each in tests], f"index of {source.name}"
    drawn.append(partial(_binned, tests, along, squares, "Spread", name, "residual's variance, less 1"))
    return [*drawn, partial(_quantiles, tests)]


def _label(tests: list[Specification], k: int) -> str | None:
    return literal(tests[k].equation.name) if len(tests) > 1 else None


def _binned(
    tests: list[Specification], along: list[Array], values: list[Array], title: str, x: str, y: str, ax: Axes
) -> None:
    for k, (each, places, own) in enumerate(zip(tests, along, values, strict=True)):
        at, means, se = _bin_means(each.sample, places, own)
        ax.errorbar(
            at, means, 1.96 * se, fmt="o", color=SERIES[k], markersize=4, lw=1.2, label=_label(tests, k)
        )
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel=literal(x), ylabel=y)
    ax.set_title(title, fontsize="medium")


def _bin_means(sample: Sample, places: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return each bin's place, and its mean with a standard error by the fit's weights and clusters."""
    places = places.round(9)
    edges = np.unique(places)
    if len(edges) > _BINS:
        edges = np.quantile(places, np.arange(_BINS) / _BINS)
    bins = np.searchsorted(edges, places, "right")
    members = bins[:, None] == np.unique(bins)
    shares = members / (sample.weights @ members)
    at, means = (sample.weights * each @ shares for each in (places, values))
    return at, means, sample.sd_of_totals(shares * (values[:, None] - means))


def _quantiles(tests: list[Specification], ax: Axes) -> None:
    """Draw normal scores against their law. A hidden value is placed at random within its interval."""
    grid, rng = (np.arange(_QUANTILES) + 1) / (_QUANTILES + 1), np.random.default_rng(0)
    for k, each in enumerate(tests):
        found = each.stage.residuals
        ranks = np.clip(rng.uniform(found.below, found.upto), 1e-9, 1 - 1e-9)
        seen = np.quantile(ranks, grid, weights=each.sample.weights, method="inverted_cdf")
        ax.plot(special.ndtri(grid), special.ndtri(seen), ".", color=SERIES[k], markersize=3.5)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel="quantile under the model", ylabel="residuals' quantile")
    ax.set_title("Errors' law", fontsize="medium")
