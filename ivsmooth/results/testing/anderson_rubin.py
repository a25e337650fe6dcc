"""Confidence sets that stay valid however weak the instruments are (Anderson and Rubin, 1949)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from ivsmooth._typing import Array
from ivsmooth.results.formatting import number
from ivsmooth.results.testing.reduced_form import ReducedForm

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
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
        spread = min(widths, default=0.0) / 4
        pieces = (
            f"{'[' if lower > -np.inf else '('}{number(lower, spread=spread)}, "
            f"{number(upper, spread=spread)}{']' if upper < np.inf else ')'}"
            for lower, upper in self.intervals
        )
        return " and ".join(pieces) or "empty"


def confidence_set(form: ReducedForm, target: int, alpha: float) -> ConfidenceSet:
    """Return the effects of one regressor that the test does not reject.

    With several regressors the statistic is minimised over the others' effects and loses a degree of
    freedom for each, which Guggenberger, Kleibergen, Mavroeidis and Chen (2012) justify for homoskedastic
    errors.
    """
    df = form.n_instruments - len(form.names) + 1
    critical = df * special.fdtri(df, form.df, 1 - alpha)
    units = np.linalg.norm(np.vstack([form.coefs, form.noise]), axis=0)
    coefs, noise = form.coefs / units, form.noise / units
    if form.cov_type == "nonrobust":
        pencil = _concentrated(coefs.T @ coefs - critical / form.df * noise.T @ noise, target)
    else:
        cov = form.cov / units[:, None, None, None] / units[:, None]
        pencil = np.einsum("ia,jb->aibj", coefs, coefs) - critical * cov
    if pencil is None:
        return ConfidenceSet(((-np.inf, np.inf),))
    ratio = float(units[-1] / units[target])
    return ConfidenceSet(tuple((lower * ratio, upper * ratio) for lower, upper in _accepted(pencil)))


def _concentrated(form: Array, target: int) -> Array | None:
    """Minimise a quadratic form over all weights but the target's and the last; None if it has no floor."""
    ends = [target, len(form) - 1]
    others = [at for at in range(len(form)) if at not in ends]
    inner, cross = form[np.ix_(others, others)], form[np.ix_(others, ends)]
    if others and np.linalg.eigvalsh(inner)[0] <= 0:
        return None
    return (form[np.ix_(ends, ends)] - cross.T @ np.linalg.solve(inner, cross)).reshape(2, 1, 2, 1)


def _accepted(pencil: Array) -> list[Interval]:
    """Return the effects b for which the weights (-b, 1) make the (2, q, 2, q) form negative semidefinite.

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
    return intervals
