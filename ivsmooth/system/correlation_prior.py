"""The factor that keeps many wide priors in a binary or ordered outcome from biasing its error's correlation.

The data measure the outcome's probabilities given the other response. To keep those, its coefficients must shrink by
some factor k as the correlation moves from zero: in IV probit, k is ``1 / sqrt(1 - rho**2)``. Under wide priors on p
coefficients, integrating them out therefore multiplies the correlation's posterior by ``k**-p``, however many rows
there are. Dividing those priors' standard deviations by k removes that, and while they are wide it is the same as
multiplying the correlation's prior by ``k**p``. It is Jeffreys's prior for those coefficients, roughly.

The two differ by ``exp((k**2 - 1) * b @ b / 2)`` for coefficients b in prior standard deviations, which is near one.
So the marginal likelihood is still nearly that of a normalised prior.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ivsmooth._arrays import Array, weighted_sd, weights_or_ones
from ivsmooth.families.base import Family
from ivsmooth.system.design import Design
from ivsmooth.system.observations import Observations
from ivsmooth.system.predictor import Predictor

# The factor is phased in between this many coefficients and twice as many. Fewer do little harm.
FEW_COEFFICIENTS = 12
# It is tabulated at these values of Fisher's z, and constant beyond them.
_GRID = np.linspace(-3, 3, 25)
_INDEX_EDGES = special.ndtri(np.arange(1, 8) / 8)
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_BISECTIONS = 24


class CorrelationFactor:
    """The log of the factor, as a spline in the correlation of the errors of an `outcome` and its `parent`."""

    def __init__(self, outcome: int, parent: int, logs: Array) -> None:
        from scipy.interpolate import CubicSpline

        self.outcome, self.parent = outcome, parent
        self._pieces = CubicSpline(_GRID, logs, bc_type="clamped").c.T.tolist()

    def __call__(self, cov: Array) -> tuple[float, Array]:
        """Return the value at a covariance, and its gradient in the flattened covariance."""
        j, m, gradient = self.outcome, self.parent, np.zeros(cov.shape)
        if not (cov[m, m] > 0 and abs(rho := cov[j, m] / math.sqrt(cov[m, m])) < 1):
            return -math.inf, gradient.ravel()
        z = min(max(math.atanh(rho), _GRID[0]), _GRID[-1])
        at = min(int((z - _GRID[0]) / (_GRID[1] - _GRID[0])), len(self._pieces) - 1)
        (a, b, c, d), t = self._pieces[at], z - _GRID[at]
        slope = (c + t * (2 * b + 3 * a * t)) / (1 - rho * rho)
        gradient[j, m], gradient[m, m] = slope / math.sqrt(cov[m, m]), -0.5 * slope * rho / cov[m, m]
        return d + t * (c + t * (b + t * a)), gradient.ravel()


def correlation_factors(
    predictors: Sequence[Predictor],
    responses: Sequence[Family],
    free: Array,
    starts: Sequence[Array],
    observations: Observations,
) -> list[CorrelationFactor]:
    """Return a factor for each binary or ordered equation that has many coefficients and one correlated parent.

    A censored parent gives none. `free` is that of a `RecursiveOrder`, and `starts` holds rough coefficients.
    """
    factors, weights = [], weights_or_ones(observations.weights, observations.codes.shape[1])
    for j, m in np.argwhere(free).tolist():
        if (
            predictors[j].design.n_fixed <= FEW_COEFFICIENTS
            or not responses[j].has_levels
            or free[j].sum() > 1
        ):
            continue
        size, design = _measured(predictors[j].design, observations.codes[j], weights), predictors[m].design
        if (power := min(size, 2 * (size - FEW_COEFFICIENTS))) <= 0:
            continue
        if not responses[m].limited:
            factors.append(CorrelationFactor(j, m, power * np.log(np.cosh(_GRID))))
        elif responses[m].has_levels:
            index = np.empty(design.rows.stop - design.rows.start)
            design.times(starts[m], index)
            outcome, level = observations.codes[[j, m], design.rows]
            logs = np.log(_information(outcome, level, index, weights[design.rows]))
            factors.append(CorrelationFactor(j, m, power / 2 * (logs - logs[len(_GRID) // 2])))
    return factors


def _measured(design: Design, codes: Array, weights: Array) -> float:
    """Return how many unpenalised coefficients the data bound on both sides. The others' priors do the bounding.

    A column is unbounded if it is zero outside the highest level, or the lowest. So may any be, with few events.
    """
    codes, weights = codes[design.rows], weights[design.rows]
    size, events = design.n_fixed, math.inf
    for rows in (codes > codes.min(), codes < codes.max()):
        gram = design.cross(design, weights * rows, design.rows)[: design.n_fixed, : design.n_fixed]
        size -= design.n_fixed - np.linalg.matrix_rank(gram, 1e-10 * weights.sum(), hermitian=True)
        events = min(events, weights @ rows)
    return float(min(size, events / 2))


def _information(outcome: Array, level: Array, index: Array, weights: Array) -> Array:
    """Return the information on the outcome's index at each correlation, while its rate in each level is kept.

    Rows are pooled by their parent's level and rough index. The levels' shares at that index bound its error.
    """
    spread = weighted_sd(index, weights)
    scores = (index - np.average(index, weights=weights)) / spread if spread > 1e-9 else 0 * index
    counts, seen = np.zeros((len(_INDEX_EDGES) + 1, level.max() + 1)), outcome >= 0
    np.add.at(counts, (np.digitize(scores.round(9), _INDEX_EDGES), level), weights)
    counts = counts[counts.any(axis=1)]
    shares = counts / counts.sum(axis=1, keepdims=True)
    # An ordered outcome is split where it is nearest to even.
    below = np.cumsum(np.bincount(outcome[seen], weights[seen])) / weights[seen].sum()
    is_high = outcome > np.abs(below - 0.5).argmin()
    totals, highs = (np.bincount(level, weights * rows, counts.shape[1]) for rows in (seen, is_high))
    bins, levels = np.nonzero(counts * totals)
    rates = ((highs + 0.5) / (totals + 1))[levels]
    quantiles = shares.cumsum(axis=1)[bins, levels, None] - shares[bins, levels, None] * (1 + _NODES) / 2
    # The outcome's index over its error's conditional standard deviation is found by bisection.
    shifts = np.sinh(_GRID)[:, None, None] * special.ndtri(quantiles)
    step = 4 * np.cosh(_GRID)[:, None]
    location = np.zeros(shifts.shape[:2])
    for _ in range(_BISECTIONS):
        location += step * np.sign(rates - special.ndtr(location[..., None] + shifts) @ _NODE_WEIGHTS / 2)
        step = step / 2
    slopes = np.cosh(_GRID)[:, None] * (np.exp(-0.5 * (location[..., None] + shifts) ** 2) @ _NODE_WEIGHTS)
    return slopes**2 @ (counts[bins, levels] / (rates * (1 - rates)))
