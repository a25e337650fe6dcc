"""The rows over which an effect is averaged, and the average at every parameter point.

Every effect of one fit is evaluated at the same draws, so that effects can be compared draw by draw. The work is
draws times rows. When that is too much, the variation across points is taken from a stratified sample of the rows,
and the level from all rows at the central point. What the sample gets wrong is then a small share of the standard
deviation, not of the effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.subsets import in_group, subset_mask
from ivsmooth.analysis.predict.matrix import LazyMatrix, Setting, central_point, with_values
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.uncertainty import UNBOUNDED, Bounds, from_link, to_link
from ivsmooth.exceptions import DataError, IVSmoothWarning, warn
from ivsmooth.formula.equation import Equation, complete_rows
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters

_PROBE_ROWS = 20_000


class NoRowsError(DataError):
    """No row is chosen."""


@dataclass(frozen=True)
class Population:
    """Prepared, complete rows, each of which stands for `counts` people.

    Until they are merged or sampled, `places` holds their positions among the rows from which they were chosen.
    """

    frame: pd.DataFrame
    counts: Array
    places: Array | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def shares(self) -> Array:
        """The counts, scaled to sum to one."""
        return self.counts / self.counts.sum()

    def where(self, keep: Array, problem: str) -> Population:
        """Keep the marked rows; raise with `problem` if there are none."""
        if not self.counts[keep].any():
            raise DataError(f"There are no rows to average over: {problem}.")
        if keep.all():
            return self
        places = None if self.places is None else self.places[keep]
        return Population(self.frame[keep].reset_index(drop=True), self.counts[keep], places)

    def merged(self) -> Population:
        """Return each distinct row once."""
        probe = self.frame.iloc[:: max(1, len(self) // _PROBE_ROWS)]
        if self.frame.shape[1] and probe.duplicated().mean() < 0.02:
            return self
        codes = np.zeros(len(self), dtype=np.int64)
        for _, column in self.frame.items():
            own, values = pd.factorize(column, use_na_sentinel=False)
            codes = pd.factorize(codes * len(values) + own)[0]
        first = np.unique(codes, return_index=True)[1]
        return Population(self.frame.iloc[first].reset_index(drop=True), np.bincount(codes, self.counts))

    def sample(self, size: int, order: Array) -> Population:
        """Take one row from each of `size` equal strata along `order`; always the same ones."""
        if size >= len(self):
            return self
        places = (np.arange(size) + np.random.default_rng(0).random(size)) / size
        found = np.minimum(np.searchsorted(np.cumsum(self.shares[order]), places), len(self) - 1)
        chosen, counts = np.unique(order[found], return_counts=True)
        return Population(self.frame.iloc[chosen].reset_index(drop=True), counts.astype(float))


def observed_values(column: pd.Series) -> dict[Any, pd.Series]:
    """Map a column's distinct values, in order, to one-row Series for a `Setting`."""
    distinct = column.dropna().drop_duplicates().sort_values()
    return {value: distinct.iloc[[k]] for k, value in enumerate(distinct.tolist())}


def choose_rows(
    spec: Spec,
    data: Any,
    subset: Any,
    equations: Sequence[Equation],
    *,
    also: Iterable[str] = (),
    setting: Setting | None = None,
    among: Array | None = None,
    weights: Array | None = None,
) -> Population:
    """Return the chosen rows on which the equations' terms, and the columns `also`, have values.

    The columns in `setting` are given by the caller, so the rows need not have them. `among` holds the
    positions of the only rows that may be chosen. `weights` replace the fit's sampling weights.
    """
    setting = setting or {}
    used = frozenset().union(*(equation.variables for equation in equations))
    needed = (used - set(setting)).union(also)
    frame = spec.data if data is None else spec.prepare(data, needed, [])[0]
    frame = frame[sorted(needed)]
    chosen = np.ones(len(frame), dtype=bool) if subset is None else subset_mask(spec, data, subset)
    if among is not None:
        chosen = chosen & np.isin(np.arange(len(frame)), among)

    complete = complete_rows(frame, needed)
    filled = with_values(frame, setting)
    for equation in equations:
        if data is None and len(equation.rows) == len(frame):
            continue
        usable = equation.usable(filled)
        if data is not None:
            equation.check_levels(filled[chosen & complete & ~usable])
        complete &= usable

    own = (
        (equations[0].trials, spec.rows.weights if weights is None else spec.rows.counts)
        if data is None
        else ()
    )
    sizes = [each for each in (*own, weights) if each is not None]
    rows = Population(frame, reduce(np.multiply, sizes, np.ones(len(frame))), np.arange(len(frame)))
    if not rows.counts[chosen].any():
        cause = "the data have none" if subset is None else "subset= chooses none"
        cause = "none of those chosen shows this outcome" if among is not None else cause
        cause = "all of those chosen have zero weight" if chosen.any() else cause
        raise NoRowsError(f"There are no rows to average over{in_group(subset)}: {cause}.")
    rows = rows.where(chosen & complete, f"none has usable values of all of {sorted(needed)}")
    if lost := int(np.sum(chosen & ~complete)):
        warn(
            f"{lost:,} of {int(chosen.sum()):,} rows lack a usable value of a regressor, so the effect is "
            f"an average over the other {len(rows):,}. Choose rows with subset= to silence this.",
            IVSmoothWarning,
        )
    return rows


