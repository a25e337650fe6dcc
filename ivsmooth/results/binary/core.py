"""What every part of a binary model's results builds on: the link at each parameter point."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.system.parameters import Parameters

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.binary import BinaryModel


class LinkCore(ResultsCore):
    """Results whose probabilities come from the model's link."""

    model: BinaryModel

    @property
    def _shape_names(self) -> list[str]:
        return list(self.model.system.likelihood.names)

    def _shapes(self, points: Parameters) -> Array:
        """Return the (S, k) shapes, estimated or fixed."""
        return self.model.system.likelihood.shapes_at(points)

    def _expected(self, equation: Equation, index: Array, points: Parameters) -> Array:
        return self.model._link.family.cdf(index, self._shapes(points))

    def _expected_slope(self, equation: Equation, index: Array, points: Parameters) -> Array:
        return self.model._link.family.pdf(index, self._shapes(points))

    def _probabilities(self, points: Parameters) -> Iterator[tuple[slice, Array]]:
        """Yield the (S, rows) probabilities of the fitted rows, in chunks."""
        (equation,) = self.model.equations
        for part in predictor.chunks(self.model.nobs, len(points)):
            index = predictor.index(equation, self.model.data.iloc[part], points.coefs[0])
            yield part, self._expected(equation, index, points)

    @cached_property
    def _fitted(self) -> Array:
        """The fitted rows' probabilities: posterior means, or values at the estimate."""
        points = self._parameters if self._has_draws else self._parameters.take(slice(1))
        return np.concatenate([values.mean(axis=0) for _, values in self._probabilities(points)])

    def _scale_spread(self) -> float:
        """Return the relative uncertainty of the scale that an estimated shape gives all coefficients."""
        likelihood = self.model.system.likelihood
        if likelihood.anchors is None:
            return 0.0
        scales = likelihood.anchors.line(likelihood.link.family, self._shapes(self._parameters))[0, :, 1]
        return float(self._uncertainty.sd(scales) / self._uncertainty.centre(scales))

    def _summary_facts(self) -> list[tuple[str, str]]:
        estimated = ", shape estimated" * bool(self._shape_names)
        return [("Link", f"{self.model._link}{estimated}"), *super()._summary_facts()]
