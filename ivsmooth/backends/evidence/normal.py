"""A normal approximation to the effects' posterior, given the other parameters.

It is their prior times a normal stand-in for the likelihood. So it follows the smoothing variances down their
funnels, and the prior's density, which near ties make unsafe to compute, is never needed.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ivsmooth._typing import Array
from ivsmooth.backends.evidence.curvature import Curvature
from ivsmooth.backends.evidence.draws import Draw
from ivsmooth.backends.evidence.target import Target
from ivsmooth.backends.sampling_tools import backward, cholesky, forward, log_diagonal

_MOST_POINTS = 200


class Quadratic:
    """``linear(aux) @ effects - effects @ curvature @ effects / 2``, fitted to some draws' gradients."""

    def __init__(self, target: Target, draws: Sequence[Draw], rng: np.random.Generator) -> None:
        self.target, self.curvature = target, Curvature(target, draws, rng)
        draws = draws[:: -(-len(draws) // _MOST_POINTS)]
        terms = np.array([target.value_and_gradient(d)[1] + self.curvature.times(d.effects) for d in draws])
        aux = np.array([draw.aux for draw in draws])
        self._aux, self._level = aux.mean(axis=0), terms.mean(axis=0)
        self._slopes = np.zeros((aux.shape[1], terms.shape[1]))
        if (aux != aux[0]).any():
            self._slopes = np.linalg.lstsq(aux - self._aux, terms - self._level, rcond=1e-8)[0]

    def linear(self, aux: Array) -> Array:
        """Return the linear term."""
        return self._level + (aux - self._aux) @ self._slopes

    def covariance(self, log_variances: Array) -> "Covariance":
        """Return the approximation's covariance."""
        kind = Covariance if self.curvature.ties is None else TiedCovariance
        return kind(self.curvature, log_variances)


class Covariance:
    """The inverse of the prior's precision plus a curvature, where all the effects are dense.

    Attributes
    ----------
    log_det : float
        The log determinant of that sum over the prior's precision.
    """

    def __init__(self, curvature: Curvature, log_variances: Array) -> None:
        self.log_variances = log_variances
        self._precision = curvature.target.system.prior_precision(log_variances)
        self._factor = cholesky(curvature.dense + np.diag(self._precision))
        self.log_det = 2 * log_diagonal(self._factor) - float(np.log(self._precision).sum())

    def times(self, vector: Array) -> Array:
        """Return the product with a vector."""
        return backward(self._factor, forward(self._factor, vector))

    def noise(self, rng: np.random.Generator) -> Array:
        """Return a normal vector with this covariance."""
        return backward(self._factor, rng.standard_normal(len(self._factor)))


class TiedCovariance(Covariance):
    """The same with large terms: each is solved by itself, and Woodbury's identity adds their ties."""

    def __init__(self, curvature: Curvature, log_variances: Array) -> None:
        super().__init__(curvature, log_variances)
        self._curvature, target = curvature, curvature.target
        self._terms = [
            (term.field, diagonal, target.field_variances(at, log_variances))
            for at, (term, diagonal) in enumerate(zip(target.system.large, curvature.diagonals, strict=True))
        ]
        self._solved, blocks = [], [linalg.cho_solve((self._factor, True), np.eye(len(self._factor)))]
        for (field, diagonal, variances), loadings in zip(self._terms, curvature.loadings, strict=True):
            solved, log_det = field.solve(diagonal, loadings, variances)
            self._solved.append(solved)
            blocks.append(loadings.T @ solved)
            self.log_det += log_det
        inner = curvature.ties @ linalg.block_diag(*blocks)
        self._inner = linalg.lu_factor(inner + np.eye(len(inner)), check_finite=False)
        self.log_det += float(np.log(np.abs(self._inner[0].diagonal())).sum())

    def times(self, vector: Array) -> Array:
        """Return the product with a vector."""
        curvature, dense = self._curvature, self._curvature.target.dense
        parts = (
            field.solve(diagonal, vector[span, None], variances)[0][:, 0]
            for (field, diagonal, variances), span in zip(self._terms, curvature.target.spans, strict=True)
        )
        apart = np.concatenate((super().times(vector[dense]), *parts))
        pulls = linalg.lu_solve(self._inner, curvature.ties @ curvature.summarise(apart), check_finite=False)
        pulls[dense] = super().times(pulls[dense])
        return apart - curvature.expand(pulls, self._solved)

    def noise(self, rng: np.random.Generator) -> Array:
        """Draw from the prior, and correct the draw by data simulated from the curvature."""
        parts = [rng.standard_normal(len(self._precision)) / np.sqrt(self._precision)]
        for field, _, variances in self._terms:
            nothing, white = np.zeros((field.size, 1)), rng.standard_normal(field.size)
            parts.append(field.solve(nothing[:, 0], nothing, variances, white)[0][:, 0])
        prior = np.concatenate(parts)
        return prior + self.times(self._curvature.noise(rng) - self._curvature.times(prior))


class Normal:
    """The approximation at one value of the auxiliary parameters and the smoothing variances."""

    def __init__(self, quadratic: Quadratic, covariance: Covariance, aux: Array) -> None:
        self._quadratic, self.covariance, self._aux = quadratic, covariance, aux
        self._linear = quadratic.linear(aux)
        self.mean = covariance.times(self._linear)
        self._log_mass = 0.5 * float(self._linear @ self.mean - covariance.log_det)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return effects."""
        return self.mean + self.covariance.noise(rng)

    def log_weight(self, effects: Array) -> tuple[float, Array]:
        """Return the log of the joint density of data and parameters over this law's, and its gradient."""
        draw = Draw(effects, self._aux, self.covariance.log_variances)
        value, gradient = self._quadratic.target.value_and_gradient(draw)
        pull = self._quadratic.curvature.times(effects)
        stand_in = float((self._linear - 0.5 * pull) @ effects)
        return value + self._log_mass - stand_in, gradient - self._linear + pull