Measure = Callable[[Population], Callable[[Parameters], Array]]
"""Prepares for some rows, and returns the function from S points to (S, m) values."""

# Work is counted in evaluations of the normal distribution function.
BUDGET = 5e7
_DELTA_METHOD_BUDGETS = 10
# A curve costs about a hundred averages, so all curves are evaluated at this many evenly spaced draws.
CURVE_DRAWS = 1_000
# A sample's size where each row has a group effect of its own to average out, or where the points are few.
_USUAL_ROWS = 1_000
# Otherwise draws times rows may fall to the first figure, and rows to the second. That moves a standard deviation by
# one or two percent, which is less than thinning the draws to the same work would.
_FEWEST_CELLS, _FEWEST_ROWS = 500_000, 250
_BLOCK_CELLS, _MOST_CELLS = 250_000, 4_000_000


def cdf_cost(points: Parameters, dimension: int = 1) -> float:
    """Return the rough work of one value of the errors' distribution function."""
    normal, student = {1: (1.0, 12.0), 2: (25.0, 120.0)}[dimension]
    return normal if points.df is None else student


class Averager:
    """Averages functions of the parameters over a population, which is stratified by one equation's index."""

    def __init__(
        self, fit: Fit, rows: Population, equation: Equation, setting: Setting | None = None
    ) -> None:
        self._fit, self._rows, self._equation, self._setting = fit, rows, equation, setting

    def evaluate(
        self,
        measure: Measure,
        cost: float,
        n_components: int = 1,
        points: Parameters | None = None,
        *,
        bounds: Bounds = UNBOUNDED,
        tangent: Measure | None = None,
    ) -> Array:
        """Return (S, m) values at all the fit's points, or at those given.

        Each row and point takes `cost` work for each of the `n_components` mixture components that are held at once.
        A sample is corrected within the values' `bounds`. If `tangent` gives the linear change in their link from the
        central point, that part too comes from all rows.
        """
        fit, rows = self._fit, self._rows
        points = fit.parameters if points is None else points
        cells = BUDGET * (1 if fit.has_draws else _DELTA_METHOD_BUDGETS) / (cost * n_components)
        affordable = max(self._fewest_rows(len(points)), int(cells / len(points)))
        most = _MOST_CELLS // n_components
        sample = rows if len(rows) <= min(2 * affordable, most) else self.sample(min(affordable, most))

        function = measure(sample)
        step = max(1, _BLOCK_CELLS // (len(sample) * n_components))
        blocks = (points.take(slice(start, start + step)) for start in range(0, len(points), step))
        values = np.vstack([function(block) for block in blocks])
        if sample is rows:
            return values
        everyone, corrected = self.sample(most), to_link(values, bounds)
        for sign, own, level in (
            (1, everyone, measure(everyone)(self.centre)),
            (-1, sample, function(self.centre)),
        ):
            corrected = corrected + sign * to_link(level, bounds)
            if tangent is not None:
                corrected += sign * tangent(own)(points)
        return from_link(corrected, bounds)

    def _fewest_rows(self, n_points: int) -> int:
        equations = self._fit.spec.all_equations
        has_groups = any(
            each.fixed_effects or any(s.term.by_group for s in each.smooths) for each in equations
        )
        if has_groups or not self._fit.has_draws:
            return _USUAL_ROWS
        return int(np.clip(_FEWEST_CELLS // n_points, _FEWEST_ROWS, _USUAL_ROWS))

    def sample(self, size: int = _USUAL_ROWS) -> Population:
        """Return at most `size` rows that represent the population."""
        return self._rows if len(self._rows) <= size else self._rows.sample(size, self._order)

    @cached_property
    def centre(self) -> Parameters:
        """See `central_point`."""
        return central_point(self._fit)

    @cached_property
    def _order(self) -> Array:
        design = LazyMatrix.at(self._equation, self._rows.frame, self._setting)
        index = design.index(self.centre.all_coefs[self._fit.spec.position(self._equation)])
        return np.argsort(index[0], kind="stable")
