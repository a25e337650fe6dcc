"""A sampler: where chains start, and the list of steps that makes one sweep."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.mcmc.gibbs.sweep import GibbsPass, GibbsStatistics
from ivsmooth.estimators.mcmc.hmc import (
    HamiltonianMove,
    HMCTuning,
    ModeJump,
    NormalLikelihood,
    ScaleMove,
    VarianceMove,
)
from ivsmooth.estimators.mcmc.state import ChainState, SamplerStep, triangular_log_det
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.system.density import Density
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.likelihood import Likelihood
from ivsmooth.system.newton import find_modes
from ivsmooth.system.observations import OBSERVED
from ivsmooth.system.system import System

# Chains start this many approximate posterior standard deviations apart.
_DISPERSION = 2.0
# A mode with a log mass this far below the best one's is left out.
_NEGLIGIBLE = 9.0
# With this many rows a posterior is near enough to normal for gradient moves to need only a rare Gibbs pass.
_MANY_ROWS, _GIBBS_EVERY = 1000, 8


class Sampler(ABC):
    """How to run a chain. It is built once, and sent to workers with its system.

    Attributes
    ----------
    description : str
    warmup : int
        The default number of warm-up sweeps.
    uses_cross_products : bool
        Whether a sweep works on cross-products alone, and so costs the same for any number of rows.
    batch_size : int
        The number of sweeps that are computed together.
    cheap_sweeps : int
        How many of a chain's first sweeps cost far less than the rest, and so must not be timed.
    max_extension : float
        How many times its first length an automatic run may reach, before the sampler is given up.
    most_first_draws : float
        The most draws, over all chains, that an automatic run makes before it first judges convergence.
    """

    description: str
    uses_cross_products: bool = False
    warmup: int = 500
    batch_size: int = 1
    cheap_sweeps: int = 0
    max_extension: float = math.inf
    most_first_draws: float = math.inf

    def __init__(self, system: System) -> None:
        self.system = system

    def start(self, rng: np.random.Generator) -> ChainState:
        """Return a dispersed starting state."""
        system = self.system
        rows = np.concatenate(
            [np.full(p.design.size, size) for p, size in zip(system.predictors, system.sizes, strict=True)]
        )
        log_variances = self.start_variances() + rng.standard_normal(len(system.variances))
        is_fixed = np.concatenate([np.arange(p.design.size) < p.design.n_fixed for p in system.predictors])
        dispersion = is_fixed / np.sqrt(rows + system.prior_precision(log_variances))
        coefs = system.start + _DISPERSION * dispersion * rng.standard_normal(system.n_coefs)
        aux = system.likelihood.starts()[0] + 0.5 * rng.standard_normal(system.likelihood.n_aux)
        return ChainState(
            rng, coefs, aux, log_variances, [np.zeros(term.field.size) for term in system.large]
        )

    def start_variances(self) -> Array:
        """Return the smoothing variances around which chains start."""
        return np.array([variance.start for variance in self.system.variances])

    def fallback(self) -> "Sampler | None":
        """Return a sampler with costlier sweeps, to take over if this one mixes slowly."""
        return None

    @abstractmethod
    def steps(self) -> list[SamplerStep]:
        """Return the steps of one sweep, with work space of their own."""


class GibbsSampler(Sampler):
    """Gibbs sampling alone. `held` names what stays at its starting value: ``"aux"``, ``"variances"``."""

    def __init__(
        self, system: System, likelihood: JointLikelihood, held: frozenset[str] = frozenset()
    ) -> None:
        super().__init__(system)
        self._likelihood, self._held = likelihood, held
        self._products = GibbsStatistics.of(system, likelihood)
        has_latent = likelihood.observations.most_unobserved > 0
        self.uses_cross_products = self._products.cross_products is not None and not has_latent
        self.description = "Gibbs on cross-products" if self.uses_cross_products else "Gibbs"
        self.warmup = 250 if gibbs_mixes_well(likelihood) else 1000

    def steps(self) -> list[SamplerStep]:
        """Return the one Gibbs pass."""
        return [GibbsPass(self.system, self._likelihood, self._products, held=self._held)]


class GradientSampler(Sampler):
    """Moves on the observed-data posterior alone, for any likelihood whose terms are all dense."""

    description = "HMC"
    warmup = 300

    def __init__(self, system: System, approximations: list[NormalLikelihood] | None = None) -> None:
        super().__init__(system)
        self._density = Density(system, self.start_variances(), (), system.likelihood.given_scales(None))
        self.approximations = approximations or self._approximate_modes()

    def _approximate_modes(self) -> list[NormalLikelihood]:
        """Return a normal approximation at each mode that holds any mass, the heaviest first."""
        plain = Density(self.system, self.start_variances(), (), self._density.likelihood.for_curvature())
        found = [(mode, NormalLikelihood.at(mode, plain)) for mode in find_modes(plain)]
        if not found:
            raise IVSmoothError(
                "The posterior is zero at every starting point. Check the priors against the data's scale."
            )
        found = [(mode, fit) for mode, fit in found if mode.converged] or found[:1]
        masses = [
            self._density.value_and_gradient(mode.x)[0] - triangular_log_det(fit.posterior(plain).factor)
            for mode, fit in found
        ]
        return [found[at][1] for at in np.argsort(masses)[::-1] if masses[at] > max(masses) - _NEGLIGIBLE]

    def start(self, rng: np.random.Generator) -> ChainState:
        """Start from a widened normal approximation at the main mode."""
        state = super().start(rng)
        whitening = self.approximations[0].posterior(self._density)
        direction = rng.standard_normal(self._density.size)
        # A wide start in many dimensions would lie far out in the tails.
        dispersion = min(_DISPERSION, math.sqrt(1 + 30 / len(direction)))
        floor = (
            self._density.value_and_gradient(whitening.point(0 * direction))[0]
            - 4 * direction @ direction
            - 10
        )
        while self._density.value_and_gradient(x := whitening.point(dispersion * direction))[0] < floor:
            dispersion /= 2
        size = self.system.n_coefs
        state.coefs, state.aux[: len(x) - size] = x[:size].copy(), x[size:]
        state.tuning["gradient"] = HMCTuning(self.approximations[0])
        return state

    def moves(self) -> list[SamplerStep]:
        """Return the moves that hold the smoothing variances."""
        jumps = [ModeJump(self.system, self.approximations)] if len(self.approximations) > 1 else []
        return [*jumps, HamiltonianMove(self.system)]

    def steps(self) -> list[SamplerStep]:
        """Return those moves, and one for the smoothing variances."""
        has_dense = any(variance.columns for variance in self.system.variances)
        return [*self.moves(), *([VarianceMove(self.system)] if has_dense else [])]


class SystemGradientSampler(GradientSampler):
    """Gradient moves with a Gibbs pass: a full one, or only for what gradient moves do not reach."""

    def __init__(
        self,
        system: System,
        likelihood: JointLikelihood,
        full_pass: bool,
        approximations: list[NormalLikelihood] | None = None,
    ) -> None:
        super().__init__(system, approximations)
        self._likelihood, self._full_pass = likelihood, full_pass
        self._needs_pass = bool(system.large) or likelihood.has_scales
        self._products = (
            GibbsStatistics.of(system, likelihood) if full_pass or self._needs_pass else GibbsStatistics()
        )
        if full_pass or self._needs_pass:
            self.description = "HMC and Gibbs"

    def steps(self) -> list[SamplerStep]:
        """Return the steps. The Gibbs pass starts by drawing the latent values that the moves left stale."""
        if not self._full_pass and not self._needs_pass:
            return super().steps()
        chosen = None if self._full_pass else [j for j, p in enumerate(self.system.predictors) if p.large]
        gibbs = GibbsPass(self.system, self._likelihood, self._products, constrained=False, equations=chosen)
        stretches = [
            ScaleMove(self.system, self._likelihood, j)
            for j, predictor in enumerate(self.system.predictors)
            if predictor.large
            and self._likelihood.responses[j].has_levels
            and predictor.offset is None
            and all(term.variances for term in predictor.large)
        ]
        if not self._full_pass:
            return [gibbs, *stretches, *super().steps()]
        if any(variance.columns for variance in self.system.variances):
            variance_move = VarianceMove(self.system)

            def variance_move_if_rough(state: ChainState) -> None:
                # Near separation the data hardly inform a smooth, and its coefficients then pin its variance.
                if state.tuning["gradient"].is_rough:
                    variance_move(state)

            return [gibbs, *stretches, *self.moves(), variance_move_if_rough]
        if self._needs_pass or self.system.variances or self.system.n_rows < _MANY_ROWS:
            return [gibbs, *stretches, *self.moves()]

        def occasional_gibbs(state: ChainState) -> None:
            # Here the pass only rescues a chain from a tail in which gradient moves are rejected.
            if state.tuning["gradient"].is_rough or state.sweeps % _GIBBS_EVERY == 0:
                gibbs(state)

        return [occasional_gibbs, *self.moves()]


def gibbs_mixes_well(likelihood: Likelihood) -> bool:
    """Say whether at least half of each equation's latent values are observed, so that few must be imputed."""
    codes = likelihood.observations.codes
    return bool(((codes >= 0).sum(axis=1) <= (codes == OBSERVED).sum(axis=1)).all())
