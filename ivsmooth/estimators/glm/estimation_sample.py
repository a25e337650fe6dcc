"""The rows on which a regression is fitted: their weights, and the dependence among their scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array, weights_or_ones
from ivsmooth.estimators.glm.block_design import BlockDesign, row_chunks
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.rows import Rows

# Rows with less leverage than this add too little to be worth their cross-products.
_NO_LEVERAGE = 2e-4


@dataclass(frozen=True, eq=False)
class EstimationSample:
    """Some or all of a model's rows, with the kind of standard errors that is wanted.

    Attributes
    ----------
    frame : DataFrame
    vcov : Vcov
    weights : (rows,)
        What multiplies each row's score: its sampling weight times its frequency.
    sampling_weights : (rows,)
    size : int
        The number of observations, which is the sum of the frequencies.
    positions : (rows,)
        The rows' places among the model's, in order.
    """

    frame: pd.DataFrame
    vcov: Vcov
    weights: Array
    sampling_weights: Array
    size: int
    positions: Array

    @classmethod
    def of(cls, rows: Rows, vcov: Vcov, positions: Array | None = None) -> "EstimationSample":
        """Take all of a model's rows, or those at some sorted positions."""
        weights = weights_or_ones(rows.weights, len(rows)).astype(float, copy=False)
        sampling = weights if rows.counts is None else weights / rows.counts
        if positions is None or len(positions) == len(rows):
            return cls(rows.data, vcov, weights, sampling, rows.size(), np.arange(len(rows)))
        frame, size = rows.data.iloc[positions], rows.size(positions)
        return cls(frame, vcov.on(positions), weights[positions], sampling[positions], size, positions)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted observations that the rows are worth (Kish, 1965)."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.sampling_weights))

    @property
    def is_dependent(self) -> bool:
        """Whether different rows' scores may be correlated."""
        return not self.vcov.has_independent_rows

    def small_sample_factor(self, equation: Equation, edf: float) -> float:
        """Return the factor by which ``small=True`` multiplies an equation's covariance."""
        counted = min(round(edf) + self.vcov.absorbed_df(equation.fixed_effects), self.size - 1)
        return self.vcov.factor(self.size, counted)

    def df(self, equation: Equation, edf: float) -> int | None:
        """Return the degrees of freedom of the draws' t distribution, or None if they are to be normal."""
        counted = round(edf) + self.vcov.absorbed_df(equation.fixed_effects)
        return max(self.vcov.df(self.size, counted), 1) if self.vcov.small else None

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the rows."""
        return np.asarray(self.weights @ values / self.weights.sum())

    def dispersion(self, squares: Array | float, edf: float = 0.0) -> float:
        """Return the variance of a weighted score over its derivative, given the squared Pearson residuals."""
        mean = self.mean(self.sampling_weights * squares)
        return float(mean * self.size / max(self.size - edf, 1.0))

    def meat(self, scores: Callable[[slice], Array], transform: Array) -> Array:
        """Return the covariance of the weighted sum of ``scores @ transform``. The scores come in chunks."""
        most_clusters = max((size for _, size in self.vcov.ways), default=1)
        parts = row_chunks(len(self), len(transform), most_clusters)
        weighted = ((part, scores(part) * self.weights[part, None]) for part in parts)
        if self.is_dependent:
            return self.vcov.meat_of((part, chunk @ transform) for part, chunk in weighted)
        return np.asarray(transform.T @ self.vcov.meat_of(weighted) @ transform)

    def design_effect(self, scores: Array) -> float:
        """Return how many times dependence among the rows multiplies the total variance of some (rows, k) scores.

        This is Moulton's (1986) factor. It is the clusters' size if the scores are constant within clusters, and it
        is never taken to be below one.
        """
        centred = scores - self.mean(scores)
        independent = np.sum((self.weights * self.sampling_weights) @ centred**2)
        dependent = np.trace(self.vcov.meat(centred * self.weights[:, None]))
        return float(dependent / independent) if dependent > independent else 1.0

    def leverage_meat(
        self, columns: BlockDesign, root: Array, curvature: Array | float, variances: Array | float
    ) -> Array:
        """Return what the scores' covariance lacks because the fit has absorbed part of each row's error.

        A row's leverage is its `curvature` times the square of its product with `root`. As in HC2, that share of
        its variance is added back. Without it, a band would collapse onto the few rows in a tail.
        """
        total = np.zeros((columns.width, columns.width))
        information = curvature * self.sampling_weights
        variances = variances * self.weights * self.sampling_weights
        for part in row_chunks(len(columns), columns.width):
            chunk = columns.rows(part)
            whitened = chunk @ root
            leverage = np.einsum("ij,ij->i", whitened, whitened) * information[part]
            some = leverage > _NO_LEVERAGE
            chunk = chunk[some] * np.sqrt(np.minimum(leverage, 1) * variances[part])[some, None]
            total += chunk.T @ chunk
        return total
