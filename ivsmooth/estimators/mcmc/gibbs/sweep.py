"""One pass of the Gibbs sampler, put together for a system."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.equation import EquationDraw
from ivsmooth.estimators.mcmc.gibbs.errors import ErrorRegressions, ScaleDraw
from ivsmooth.estimators.mcmc.gibbs.latent import CutPointDraw, draw_latent
from ivsmooth.estimators.mcmc.gibbs.moments import CrossMoments, CrossProducts, Moments, RowMoments
from ivsmooth.estimators.mcmc.gibbs.separation import (
    SeparatingDirection,
    SeparationMove,
    separating_directions,
)
from ivsmooth.estimators.mcmc.state import ChainState
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.observations import OBSERVED
from ivsmooth.system.system import System

_EVERYTHING = frozenset({"aux", "variances"})
# About the first-stage F statistic, times the instruments, above which their sign is beyond doubt.
_STRONG = 100.0


@dataclass(frozen=True)
class GibbsStatistics:
    """What a Gibbs pass needs of the data and never changes, computed once for all chains.

    Attributes
    ----------
    cross_products : CrossProducts or None
        Those of all columns and responses, under normal errors with no large term.
    grams : nested lists
        Otherwise, under normal errors, ``grams[j][k]`` is equation j's design's on equation k's rows.
    weak : set of pairs
        See `weak_first_stages`.
    separating : list of SeparatingDirection
    """

    cross_products: CrossProducts | None = None
    grams: list[list[Array | None]] = field(default_factory=list)
    weak: frozenset[tuple[int, int]] = frozenset()
    separating: list[SeparatingDirection] = field(default_factory=list)

    @classmethod
    def of(cls, system: System, likelihood: JointLikelihood) -> "GibbsStatistics":
        """Make the one pass over the rows."""
        found = cls(
            weak=weak_first_stages(system, likelihood), separating=separating_directions(system, likelihood)
        )
        if not likelihood.is_normal:
            return found
        is_plain = system.weights is None or likelihood.is_linear_normal
        if is_plain and not system.large and all(predictor.offset is None for predictor in system.predictors):
            return replace(found, cross_products=CrossProducts.of(system, likelihood.observations))
        parent, predictors = likelihood.covariance.recursion.parent, system.predictors
        grams = [
            [
                own.design.gram(other.rows, system.weights) if j == k or parent[k, j] else None
                for k, other in enumerate(predictors)
            ]
            for j, own in enumerate(predictors)
        ]
        return replace(found, grams=grams)


class GibbsPass:
    """Draws the latent values, any scales of t errors, and then each equation.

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
        products: GibbsStatistics,
        *,
        constrained: bool = True,
        equations: list[int] | None = None,
        held: frozenset[str] = frozenset(),
    ) -> None:
        self._likelihood = likelihood
        observations, everyone = likelihood.observations, range(len(system.predictors))
        self._rows: RowMoments | None = None
        self._moments: Moments
        if products.cross_products is None:
            self._moments = self._rows = RowMoments(system, likelihood, products.grams)
        else:
            self._moments = CrossMoments(system, observations, products.cross_products)
        self._equations = [
            EquationDraw(system, likelihood, j, self._moments, constrained, held)
            for j in (everyone if equations is None else equations)
        ]
        if equations is None and not held:
            add_first_stages(self._equations, products.weak, system, likelihood, self._moments)
        separating = [each for each in products.separating if equations is None or each.equation in equations]
        self._separation = SeparationMove(system, likelihood, separating)
        self._counts = (system.sizes - likelihood.absorbed).astype(float)[None]
        self._has_latent = observations.most_unobserved > 0
        self._scales = ScaleDraw(likelihood, held) if not likelihood.is_normal else None
        moves_aux = constrained and "aux" not in held
        self._cuts = [CutPointDraw(system, likelihood, j) for j in likelihood.gaps if moves_aux]
        self._censored = [
            equation
            for equation in self._equations
            if moves_aux
            and observations.codes[equation.j].max() >= 0
            and likelihood.covariance.is_conjugate(equation.j)
        ]

    def __call__(self, state: ChainState) -> None:
        """Update the state."""
        regressions = self.draw_errors(state)
        if self._censored:
            # A censored equation's variance and its latent values are highly correlated. An extra, antithetic
            # update of the one and then the other offsets the autocorrelation that this causes.
            for equation in self._censored:
                equation(state, regressions, mirror=True)
                self._moments.fill_index(equation.j, state)
            regressions = self._draw_given_index(state, mirror=True)
        for equation in self._equations:
            equation(state, regressions)
        self._separation(state)

    def draw_errors(self, state: ChainState) -> ErrorRegressions:
        """Draw the augmented data: the latent values, and the rows' scales under t errors."""
        if self._has_latent and state.latent is None:
            state.latent = self._likelihood.observations.values.copy()
        for j in range(len(self._moments.index)):
            self._moments.fill_index(j, state)
        return self._draw_given_index(state, mirror=False)

    def _draw_given_index(self, state: ChainState, mirror: bool) -> ErrorRegressions:
        likelihood = self._likelihood
        cov, slopes, variances = likelihood.covariance.unpack(state.aux)
        regressions = ErrorRegressions(
            slopes[None], variances[None], self._counts, likelihood.covariance.priors
        )
        if self._has_latent:
            draw_latent(
                likelihood.observations, self._moments.index, cov, likelihood.edges(state.aux), state, mirror
            )
            for cut in self._cuts:
                cut(state, self._moments.index, cov)
        self._moments.refresh(state)
        if self._rows and self._scales:
            self._scales(state, regressions, self._rows.errors)
        return regressions


def add_first_stages(
    equations: list[EquationDraw],
    weak: frozenset[tuple[int, int]],
    system: System,
    likelihood: JointLikelihood,
    moments: Moments,
) -> None:
    """Give each equation's draw the proposals of its `weak` first stages."""
    for j, p in sorted(weak):
        equations[j].first_stages.append(
            EquationDraw(system, likelihood, p, moments, False, _EVERYTHING, ignored=j)
        )


def weak_first_stages(system: System, likelihood: JointLikelihood) -> frozenset[tuple[int, int]]:
    """Return the pairs (outcome, first stage) in which the outcome's regressors nearly span the other's error.

    Only the instruments then tell the effect from the error's slope. Given those two, the outcome pins the
    instruments' coefficients, even at the wrong sign, and a chain can stay there for thousands of sweeps.
    """
    recursion, observations, pairs = likelihood.covariance.recursion, likelihood.observations, set()
    errors = observations.values - system.index(system.start)
    for j, predictor in enumerate(system.predictors):
        if recursion.parent[:, j].any() or not likelihood.covariance.is_conjugate(j):
            continue
        rows = predictor.rows
        observed = [
            int(p)
            for p in np.flatnonzero(recursion.free[j])
            if (observations.codes[p, rows] == OBSERVED).all()
        ]
        if not observed:
            continue
        gram, own = predictor.design.gram(rows), errors[observed, rows]
        factor = linalg.cho_factor(gram + np.diag(1e-8 * np.diag(gram) + 1e-3))
        products = predictor.design.project(own, rows)
        explained = np.sum(products.T * linalg.cho_solve(factor, products.T), axis=0) / np.sum(
            own * own, axis=1
        )
        pairs |= {
            (j, p)
            for p, share in zip(observed, explained, strict=True)
            if own.shape[1] * (1 - share) < _STRONG
        }
    return frozenset(pairs)
