"""Tests and confidence sets that stay valid however weak the instruments are (Anderson and Rubin, 1949).

With robust errors the covariance is estimated under the null, which makes the test Hotelling's for the mean
of the rows' or clusters' scores. The Wald form rejects far too often when instruments have long tails.

A two-way clustered covariance can be near zero or negative at some effects, which the test would then reject. So an
effect is rejected only if each way alone rejects it too (MacKinnon, Nielsen and Webb, 2024).
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array
from ivsmooth._linalg import quadratic_form
from ivsmooth._options import StrictMethods
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.report.formatting import number

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False)
class ConfidenceSet(StrictMethods):
    """A union of closed intervals, whose ends may be infinite. ``value in set`` works.

    Attributes
    ----------
    intervals : tuple of (lower, upper)
    """

    intervals: tuple[Interval, ...]

    @property
    def kind(self) -> str:
        """One of ``"bounded"``, ``"two rays"`` (unbounded, with gaps), ``"everything"`` and ``"empty"``."""
        if not self.intervals:
            return "empty"
        if np.isfinite(self.intervals).all():
            return "bounded"
        return "everything" if self.intervals == ((-np.inf, np.inf),) else "two rays"

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __repr__(self) -> str:
        widths = [upper - lower for lower, upper in self.intervals]
        se = min(widths, default=0.0) / 4
        pieces = (
            f"{'[' if lower > -np.inf else '('}{number(lower, se=se)}, "
            f"{number(upper, se=se)}{']' if upper < np.inf else ')'}"
            for lower, upper in self.intervals
        )
        return " and ".join(pieces) or "empty"


class AndersonRubin:
    """Inference on the effects of a reduced form's regressors on its last target.

    Attributes
    ----------
    df : (int, int)
        The degrees of freedom of the test's F distribution.
    units, coefs : (targets,), (instruments, targets)
        The targets' lengths, and the reduced form's coefficients in those units.
    scores : (targets, instruments, targets, instruments) or None
        Under robust errors, the uncentred products of the `size` rows' or clusters' scores.
    """

    def __init__(self, form: ReducedForm) -> None:
        self.form = form
        count, targets = form.coefs.shape
        self.units = np.linalg.norm(np.vstack([form.coefs, form.noise]), axis=0)
        self.coefs, self.df = form.coefs / self.units, (count, form.df)
        self.scores: Array | None = None
        ways = form.vcov.ways if len(form.vcov.ways) == 2 else []
        self._one_way = [
            AndersonRubin(form.under(replace(form.vcov, groups=codes, second=None))) for codes, _ in ways
        ]
        if form.vcov.is_sandwich:
            self.size = form.vcov.n_clusters if form.vcov.has_rank_of_clusters else form.n_rows
            self.df = count, self.size - count
            products = form.score_products(np.diag(1 / self.units), form.n_controls)
            products = form.vcov.about_zero(products, self.coefs.T.ravel())
            # Given the outcome and the controls, only the shocks are random, so no variance is lost to the fit.
            lost = 1 if form.vcov.is_shift_share else max(form.n_controls + form.n_effects, 1)
            scale = (form.n_rows - 1) / (form.n_rows - lost)
            self.scores = scale * products.reshape(targets, count, targets, count)

    def no_effect(self) -> tuple[float, float]:
        """Return the F statistic for zero effects and its p-value, which are NaN with too few clusters."""
        if self.form.view.is_condensed:  # Only the jackknife test can do without each instrument's scores.
            return np.nan, np.nan
        if self.scores is None or min(self.df[1], self.form.df) < 1 or not self.form.has_enough_clusters:
            return self.form.f_test(np.eye(len(self.units))[-1], self.df[0])
        share = quadratic_form(self.coefs[:, -1], self.scores[-1, :, -1]) / self.size
        statistic = self.df[1] / self.df[0] * share / max(1 - share, 1e-300)
        tests = [
            (statistic, float(special.fdtrc(*self.df, statistic))),
            *(way.no_effect() for way in self._one_way),
        ]
        return max(tests, key=lambda test: np.nan_to_num(test[1], nan=-1.0))

    def confidence_set(self, target: int, alpha: float) -> ConfidenceSet:
        """Return the effects of one regressor that the test does not reject.

        With several regressors the statistic is minimised over the others' effects and loses a degree of
        freedom for each, which Guggenberger, Kleibergen, Mavroeidis and Chen (2012) justify only for
        homoskedastic errors.
        """
        df = self.df[0] - len(self.form.names) + 1
        own = self.set_below(target, df / self.df[1] * special.fdtri(df, self.df[1], 1 - alpha))
        return union([own, *(way.confidence_set(target, alpha) for way in self._one_way)])

    def set_below(self, target: int, odds: float) -> ConfidenceSet:
        """Return the effects at which the instruments explain at most `odds` times what they leave."""
        coefs, units = self.coefs, self.units
        if self.scores is None:
            noise = self.form.noise / units
            pencil = _concentrated(coefs.T @ coefs - odds * noise.T @ noise, target)
        else:
            pencil = np.einsum("ia,jb->aibj", coefs, coefs) - self.size * odds / (1 + odds) * self.scores
        if pencil is None:
            return ConfidenceSet(((-np.inf, np.inf),))
        return accepted_effects(pencil, float(units[-1] / units[target]))


def union(sets: list[ConfidenceSet]) -> ConfidenceSet:
    """Return the values that any of some sets holds."""
    joined: list[Interval] = []
    for lower, upper in sorted(interval for each in sets for interval in each.intervals):
        if joined and lower <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(upper, joined[-1][1])
        else:
            joined.append((lower, upper))
    return ConfidenceSet(tuple(joined))


def _concentrated(form: Array, target: int) -> Array | None:
    """Minimise a quadratic form over all weights but the target's and the last; None if it has no floor."""
    ends = [target, len(form) - 1]
    others = [at for at in range(len(form)) if at not in ends]
    inner, cross = form[np.ix_(others, others)], form[np.ix_(others, ends)]
    if others and np.linalg.eigvalsh(inner)[0] <= 0:
        return None
    return (form[np.ix_(ends, ends)] - cross.T @ np.linalg.solve(inner, cross)).reshape(2, 1, 2, 1)


def accepted_effects(pencil: Array, unit: float) -> ConfidenceSet:
    """Return ``b * unit`` for the b at which the weights (-b, 1) make the (2, q, 2, q) form negative semidefinite.

    That can change only where its determinant is zero: at the roots of a quadratic eigenvalue problem.
    """
    square, level = pencil[0, :, 0], pencil[1, :, 1]
    slope, eye = -pencil[0, :, 1] - pencil[1, :, 0], np.abs(pencil).max() * np.eye(len(level))
    roots = linalg.eigvals(np.block([[0 * eye, eye], [-level, -slope]]), linalg.block_diag(eye, square))
    ends = np.unique(roots.real[np.isfinite(roots)]).tolist()
    intervals: list[Interval] = []
    for lower, upper in pairwise([-np.inf, *ends, np.inf]):
        inside = np.tan((np.arctan(lower) + np.arctan(upper)) / 2)
        if np.linalg.eigvalsh(inside**2 * square + inside * slope + level)[-1] <= 0:
            joins = bool(intervals) and intervals[-1][1] == lower
            intervals.append((intervals.pop()[0] if joins else lower, upper))
    return ConfidenceSet(tuple((lower * unit, upper * unit) for lower, upper in intervals))
