"""The log likelihood of rows that each have a covariance of their own, or a count among their responses.

As in `observations`, a row contributes the density of the latent values that it shows, times the conditional
probability of what it says of the others. Here the rows are the last axis of every small matrix.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.families.count import count_terms
from ivsmooth.system import intervals
from ivsmooth.system.observations import t_log_density

_NEAREST_ONE = 1 - 1e-14


class RowSlopes(NamedTuple):
    """Derivatives in the (m, n) index, the (m, m, n) covariance, and the (2, bounded, n) ends of the intervals."""

    d_index: Array
    d_cov: Array
    d_ends: Array


@dataclass(frozen=True)
class Shown:
    """What n rows show of m errors, which stand in this order: those seen, that of any count, and those bounded.

    Attributes
    ----------
    errors : (seen, n)
    count : pair of (n,), or None
        The counts, and their index on the scale of the log mean.
    ends : (2, bounded, n)
    """

    errors: Array
    count: tuple[Array, Array] | None
    ends: Array


class RowLaw:
    """Evaluates the rows under an (m, m, n) covariance, whose last axis may also have length one.

    Attributes
    ----------
    values : (n,)
    """

    def __init__(self, shown: Shown, cov: Array, df: float) -> None:
        self._shown, self._df, self._seen = shown, df, len(shown.errors)
        seen, swept, log_det = self._seen, cov.copy(), 0.0
        # Sweeping leaves minus the seen errors' precision, the hidden ones' slopes on them, and their covariance.
        for k in range(seen):
            pivot = swept[k, k].copy()
            slopes, log_det = swept[k] / pivot, log_det + np.log(pivot)
            swept -= slopes[:, None] * swept[k]
            swept[k] = swept[:, k] = slopes
            swept[k, k] = -1 / pivot
        self._swept, self._products = swept, (swept[:, :seen] * shown.errors).sum(axis=1)
        self._distance = distance = -(self._products[:seen] * shown.errors).sum(axis=0)
        if math.isinf(df):
            self.values = -0.5 * (distance + log_det + seen * math.log(2 * math.pi))
            self._precision: Array | float = 1.0
        else:
            self.values = t_log_density(distance, seen, df) - 0.5 * log_det
            self._precision = (df + seen) / (df + distance)
        self._add_hidden()

    def _add_hidden(self) -> None:
        shown, seen, swept = self._shown, self._seen, self._swept
        hidden, first = len(swept) - seen, int(shown.count is not None)
        means = self._products[seen:]
        self._sds = sds = np.sqrt(np.einsum("kkn->kn", swept[seen:, seen:]))
        self._factor = np.sqrt(self._precision) / sds[first:]
        self._bounds = lower, upper = (shown.ends - means[first:]) * self._factor
        self._d_bounds, df = np.zeros(self._bounds.shape), self._df + seen
        if hidden == 2:
            self._rho = np.clip(swept[-1, -2] / (sds[0] * sds[1]), -_NEAREST_ONE, _NEAREST_ONE)
        if shown.count is not None:
            interval = (lower[0], upper[0], self._rho) if hidden == 2 else ()
            terms = count_terms(shown.count[0], shown.count[1] + means[0], sds[0], *interval)
            self._d_count, self._d_bounds[:], self._d_rho = terms[1:3], terms[3:5, None], terms[5]
            self.values += terms[0]
        elif hidden == 2:
            rho = self._rho if len(self._rho) > 1 else float(self._rho[0])
            values, self._d_bounds[0], self._d_bounds[1], self._d_rho = intervals.rectangle(
                lower, upper, rho, df
            )
            self.values += values
        elif hidden == 1:
            values, self._d_bounds[0], self._d_bounds[1] = intervals.interval(lower[0], upper[0], df)
            self.values += values

    def slopes(self) -> RowSlopes:
        """Return the derivatives of `values`."""
        seen, swept, sds = self._seen, self._swept, self._sds
        d_ends = self._d_bounds * self._factor
        d_means, d_log_sds = -d_ends.sum(axis=0), -(self._d_bounds * self._bounds).sum(axis=0)
        pull = self._precision
        if not math.isinf(self._df):
            pull = pull - d_log_sds.sum(axis=0) / (self._df + self._distance)
        if self._shown.count is not None:
            d_means = np.vstack([self._d_count[0], d_means])
            d_log_sds = np.vstack([self._d_count[1] * sds[0], d_log_sds])
        # The hidden errors less their regressions on the seen ones, as combinations of all the errors.
        recipes = -swept[seen:]
        recipes[:, seen:] = np.eye(len(sds))[:, :, None]
        solved = -self._products
        solved[seen:] = 0
        through = (recipes * d_means[:, None]).sum(axis=0)
        half = (0.25 * pull * solved + 0.5 * through)[:, None] * solved
        half[:seen, :seen] += 0.25 * swept[:seen, :seen]
        units = recipes / sds[:, None]
        if len(sds) == 2:
            d_log_sds = d_log_sds - self._rho * self._d_rho
            half += 0.5 * self._d_rho * units[0, :, None] * units[1]
        for unit, d_log_sd in zip(units, d_log_sds, strict=True):
            half += 0.25 * d_log_sd * unit[:, None] * unit
        return RowSlopes(pull * solved + through, half + half.transpose(1, 0, 2), d_ends)
