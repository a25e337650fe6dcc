"""How the rows count: their weights, their fixed effects, and the dependence among their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.columns import Tall, row_chunks
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.rows import Rows
from ivsmooth.system.absorption import Absorber

# Rows with less leverage than this add nothing worth a second pass.
_NO_LEVERAGE = 2e-4


@dataclass(frozen=True)
class Sample:
    """A model's rows with the kind of covariance that is wanted."""

    rows: Rows
    vcov: Vcov

    @cached_property
    def weights(self) -> Array:
        """What multiplies each row's score."""
        return np.ones(len(self.rows)) if self.rows.weights is None else self.rows.weights.astype(float)

    @cached_property
    def unit_weights(self) -> Array:
        """The weight of one of a row's repeats."""
        return self.weights if self.rows.counts is None else self.weights / self.rows.counts

    @cached_property
    def size(self) -> int:
        """The number of rows, repeats included."""
        return self.rows.size()

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted rows that they are worth (Kish, 1965)."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.unit_weights))

    def absorber(self, equation: Equation) -> Absorber | None:
        """Return what removes an equation's fixed effects, if it has any."""
        return absorber_of(equation.fixed_effects, self.rows.weights)

    def correction(self, equation: Equation, edf: float) -> float:
        """Return the finite-sample factor of an equation's covariance, whether or not it is wanted."""
        counted = min(round(edf) + self.vcov.counted(equation.fixed_effects), self.size - 1)
        return self.vcov.factor(self.size, counted)

    def df(self, equation: Equation, edf: float) -> int | None:
        """Return the degrees of freedom of the draws' t law, if it is not to be normal."""
        counted = round(edf) + self.vcov.counted(equation.fixed_effects)
        return max(self.vcov.df(self.size, counted), 1) if self.vcov.small else None

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the rows."""
        return np.asarray(self.weights @ values / self.weights.sum())

    def dispersion(self, residuals: Array, weights: Array, edf: float) -> float:
        """Return the variance of a weighted score over its derivative."""
        mean = (weights * self.unit_weights) @ residuals**2 / self.weights.sum()
        return float(mean * self.size / max(self.size - edf, 1.0))

    def meat(self, scores: Callable[[slice], Array], transform: Array) -> Array:
        """Return the covariance of the weighted sum of ``scores @ transform``. The scores come in chunks."""
        parts = row_chunks(
            len(self.rows), len(transform), max((size for _, size in self.vcov.ways), default=1)
        )
        if self.vcov.n_clusters:
            return self.vcov.meat_of(
                (part, scores(part) @ transform * self.weights[part, None]) for part in parts
            )
        raw = self.vcov.meat_of((part, scores(part) * self.weights[part, None]) for part in parts)
        return np.asarray(transform.T @ raw @ transform)

    def leverage_meat(self, columns: Tall, root: Array, curvature: Array, variances: Array) -> Array:
        """Return what the scores' covariance lacks because the fit has absorbed part of each row's error.

        A row's leverage is its `curvature` times the square of its product with `root`. Without this share of
        its variance, a band would collapse onto the few rows in a tail.
        """
        total = np.zeros((columns.width, columns.width))
        for part in row_chunks(len(columns), columns.width):
            chunk = columns.rows(part)
            reach = chunk @ root
            leverage = np.einsum("ij,ij->i", reach, reach) * (curvature[part] * self.unit_weights[part])
            some = leverage > _NO_LEVERAGE
            lost = np.minimum(leverage, 1) * variances[part] * self.weights[part] * self.unit_weights[part]
            chunk = chunk[some] * np.sqrt(lost[some, None])
            total += chunk.T @ chunk
        return total
