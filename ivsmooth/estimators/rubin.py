"""Rubin's (1987) rules, which combine the estimates from several imputed data sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.uncertainty import Bounded, DeltaMethod, Posterior, Uncertainty, neighbour_moves

_STEP = 1e-3
# A t distribution with this many degrees of freedom is the normal one, to the precision of any table.
_INFINITE_DF = 1e9


@dataclass(frozen=True)
class RubinsRules(DeltaMethod):
    """The points are the mean estimate and its neighbours, of which the last lie along the imputations' differences.

    So any function of them has a variance within and between the imputations, and degrees of freedom of its own.
    `df` is that of the complete data.
    """

    n_imputations: int = 2

    def _within_and_between(self, values: Array) -> list[Array]:
        return np.split(self.root(values), [-self.n_imputations])

    def missing_share(self, values: Array) -> Array:
        """Return the share of each value's variance that is due to the imputations' differences."""
        within, between = (np.square(root).sum(axis=0) for root in self._within_and_between(values))
        return between / np.maximum(within + between, 1e-300)

    def df_of(self, values: Array) -> Array:
        """Return Barnard and Rubin's (1999) degrees of freedom."""
        share = self.missing_share(values)
        inverse = share**2 / (self.n_imputations - 1)
        if self.df is not None:
            inverse = inverse + (self.df + 3) / ((self.df + 1) * self.df * np.maximum(1 - share, 1e-12))
        return 1 / np.maximum(inverse, 1 / _INFINITE_DF)

    def _mean_increase(self, values: Array) -> float:
        """Return the mean relative increase in the variances of (S, k) values."""
        within, between = self._within_and_between(values / np.maximum(self.sd(values), 1e-300))
        return float(np.square(between @ np.linalg.pinv(within)).sum() / values.shape[1])

    def joint_root(self, values: Array) -> Array:
        """Return the root of Li, Raghunathan and Rubin's (1991) test, since few imputations cannot give a matrix."""
        return self._within_and_between(values)[0] * np.sqrt(1 + self._mean_increase(values))

    def joint_df(self, values: Array) -> float:
        """Return that test's denominator degrees of freedom, which cannot exceed those of the complete data."""
        k, increase = values.shape[1], max(self._mean_increase(values), 1e-12)
        if k == 1:
            return float(self.df_of(values)[0])
        t = k * (self.n_imputations - 1)
        df = (
            4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
            if t > 4
            else t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        )
        return min(df, self.df or _INFINITE_DF)

    def band(self, values: Array, alpha: float) -> tuple[Array, Array]:
        """Return the t intervals at the pointwise level that makes normal ones hold 1 - alpha of whole curves."""
        upper, sd = DeltaMethod(self.step).band(values, alpha)[1], self.sd(values)
        reach = np.nanmax((upper - values[0]) / np.where(sd > 0, sd, np.inf), initial=0.0)
        return self.interval(values, min(alpha, 2 * float(special.ndtr(-reach))))


def pooled_points(
    parts: Sequence[tuple[Array, Uncertainty]], is_bayesian: bool, compress: bool = True
) -> tuple[Array, Uncertainty]:
    """Combine each imputation's (S, k) values: posteriors by stacking equally many draws, and others by the rules.

    Ratios are combined as logarithms. Without `compress`, all values from the same fits come to share their points.
    """
    first = parts[0][1]
    bounded = first if isinstance(first, Bounded) else None
    pooled: Uncertainty
    if is_bayesian:
        size = min(len(values) for values, _ in parts)
        points = np.vstack([values[np.arange(size) * len(values) // size] for values, _ in parts])
        pooled = Posterior()
    elif bounded is not None and bounded.is_ratio:
        logs, pooled = _by_rules([(np.log(values), read.plain) for values, read in parts], compress)
        points = np.exp(logs)
    else:
        points, pooled = _by_rules([(values, read.plain) for values, read in parts], compress)
    return points, pooled if bounded is None else Bounded(pooled, bounded.bounds, bounded.is_ratio)


def _by_rules(parts: Sequence[tuple[Array, Uncertainty]], compress: bool) -> tuple[Array, RubinsRules]:
    m, centres = len(parts), np.array([read.centre(values) for values, read in parts])
    # Under two-way clusters a root alone overstates the standard errors.
    roots = ((read.root(values), read.sd(values)) for values, read in parts)
    within = np.vstack([root * sd / np.maximum(np.linalg.norm(root, axis=0), 1e-300) for root, sd in roots])
    if compress:
        is_known = np.isfinite(within).all(axis=0)
        within = np.where(is_known, np.linalg.qr(np.where(is_known, within, 0), mode="r"), np.nan)
    between = (centres - centres.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
    df = min((read.df for _, read in parts if read.df is not None), default=None)
    moves = neighbour_moves(np.vstack([within / np.sqrt(m), between]), _STEP)
    return centres.mean(axis=0) + moves, RubinsRules(_STEP, df, n_imputations=m)
