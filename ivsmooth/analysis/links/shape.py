"""Inference on a link's shape: its profile likelihood, and the credible region of Pregibon's two shapes.

A profile interval holds the shapes whose likelihood ratio is below the chi-squared quantile (Koenker and Yoon, 2007).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._arrays import Array, chunks
from ivsmooth._options import StrictMethods, check_alpha
from ivsmooth.analysis.predict.latent import Latent
from ivsmooth.analysis.predict.matrix import fitted_index
from ivsmooth.estimators.details import MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.ml.links import LIMITS, ShapeProfile
from ivsmooth.exceptions import IVSmoothError, UnavailableError
from ivsmooth.links.link import Link
from ivsmooth.spec.spec import memoized
from ivsmooth.system.link import LinkLikelihood
from ivsmooth.system.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REGION_DRAWS = 4000
_GRID = 70
_LINE, _SIDE = 41, 21
_LARGEST_SHOWN = 200.0


def as_shape(shape: float | Sequence[float], names: Sequence[str]) -> Array:
    """Check a shape that the user gave."""
    try:
        values = np.array(shape, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if np.isnan(values).any() or (values[0] <= 0 if len(names) == 1 else np.isinf(values).any()):
        wanted = "a positive number, nu" if len(names) == 1 else "two numbers, (alpha, delta)"
        raise IVSmoothError(f"The shape must be {wanted}, not {shape!r}.")
    return values


class CredibleRegion(StrictMethods):
    """The region of highest posterior density for (alpha, delta), from a kernel estimate of that density.

    Attributes
    ----------
    level : float
        The share of the draws that it holds.
    """

    def __init__(self, draws: Array, alpha: float) -> None:
        from scipy import stats

        check_alpha(alpha)
        self.level = 1 - alpha
        self._draws = draws[:: -(-len(draws) // _REGION_DRAWS)]
        try:
            self._density = stats.gaussian_kde(self._draws.T)
        except (np.linalg.LinAlgError, ValueError):
            raise IVSmoothError("Too few distinct draws to estimate a region. Take more draws.") from None
        # A draw's own kernel would lift its height, and so make the region too small for any other point.
        size = len(self._draws)
        own = 1 / (2 * np.pi * np.sqrt(np.linalg.det(self._density.covariance)))
        self._heights = np.maximum(size * self._density(self._draws.T) - own, 1e-9 * own) / (size - 1)
        self._threshold = float(np.quantile(self._heights, alpha))

    def contains(self, shape: Sequence[float]) -> bool:
        """Tell whether the region holds a pair (alpha, delta); the logit is ``(0, 0)``.

        Parameters
        ----------
        shape : pair

        Returns
        -------
        bool
        """
        return self._height(shape) >= self._threshold

    def pvalue(self, shape: Sequence[float]) -> float:
        """Return the posterior probability outside the contour through a pair (alpha, delta).

        Parameters
        ----------
        shape : pair

        Returns
        -------
        float
        """
        return float(np.mean(self._heights <= self._height(shape)))

    def to_frame(self) -> pd.DataFrame:
        """Return the region's outline: the ``alpha`` and ``delta`` of each closed ``piece``, in order.

        Returns
        -------
        pandas.DataFrame
        """
        from contourpy import contour_generator

        margin = 4 * np.sqrt(np.diag(self._density.covariance))
        inside = self._draws[self._heights >= self._threshold]
        axes = np.linspace(inside.min(axis=0) - margin, inside.max(axis=0) + margin, _GRID).T
        mesh = np.array(np.meshgrid(*axes))
        heights = self._density(mesh.reshape(2, -1)).reshape(_GRID, _GRID)
        pieces = contour_generator(mesh[0], mesh[1], heights, line_type="Separate").lines(self._threshold)
        frames = [
            pd.DataFrame(piece, columns=["alpha", "delta"]).assign(piece=k) for k, piece in enumerate(pieces)
        ]
        return pd.concat(frames, ignore_index=True)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the region over the draws, and mark the logit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.report.plots.links import plot_region

        return plot_region(self._draws, self.to_frame(), self.level, ax)

    def _height(self, shape: Sequence[float]) -> float:
        return float(self._density(as_shape(shape, ("alpha", "delta")))[0])

    def __repr__(self) -> str:
        logit = "holds" if self.contains((0, 0)) else "excludes"
        return f"<{100 * self.level:.10g}% credible region for (alpha, delta), which {logit} the logit>"


class Profile(StrictMethods):
    """The log likelihood of the link's shape, with the coefficients maximised out.

    Everything here assumes independent rows, whatever the fit's ``cov_type``.

    Attributes
    ----------
    estimate : pandas.Series
        The shape at the maximum.
    llf : float
        The log likelihood there.
    """

    def __init__(self, fits: ShapeProfile, estimate: pd.Series, se: Array, llf: float) -> None:
        self.estimate, self.llf = estimate, llf
        self._fits, self._best = fits, estimate.to_numpy()
        free_se = se / self._best if len(se) == 1 else se
        self._se = np.maximum(np.nan_to_num(free_se, nan=0.5), 1e-4)
        self._intervals: dict[float, list[tuple[float, float]]] = {}

    def loglike(self, shape: float | Sequence[float]) -> float:
        """Return the profile log likelihood at nu, or at a pair (alpha, delta).

        Parameters
        ----------
        shape : float or pair

        Returns
        -------
        float
        """
        values = as_shape(shape, self.estimate.index)
        return self._fits.fit(np.minimum(values, LIMITS["nu"][1])).value

    def pvalue(self, shape: float | Sequence[float]) -> float:
        """Return the likelihood-ratio test's p-value for nu, or for a pair (alpha, delta).

        Parameters
        ----------
        shape : float or pair

        Returns
        -------
        float
        """
        return float(special.chdtrc(len(self._best), max(2 * (self.llf - self.loglike(shape)), 0.0)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each shape's profile interval, in columns ``0`` and ``1``.

        An end that the data do not give is that of the shape's range: 0 or an infinity.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        pandas.DataFrame
        """
        check_alpha(alpha)
        if alpha not in self._intervals:
            z = -float(special.ndtri(alpha / 2))
            self._intervals[alpha] = [
                self._fits.interval(at, self._best, self.llf, z, se) for at, se in enumerate(self._se)
            ]
        return pd.DataFrame(self._intervals[alpha], self.estimate.index)

    def to_frame(self) -> pd.DataFrame:
        """Return the profile on a grid: ``llf``, and ``lr``, which is twice its drop from the maximum.

        Returns
        -------
        pandas.DataFrame
        """
        return self._table.copy()

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw the profile of nu with its interval, or the confidence contours of (alpha, delta).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the coverage of the interval, or of the bold contour.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ivsmooth.report.plots import links as plots

        check_alpha(alpha)
        if len(self._best) == 2:
            return plots.plot_shape_contours(self._table, self._best, alpha, ax)
        best, ends = (self._best[0], self.llf), self.conf_int(alpha).to_numpy()[0]
        return plots.plot_nu_profile(self._table, best, self._cutoff(alpha), ends, 1 - alpha, ax)

    def _cutoff(self, alpha: float) -> float:
        return self.llf - float(special.chdtri(1, alpha)) / 2

    @cached_property
    def _table(self) -> pd.DataFrame:
        limits = self._fits.limits
        # Wide enough for the contour of 99% in two dimensions.
        ends = np.clip(self.conf_int(0.001).to_numpy(), limits[:, :1], limits[:, 1:])
        if len(self._best) == 1:
            lowest, highest = ends[0]
            highest = max(_LARGEST_SHOWN, 10 * lowest) if highest == limits[0, 1] else highest
            grid = pd.Index(np.geomspace(lowest, highest, _LINE), name="nu")
        else:
            grid = pd.MultiIndex.from_product(
                np.linspace(ends[:, 0], ends[:, 1], _SIDE).T, names=["alpha", "delta"]
            )
        points, values = grid.to_frame().to_numpy(), np.empty(len(grid))
        free = self._fits.likelihood.auxiliary(np.vstack([self._best, points]))
        for at in np.argsort(np.square(free[1:] - free[0]).sum(axis=1)):  # Outwards, for the starts' sake.
            values[at] = self._fits.fit(points[at], thorough=len(self._best) == 1).value
        return pd.DataFrame({"llf": values, "lr": 2 * (self.llf - values)}, grid)

    def __repr__(self) -> str:
        rows = zip(self.estimate.items(), self.conf_int().to_numpy(), strict=True)
        return "\n".join(
            f"{name}: {value:.4g}, 95% profile interval [{lower:.4g}, {upper:.4g}]"
            for (name, value), (lower, upper) in rows
        )


