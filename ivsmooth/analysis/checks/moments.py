"""Tests that some functions of the rows have mean zero, and the regressions that they are built on.

The variance is the moments' own, with the fit's weights and clusters, about zero. An efficient estimate makes any
moment vary less than that (Pierce, 1982), so the tests err on the side of silence.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.spec import Spec, remembered

MOST_ROWS = 20_000
_FEWEST_ROWS, _MOST_CELLS, _MANY_GROUPS, _RAREST_OUTCOME = 4_000, 2_000_000, 300, 5
_COLLINEAR = 1e-7


class NotCheckable(IVSmoothError):
    """A check cannot be made. The message says why."""


class Evidence(NamedTuple):
    """What the data say against an assumption.

    Attributes
    ----------
    statistic, pvalue : float
        A chi-squared statistic, and its p-value.
    departure : float
        The statistic's excess over its degrees of freedom, for each row: a size that does not grow with the sample.
    suspect : str
        The label of the moment that speaks most clearly.
    move : float
        How many standard errors an answer moves when the assumption is relaxed, if that is more than chance.
    along : str
        For a spread that varies, the terms with which it does so most clearly, if a formula can name them.
    """

    statistic: float
    pvalue: float
    departure: float
    suspect: str = ""
    move: float = 0.0
    along: str = ""


def strongest(found: list[Evidence]) -> Evidence:
    """Join several tests of one assumption, with Bonferroni's allowance for their number."""
    if not found:
        raise NotCheckable(
            "There are no controls, or they take too few values to tell one form from another."
        )
    best = min(found, key=lambda each: (each.pvalue, -each.statistic))
    return best._replace(pvalue=min(1.0, best.pvalue * len(found)))


