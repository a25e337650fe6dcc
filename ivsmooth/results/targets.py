"""What a prediction computes for one equation's rows, at any parameter values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.given_selection import Window
from ivsmooth.results.rows import Design
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Binary, Continuous, Ordered

if TYPE_CHECKING:
    from ivsmooth.formula import Equation


@dataclass(frozen=True)
class Condition:
    """The last equation's latent value lies between two of its `interval_edges`, given by position."""

    design: Design
    edges: tuple[int, int]


@dataclass(frozen=True)
class Target:
    """One equation on some rows, which stand at `places` in the prediction."""

    res: ResultsCore
    equation: Equation
    design: Design
    places: Array
    condition: Condition | None = None

    @property
    def position(self) -> int:
        """The equation's position in the model."""
        return self.res._position(self.equation)

    def is_linear(self, which: str) -> bool:
        """Tell whether the prediction is linear in the coefficients."""
        unlimited = isinstance(self.equation.response, Continuous)
        return self.condition is None and (which == "linear" or (which == "mean" and unlimited))

    def index(self, points: Parameters, part: slice) -> Array:
        """Return the (S, rows) latent means."""
        return self.design.index(points.coefs[self.position], part)

    def values(self, which: str, points: Parameters, part: slice) -> Array:
        """Return the (S, rows, columns) predictions."""
        j, response = self.position, self.equation.response
        index, window = self.index(points, part), self.window(points, part)
        if which == "prob":
            return self._probabilities(index, window, points)
        if window is None:
            values = index if which == "linear" else self.res._expected(self.equation, index, points)
        elif which == "selection":
            values = window.mass
        else:
            shown = Continuous() if which == "linear" else response
            values = window.expected(shown, index, np.sqrt(points.cov[:, j, j]), points.cuts[j])
        return values[:, :, None]

    def window(self, points: Parameters, part: slice) -> Window | None:
        """Return what the condition says of the last equation's error."""
        if self.condition is None:
            return None
        j, cov = self.position, points.cov
        index = self.condition.design.index(points.coefs[-1], part)
        edges = interval_edges(self.res.model.equations[-1], points.cuts[-1])
        scale = np.sqrt(cov[:, -1, -1])
        lower, upper = ((edges[:, k, None] - index) / scale[:, None] for k in self.condition.edges)
        return Window(lower, upper, cov[:, j, -1] / (np.sqrt(cov[:, j, j]) * scale), points.df)

    def _probabilities(self, index: Array, window: Window | None, points: Parameters) -> Array:
        j = self.position
        if window is None and isinstance(self.equation.response, Binary):
            one = self.res._expected(self.equation, index, points)
            return np.stack([1 - one, one], axis=2)
        scale = np.sqrt(points.cov[:, j, j, None])
        above = [np.ones_like(index)]
        for edge in interval_edges(self.equation, points.cuts[j]).T:
            if np.isfinite(edge[0]):
                gap = (edge[:, None] - index) / scale
                above.append(predictor.cdf(-gap, points.df) if window is None else window.above(gap))
        return np.maximum(-np.diff(np.stack(above, axis=2), append=0.0), 0)


def interval_edges(equation: Equation, cuts: Array) -> Array:
    """Return the (S, intervals + 1) ends of a limited response's intervals."""
    response = equation.response
    inner = cuts if isinstance(response, Ordered) else np.tile(response.thresholds(), (len(cuts), 1))
    return np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
