"""The system on which a sampler runs when rows have weights.

The target is the prior times ``prod L_i ** w_i``. Gradient moves and cross-products take weights as they are.
Draws of a row's latent values, scale or cluster do not. For those, a row with a frequency is held that many
times, which is exact. A sampling weight multiplies the row's likelihood given its latent values, which are drawn
as if it had none. By Fisher's identity that chain is centred where the weighted likelihood is, and with the
weights scaled to Kish's (1965) effective size it has about the right spread, which the sandwich then sets.
"""

import numpy as np

from ivsmooth._arrays import weights_or_ones
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.spec.spec import Spec
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.system import System

_MOST_ROWS = 50_000_000
# Sums of multiples of this are exact, so a cluster that loses its last row weighs exactly nothing.
_GRAIN = 2.0**-20


def sampled_system(spec: Spec, method: str) -> System:
    """Return the system that a method samples."""
    system, likelihood = spec.system, spec.system.likelihood
    if (
        system.weights is None
        or not isinstance(likelihood, JointLikelihood)
        or not has_row_variables(likelihood)
    ):
        return system
    by_gradient = likelihood.tractable and not (system.large or isinstance(likelihood, MixtureLikelihood))
    return system if by_gradient and method != "gibbs" else augmented_system(spec)


def has_row_variables(likelihood: JointLikelihood) -> bool:
    """Say whether a Gibbs pass draws anything for each row."""
    return bool(likelihood.observations.most_hidden) or likelihood.law != NormalErrors()


def augmented_system(spec: Spec) -> System:
    """Return the system for Gibbs passes over the rows."""
    rows, weights = spec.rows, spec.rows.sampling
    if rows.weights is None:
        return spec.system
    if rows.size() > _MOST_ROWS:
        raise IVSmoothError(
            f"This sampler draws latent values for each of the {rows.size():,} observations, which is too many. Use "
            "method='ml', or a model without mixture errors, large terms or three limited responses."
        )
    if weights is not None:
        weights = np.ceil(weights / np.average(weights**2, weights=rows.counts) / _GRAIN) * _GRAIN
    return spec.assembled(weights, weights_or_ones(rows.counts, len(rows)))
