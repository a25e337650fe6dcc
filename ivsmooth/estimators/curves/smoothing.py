"""Coefficients whose log likelihood is ``b'theta - theta'A theta / 2``, under the smooths' normal priors.

Given the smoothing variances the posterior is normal, with precision ``A + K``. Each variance's own posterior
is found on a grid, with the others at their medians, and the fit is an equal mixture over settings that cross
their quantiles. A draw from one setting is ``(A + K)^-1 (b + noise)``, where the noise has covariance ``J + K``
and J is that of the scores: the posterior itself if J is A, and otherwise its sandwich (Müller, 2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.curves.columns import inverse
from ivsmooth.spec.predictors import TERM_DF, TERM_SCALE

_SETTINGS = 32
_SIZES = np.exp(np.linspace(-9.0, 5.0, 141))
_START = 0.3


@dataclass(frozen=True)
class Caution:
    """How a term's root mean square s is chosen, in units of the response's spread.

    Its prior density is ``s^lean (1 + (s / scale)^2 / df)^(-(df + 1 + lean) / 2)``: by default, the joint model's
    half t. `slack` then multiplies s, for less bias, and the prior's share of the draws' noise, which stands for
    the bias that is left.
    """

    lean: float = 0.0
    scale: float = TERM_SCALE
    df: float = TERM_DF
    slack: float = 1.0

    def log_prior(self) -> Array:
        """Return the log density of the log size, on the grid."""
        tail = (self.df + 1 + self.lean) / 2 * np.log1p((_SIZES / self.scale) ** 2 / self.df)
        return np.asarray((1 + self.lean) * np.log(_SIZES) - tail)


@dataclass(frozen=True)
class Bend:
    """Independent normal coefficients that share a smoothing variance: their term's expected mean square."""

    name: str
    columns: slice
    caution: Caution


class Smoothing:
    """The smoothing variances' posterior.

    Parameters
    ----------
    precision, score : (k, k), (k,)
        A and b.
    bends : sequence of Bend
    scale : float
        The unit of the terms' sizes.
    start : Smoothing, optional
        That of a nearby likelihood, from which one round of updates is enough.

    Attributes
    ----------
    penalty : (k,)
        The diagonal of K at the variances' medians.
    """

    def __init__(
        self,
        precision: Array,
        score: Array,
        bends: Sequence[Bend],
        scale: float,
        start: "Smoothing | None" = None,
    ) -> None:
        self.precision, self.score, self.bends, self._scale = precision, score, bends, scale
        self.penalty: Array = np.zeros(len(score)) if start is None else start.penalty.copy()
        for bend in bends if start is None else ():
            self.penalty[bend.columns] = (_START * scale) ** -2
        self._chances: list[Array] = []
        for _ in range(2 if start is None and len(bends) > 1 else 1):
            self._chances = [self._update(bend) for bend in bends]
        self.covariance = inverse(precision + np.diag(self.penalty))
        self.mode = self.covariance @ score

    @property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        return 1 - np.diag(self.covariance) * self.penalty

    def settings(self) -> Array:
        """Return the (settings, k) diagonals of K: a Latin hypercube that no seed changes."""
        count = _SETTINGS if self.bends else 1
        penalties, rng = np.zeros((count, len(self.score))), np.random.default_rng(0)
        for bend, chances in zip(self.bends, self._chances, strict=True):
            levels = (rng.permutation(count) + 0.5) / count
            penalties[:, bend.columns] = self._precisions(chances, levels)[:, None] / bend.caution.slack**2
        return penalties

    def _update(self, bend: Bend) -> Array:
        """Return one variance's posterior on the grid, and move its penalty to the median."""
        own, rest = bend.columns, np.ones(len(self.score), dtype=bool)
        rest[own] = False
        precision, score = self.precision[own, own], self.score[own]
        if rest.any():
            others = self.precision[rest][:, rest] + np.diag(self.penalty[rest])
            root = linalg.cholesky(others, lower=True, check_finite=False)
            both = np.column_stack([self.precision[rest, own], self.score[rest]])
            half = linalg.solve_triangular(root, both, lower=True, check_finite=False)
            precision, score = precision - half[:, :-1].T @ half[:, :-1], score - half[:, :-1].T @ half[:, -1]
        sizes, axes = np.linalg.eigh(precision)
        known, variances = sizes > 1e-13 * max(sizes[-1], 0), (self._scale * _SIZES[:, None]) ** 2
        gains, signal = 1 + variances * sizes[known], score @ axes[:, known]
        log = bend.caution.log_prior() + np.sum(signal**2 * variances / gains - np.log(gains), axis=1) / 2
        chances = np.exp(log - log.max())
        self.penalty[own] = self._precisions(chances, np.array([0.5]))
        return np.asarray(chances)

    def _precisions(self, chances: Array, levels: Array) -> Array:
        """Return the prior precision at some quantiles, which move smoothly with the data between grid points."""
        edges = np.concatenate([[0.0], np.cumsum(chances) / chances.sum()])
        places = np.interp(levels, edges, np.arange(len(edges)) - 0.5)
        return np.asarray((self._scale * _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** places) ** -2.0)


def mixture_draws(smoothing: Smoothing, noise: Array, normals: Array) -> Array:
    """Return (S, k) draws, given the (S, k) noise of the scores and standard normals for the priors' share."""
    settings = smoothing.settings()
    which = np.arange(len(noise)) // 2 % len(settings)
    draws, means, normals = np.empty(noise.shape), [], normals.copy()
    for bend in smoothing.bends:
        normals[:, bend.columns] *= bend.caution.slack
    for m, penalty in enumerate(settings):
        factor = linalg.cho_factor(smoothing.precision + np.diag(penalty), check_finite=False)
        own = which == m
        means.append(linalg.cho_solve(factor, smoothing.score, check_finite=False))
        shocks = noise[own] + normals[own] * np.sqrt(penalty)
        draws[own] = means[-1] + linalg.cho_solve(factor, shocks.T, check_finite=False).T
    # The estimate is the mixture's own mean, whatever the seed and the number of draws.
    return draws + (np.mean(means, axis=0) - draws.mean(axis=0))
