"""A sandwich for a posterior: ``V = A^-1 (J + K) A^-1`` (Müller, 2013; Shaby, 2014).

A is the posterior's curvature at its centre, K the priors' and penalties' share of it, and J the filling from the
scores. If the model is true V is the posterior's own covariance, and a smooth keeps its allowance for bias. The
centred draws are mapped linearly to V, in unconstrained coordinates, so they keep their shape.

A mixture has no scores. There a row's influence is the posterior covariance of its log likelihood with the
parameters: the infinitesimal jackknife (Giordano and Broderick, 2023).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.state import State
from ivsmooth.estimators.sandwich import Vcov, positive_part, power_of
from ivsmooth.estimators.scores import Partialled, error_ratios, score_meat
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.density import Density
from ivsmooth.system.joint import JointLikelihood, SimulatedLikelihood
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.newton import find_mode, positive
from ivsmooth.system.parameters import Mixture, Parameters, Points
from ivsmooth.system.system import System
from ivsmooth.terms.fields import IndependentField

_PROBES, _MOST_DRAWS, _FEWEST_DRAWS = 24, 4000, 100
# A t law with fewer degrees of freedom has no variance to report.
_FEWEST_DF = 3


def rescaled(
    system: System, points: Points, states: Sequence[State], vcov: Vcov, factor: float, seed: int
) -> tuple[Parameters, dict[str, float]]:
    """Return the draws with the sandwich's spread, and how that changes the outcome's standard errors.

    `factor` multiplies J. With `small`, clusters also give the draws the tails of the t law.
    """
    rng = np.random.default_rng([seed, 3])
    tails = np.ones((len(points.coefs), 1))
    if vcov.small and vcov.n_clusters:
        df = max(vcov.n_clusters - 1, _FEWEST_DF)
        tails = np.sqrt(df / special.chdtri(df, (rng.permutation(len(tails)) + 0.5) / len(tails)))[:, None]
    if isinstance(system.likelihood, MixtureLikelihood):
        return _by_jackknife(system, points, vcov, factor, tails), {}
    draws, log_variances = np.hstack([points.coefs, points.aux]), np.median(points.log_variances, axis=0)
    centre, likelihood = draws.mean(axis=0), system.likelihood
    fields = [
        kept.mean(axis=0)
        if kept.shape[1] == term.field.size
        else np.mean([state.fields[at] for state in states], axis=0)
        for at, (term, kept) in enumerate(zip(system.large, points.kept, strict=True))
    ]
    if isinstance(likelihood, JointLikelihood) and not likelihood.tractable:
        likelihood = SimulatedLikelihood(
            system.predictors,
            likelihood.responses,
            likelihood.observations,
            likelihood.covariance,
            likelihood.law,
        )
    posterior, x = Density(system, log_variances, fields, likelihood), centre
    # Under weak instruments the mean can lie off the ridge, where the curvature says nothing.
    if (
        not system.large
        and likelihood.tractable
        and (mode := find_mode(posterior, centre, iterations=10)).converged
    ):
        x = mode.x
    curvature = posterior.information(x, central=likelihood.tractable)
    own = (
        Density(system, None, fields, likelihood).information(x, central=True)
        if likelihood.tractable
        else curvature
    )
    kept, large = list(points.kept), None
    if system.large:
        variances = [
            term.field_variances(log_variances[at])
            for p, at in zip(system.predictors, system.variances_of, strict=True)
            for term in p.large
        ]
        large = Partialled(posterior, x, LargeTerms(system, variances))
        explained = large.mixed.T @ large.response
        curvature = curvature - explained
        own = own - 2 * explained + large.response.T @ (large.information @ large.response)
        curves = [
            at
            for at, term in enumerate(system.large)
            if term.variances and not isinstance(term.field, IndependentField)
        ]
        probes = [_probes(large, at, rng) for at in curves]
        directions = np.hstack([large.response, *(solved for _, solved in probes)])
    meat = factor * score_meat(posterior, x, vcov, (large.terms, directions) if large else None)
    precision = positive((curvature + curvature.T) / 2, posterior.precision) + np.diag(posterior.precision)
    whiten = np.linalg.inv(np.linalg.cholesky(precision))
    priors = positive_part(whiten @ (curvature - own + np.diag(posterior.precision)) @ whiten.T)
    stretch = power_of(positive_part(whiten @ meat[: len(x), : len(x)] @ whiten.T) + priors, 0.5)
    moved = centre + tails * ((draws - centre) @ np.linalg.inv(whiten) @ stretch @ whiten)
    if large is not None:
        for at, (term, span) in enumerate(zip(system.large, large.terms.spans, strict=True)):
            response, mean, growth = large.response[span][term.kept], points.kept[at].mean(axis=0), 1.0
            if at in curves:
                # A curve's spread given the dense parameters grows by one factor: the ratio of the two traces.
                (probe, solved), first = probes[curves.index(at)], len(x) + _PROBES * curves.index(at)
                change = meat.diagonal()[first : first + _PROBES].sum() - np.vdot(
                    solved, large.information @ solved
                )
                growth = math.sqrt(max(1 + change / np.vdot(probe, solved), 0.01))
            given = points.kept[at] - mean + (draws - centre) @ response.T
            kept[at] = mean + growth * given - (moved - centre) @ response.T
    points = replace(points, coefs=moved[:, : system.n_coefs], aux=moved[:, system.n_coefs :], kept=kept)
    return system.parameters(points), error_ratios(system, stretch @ whiten, whiten)


def _probes(large: Partialled, at: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return random directions in one term, weighted by its levels' information, and their solves."""
    span, probe = large.terms.spans[at], np.zeros((large.terms.size, _PROBES))
    sizes = np.sqrt(np.abs(large.information.diagonal()[span]))
    probe[span] = sizes[:, None] * rng.choice((-1.0, 1.0), (len(sizes), _PROBES))
    return probe, large.terms.solve(large.information, probe)