def credible_region(fit: Fit, alpha: float) -> CredibleRegion:
    """Return the region of Pregibon's two shapes."""
    if len(shape_names(fit)) != 2:
        raise UnavailableError("A joint region needs link='pregibon'. For one parameter, use conf_int().")
    return CredibleRegion(shapes_of(fit), alpha)


@memoized
def profile(fit: Fit) -> Profile:
    """Return the profile likelihood of a maximum's estimated shape."""
    if not (names := shape_names(fit)):
        raise UnavailableError(
            f"The link {link_of(fit)} has no shape to profile. Use link='gosset' or link='pregibon'."
        )
    if fit.spec.rows.sampling is not None:
        raise UnavailableError(
            "Under sampling weights a likelihood ratio has no chi-squared distribution. Use conf_int()."
        )
    table = fit.uncertainty.table(np.column_stack([fit.named[name] for name in names]), names)
    return Profile(
        shape_fits(fit), table["mean"].rename(None), table["sd"].to_numpy(), fit.details_of(MLDetails).llf
    )


def uses_profile(fit: Fit) -> bool:
    """Tell whether a maximum's shapes take profile intervals: nu does, and any shape at its limit."""
    names = shape_names(fit)
    is_nu = len(names) == 1 and fit.vcov.cov_type == "nonrobust"
    return fit.spec.rows.sampling is None and (
        is_nu or any(np.isnan(fit.named[name]).any() for name in names)
    )


