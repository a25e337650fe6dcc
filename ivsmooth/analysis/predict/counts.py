"""Where a count falls in its fitted law."""

from dataclasses import replace

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.predict.latent import Latent, Truncation

_MOST_SUMMED, _LOW_SHARE = 15, 0.15


def count_ranks(latent: Latent, y: Array) -> tuple[Array, Array]:
    """Return the (S, rows) probabilities of a count below each row's, and of one up to it.

    Small counts' are sums. A larger one is at most y when the latent value is below the log of a gamma value with
    shape y + 1. Two normals with that log's first three moments stand in for it, which is right to about 0.002.
    """
    shape = np.broadcast_shapes(latent.centre.shape, y.shape)
    upto = np.zeros(shape)
    for count in range(int(y[y <= _MOST_SUMMED].max(initial=-1)) + 1):
        rows = (count <= y) & (y <= _MOST_SUMMED)
        upto[:, rows] += _on_rows(latent, rows, shape).poisson(count)
    if (rows := y > _MOST_SUMMED).any():
        own, size, evenness = _on_rows(latent, rows, shape), y[rows] + 1, _LOW_SHARE * (1 - _LOW_SHARE)
        gap = np.cbrt(special.polygamma(2, size) / (evenness * (1 - 2 * _LOW_SHARE)))
        spread = np.sqrt(own.spread**2 + special.polygamma(1, size) - evenness * gap**2)
        if (known := own.truncation) is not None:
            known = Truncation(known.lower, known.upper, known.rho * own.spread / spread, None)
        blurred = replace(own, spread=spread, truncation=known)
        for share, shift in ((_LOW_SHARE, 1 - _LOW_SHARE), (1 - _LOW_SHARE, -_LOW_SHARE)):
            upto[:, rows] += share * (1 - blurred.above(special.digamma(size) + shift * gap))
    return np.maximum(upto - latent.poisson(y), 0), upto


def _on_rows(latent: Latent, rows: Array, shape: tuple[int, ...]) -> Latent:
    def own(values: Array) -> Array:
        return np.broadcast_to(values, shape)[:, rows]

    known = latent.truncation
    known = known and Truncation(own(known.lower), own(known.upper), own(known.rho), None)
    return replace(latent, centre=own(latent.centre), spread=own(latent.spread), truncation=known)
