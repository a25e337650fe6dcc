"""A move along the direction in which a probit equation with a large term mixes worst: its overall scale."""

import math

import numpy as np

from ivsmooth.backends.sampling_tools import slice_draw
from ivsmooth.backends.state import State
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.model import System


class Stretch:
    """Multiplies an equation's index, cut points and large terms' standard deviations by one factor.

    The factor is drawn from the observed-data posterior, since latent values would pin it.
    """

    def __init__(self, system: System, likelihood: JointLikelihood, j: int) -> None:
        self._system, self._likelihood, self._j = system, likelihood, j

    def __call__(self, state: State) -> None:
        """Update the state."""
        system, j, predictor = self._system, self._j, self._system.predictors[self._j]
        likelihood, gaps = self._likelihood.given_scales(state.scales), self._likelihood.gaps.get(j, slice(0))
        coefs, log_variances = state.coefs[system.coefs_of[j]], state.log_variances[system.variances_of[j]]
        precision, index = predictor.prior_precision(log_variances), system.index(state.coefs, state.fields)
        own, variances = index[j].copy(), [term.variances[0] for term in predictor.large]

        def log_density(log_factor: float) -> float:
            factor, aux = math.exp(log_factor), state.aux[: likelihood.n_aux].copy()
            index[j] = factor * own
            aux[gaps] += log_factor
            at = likelihood.evaluate(index, aux)
            # A large term's prior density and its Jacobian cancel.
            total = len(coefs) * log_factor - 0.5 * precision @ (factor * coefs - predictor.prior_mean) ** 2
            total += sum(
                predictor.variances[k].log_prior(log_variances[k] + 2 * log_factor) for k in variances
            )
            return float(at.rows.sum() + at.log_prior + total)

        with np.errstate(all="ignore"):
            log_factor = slice_draw(log_density, 0.0, min(12 / math.sqrt(system.n_rows), 2.0), state.rng)
        coefs *= math.exp(log_factor)
        log_variances[variances] += 2 * log_factor
        state.aux[gaps] += log_factor
        for values in state.fields[system.large_of[j]]:
            values *= math.exp(log_factor)
