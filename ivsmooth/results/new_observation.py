"""Draws of a new row's error, spread evenly so that few of them give an accurate interval."""

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.results.predictor import quantile
from ivsmooth.system.parameters import Mixture, Parameters

_BISECTIONS = 50
# No fraction comes close to these, so their multiples cover the unit interval evenly.
_LATTICE = np.array([(np.sqrt(5) - 1) / 2, np.sqrt(2) - 1])


def even_uniforms(size: int) -> Array:
    """Return (3, size) numbers that fill the unit cube evenly, in an order unrelated to that of the draws."""
    ranks = np.random.default_rng(0).permutation(size) + 0.5
    return np.vstack([ranks / size, np.outer(_LATTICE, ranks) % 1])


def error_quantiles(points: Parameters, j: int, p: Array) -> Array:
    """Return, at each point, the quantile of equation `j`'s error that (S,) `p` names."""
    if points.mixture is not None:
        return _mixture_quantiles(points.mixture, j, p)
    return np.sqrt(points.cov[:, j, j]) * quantile(p[:, None], points.df)[:, 0]


def _mixture_quantiles(mixture: Mixture, j: int, p: Array) -> Array:
    means, sds = mixture.means[:, :, j], np.sqrt(mixture.covs[:, :, j, j])
    own = means + sds * special.ndtri(p)[:, None]
    lower = own.min(axis=1, where=mixture.weights > 0, initial=np.inf)
    upper = own.max(axis=1, where=mixture.weights > 0, initial=-np.inf)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        short = (mixture.weights * special.ndtr((middle[:, None] - means) / sds)).sum(axis=1) < p
        lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
    return (lower + upper) / 2
