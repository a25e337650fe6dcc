"""A sandwich for a mixture's posterior, by the infinitesimal jackknife (Giordano and Broderick, 2023).

A row's influence is the posterior covariance of its log likelihood with the parameters. The centred draws are mapped
linearly to the covariance that those influences give, and the clusters follow by a linear map of the errors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power, positive_part
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.mixture import MixtureLikelihood, gaussian_tilted, moments
from ivsmooth.system.parameters import Mixture, Parameters, Points
from ivsmooth.system.system import System

_MOST_DRAWS, _FEWEST_DRAWS = 4000, 100


class _Coordinates:
    """The dense coefficients, the cut points, and each error's regression on its parents, as unconstrained numbers.

    The data say little of the far tails of a latent error, so those regressions, and the errors' means that go with
    the intercepts, are taken in a normal window about its centre.
    """

    def __init__(self, system: System, likelihood: MixtureLikelihood, parameters: Parameters) -> None:
        self._system, self._likelihood, self._parameters = system, likelihood, parameters
        self._dense = [np.ones(p.reporting.size, dtype=bool) for p in system.predictors]
        for predictor, own in zip(system.predictors, self._dense, strict=True):
            for term in predictor.large:
                own[term.span] = False
        self._parent = likelihood.covariance.recursion.parent
        self._has_scale = np.array([not each.has_levels for each in likelihood.responses])
        window = np.array([each.limited for each in likelihood.responses]) / likelihood.units**2
        self._centre, cov = moments(gaussian_tilted(cast(Mixture, parameters.mixture), window))
        self._slopes = np.zeros(cov.shape)
        for j, parents in enumerate(map(np.flatnonzero, self._parent)):
            among = cov[:, parents][:, :, parents]
            self._slopes[:, j, parents] = np.linalg.solve(among, cov[:, parents, j, None])[:, :, 0]
        self._log_sds = 0.5 * np.log(np.einsum("sjj->sj", cov) - (self._slopes * cov).sum(axis=2))

    def _shifted(self, coefs: list[Array], amounts: Array) -> list[Array]:
        for j in np.flatnonzero(self._has_scale).tolist():
            self._system.predictors[j].shift(coefs[j], amounts[:, j])
        return coefs

    def parts(self) -> list[Array]:
        """Return the (S, size) coordinates of each kind."""
        coefs = self._shifted([each.copy() for each in self._parameters.coefs], self._centre)
        return [
            *(each[:, own] for each, own in zip(coefs, self._dense, strict=True)),
            *(np.hstack([cuts[:, :1], np.log(np.diff(cuts))]) for cuts in self._parameters.cuts),
            self._slopes[:, self._parent],
            self._log_sds[:, self._has_scale],
        ]

    def parameters(self, parts: list[Array]) -> Parameters:
        """Return the parameters that have these coordinates."""
        size, mixture = len(self._parent), cast(Mixture, self._parameters.mixture)
        coefs = self._shifted([each.copy() for each in self._parameters.coefs], self._centre)
        for each, own, values in zip(coefs, self._dense, parts, strict=False):
            each[:, own] = values
        cuts = tuple(np.cumsum(np.hstack([own[:, :1], np.exp(own[:, 1:])]), axis=1) for own in parts[size:-2])
        slopes, log_sds = self._slopes.copy(), self._log_sds.copy()
        slopes[:, self._parent], log_sds[:, self._has_scale] = parts[-2:]
        to_residuals = np.exp(log_sds - self._log_sds)[:, :, None] * (np.eye(size) - self._slopes)
        transform, centre = (
            np.linalg.solve(np.eye(size) - slopes, to_residuals)[:, None],
            self._centre[:, None],
        )
        means = centre + (transform @ (mixture.means - centre)[..., None])[..., 0]
        is_additive = np.array([each.is_additive for each in self._likelihood.responses])
        drift = np.einsum("sc,scj->sj", mixture.weights, means) * is_additive
        mixture = replace(
            mixture, means=means - drift[:, None], covs=transform @ mixture.covs @ transform.swapaxes(2, 3)
        )
        return replace(
            self._parameters,
            coefs=tuple(self._shifted(coefs, drift - self._centre)),
            cuts=cuts,
            cov=self._likelihood.covariance_of(mixture),
            mixture=mixture,
        )


def _influences(system: System, parameters: Parameters, scores: Array) -> Array:
    """Return (2, n, rank) estimates from the two halves of the draws, whose product is free of Monte Carlo variance."""
    count = min(len(scores), _MOST_DRAWS)
    used, halves = np.arange(count) * len(scores) // count, np.array_split(np.arange(count), 2)
    influence, start = np.zeros((2, system.n_rows, scores.shape[1])), 0
    for rows, values in system.row_log_likelihood(parameters.take(used)):
        for own, half in zip(influence, halves, strict=True):
            own[start : start + len(rows)] = (
                (values[half] - values[half].mean(axis=0)).T @ scores[used[half]] / len(half)
            )
        start += len(rows)
    return influence - np.average(influence, axis=1, weights=system.weights)[:, None]


def by_jackknife(
    system: System,
    likelihood: MixtureLikelihood,
    points: Points,
    vcov: Vcov,
    factor: float,
    tails: Array,
    slopes: Sequence[int] = (),
) -> Parameters:
    """Rescale a mixture's draws. `factor` multiplies the influences' covariance, and `tails` the centred draws.

    `slopes` holds the positions of the outcome's `Equation.slopes`.
    """
    parameters = system.parameters(points)
    if len(parameters) < _FEWEST_DRAWS:
        raise IVSmoothError(
            f"A mixture's {vcov.cov_type} standard errors need at least {_FEWEST_DRAWS} draws. Ask for more."
        )
    coordinates = _Coordinates(system, likelihood, parameters)
    parts = coordinates.parts()
    draws = np.hstack(parts)
    if not draws.size:  # A binary response on fixed effects alone has no such parameter.
        return parameters
    centre, units = draws.mean(axis=0), np.where(draws.std(axis=0) > 0, draws.std(axis=0), 1.0)
    scores, sizes, axes = np.linalg.svd((draws - centre) / units, full_matrices=False)
    rank = int((sizes > 1e-8 * sizes[0]).sum())
    scores = scores[:, :rank] * math.sqrt(len(draws))
    to_draws = sizes[:rank, None] * axes[:rank] * units / math.sqrt(len(draws))
    influence = _influences(system, parameters, scores)
    first, second = influence if system.weights is None else system.weights[:, None] * influence
    ordered = replace(vcov, counts=None).on(system.order)
    meat = (ordered.meat(first + second) - ordered.meat(first - second)) / 4
    if likelihood.observations.most_unobserved:
        # The clusters' prior then settles much, so all the variance that the rows do not explain is kept.
        explained = first.T @ influence[1]
        priors = positive_part(np.eye(rank) - (explained + explained.T) / 2)
    else:
        loadings = scores.T @ (points.coefs - points.coefs.mean(axis=0)) / len(draws)
        priors = loadings * system.prior_precision(np.median(points.log_variances, axis=0)) @ loadings.T
    # Two-way clusters can leave the meat indefinite. Its repair must not move the slopes' standard errors.
    meat = positive_part(meat, to_draws.T[list(slopes)])
    moved = centre + tails * (scores @ matrix_power(factor * meat + priors, 0.5) @ to_draws)
    return coordinates.parameters(np.split(moved, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1))
