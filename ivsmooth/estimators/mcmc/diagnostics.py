"""What is measured on finished chains: their convergence, by ArviZ, and the smooths' degrees of freedom."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.exceptions import silenced
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.parameters import Points
from ivsmooth.system.system import System

# The limits that Vehtari and others (2021) recommend.
MAX_RHAT, MIN_ESS = 1.01, 400
COLUMNS = ("ess_bulk", "ess_tail", "rhat", "mcse", "inefficiency")


def diagnose(draws: Array, columns: tuple[str, ...] = COLUMNS) -> dict[str, Array]:
    """Return diagnostics for each parameter of (chains, draws, parameters) draws.

    R-hat is the rank-normalised split one (Vehtari and others, 2021), so one chain has it too. The
    inefficiency is the number of kept draws for each effective one.
    """
    from ivsmooth.estimators.array_stats import array_stats

    chains, length, size = draws.shape
    if length < 8:
        return {name: np.full(size, np.nan) for name in columns}
    # ArviZ takes a parameter with a very small range for a constant.
    sd = draws.std(axis=(0, 1))
    scores = np.moveaxis((draws - draws.mean(axis=(0, 1))) / np.where(sd > 0, sd, 1), 2, 0)
    halves = scores[:, :, : length // 2 * 2].reshape(size, 2, -1) if chains == 1 else scores
    with silenced():
        bulk = np.asarray(array_stats.ess(scores, method="bulk"), dtype=float)
        estimators = {
            "ess_bulk": lambda: bulk,
            "ess_tail": lambda: array_stats.ess(scores, method="tail", prob=(0.05, 0.95)),
            "rhat": lambda: array_stats.rhat(halves),
            "mcse": lambda: array_stats.mcse(scores) * sd,
            "inefficiency": lambda: chains * length / bulk,
        }
        return {name: np.asarray(estimators[name](), dtype=float) for name in columns}


def has_converged(diagnostics: dict[str, Array]) -> bool:
    """Say whether the results of `diagnose` meet the limits on R-hat and the effective sample size."""
    return bool((diagnostics["ess_bulk"] >= MIN_ESS).all() and not (diagnostics["rhat"] > MAX_RHAT).any())


def _information(system: System, state: ChainState) -> Array:
    """Return each equation's mean information for its index in one row."""
    likelihood = system.likelihood
    if state.partition is not None:
        return state.partition.information([each.has_levels for each in likelihood.responses])
    if not likelihood.tractable:
        # A binary or ordered response has about half the information of its latent value.
        share = np.array([0.5 if response.has_levels else 1.0 for response in likelihood.responses])
        return share / np.diag(_error_covariance(system, state.aux))
    scores = likelihood.evaluate(system.index(state.coefs, state.fields), state.aux).d_index
    scores = scores[: len(system.predictors)]
    return np.square(scores) @ (1 / weights_or_ones(system.weights, system.n_rows)) / system.sizes


def _error_covariance(system: System, aux: Array) -> Array:
    return cast(JointLikelihood, system.likelihood).covariance.unpack(aux)[0]


def effective_degrees(system: System, points: Points, states: Sequence[ChainState]) -> dict[str, float]:
    """Return each smooth's share of the trace of its equation's smoother, at the median smoothing variances."""
    if not system.variances:
        return {}
    if system.likelihood.is_linear_normal:
        information = np.diag(np.linalg.inv(_error_covariance(system, np.median(points.aux, axis=0))))
    else:
        information = np.mean([_information(system, state) for state in states], axis=0)
    medians, degrees = np.median(points.log_variances, axis=0), {}
    for predictor, at, weight in zip(system.predictors, system.variances_of, information, strict=True):
        log_variances, precision = medians[at], predictor.prior_precision(medians[at])
        root = np.sqrt(precision)
        shares = 1 - np.diag(
            np.linalg.inv(
                weight * predictor.design.gram(predictor.rows, system.weights) / np.outer(root, root)
                + np.eye(len(root))
            )
        )
        large = {term.name: term for term in predictor.large}
        for place in predictor.smooths:
            if place.columns is not None:
                degrees[place.name] = place.n_free + float(shares[place.columns].sum())
                continue
            # The trace is the log determinant's derivative in the log variance.
            term, step = large[place.name], 0.01
            weights = weight * term.totals(
                term.multiplier * (1.0 if system.weights is None else system.weights[predictor.rows])
            )
            zeros = np.zeros((term.field.size, 1))
            variances = term.field_variances(log_variances)
            up, down = (
                term.field.solve(weights, zeros, variances * [math.exp(s), 1])[1] for s in (step, -step)
            )
            degrees[place.name] = max((up - down) / (2 * step), float(place.n_free))
    return degrees