def link_intervals(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return a maximum's Wald intervals, with better ones for its shapes."""
    names = shape_names(fit)
    ends = pd.DataFrame(np.column_stack(fit.uncertainty.interval(fit.matrix, alpha)), list(fit.named))
    if uses_profile(fit):
        ends.loc[names] = profile(fit).conf_int(alpha)
    elif len(names) == 1:
        with np.errstate(over="ignore"):
            ends.loc[names[0]] = np.exp(fit.uncertainty.interval(np.log(fit.named[names[0]]), alpha))
    return ends


def working_coefs(fit: Fit) -> Array:
    """Return the estimate's working coefficients, by projecting its index on the orthonormal columns."""
    likelihood, columns = link_likelihood(fit), fit.spec.system.predictors[0].design.fixed
    index = fitted_index(fit.spec.equations[0], fit.spec.data, fit.parameters.coefs[0][:1])[0]
    if likelihood.anchors is not None:
        location, scale = likelihood.anchors.line(likelihood.link.family, shapes_of(fit)[0])[0]
        index = (index - location) / scale
    return (
        np.average(columns * (index - likelihood.location), axis=1, weights=fit.spec.rows.weights)
        / likelihood.scale
    )


@memoized
def shape_fits(fit: Fit) -> ShapeProfile:
    """Return the fits at held shapes, which start from the maximum."""
    fits = ShapeProfile(fit.spec.system)
    fits.remember(np.concatenate([working_coefs(fit), fits.likelihood.auxiliary(shapes_of(fit)[0])]))
    return fits


def link_likelihood(fit: Fit) -> LinkLikelihood:
    """Return the model's likelihood."""
    return cast(LinkLikelihood, fit.spec.system.likelihood)


def link_of(fit: Fit) -> Link:
    """Return the model's link."""
    return link_likelihood(fit).link


def shape_names(fit: Fit) -> list[str]:
    """Return the estimated shapes' public names."""
    return list(link_likelihood(fit).names)


def shapes_of(fit: Fit) -> Array:
    """Return the (S, k) shapes, estimated or fixed."""
    return link_of(fit).shapes(shape_names(fit), fit.parameters.scalars, len(fit.parameters))


def probabilities_at(fit: Fit, points: Parameters) -> Iterator[tuple[slice, Array]]:
    """Yield the (S, rows) probabilities of the fitted rows, in chunks."""
    (equation,) = fit.spec.equations
    for part in chunks(fit.spec.nobs, len(points)):
        index = fitted_index(equation, fit.spec.data.iloc[part], points.coefs[0])
        yield part, equation.response.mean(Latent.at(points, 0, index))


@memoized
def fitted_probabilities(fit: Fit) -> Array:
    """Return the fitted rows' probabilities: posterior means, or values at the estimate."""
    points = fit.parameters if fit.has_draws else fit.parameters.take(slice(1))
    return np.concatenate([values.mean(axis=0) for _, values in probabilities_at(fit, points)])


def relative_sd_of_scale(fit: Fit) -> float:
    """Return the relative uncertainty of the scale that an estimated shape gives all coefficients."""
    likelihood = link_likelihood(fit)
    if likelihood.anchors is None:
        return 0.0
    scales = likelihood.anchors.line(likelihood.link.family, shapes_of(fit))[0, :, 1]
    return float(fit.uncertainty.sd(scales) / fit.uncertainty.centre(scales))
