"""What every estimator returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import Posterior, Uncertainty
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters


@dataclass(frozen=True)
class Sampling:
    """How a posterior was sampled.

    Attributes
    ----------
    chains, warmup, thin : int
        `thin` includes any thinning that a long automatic run added.
    seed : int
        The seed given, or the one drawn when none was.
    sampler : str
        The sampler's description for the summary.
    row_weights : (nobs,) or None
        Under t or mixture errors, each row's posterior mean precision in the first equation, relative to
        the median row.
    """

    chains: int
    warmup: int
    thin: int
    seed: int
    sampler: str
    row_weights: Array | None = None


class ControlCurve(TypedDict):
    """A control function's (S, knots) `values` at some first-stage `errors`, with their normal `scores`."""

    errors: Array
    scores: Array
    values: Array


class CurveRecord(TypedDict):
    """What a fit by a control function or by moments adds: its seed, its lines in a summary, its control functions.

    `stability` holds the p-value of the test that those are the same on all rows, and whether they pass it.
    """

    seed: int
    facts: list[tuple[str, str]]
    controls: dict[str, ControlCurve]
    stability: NotRequired[tuple[float, bool]]


class LocalMaximum(TypedDict):
    """A maximum of the likelihood, with its estimates by public name."""

    llf: float
    params: dict[str, float]


class LaplaceRecord(TypedDict):
    """What Laplace's approximation found out about itself by importance sampling.

    Of the draws, `scored` were compared with the exact posterior, and their weights are worth `ess` independent
    ones. `correction` names what was then done, and `shift` is the most that it moved a parameter's mean from the
    mode, in standard deviations.
    """

    seed: int
    scored: int
    ess: float
    pareto_k: float
    correction: str
    shift: float
    log_evidence: float
    log_evidence_se: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates, as the parameters at S points: posterior draws, or an estimate and its neighbours.

    Attributes
    ----------
    spec : Spec
        What was fitted. The other fields are what a saved fit stores.
    method : str
        The estimator's name in the table of them.
    parameters : Parameters
    named : name to (S,)
        The reported parameters under their public names, in the order of ``params``.
    uncertainty : Posterior or DeltaMethod
        How to read any function of the points.
    vcov : Vcov
    converged : bool
    run : Sampling or None
    llf, kappa : float or None
        The maximised log likelihood, and a k-class estimator's constant.
    n_free : int or None
        The number of parameters over which it was maximised.
    posterior : Parameters or None
        The draws as they were sampled, if `parameters` holds them rescaled to a sandwich.
    edf : name to float
        Each smooth's effective degrees of freedom.
    warnings : tuple of str
        Those that the fit gave, for the summary to repeat.
    curves : CurveRecord or None
    other_maxima : tuple of LocalMaximum
        The others that the optimiser's starting points reached, the highest first.
    laplace : LaplaceRecord or None
    """

    spec: Spec
    method: str
    parameters: Parameters
    named: dict[str, Array]
    uncertainty: Uncertainty
    vcov: Vcov = field(default_factory=Vcov)
    converged: bool = True
    run: Sampling | None = None
    llf: float | None = None
    n_free: int | None = None
    kappa: float | None = None
    posterior: Parameters | None = None
    edf: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    curves: CurveRecord | None = None
    other_maxima: tuple[LocalMaximum, ...] = ()
    laplace: LaplaceRecord | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def has_draws(self) -> bool:
        """Whether the points are draws."""
        return isinstance(self.uncertainty, Posterior)

    @property
    def nobs(self) -> int:
        """The number of observations that some equation counts on."""
        equations = self.spec.equations
        return self.spec.rows.size(equations[0].rows if len(equations) == 1 else None)

    @property
    def of_written_model(self) -> "Fit":
        """A fit by a control function or by moments with the equations as written, to judge its instruments by."""
        return self if self.curves is None else replace(self, spec=self.spec.as_written)

    @property
    def matrix(self) -> Array:
        """The (S, parameters) values of `named`."""
        return np.column_stack([np.empty((len(self.parameters), 0)), *self.named.values()])

    def points(self, at_most: int) -> Parameters:
        """Return evenly thinned draws; the delta method always needs all its points."""
        size = len(self.parameters)
        if size <= at_most or not self.has_draws:
            return self.parameters
        return self.parameters.take(np.arange(at_most) * size // at_most)

    def by_chain(self, values: Array) -> Array:
        """Split the first axis of values at the draws into chains and their draws."""
        return values.reshape(self.run.chains if self.run else 1, -1, *values.shape[1:])

    @cached_property
    def as_sampled(self) -> "Fit":
        """The fit with the posterior's own draws, from which the rows' influence follows."""
        return self if self.posterior is None else replace(self, parameters=self.posterior, posterior=None)