def _by_jackknife(system: System, points: Points, vcov: Vcov, factor: float, tails: Array) -> Parameters:
    """Rescale a mixture's dense coefficients and its errors' covariance."""
    parameters = system.parameters(points)
    if len(parameters) < _FEWEST_DRAWS:
        raise IVSmoothError(
            f"A mixture's {vcov.cov_type} standard errors need at least {_FEWEST_DRAWS} draws. Ask for more."
        )
    dense = [np.ones(p.reporting.size, dtype=bool) for p in system.predictors]
    for predictor, own in zip(system.predictors, dense, strict=True):
        for term in predictor.large:
            own[term.span] = False
    roots, lower = np.linalg.cholesky(parameters.cov), np.tril_indices(len(dense))
    is_scale = lower[0] == lower[1]
    spread = np.where(is_scale, np.log(np.abs(roots[:, *lower])), roots[:, *lower])
    draws = np.hstack([*(coefs[:, own] for coefs, own in zip(parameters.coefs, dense, strict=True)), spread])
    centre, units = draws.mean(axis=0), np.where(draws.std(axis=0) > 0, draws.std(axis=0), 1.0)
    scores, sizes, axes = np.linalg.svd((draws - centre) / units, full_matrices=False)
    rank = int((sizes > 1e-8 * sizes[0]).sum())
    scores = scores[:, :rank] * math.sqrt(len(draws))
    back = sizes[:rank, None] * axes[:rank] * units / math.sqrt(len(draws))
    # Each half of the draws gives its own estimate, so that their product is free of Monte Carlo variance.
    used = np.arange(min(len(draws), _MOST_DRAWS)) * len(draws) // min(len(draws), _MOST_DRAWS)
    halves, influence = np.array_split(np.arange(len(used)), 2), np.zeros((2, system.n_rows, rank))
    start = 0
    for rows, values in system.row_log_likelihood(parameters.take(used)):
        for own, half in zip(influence, halves, strict=True):
            own[start : start + len(rows)] = (
                (values[half] - values[half].mean(axis=0)).T @ scores[used[half]] / len(half)
            )
        start += len(rows)
    weights = np.ones(system.n_rows) if system.weights is None else system.weights
    influence = weights[:, None] * (influence - np.average(influence, axis=1, weights=weights)[:, None])
    ordered = replace(vcov, counts=None).on(system.order)
    meat = (ordered.meat(influence[0] + influence[1]) - ordered.meat(influence[0] - influence[1])) / 4
    pulls = scores.T @ (points.coefs - points.coefs.mean(axis=0)) / len(draws)
    priors = pulls * system.prior_precision(np.median(points.log_variances, axis=0)) @ pulls.T
    moved = centre + tails * (scores @ power_of(factor * positive_part(meat) + priors, 0.5) @ back)
    coefs, start = [each.copy() for each in parameters.coefs], 0
    for each, own in zip(coefs, dense, strict=True):
        each[:, own], start = moved[:, start : start + own.sum()], start + own.sum()
    new_roots = np.zeros(roots.shape)
    new_roots[:, *lower] = np.where(
        is_scale, np.exp(np.where(is_scale, moved[:, start:], 0)), moved[:, start:]
    )
    turn, mixture = (new_roots @ np.linalg.inv(roots))[:, None], cast(Mixture, parameters.mixture)
    mixture = replace(
        mixture,
        means=(turn @ mixture.means[..., None])[..., 0],
        covs=turn @ mixture.covs @ turn.swapaxes(2, 3),
    )
    return replace(parameters, coefs=tuple(coefs), cov=new_roots @ new_roots.swapaxes(1, 2), mixture=mixture)
