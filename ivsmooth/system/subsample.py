"""A start for the maximum of a large sample's likelihood, from a search on a subsample."""

import copy
from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.system.design import Design
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.newton import find_modes
from ivsmooth.system.normal_form import density_of
from ivsmooth.system.observations import Observations
from ivsmooth.system.system import System

# The subsample's least size, and how many times larger the sample must be for the search to pay.
_ROWS, _ROWS_PER_COEF, _LEAST_RATIO = 8000, 100, 4
# The subsample locates the maximum if it leaves no auxiliary parameter a larger standard deviation.
_LARGEST_SD = 0.12


def subsample(system: System, size: int) -> System:
    """Return a system of one row, at random, from each of `size` runs of its rows. It has no large terms."""
    edges = np.arange(size + 1) * system.n_rows // size
    kept = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    predictors, weights = [], None if system.weights is None else system.weights[kept]
    for predictor in system.predictors:
        design = predictor.design
        rows = slice(*np.searchsorted(kept, [design.rows.start, design.rows.stop]).tolist())
        own = kept[rows] - design.rows.start
        few = Design(
            rows, design.fixed[:, own], None if design.basis is None else design.basis[own], design.root
        )
        offset = None if predictor.offset is None else predictor.offset[own]
        predictors.append(replace(predictor, design=few, offset=offset))
    likelihood = copy.copy(cast(JointLikelihood, system.likelihood))
    whole = likelihood.observations
    likelihood.observe(Observations(whole.values.take(kept, 1), whole.codes.take(kept, 1), weights))
    likelihood.absorbed = likelihood.absorbed * size // system.n_rows
    return System(predictors, likelihood, system.order[kept], system.start, system.priors, weights)


def subsample_size(system: System) -> int | None:
    """Return the rows on which to search first; None if that would not pay, or the model does not allow it."""
    size = max(_ROWS, _ROWS_PER_COEF * system.n_coefs)
    pays = system.n_rows >= _LEAST_RATIO * size and not system.large and system.likelihood.has_gibbs
    return size if pays else None


def start_from_subsample(system: System, log_variances: Array | None = None) -> Array | None:
    """Return a point near the maximum, if a subsample leaves no doubt that there is just one.

    On it every usual start must end at the same peak, and that must be a sharp one.
    """
    if (size := subsample_size(system)) is None:
        return None
    few = subsample(system, size)
    if min(p.rows.stop - p.rows.start for p in few.predictors) < size / 20:
        return None
    # A prior keeps the coefficient of a rare category, which the subsample may lack or separate, from running away.
    density = density_of(few, np.empty(0) if log_variances is None else log_variances)
    modes = find_modes(density, iterations=15)
    if len(modes) != 1 or not modes[0].converged:
        return None
    variances = np.linalg.inv(modes[0].information + np.diag(density.precision)).diagonal()[system.n_coefs :]
    weight = 1.0 if few.weights is None else few.weights.mean()
    return modes[0].x if (variances * weight < _LARGEST_SD**2).all() else None
