"""The likelihood with its fixed effects maximised out, in time linear in their number."""

from functools import partial
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.scores import Partialled
from ivsmooth.system.curvature import made_convex
from ivsmooth.system.density import Density
from ivsmooth.system.large_terms import LargeTerms
from ivsmooth.system.newton import line_search
from ivsmooth.system.system import System

# A group whose responses are all alike has no finite effect. This working variance stops it far in the tail.
_VARIANCE = 1e6
_GAIN, _ITERATIONS = 1e-13, 100


class ProfiledDensity(Density):
    """A function of the dense parameters alone. The effects hold each equation's level, so its constant is pinned.

    Attributes
    ----------
    values : array
        All the effects, at the latest point.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.terms, self._variances = LargeTerms(system), [np.array([_VARIANCE, 1.0]) for _ in system.large]
        self.values, self._pins = np.zeros(self.terms.size), np.zeros((self.size, self.size))
        for predictor, at, size in zip(system.predictors, system.coefs_of, system.sizes, strict=True):
            if predictor.large:
                self._pins[at, at] = size * np.outer(predictor.constant, predictor.constant)  # type: ignore[arg-type]
        self._anchor = np.pad(system.start, (0, self.likelihood.n_aux))
        self._highest, self._best_values = -np.inf, self.values

    def index(self, x: Array) -> Array:
        """Return the (J, n) working index, with the latest effects."""
        return self.system.index(x, [self.values[span] for span in self.terms.spans])

    def _value(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value = self.evaluate(x).rows.sum() - 0.5 * self.values @ self.values / _VARIANCE
        return float(value) if np.isfinite(value) else -np.inf

    def _start_at(self, x: Array) -> float:
        """Take the latest effects or, if they do better, those of the highest point so far; return the value.

        A wild trial step leaves effects from which Newton's method does not return.
        """
        value, latest = self._value(x), self.values
        if latest is self._best_values or value > self._highest - 1:
            return value
        self.values = self._best_values
        if (other := self._value(x)) >= value:
            return other
        self.values = latest
        return self._value(x)

    def _maximize_effects(self, x: Array) -> None:
        """Set `values` to the best effects at a point, by Newton's method."""

        def along(start: Array, step: Array, length: float) -> tuple[float, None]:
            self.values = start + length * step
            return self._value(x), None

        value = self._start_at(x)
        for _ in range(_ITERATIONS if value > -np.inf else 0):
            start, gradient = self.values, self.terms.totals(self.last.d_index) - self.values / _VARIANCE
            block = self.terms.level_block(made_convex(self.row_weights(x)))
            step = block.solve_iteratively(self._variances, gradient[:, None])[:, 0]
            if not (gain := float(step @ gradient)) > _GAIN:
                break
            if (found := line_search(partial(along, start, step), value, gain, trials=30)) is None:
                self.values = start
                break
            value = found[1]
        if value > self._highest:
            self._highest, self._best_values = value, self.values

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """See `Density.value_and_gradient`."""
        self._maximize_effects(x)
        value, gradient = super().value_and_gradient(x)
        pin_gradient = self._pins @ (x - self._anchor)
        return value - 0.5 * float(
            pin_gradient @ (x - self._anchor) + self.values @ self.values / _VARIANCE
        ), gradient - pin_gradient

    def partialled(self, x: Array) -> Partialled:
        """Maximise over the effects at a point, and return how they respond to it."""
        self._maximize_effects(x)
        return Partialled(self, x, self.terms, self._variances)

    def with_free_levels(self, x: Array) -> tuple[Partialled, Array]:
        """Return the effects' response and the information when each constant moves its equation's level.

        The other parameters' variances stay as they are, and the levels, on which contrasts between equations rest,
        get theirs.
        """
        large, keep = self.partialled(x), np.eye(self.size)
        for predictor, at in zip(self.system.predictors, self.system.coefs_of, strict=True):
            if predictor.large:
                constant = cast(Array, predictor.constant)
                keep[at, at] -= np.outer(constant, constant) / (constant @ constant)
        large.response = large.response @ keep
        return large, large.along_response(large.hessian.dense)

    def information(self, x: Array, central: bool = False) -> Array:
        """See `Density.information`."""
        large = self.partialled(x)
        information = large.schur_complement(large.hessian.dense) + self._pins
        return (information + information.T) / 2
