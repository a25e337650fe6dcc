"""The confidence set of a test that has no closed form: a search of the whole line for the values it accepts."""

from collections.abc import Callable, Sequence

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.instruments.anderson_rubin import ConfidenceSet

# Beyond this multiple of its natural unit, an effect is taken for infinite.
_FAR = 1e4


def search_grid(centre: float, se: float, unit: float, step: float) -> Array:
    """Return points that are `step` standard errors apart at the centre, and further apart in the tails."""
    reach = int(np.ceil(np.arcsinh(_FAR * max(unit / se, 1)) / step))
    return centre + se * np.sinh(step * np.arange(-reach, reach + 1))


def accepted_set(
    margin: Callable[[float], float], grid: Array, margins: Sequence[float] | Array, tolerance: float
) -> ConfidenceSet:
    """Return where `margin` is positive, given its values on an increasing grid."""
    from scipy.optimize import brentq

    inside = np.asarray(margins) > 0
    crossings = [
        float(brentq(margin, grid[at], grid[at + 1], xtol=tolerance, rtol=1e-10, disp=False))
        for at in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    ends = ([-np.inf] if inside[0] else []) + crossings + ([np.inf] if inside[-1] else [])
    return ConfidenceSet(tuple(zip(ends[::2], ends[1::2], strict=True)))
