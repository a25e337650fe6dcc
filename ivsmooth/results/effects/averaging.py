"""Evaluating an average over rows at every parameter point, in bounded time and memory.

The work is draws times rows. When that is too much, the draws are thinned first. If it still is, the spread
across points is taken from a stratified sample of the rows, and the level from all rows at the central
point. What the sample gets wrong is then a small share of the standard deviation, not of the effect.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.effects.designs import LazyDesign
from ivsmooth.results.effects.population import Population, Setting
from ivsmooth.system.parameters import Parameters

if TYPE_CHECKING:
    from ivsmooth.formula import Equation

Measure = Callable[[Population], Callable[[Parameters], Array]]
"""Prepares for some rows, and returns the function from S points to (S, m) values."""

# Work is counted in evaluations of the normal distribution function.
BUDGET = 5e7
_DELTA_METHOD_BUDGETS = 10
_DRAWS, _FEWEST_DRAWS, _FEWEST_ROWS = 1_000, 500, 1_000
_BLOCK_CELLS, _MOST_CELLS = 250_000, 4_000_000


def cdf_cost(points: Parameters, dimension: int = 1) -> float:
    """Return the rough work of one value of the errors' distribution function."""
    normal, student = {1: (1.0, 12.0), 2: (25.0, 120.0)}[dimension]
    return normal if points.df is None else student


class Averager:
    """Evaluates measures on a population, which is stratified by one equation's index."""

    def __init__(
        self, res: ResultsCore, rows: Population, equation: Equation, setting: Setting | None = None
    ) -> None:
        self._res, self._rows, self._equation, self._setting = res, rows, equation, setting

    def evaluate(self, measure: Measure, cost: float, pieces: int = 1) -> Array:
        """Return (S, m) values. Each row and point takes `cost` work for each of `pieces` held at once."""
        res, rows = self._res, self._rows
        cells = BUDGET * (1 if res._has_draws else _DELTA_METHOD_BUDGETS) / (cost * pieces)
        least = _DRAWS if _DRAWS * min(len(rows), _FEWEST_ROWS) <= 3 * cells else _FEWEST_DRAWS
        points = res._points(max(least, int(cells / len(rows))))
        affordable = max(_FEWEST_ROWS, int(cells / len(points)))
        most = _MOST_CELLS // pieces
        sample = rows if len(rows) <= min(2 * affordable, most) else self.sample(min(affordable, most))

        function = measure(sample)
        step = max(1, _BLOCK_CELLS // (len(sample) * pieces))
        blocks = (points.take(slice(start, start + step)) for start in range(0, len(points), step))
        values = np.vstack([function(block) for block in blocks])
        if sample is rows:
            return values
        return values + measure(self.sample(most))(self.centre) - function(self.centre)

    def sample(self, size: int = _FEWEST_ROWS) -> Population:
        """Return at most `size` rows that represent the population."""
        return self._rows if len(self._rows) <= size else self._rows.sample(size, self._order)

    @cached_property
    def centre(self) -> Parameters:
        """The estimate or the posterior mean, as one point. A mixture's clusters are those of one draw."""
        points = self._res._parameters

        def middle(values: Array) -> Array:
            return np.asarray(self._res._uncertainty.centre(values))[None]

        return replace(
            points.take(slice(0, 1)),
            coefs=tuple(map(middle, points.coefs)),
            cuts=tuple(map(middle, points.cuts)),
            cov=middle(points.cov),
            df=None if points.df is None else middle(points.df),
            scalars={name: middle(values) for name, values in points.scalars.items()},
        )

    @cached_property
    def _order(self) -> Array:
        design = LazyDesign.at(self._equation, self._rows.frame, self._setting)
        index = design.index(self.centre.coefs[self._res._position(self._equation)])
        return np.argsort(index[0], kind="stable")
