"""A sandwich for a posterior: ``V = A^-1 (J + K) A^-1`` (Müller, 2013; Shaby, 2014).

A is the posterior's curvature at its centre, K the priors' and penalties' share of it, and J the filling from the
scores. If the model is true V is the posterior's own covariance, and a smooth keeps its allowance for bias. The
centred draws are mapped linearly to V, in unconstrained coordinates, so they keep their shape.

A mixture has no scores, and takes the route of `mixture.jackknife`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import make_positive_definite, matrix_power, positive_part
from ivsmooth.estimators.mcmc.mixture.jackknife import by_jackknife
from ivsmooth.estimators.mcmc.state import State
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.scores import Partialled, error_ratios, score_meat
from ivsmooth.system.density import Density
from ivsmooth.system.joint import JointLikelihood, SimulatedLikelihood
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.newton import find_mode
from ivsmooth.system.parameters import Parameters, Points
from ivsmooth.system.system import System
from ivsmooth.terms.fields import IndependentField

_PROBES = 24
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
        return by_jackknife(system, system.likelihood, points, vcov, factor, tails), {}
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
    precision = make_positive_definite((curvature + curvature.T) / 2, posterior.precision) + np.diag(
        posterior.precision
    )
    whiten = np.linalg.inv(np.linalg.cholesky(precision))
    priors = positive_part(whiten @ (curvature - own + np.diag(posterior.precision)) @ whiten.T)
    stretch = matrix_power(positive_part(whiten @ meat[: len(x), : len(x)] @ whiten.T) + priors, 0.5)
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
