"""What every part of a results object builds on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results import predictor
from ivsmooth.results.curve import Curve, tabulate
from ivsmooth.results.document import Section
from ivsmooth.results.estimate import Estimate
from ivsmooth.results.uncertainty import Posterior, Uncertainty
from ivsmooth.system.parameters import Parameters

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model


class UnavailableError(IVSmoothError, AttributeError):
    """The fit has no such member. An `AttributeError` too, so that `hasattr` tells the truth."""


class ResultsCore:
    """A model, its parameters at S points, and the way to read a function of them."""

    def __init__(
        self, model: Model, parameters: Parameters, named: dict[str, Array], uncertainty: Uncertainty
    ) -> None:
        self.model = model
        self._parameters = parameters
        self._named = named
        self._uncertainty = uncertainty

    @property
    def _has_draws(self) -> bool:
        return isinstance(self._uncertainty, Posterior)

    def _points(self, at_most: int | None = None) -> Parameters:
        """Return evenly thinned draws; the delta method always needs all its points."""
        size = len(self._parameters)
        if at_most is None or size <= at_most or not self._has_draws:
            return self._parameters
        return self._parameters.take(np.arange(at_most) * size // at_most)

    def _estimate(self, values: Array, name: str) -> Estimate:
        """Summarise (S,) values."""
        read = self._uncertainty
        return Estimate(name, float(read.centre(values)), float(read.sd(values)), read.draws(values))

    def _table(self, values: Array, index: pd.Index | Sequence[Any], alpha: float = 0.05) -> pd.DataFrame:
        """Summarise (S, m) values as mean, sd, lower and upper."""
        labels = index if isinstance(index, pd.Index) else pd.Index(index)
        return tabulate(values, labels, self._uncertainty, alpha)

    def _curve(
        self, values: Array, grid: pd.Index, name: str, *, slope: Callable[[], Array] | None = None
    ) -> Curve:
        """Wrap (S, m) values on a grid, whose name labels the axis; `slope` gives their derivative."""
        return Curve(values, grid, name, self._uncertainty, slope=slope)

    def _position(self, equation: Equation) -> int:
        return [other.name for other in self.model.equations].index(equation.name)

    def _expected(self, equation: Equation, index: Array, points: Parameters) -> Array:
        """Return E[y] at (S, rows) values of the index. A model with another link overrides this."""
        j = self._position(equation)
        scale = np.sqrt(points.cov[:, j, j])
        return predictor.expected(equation.response, index, scale, points.cuts[j], points.df)

    # Subclasses and mixins add to the summary by extending what `super()` returns from these three.

    def _summary_facts(self) -> list[tuple[str, str]]:
        """Return the labelled lines above the tables."""
        return []

    def _summary_sections(self, alpha: float) -> list[Section]:
        """Return the tables."""
        return []

    def _summary_notes(self) -> list[str]:
        """Return the sentences below the tables."""
        return []
