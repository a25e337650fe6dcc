"""One pass of the Gibbs sampler, put together for a system."""

from dataclasses import dataclass, field

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.gibbs.cuts import CutDraw
from ivsmooth.backends.gibbs.equation import EquationDraw
from ivsmooth.backends.gibbs.latent import draw_latent
from ivsmooth.backends.gibbs.mixture import MixtureDraw
from ivsmooth.backends.gibbs.moments import RowMoments, StaticMoments, cross_products
from ivsmooth.backends.gibbs.regressions import Regressions
from ivsmooth.backends.gibbs.scales import ScaleDraw
from ivsmooth.backends.state import State
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.laws import NormalErrors, StudentT
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.model import System


@dataclass(frozen=True)
class Products:
    """The cross-products that never change, computed once for all chains.

    Attributes
    ----------
    everything : array or None
        Those of all columns and responses, if a sweep needs nothing else from the rows.
    grams : nested lists
        Otherwise, under normal errors, ``grams[j][k]`` is equation j's design's on equation k's rows.
    """

    everything: Array | None = None
    grams: list[list[Array | None]] = field(default_factory=list)

    @classmethod
    def of(cls, system: System, likelihood: JointLikelihood) -> "Products":
        """Make the one pass over the rows."""
        if not isinstance(likelihood.law, NormalErrors):
            return cls()
        if not system.large and likelihood.observations.most_hidden == 0:
            return cls(everything=cross_products(system, likelihood.observations.values))
        parent, predictors = likelihood.covariance.recursion.parent, system.predictors
        return cls(
            grams=[
                [
                    own.design.gram(other.rows) if j == k or parent[k, j] else None
                    for k, other in enumerate(predictors)
                ]
                for j, own in enumerate(predictors)
            ]
        )


class GibbsPass:
    """Draws the latent values, the error law's own variables, and then each equation.

    Parameters
    ----------
    constrained : bool
        Whether to move the cut points and the covariance coordinates that have no conjugate draw.
    equations : list of int, optional
        The equations to draw; by default all.
    held : set of str
        What stays as it is: any of ``"aux"`` and ``"variances"``.
    """

    def __init__(
        self,
        system: System,
        likelihood: JointLikelihood,
        products: Products,
        *,
        constrained: bool = True,
        equations: list[int] | None = None,
        held: frozenset[str] = frozenset(),
    ) -> None:
        self._likelihood, self._size = likelihood, len(system.predictors)
        self._rows = RowMoments(system, likelihood, products.grams) if products.everything is None else None
        self.moments = self._rows or StaticMoments(system, products.everything)  # type: ignore[arg-type]
        chosen = range(self._size) if equations is None else equations
        self.equations = [
            EquationDraw(system, likelihood, j, self.moments, constrained, held) for j in chosen
        ]
        self._counts = np.array([[p.rows.stop - p.rows.start for p in system.predictors]], dtype=float)
        self._hides = likelihood.observations.most_hidden > 0
        self._scales = ScaleDraw(likelihood, held) if isinstance(likelihood.law, StudentT) else None
        self._mixture, self._cuts = None, []
        if self._rows and isinstance(likelihood, MixtureLikelihood):
            self._mixture = MixtureDraw(likelihood, self._rows)
        if self._rows and constrained and "aux" not in held:
            self._cuts = [CutDraw(system, likelihood, j, self._rows) for j in likelihood.gaps]

    def __call__(self, state: State) -> None:
        """Update the state."""
        regressions = self.draw_errors(state)
        for equation in self.equations:
            equation(state, regressions)

    def draw_errors(self, state: State) -> Regressions:
        """Draw what the errors' law adds to the data: latent values, rows' scales, or clusters."""
        likelihood = self._likelihood
        if self._hides and state.latent is None:
            state.latent = likelihood.observations.values.copy()
        for j in range(self._size):
            self.moments.update(j, state)
        if self._mixture:
            state.partition = state.partition or self._mixture.start(state)
            return self._mixture(state)
        cov, slopes, variances = likelihood.covariance.unpack(state.aux)
        regressions = Regressions(slopes[None], variances[None], self._counts, likelihood.covariance.priors)
        if self._rows and self._hides:
            draw_latent(likelihood.observations, self._rows.index, cov, likelihood.edges(state.aux), state)
            for cut in self._cuts:
                cut(state, cov)
            for j in range(self._size):
                self._rows.update_errors(j, state)
        if self._rows and self._scales:
            self._scales(state, regressions, self._rows.errors)
        return regressions
