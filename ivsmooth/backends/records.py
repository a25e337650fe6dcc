"""What the backends return. A saved fit stores these records."""

from dataclasses import dataclass

from ivsmooth._typing import Array
from ivsmooth.system.parameters import Parameters


@dataclass(frozen=True)
class Sample:
    """Posterior draws.

    Attributes
    ----------
    parameters : Parameters
        The kept draws, one chain after another.
    named : name to (S,)
        The reported parameters under their public names, in the order of ``params``.
    chains, warmup, thin : int
        `thin` includes any thinning that a long automatic run added.
    seed : int
        The seed given, or the one drawn when none was.
    sampler : str
        The sampler's description for the summary.
    edf : name to float
        Each smooth's effective degrees of freedom.
    row_weights : (nobs,) or None
        Under t or mixture errors, each row's posterior mean precision in the first equation, relative to
        the median row.
    """

    parameters: Parameters
    named: dict[str, Array]
    chains: int
    warmup: int
    thin: int
    seed: int
    sampler: str
    edf: dict[str, float]
    row_weights: Array | None = None


@dataclass(frozen=True)
class Optimum:
    """A maximum-likelihood estimate, with the neighbours that the delta method needs.

    Point 0 is the estimate. With P free parameters, points 1 to P lie `step` times the columns of a square
    root of its covariance above it, and points P + 1 to 2P as far below. So for any function f, the rows
    of ``(f[1:P + 1] - f[P + 1:]) / (2 * step)`` are a square root of the covariance of ``f[0]``.

    Attributes
    ----------
    parameters : Parameters
    named : name to (2P + 1,)
    step, llf : float
    converged : bool
    cov_type : str
    n_clusters : int or None
    notes : tuple of str
        The warnings that the fit gave, for the summary to repeat.
    groups : (nobs,) or None
        Each row's cluster, for clustered standard errors.
    """

    parameters: Parameters
    named: dict[str, Array]
    step: float
    llf: float
    converged: bool
    cov_type: str
    n_clusters: int | None = None
    notes: tuple[str, ...] = ()
    groups: Array | None = None
