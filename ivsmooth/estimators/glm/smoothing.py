"""The smoothing variances of coefficients whose log likelihood is ``b'theta - theta'A theta / 2``.

Given those variances the coefficients' posterior is normal, with precision ``A + K``. Each variance's own posterior
is found on a grid, with the others at their medians, and the fit is an equal mixture over combinations of their
quantiles. A draw from one component is ``(A + K)^-1 (b + noise)``, where the noise has covariance ``J + K`` and J
is that of the scores: the posterior itself if J is A, and otherwise its sandwich (Müller, 2013).

If J exceeds A, as when rows are dependent, a curve would follow the errors. So for each
penalty block, A and b are divided by a design effect. That is the same as multiplying its part of K by the design
effect, and its part of the noise's K by the square.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.spec.predictors import TERM_DF, TERM_SCALE

_COMPONENTS = 32
# The grid for a term's root mean square, and the value from which the search starts, in the response's units.
_GRID, _START = np.exp(np.linspace(-9.0, 5.0, 141)), 0.3


@dataclass(frozen=True)
class SmoothingPrior:
    """The prior of a term's root mean square s, in standard deviations of the response.

    Its density is ``s^power (1 + (s / scale)^2 / df)^(-(df + 1 + power) / 2)``, which by default is the joint
    model's half t. `undersmoothing` multiplies the estimate of s, for less bias, and also the prior's share of the
    draws' noise, which stands for the bias that is left.
    """

    power: float = 0.0
    scale: float = TERM_SCALE
    df: float = TERM_DF
    undersmoothing: float = 1.0

    def log_density(self) -> Array:
        """Return the log density of log s on the grid."""
        tail = (self.df + 1 + self.power) / 2 * np.log1p((_GRID / self.scale) ** 2 / self.df)
        return np.asarray((1 + self.power) * np.log(_GRID) - tail)


@dataclass(frozen=True)
class PenaltyBlock:
    """Independent normal coefficients that share a smoothing variance, which is their term's expected mean square."""

    name: str
    columns: slice
    prior: SmoothingPrior


