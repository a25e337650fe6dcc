"""A normal approximation to a binary model's posterior over its dense parameters and one large term.

It needs only the solves that a `Field` offers, so its cost is linear in the rows and the levels.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.hmc import Frame
from ivsmooth.backends.sampling_tools import cholesky, forward, log_diagonal
from ivsmooth.links.standard import UNIT
from ivsmooth.system.link_system import LinkSystem
from ivsmooth.system.predictor import LargeTerm

# A row beside the edge of a bounded support has unbounded information. This is the most that a trial gets,
# in squared log odds; the logit's most is 1/4.
_MOST_INFORMATION = 2.0
# About the curvature of the shapes' log priors.
_SHAPE_PRECISION = 0.5


@dataclass(frozen=True)
class Quadratic:
    """A log likelihood that is quadratic in each row's working index and in the dense parameters x.

    It is ``(linear - aux @ cross - weights * index / 2) @ index + (own_linear - x @ own / 2) @ x``.
    """

    weights: Array
    cross: Array
    linear: Array
    own: Array
    own_linear: Array

    @classmethod
    def at(cls, system: LinkSystem, x: Array, log_variances: Array, values: list[Array]) -> "Quadratic":
        """Match the gradient and the expected information at a point."""
        size, likelihood = system.n_coefs, system.likelihood
        density = system.density(log_variances, values)
        index, aux = density.index(x)[0], x[size:]
        gradient = density.value_and_gradient(x)[1] + density.precision * (x - density.mean)
        slope = density.last.d_index[0]
        gradient[:size] -= system.predictors[0].design.project(slope[None], slice(0, len(slope)))[0]
        law, scale, moves = likelihood.law(index, aux)
        most = _MOST_INFORMATION * likelihood.counts.trials * (UNIT / scale) ** 2
        information = np.minimum(likelihood.counts.information(law), most)
        weights, cross = information * scale**2, information * scale * moves
        own = density.given_information(x)
        own[size:, size:] += (information * moves) @ moves.T + _SHAPE_PRECISION * np.eye(len(aux))
        gradient[size:] += cross @ index
        return cls(weights, cross, slope + weights * index + aux @ cross, own, gradient + own @ x)

    def towards(self, other: "Quadratic", share: float) -> "Quadratic":
        """Return a weighted mean of the two."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Quadratic(*(mine + share * (theirs - mine) for mine, theirs in pairs))


@dataclass(frozen=True)
class Blocks:
    """A `Quadratic`'s information for x (`dense`), for a term's levels (`weights`), and between them."""

    quadratic: Quadratic
    dense: Array
    between: Array
    weights: Array

    @classmethod
    def of(cls, system: LinkSystem, quadratic: Quadratic) -> list["Blocks"]:
        """Return the blocks for each large term."""
        design, size = system.predictors[0].design, system.n_coefs
        dense = quadratic.own.copy()
        dense[:size, :size] += design.cross(design, quadratic.weights, design.rows)
        if len(quadratic.cross):
            mixed = design.project(quadratic.cross, design.rows)
            dense[size:, :size] += mixed
            dense[:size, size:] += mixed.T
        blocks = []
        for term in system.large:
            with_coefs = design.totals(
                term.level, term.field.size, (quadratic.weights * term.multiplier)[None]
            )
            between = np.column_stack([with_coefs[:, 0], *map(term.totals, quadratic.cross)])
            blocks.append(cls(quadratic, dense, between, term.totals(quadratic.weights * term.multiplier)))
        return blocks


class Reference:
    """The approximation at given smoothing variances and other large terms.

    A point has coordinates z, standard normal under it, for x; and the term's `residual` from its mean
    given x, which under it is independent of z and has the covariance that `spread` multiplies by.
    """

    def __init__(
        self, system: LinkSystem, at: int, blocks: Blocks, log_variances: Array, values: list[Array]
    ) -> None:
        self.term: LargeTerm = system.large[at]
        self.variances = self.term.field_variances(log_variances)
        self.blocks = blocks
        self._system, self._at, self._log_variances, self._values = system, at, log_variances, list(values)
        quadratic, design = blocks.quadratic, system.predictors[0].design
        others = np.zeros(system.n_rows)
        for term, levels in zip(system.large, values, strict=True):
            if term is not self.term:
                others += term.times(levels)
        pull = quadratic.linear - quadratic.weights * others
        self._linear = self.term.totals(pull)
        columns = np.column_stack([self._linear, blocks.between])
        solved, log_det = self.term.field.solve(blocks.weights, columns, self.variances)
        self._mean, self._response = solved[:, 0], solved[:, 1:]

        prior = system.prior_precision(log_variances)
        precision = blocks.dense - blocks.between.T @ self._response
        precision[np.diag_indices(len(prior))] += prior
        dense_pull = design.project(pull[None], design.rows)[0] + prior * system.prior_mean
        linear = quadratic.own_linear + np.concatenate([dense_pull, -quadratic.cross @ others])
        factor = cholesky(precision)
        self.frame = Frame(factor, forward(factor, linear - self._mean @ blocks.between))
        self._log_jacobian = -0.5 * log_det - log_diagonal(factor)

    def mean(self, x: Array) -> Array:
        """Return the term's mean given x."""
        return self._mean - self._response @ x

    def spread(self, vector: Array, noise: Array | None = None) -> Array:
        """Multiply by the residual's covariance; `noise` adds a draw of it."""
        return self.term.field.solve(self.blocks.weights, vector[:, None], self.variances, noise)[0][:, 0]

    @cached_property
    def nothing(self) -> Array:
        """A zero for each level."""
        return np.zeros(self.term.field.size)

    def evaluate(self, z: Array, residual: Array) -> tuple[float, Array, Array]:
        """Return the log posterior in these coordinates over the residual's normal law, and its gradients."""
        x = self.frame.point(z)
        mean, pull = self.mean(x), self._linear - self.blocks.between @ x
        levels = self._values[self._at] = mean + residual
        density = self._system.density(self._log_variances, self._values)
        value, gradient = density.value_and_gradient(x)
        if value == -np.inf:
            return value, z, residual
        held = self.blocks.weights * levels
        value += 0.5 * (held @ levels - mean @ pull) - residual @ pull + self._log_jacobian
        d_residual = self.term.totals(density.last.d_index[0]) - pull + held
        gradient += residual @ self.blocks.between - d_residual @ self._response
        return value, forward(self.frame.factor, gradient), d_residual
