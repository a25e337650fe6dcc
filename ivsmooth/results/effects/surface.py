"""An expected response as a function of the indices behind it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.effects.averaging import cdf_cost
from ivsmooth.results.effects.designs import LazyDesign
from ivsmooth.results.given_selection import Window
from ivsmooth.results.targets import interval_edges
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Censored, Continuous, Ordered

if TYPE_CHECKING:
    from ivsmooth.formula import Equation

_STEP = 1e-4


class Surface:
    """One equation's expected response; if `given_selection`, given that the row is one of its own.

    Attributes
    ----------
    equations : list of Equation
        The equation and, given selection, the one that selects.
    positions : list of int
    edges : (int, int) or None
        The thresholds between which the selecting equation's latent value lies.
    """

    def __init__(self, res: ResultsCore, equation: Equation, given_selection: bool) -> None:
        self.res, last = res, res.model.equations[-1]
        self.equations = [equation, last] if given_selection else [equation]
        self.positions = [res._position(each) for each in self.equations]
        self.edges: tuple[int, int] | None = None
        if given_selection and res.model.kind == "switching":
            self.edges = self.positions[0], self.positions[0] + 1
        elif given_selection:
            self.edges = (1, -1) if np.isfinite(last.response.thresholds()[0]) else (1, 2)

    @property
    def is_linear(self) -> bool:
        """Whether the expected response is the index."""
        return self.edges is None and isinstance(self.equations[0].response, Continuous)

    @property
    def cost(self) -> float:
        """The rough work of one effect on one row."""
        points, response = self.res._parameters, self.equations[0].response
        thresholds = response.n_cuts + int(np.isfinite(response.thresholds()).sum())
        if self.edges is not None:
            return 3 * (3 * cdf_cost(points) + thresholds * cdf_cost(points, 2))
        estimated_link = self.res.model.kind == "binary" and self.res._shape_names  # type: ignore[attr-defined]
        return 1 + 1.5 * thresholds * (8 if estimated_link else cdf_cost(points))

    def indices(self, designs: list[LazyDesign], points: Parameters) -> list[Array]:
        """Return each equation's (S, rows) index, given its design."""
        return [design.index(points.coefs[j]) for j, design in zip(self.positions, designs, strict=True)]

    def expected(self, indices: list[Array], points: Parameters) -> Array:
        """Return the (S, rows) expected responses."""
        if self.edges is None:
            return self.res._expected(self.equations[0], indices[0], points)
        j, k = self.positions
        scales = np.sqrt(np.diagonal(points.cov, axis1=1, axis2=2))
        edges = interval_edges(self.equations[1], points.cuts[k])
        lower, upper = ((edges[:, end, None] - indices[1]) / scales[:, k, None] for end in self.edges)
        window = Window(lower, upper, points.cov[:, j, k] / (scales[:, j] * scales[:, k]), points.df)
        return window.expected(self.equations[0].response, indices[0], scales[:, j], points.cuts[j])

    def slope(self, indices: list[Array], n: int, points: Parameters) -> Array:
        """Return the derivative of `expected` in the `n`-th index."""
        j, response = self.positions[n], self.equations[n].response
        scale = np.sqrt(points.cov[:, j, j, None])
        if self.edges is not None:
            low, high = (
                self.expected([x + step * scale * (m == n) for m, x in enumerate(indices)], points)
                for step in (-_STEP, _STEP)
            )
            return (high - low) / (2 * _STEP * scale)
        if own_link := getattr(self.res, "_expected_slope", None):
            return own_link(self.equations[0], indices[0], points)
        gaps = (
            (indices[0] - edge[:, None]) / scale
            for edge in interval_edges(self.equations[0], points.cuts[j]).T[1:-1]
        )
        if isinstance(response, Censored):
            return predictor.cdf(next(gaps), points.df) - predictor.cdf(next(gaps), points.df)
        steps = np.diff(predictor.scores(response)) if isinstance(response, Ordered) else [1.0]
        return (
            sum(step * predictor.pdf(gap, points.df) for step, gap in zip(steps, gaps, strict=True)) / scale
        )
