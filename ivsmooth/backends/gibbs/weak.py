"""Finding the first stages that are too weak for alternating draws."""

import numpy as np
from scipy import linalg

from ivsmooth.system.joint import JointLikelihood
from ivsmooth.system.model import System
from ivsmooth.system.observations import SEEN

# About the first-stage F statistic, times the instruments, above which their sign is beyond doubt.
_STRONG = 100.0


def weak_first_stages(system: System, likelihood: JointLikelihood) -> frozenset[tuple[int, int]]:
    """Return the pairs (outcome, first stage) in which the outcome's regressors nearly hold the other's error.

    Only the instruments then tell the effect from the error's slope. Given those two, the outcome pins the
    instruments' coefficients, even at the wrong sign, and a chain can stay there for thousands of sweeps.
    """
    recursion, observations, pairs = likelihood.covariance.recursion, likelihood.observations, set()
    errors = observations.values - system.index(system.start)
    for j, predictor in enumerate(system.predictors):
        if recursion.parent[:, j].any() or not likelihood.covariance.is_conjugate(j):
            continue
        rows = predictor.rows
        seen = [
            int(p) for p in np.flatnonzero(recursion.free[j]) if (observations.codes[p, rows] == SEEN).all()
        ]
        if not seen:
            continue
        gram, own = predictor.design.gram(rows), errors[seen, rows]
        factor = linalg.cho_factor(gram + np.diag(1e-8 * np.diag(gram) + 1e-3))
        products = predictor.design.project(own, rows)
        explained = np.sum(products.T * linalg.cho_solve(factor, products.T), axis=0) / np.sum(
            own * own, axis=1
        )
        pairs |= {
            (j, p) for p, share in zip(seen, explained, strict=True) if own.shape[1] * (1 - share) < _STRONG
        }
    return frozenset(pairs)