class SmoothingPosterior:
    """The posterior of the smoothing variances, and that of the coefficients at the variances' medians.

    Parameters
    ----------
    precision, score : (k, k), (k,)
        A and b.
    blocks : sequence of PenaltyBlock
    unit : float
        The standard deviation of the response, on the scale of the index.
    start : SmoothingPosterior, optional
        That of a nearby likelihood, from which one round of updates is enough.
    design_effects : sequence of float, optional
        One for each block.
    limits : (float, float)
        The least and the most by which a round of updates may multiply a penalty.

    Attributes
    ----------
    penalty : (k,)
        The diagonal of K.
    design_effects : (k,)
        That of each coefficient's block, or one.
    mode, covariance : (k,), (k, k)
        ``(A + K)^-1 b`` and ``(A + K)^-1``.
    is_held : bool
        Whether those have kept some penalty above its median.
    """

    def __init__(
        self,
        precision: Array,
        score: Array,
        blocks: Sequence[PenaltyBlock],
        unit: float,
        start: "SmoothingPosterior | None" = None,
        design_effects: Sequence[float] = (),
        limits: tuple[float, float] = (0.0, np.inf),
    ) -> None:
        self._limits, self.is_held = limits, False
        self.precision, self.score, self.blocks, self._unit = precision, score, blocks, unit
        self.design_effects = np.ones(len(score))
        for block, effect in zip(blocks, design_effects, strict=False):
            self.design_effects[block.columns] = effect
        self.penalty: Array = np.zeros(len(score)) if start is None else start.penalty.copy()
        if start is None:
            for block in blocks:
                self.penalty[block.columns] = self.design_effects[block.columns] / (_START * unit) ** 2
        self._densities: list[Array] = []
        for _ in range(2 if start is None and len(blocks) > 1 else 1):
            self._densities = [self._update(block) for block in blocks]
        factor = linalg.cho_factor(precision + np.diag(self.penalty), check_finite=False)
        self.covariance = linalg.cho_solve(factor, np.eye(len(score)), check_finite=False)
        self.mode = linalg.cho_solve(factor, score, check_finite=False)

    @property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        return 1 - np.diag(self.covariance) * self.penalty

    @property
    def prior_noise(self) -> Array:
        """The variance that the prior adds to each coefficient's score."""
        return self.design_effects * self.penalty

    def draws(self, noise: Array, normals: Array) -> Array:
        """Return (S, k) draws from the mixture, given the scores' (S, k) noise and standard normals for the priors'."""
        penalties = self._component_penalties()
        component = np.arange(len(noise)) // 2 % len(penalties)
        draws, means, normals = np.empty(noise.shape), [], normals * np.sqrt(self.design_effects)
        for block in self.blocks:
            normals[:, block.columns] *= block.prior.undersmoothing
        for m, penalty in enumerate(penalties):
            factor = linalg.cho_factor(self.precision + np.diag(penalty), check_finite=False)
            own = component == m
            means.append(linalg.cho_solve(factor, self.score, check_finite=False))
            shocks = noise[own] + normals[own] * np.sqrt(penalty)
            draws[own] = means[-1] + linalg.cho_solve(factor, shocks.T, check_finite=False).T
        # The estimate is the mixture's own mean, whatever the seed and the number of draws.
        return draws + (np.mean(means, axis=0) - draws.mean(axis=0))

    def _component_penalties(self) -> Array:
        """Return the (components, k) diagonals of K: a Latin hypercube that no seed changes."""
        count = _COMPONENTS if self.blocks else 1
        penalties, rng = np.zeros((count, len(self.score))), np.random.default_rng(0)
        for block, density in zip(self.blocks, self._densities, strict=True):
            precisions = self._prior_precisions(density, (rng.permutation(count) + 0.5) / count)
            penalties[:, block.columns] = precisions[:, None] / block.prior.undersmoothing**2
        return penalties * self.design_effects

    def _update(self, block: PenaltyBlock) -> Array:
        """Return one variance's posterior density on the grid, and move its penalty to the median."""
        own, rest = block.columns, np.ones(len(self.score), dtype=bool)
        rest[own] = False
        precision, score, effect = self.precision[own, own], self.score[own], self.design_effects[own.start]
        if rest.any():
            others = self.precision[rest][:, rest] + np.diag(self.penalty[rest])
            root = linalg.cholesky(others, lower=True, check_finite=False)
            both = np.column_stack([self.precision[rest, own], self.score[rest]])
            half = linalg.solve_triangular(root, both, lower=True, check_finite=False)
            precision, score = precision - half[:, :-1].T @ half[:, :-1], score - half[:, :-1].T @ half[:, -1]
        values, vectors = np.linalg.eigh(precision / effect)
        informed, variances = values > 1e-13 * max(values[-1], 0), (self._unit * _GRID[:, None]) ** 2
        ratios, signal = 1 + variances * values[informed], score @ vectors[:, informed] / effect
        log = block.prior.log_density() + np.sum(signal**2 * variances / ratios - np.log(ratios), axis=1) / 2
        density = np.exp(log - log.max())
        median = effect * self._prior_precisions(density, np.array([0.5]))
        least, most = np.multiply.outer(self._limits, self.penalty[own])
        self.is_held |= bool((median < least).any())
        self.penalty[own] = np.clip(median, least, most)
        return np.asarray(density)

    def _prior_precisions(self, density: Array, levels: Array) -> Array:
        """Return one over the variance at some quantiles, which move smoothly with the data between grid points."""
        edges = np.concatenate([[0.0], np.cumsum(density) / density.sum()])
        places = np.interp(levels, edges, np.arange(len(edges)) - 0.5)
        return np.asarray((self._unit * _GRID[0] * (_GRID[1] / _GRID[0]) ** places) ** -2.0)