@remembered
def chosen_rows(fit: Fit) -> Array:
    """Choose a fixed random share of the observations, if they are many. Small groups of fixed effects stay whole."""
    rows, outcome, rng = fit.spec.rows, fit.spec.equations[0], np.random.default_rng(0)
    size, counts = rows.size(), None if rows.counts is None else rows.counts.astype(np.int64)
    most = np.clip(_MOST_CELLS // (len(outcome.columns) + 1), _FEWEST_ROWS, MOST_ROWS)
    most = int(most * min(size / rows.size(outcome.rows), _RAREST_OUTCOME))
    if size <= most:
        return np.repeat(np.arange(len(rows)), 1 if counts is None else counts)
    groups = max(outcome.fixed_effects, key=lambda term: len(term.levels), default=None)
    if groups is not None and len(groups.levels) > _MANY_GROUPS and len(outcome.rows) == size:
        return np.flatnonzero((rng.random(len(groups.levels)) < most / size)[groups.fitted])
    picks = np.sort(rng.choice(size, most, replace=False))
    return picks if counts is None else np.searchsorted(np.cumsum(counts), picks, "right")


@dataclass(frozen=True, eq=False)
class Sample:
    """The observations of an equation that the tests look at: all of them, or a fixed random share.

    A row appears as often as its frequency calls for.
    """

    spec: Spec
    equation: Equation
    positions: Array
    vcov: Vcov

    @classmethod
    def of(cls, fit: Fit, equation: Equation) -> "Sample":
        """Return an equation's rows among those chosen for the whole model."""
        positions = chosen_rows(fit)
        if len(equation.rows) < fit.spec.nobs:
            positions = positions[np.isin(positions, equation.rows)]
        own = replace(fit.vcov, counts=None) if fit.vcov.is_sandwich else Vcov("robust")
        return cls(fit.spec, equation, positions, own.on(positions))

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The data."""
        return self.spec.data.iloc[self.positions]

    @cached_property
    def weights(self) -> Array:
        """The sampling weights."""
        sampling = self.spec.rows.sampling
        return np.ones(len(self)) if sampling is None else sampling[self.positions]

    @property
    def share(self) -> float:
        """Its size over the equation's."""
        return len(self) / self.spec.rows.size(self.equation.rows)

    def standardised(self, values: Array) -> Array:
        """Return values with mean zero and variance one, or zeros if they do not vary."""
        centred = values - self.weights @ values / self.weights.sum()
        sd = np.sqrt(self.weights @ np.square(centred) / self.weights.sum())
        return np.asarray(centred / np.where(sd > 1e-9 * np.abs(values).max(axis=0), sd, np.inf))

    def sd_of_totals(self, moments: Array) -> Array:
        """Return the standard errors of the weighted sums of (rows, k) moments."""
        return np.sqrt(np.abs(self.vcov.meat(self.weights[:, None] * moments).diagonal()))

    def test(self, moments: Array, labels: list[str], expected: Array | None = None) -> Evidence | None:
        """Test that (rows, k) moments have mean zero: together, and by the clearest alone. None if all vanish.

        The products of `expected` give their variance under the model. The evidence must hold against that too, since
        a sample without any rare event has too small a variance of its own.
        """
        scores = self.weights[:, None] * moments
        if not (used := np.flatnonzero(np.abs(scores).max(axis=0, initial=0.0) > 0)).size:
            return None
        units = np.linalg.norm(scores[:, used], axis=0)
        scores = scores[:, used] / units
        total, by_row = scores.sum(axis=0), scores.T @ scores
        whiten = inverse_root(by_row)
        df, count = whiten.shape[1], self.vcov.n_clusters or len(self)
        if count < df + 3:
            raise NotCheckable(
                f"There are too few {'clusters' if self.vcov.n_clusters else 'rows'} to test it."
            )
        departure = (
            (np.square(total @ whiten).sum() - df) * (self.weights @ self.weights) / self.weights.sum() ** 2
        )
        tests = [(self.vcov.meat(scores) if self.vcov.n_clusters else by_row, count)]
        if expected is not None:
            implied = self.weights[:, None] * expected[:, used] / units
            tests.append((implied.T @ implied, len(self)))
        found = []
        for meat, size in tests:
            statistic = float(np.square(total @ whiten @ inverse_root(whiten.T @ meat @ whiten)).sum())
            alone = np.square(total) / np.where(meat.diagonal() > 0, meat.diagonal(), np.inf)
            pvalue = _hotelling(statistic, df, size)
            if df > 2:
                pvalue = min(1.0, 2 * pvalue, 2 * len(used) * _hotelling(float(alone.max()), 1, size))
            suspect = labels[used[int(np.argmax(alone > alone.max() - 1e-6))]]
            found.append(Evidence(statistic, pvalue, float(departure), suspect))
        return max(found, key=lambda each: (each.pvalue, -each.statistic))


def _hotelling(statistic: float, df: int, units: int) -> float:
    """Return the p-value of a statistic whose variance was taken about zero, from so many independent units."""
    return float(special.betaincc(df / 2, (units - df) / 2, min(statistic / units, 1.0)))


def inverse_root(gram: Array) -> Array:
    """Return R such that ``R' gram R`` is the identity, without the directions in which the matrix vanishes."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    sizes, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = sizes > _COLLINEAR**1.5 * len(sizes)
    return np.asarray(axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None])


class Projection:
    """Weighted least squares on some columns, a constant, and perhaps the equation's fixed effects.

    Attributes
    ----------
    basis : (rows, rank)
        The columns, less the constant or the fixed effects, made orthonormal.
    """

    def __init__(self, sample: Sample, columns: Array, weights: Array) -> None:
        equation, self.weights = sample.equation, weights
        own = np.searchsorted(equation.rows, sample.positions) if equation.fixed_effects else None
        effects = []
        for term in equation.fixed_effects:
            codes, found = pd.factorize(term.fitted[own])
            effects.append(
                replace(
                    term,
                    fitted=codes,
                    fitted_by=term.multiplier(sample.frame),
                    levels=term.levels[found],
                    ranks={},
                )
            )
        self._absorber = absorber_of(effects, weights)
        within = self._nonzero(self._within(columns), columns)
        self._root = inverse_root(within.T * weights @ within)
        self.basis = within @ self._root

    def _within(self, values: Array) -> Array:
        centred = values - self.weights @ values / self.weights.sum()
        return centred if self._absorber is None else self._absorber.residualize(centred)[0]

    def _nonzero(self, left: Array, values: Array) -> Array:
        """Set to zero the columns of which only rounding errors are left."""
        mean = self.weights @ values / self.weights.sum()
        whole = self.weights @ np.square(values - mean) + 1e-16 * self.weights.sum() * mean**2
        return np.asarray(left * (self.weights @ np.square(left) > _COLLINEAR * whole))

    def residuals(self, values: Array) -> Array:
        """Return what the columns leave of (rows, k) values."""
        within = self._within(values)
        return self._nonzero(within - self.basis @ (self.basis.T * self.weights @ within), values)

    def loadings(self, contrasts: Array) -> Array:
        """Return the (rank, k) weights on the basis's coefficients that give (k, columns) contrasts of the columns'."""
        return np.asarray(self._root.T @ contrasts.T)
