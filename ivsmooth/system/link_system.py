"""A binary model's system, whose working coefficients are on the logit's scale when the shape is estimated.

Default priors hold on that scale. Those that the user gives hold on the link's own, so in working
coordinates they depend on the shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.kernels.smoothing import INVERSE_GAMMA
from ivsmooth.system.density import Density
from ivsmooth.system.likelihood import Evaluation, Likelihood
from ivsmooth.system.link_likelihood import LinkLikelihood
from ivsmooth.system.model import Points, System
from ivsmooth.system.parameters import Parameters

# The predictor holds each given coefficient prior this much wider, as a stand-in that `LinkDensity` replaces.
WIDENING = 100.0


@dataclass(frozen=True)
class GivenCoefs:
    """The m coefficients with a given normal prior.

    On the logit's scale they are ``matrix @ working + offset``, and `constant` is their share of the
    link's location.
    """

    matrix: Array
    offset: Array
    constant: Array
    mean: Array
    sd: Array


class LinkSystem(System):
    """A system of one binary equation.

    Attributes
    ----------
    given : GivenCoefs or None
        Set only if the shape is estimated.
    """

    likelihood: LinkLikelihood
    given: GivenCoefs | None = None

    def density(
        self,
        log_variances: Array | None = None,
        fields: Sequence[Array] = (),
        likelihood: Likelihood | None = None,
    ) -> "LinkDensity":
        """See `System.density`."""
        return LinkDensity(self, log_variances, fields, likelihood)

    def scaled_variances(self) -> list[int]:
        """Return the positions of the variances that grow with the link's scale: all but first steps."""
        return [at for at, variance in enumerate(self.variances) if variance.name.startswith("tau2(")]

    def parameters(self, points: Points) -> Parameters:
        """Convert working points to the link's own scale."""
        parameters = super().parameters(points)
        if not self.likelihood.n_aux:
            return parameters
        (predictor,), (coefs,) = self.predictors, parameters.coefs
        location, scale = self.likelihood.line(points.aux)[0].T
        coefs *= scale[:, None]
        if predictor.constant is not None:
            predictor.shift(coefs, location)
        names = [self.variances[at].name for at in self.scaled_variances()]
        scaled = {name: parameters.scalars[name] * scale**2 for name in names}
        return replace(parameters, scalars=parameters.scalars | scaled)


class LinkDensity(Density):
    """The log posterior, with the given priors moved to the link's own scale."""

    system: LinkSystem

    def __init__(
        self,
        system: LinkSystem,
        log_variances: Array | None,
        fields: Sequence[Array],
        likelihood: Likelihood | None,
    ) -> None:
        super().__init__(system, log_variances, fields, likelihood)
        self._variances: list[tuple[float, float]] = []
        self._is_moved = False
        if log_variances is not None and self.likelihood.n_aux:
            priors = ((system.variances[at].prior, log_variances[at]) for at in system.scaled_variances())
            self._variances = [
                (shape, scale * math.exp(-value))
                for (law, shape, scale), value in priors
                if law == INVERSE_GAMMA
            ]
            self._is_moved = bool(self._variances) or system.given is not None

    def _given(self, x: Array) -> tuple[float, Array, Array]:
        """Return what the given priors add to the predictor's, its gradient, and a root of its curvature."""
        size, given = self.system.n_coefs, self.system.given
        line = self.system.likelihood.line(x[size:])
        scale = line[0, 1]
        d_log_scale = np.concatenate([np.zeros(size), line[1:, 1] / scale])
        value, slope, roots = 0.0, 0.0, []
        for shape, rate in self._variances:  # An inverse gamma prior on scale**2 times the working variance.
            value += rate * (1 - scale**-2) - 2 * shape * np.log(scale)
            slope += 2 * (rate * scale**-2 - shape)
            roots.append(2 * math.sqrt(shape) * d_log_scale)
        gradient = slope * d_log_scale
        if given is not None:
            plain = given.matrix @ x[:size] + given.offset
            values = line[:, :1] * given.constant + line[:, 1:] * plain
            score, stand_in = (
                (values[0] - given.mean) / given.sd,
                (plain - given.mean) / (WIDENING * given.sd),
            )
            jacobian = np.hstack([scale * given.matrix, values[1:].T]) / given.sd[:, None]
            value += 0.5 * (stand_in @ stand_in - score @ score) + len(score) * np.log(WIDENING * scale)
            gradient += len(score) * d_log_scale - score @ jacobian
            gradient[:size] += (stand_in / (WIDENING * given.sd)) @ given.matrix
            roots += list(jacobian)
        return value, gradient, np.array(roots)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """See `Density.value_and_gradient`."""
        value, gradient = super().value_and_gradient(x)
        if not self._is_moved or value == -math.inf:
            return value, gradient
        with np.errstate(all="ignore"):
            more, more_gradient, _ = self._given(x)
        return float(value + more) if math.isfinite(
            more + more_gradient.sum()
        ) else -math.inf, gradient + more_gradient

    def evaluate(self, x: Array) -> Evaluation:
        """Evaluate the likelihood, and keep it in `last`, from which large terms get their gradient."""
        self.last = super().evaluate(x)
        return self.last

    def given_information(self, x: Array) -> Array:
        """Return the curvature that the given priors add, by Gauss and Newton's approximation."""
        root = self._given(x)[2] if self._is_moved else np.empty((0, self.size))
        return root.T @ root

    def information(self, x: Array, central: bool = False) -> Array:
        """See `Density.information`."""
        return super().information(x, central) + self.given_information(x)
