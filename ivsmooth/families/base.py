"""The interface of a response family.

An equation's latent value is ``y* = index + error``. Its family is the measurement model: it says what a response
reveals of that value, and owns any parameters that this takes. A response can reveal it in three ways:

- exactly, as `Family.transform` of the response, so that the row contributes a density and a Jacobian;
- up to an interval, `Family.bounds`, so that the row contributes a probability;
- through noise of its own, as a Poisson count does, which `Family.integrated_likelihood` averages over.

Arrays of ancillary parameters are (S, names), for S parameter points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ivsmooth._arrays import Array, weighted_sd
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.families.ancillary import AncillaryParameters

# The step of the central differences in the ancillary parameters' coordinates.
_STEP = 1e-4


@dataclass(frozen=True)
class ResponseColumn:
    """A response as the data give it, from which a family learns its levels or limits.

    Attributes
    ----------
    where : str
        How messages begin, such as "The response 'y'".
    numbers : ndarray or None
        Its values, unless they are labels; (2, rows) for an interval, and (3, rows) for a survival
        time with its event and its entry.
    levels : function
        Returns its distinct values in order.
    describe_rows : function
        Describes the rows in a mask, for a message.
    """

    where: str
    numbers: Array | None
    levels: Callable[[], list[Any]]
    describe_rows: Callable[[Array], str]


class LatentDistribution(Protocol):
    """The distribution of an equation's latent values at S parameter points. Methods return (S, rows) values."""

    @property
    def ancillary(self) -> Array:
        """The family's own parameters."""

    @property
    def scalars(self) -> Mapping[str, Array]:
        """The model's other scalar parameters, by name."""

    def mean(self) -> Array:
        """Return the mean."""

    def above(self, y: Array | float) -> Array:
        """Return the probability of exceeding `y`."""

    def density(self, y: Array | float) -> Array:
        """Return the density at `y`."""

    def excess(self, y: Array | float) -> Array:
        """Return the mean of ``max(latent - y, 0)``."""

    def exp_mean(self, rate: Array | float = 1.0) -> Array:
        """Return the mean of ``exp(rate * latent)``, which is infinite under t errors."""

    def probability(self, family: "Family", y: Array | float) -> Array:
        """Return the probability of the response `y`, for a family that `has_own_noise`."""

    def on_rows(self, rows: Array) -> "LatentDistribution":
        """Return the distribution on the rows in a mask."""

    def with_noise(self, variance: Array) -> "LatentDistribution":
        """Return the distribution of normal latent values plus independent normal noise."""


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response. A subclass must give `learn`, `mean` and `mean_slope`, and overrides what else differs.

    Attributes
    ----------
    kind : str
        Its name, which is also its wrapper in a formula.
    n_variables, options, usage
        The wrapper's number of variables, its arguments after them, and how a message describes them.
    has_latent : bool
        Whether it has a latent value at all, as every joint estimator needs.
    limited : bool
        Whether the latent value is anything other than the response itself.
    is_additive : bool
        Whether its mean is the latent value's, so that the index is on the scale of its effects.
    has_levels : bool
        Whether it is coded 0, 1, ... for its `levels`.
    needs_order : bool
        Whether its labels mean nothing until the data order them.
    is_probability : bool
        Whether its mean is the probability of an event.
    is_survival : bool
        Whether it is a time to an event, coded with a minus sign where it is censored. Its rows may enter late, and
        its mean is that of the family that `at_time` returns.
    fits_least_squares : bool
        Whether a linear estimator may take it as its outcome.
    has_own_noise : bool
        Whether it is random even given its latent value, as a count is. The error then only adds overdispersion,
        so its variance may be zero. Such a family gives `integrated_likelihood`, `ranks` and `simulate`.
    has_gibbs : bool
        Whether the Gibbs sampler, the mixtures and the compiled likelihood can fit it. They need each latent value to
        be the response itself or to lie between two `edges`, and no ancillary parameters but cut points. Any other
        family is fitted by its gradient.
    is_observed : bool
        Whether the data show it at all, as they do not an error's scale or correlation.
    mean_range : (float, float)
        The bounds on its mean, within which a Wald interval is kept.
    coefficient_note : str or None
        What a summary should say about reading its equation's coefficients.
    """

    kind: ClassVar[str]
    n_variables: ClassVar[int] = 1
    options: ClassVar[tuple[str, ...]] = ()
    usage: ClassVar[str] = "one variable and no options"
    has_latent: ClassVar[bool] = True
    limited: ClassVar[bool] = True
    is_additive: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False
    is_probability: ClassVar[bool] = False
    is_survival: ClassVar[bool] = False
    fits_least_squares: ClassVar[bool] = False
    has_own_noise: ClassVar[bool] = False
    has_gibbs: ClassVar[bool] = False
    is_observed: ClassVar[bool] = True
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    coefficient_note: ClassVar[str | None] = None

    @property
    def has_unit_scale(self) -> bool:
        """Whether the data leave the latent scale unidentified, so that the error's is fixed at one."""
        return self.has_levels

    @property
    def is_discrete(self) -> bool:
        """Whether the response has probabilities and no density."""
        return self.has_levels

    @property
    def absorbs_intercept(self) -> bool:
        """Whether its ancillary parameters take the place of the equation's intercept, as cut points do."""
        return self.n_cuts > 0

    @property
    def ancillary(self) -> AncillaryParameters:
        """The parameters that it estimates."""
        return AncillaryParameters()

    @property
    def likelihood_refusal(self) -> str | None:
        """Why its data have no likelihood, if they have none. Estimators that need only its mean may still fit them."""
        return None

    # Reading the formula and the data

    @classmethod
    def read_options(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check the wrapper's arguments, and fill in their defaults."""
        return {}

    @classmethod
    @abstractmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> "Family":
        """Return the family of these data, or refuse them."""

    def shared_by(self, arms: Sequence[tuple[str, Array]]) -> "Family":
        """Return the family that suits every arm of a switching model, given their names and coded responses."""
        return self

    def code(self, numbers: Array) -> Array:
        """Return numbers from the data as they are modelled."""
        return numbers

    def as_number(self, y: Array) -> Array:
        """Return coded responses on the scale of `mean`."""
        return y

    def as_written(self, y: Array) -> Array:
        """Return coded responses as least squares takes them: the data's own numbers, where they are numbers."""
        return self.as_number(y)

    # The likelihood of a row

    def intervals(self, y: Array) -> Array:
        """Return each row's interval, or -1 where its latent value is observed.

        Interval ``c`` runs from edge ``c`` to edge ``c + 1``.
        """
        return np.full(len(y), -1)

    def thresholds(self) -> Array:
        """Return the thresholds between the intervals, if they are not estimated."""
        return np.empty(0)

    @property
    def n_cuts(self) -> int:
        """The number of thresholds that are estimated."""
        return 0

    def edges(self, ancillary: Array) -> Array:
        """Return the (S, intervals + 1) ends of the intervals: the thresholds, between two infinities."""
        edges = np.empty((len(ancillary), (self.n_cuts or len(self.thresholds())) + 2))
        edges[:, 0], edges[:, -1] = -np.inf, np.inf
        edges[:, 1:-1] = ancillary if self.n_cuts else self.thresholds()
        return edges

    def transform(self, y: Array, ancillary: Array) -> Array:
        """Return the latent values that uncensored responses stand for. It must be increasing in `y`."""
        return y

    def log_jacobian(self, y: Array, ancillary: Array) -> Array:
        """Return the log of the derivative of `transform`. Only rows with an observed latent value use it."""
        return np.zeros((len(ancillary), y.shape[-1]))

    def bounds(self, y: Array, ancillary: Array) -> Array:
        """Return the (2, S, rows) lower and upper bounds on the latent values, equal where one is observed."""
        codes, edges = self.intervals(y), self.edges(ancillary)
        ends = np.array([edges[:, codes], edges[:, codes + 1]])
        return np.where(codes < 0, self.transform(y, ancillary), ends)

    def bounded_sides(self, y: Array) -> Array:
        """Mark, as (2, rows), the rows whose likelihood vanishes as the index falls, and as it rises.

        Regressors separate the data if they can move the other rows' index without limit.
        """
        return np.isfinite(self.bounds(y, self.ancillary.at(self.ancillary.start(y)))[:, 0])

    def ancillary_score(self, y: Array, coordinates: Array, d_bounds: Array, d_log_jacobian: Array) -> Array:
        """Carry a log likelihood's derivatives in the (2, rows) `bounds` and in `log_jacobian` to the coordinates.

        This default differences the two functions. A family with many parameters can be quicker with a formula.
        """
        score, has_density = np.empty(len(coordinates)), d_log_jacobian != 0
        for at, step in enumerate(_STEP * np.eye(len(coordinates))):
            pair = self.ancillary.values(np.array([coordinates - step, coordinates + step]), np.zeros(2))
            before, after = self.bounds(y, pair).swapaxes(0, 1)
            is_finite = np.isfinite(before)
            score[at] = d_bounds[is_finite] @ (after[is_finite] - before[is_finite])
            score[at] += (
                d_log_jacobian[has_density] @ np.diff(self.log_jacobian(y[has_density], pair), axis=0)[0]
            )
        return score / (2 * _STEP)

    def measurement(self, y: Array, entry: Array | None = None) -> "Measurement":
        """Return what the likelihood calls on some rows at every point. A family can prepare its work there."""
        return Measurement(self, y)

    def integrated_likelihood(self, y: Any, mean: Any, sd: Any, *event: Any) -> Array:
        """Return the log probability of a response that `has_own_noise`, given a normal latent value's moments.

        An `event` is ``(lower, upper, rho)``: a standard normal value with this correlation also lies between these
        bounds. Arguments broadcast. The first axis of the result holds the log probability, and then its derivatives
        in `mean`, `sd`, `lower`, `upper` and `rho`.
        """
        raise NotImplementedError

    # Starting values

    def rough_latent(self, y: Array, weights: Array | None) -> Array:
        """Return stand-ins for the latent values, whose regression gives the starting coefficients."""
        return self.transform(y, self.ancillary.at(self.ancillary.start(y))).reshape(len(y))

    def rough_error(self, y: Array, fitted: Array, weights: Array | None) -> tuple[float, float] | None:
        """Return a correction to the level of that regression's `fitted` values, and the error's rough scale.

        None means that the regression's own level and residuals will do.
        """
        return (0.0, 1.0) if self.has_unit_scale else None

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        """Return a rough mean and standard deviation of the latent values, to which default priors are scaled."""
        if self.has_unit_scale:
            return 0.0, 1.0
        latent = self.rough_latent(y, weights)
        return float(np.average(latent, weights=weights)), weighted_sd(latent, weights)

    # Predictions

    @property
    def limits(self) -> tuple[float, float]:
        """The values at which the response is censored."""
        return -np.inf, np.inf

    def inverse_transform(self, latent: Array, ancillary: Array) -> Array:
        """Return (S, rows) latent values on the scale of `mean`. It maps their quantiles to the response's."""
        return np.clip(latent, *self.limits)

    def observe(self, latent: Array, ancillary: Array) -> Array:
        """Return the coded responses that (rows,) latent values give, at one point's ancillary parameters."""
        return self.inverse_transform(latent[None], ancillary[None])[0]

    def simulate(self, latent: Array, ancillary: Array, rng: np.random.Generator) -> Array:
        """Draw coded responses. This differs from `observe` only for a family that `has_own_noise`."""
        return self.observe(latent, ancillary)

    @abstractmethod
    def mean(self, latent: LatentDistribution) -> Array:
        """Return the expected response."""

    @abstractmethod
    def mean_slope(self, latent: LatentDistribution) -> Array:
        """Return the derivative of `mean` in the index."""

    def at_time(self, time: Any, restricted: bool) -> "Family":
        """Return the family whose mean is a survival time's risk by a time, or its mean restricted to that."""
        raise IVSmoothError("time= and restricted= need an outcome written as survival(time, event).")

    def residuals(self, y: Array, latent: LatentDistribution) -> Array:
        """Return the (S, rows) departures of coded responses from their `mean`."""
        return self.as_number(y) - self.mean(latent)

    def ranks(self, y: Array, latent: LatentDistribution) -> tuple[Array, Array]:
        """Return ``P(response < y)`` and ``P(response <= y)``, for a family that `has_own_noise`."""
        raise NotImplementedError

    @property
    def mean_cost(self) -> int:
        """The work of `mean`, in evaluations of the errors' distribution function."""
        return self.n_cuts + int(np.isfinite(self.thresholds()).sum())

    def probabilities(self, latent: LatentDistribution) -> Array:
        """Return the (S, rows, categories) probabilities of a limited response's `categories`."""
        above = [
            latent.above(edge[:, None]) for edge in self.edges(latent.ancillary).T if np.isfinite(edge[0])
        ]
        return np.maximum(-np.diff(np.stack(above, axis=2), prepend=1.0, append=0.0), 0)

    @property
    def categories(self) -> list[Any]:
        """The labels of a limited response's intervals: its levels, if it has any."""
        return []

    # Deciding a selection

    @property
    def selection_rule(self) -> str | None:
        """When a row is selected, if this response decides that; None if it cannot."""
        return None

    def selects(self, y: Array) -> Array:
        """Mark the rows that `selection_rule` selects."""
        raise NotImplementedError

    @property
    def selected_edges(self) -> tuple[int, int]:
        """The positions in `edges` between which a selected row's latent value lies."""
        return 1, -1

    # Text for summaries

    def describe(self, y: Array) -> str:
        """Describe the response in a few words."""
        return self.kind

    def mean_label(self, name: str) -> str:
        """Name the expected response."""
        return name


class Measurement:
    """A family's `bounds`, `log_jacobian` and `ancillary_score` on rows that are all observed, or all bounded."""

    def __init__(self, family: Family, y: Array) -> None:
        self._family, self._y = family, y

    def bounds(self, ancillary: Array) -> Array:
        """See `Family.bounds`."""
        return self._family.bounds(self._y, ancillary)

    def log_jacobian(self, ancillary: Array) -> Array:
        """See `Family.log_jacobian`."""
        return self._family.log_jacobian(self._y, ancillary)

    def score(self, coordinates: Array, d_bounds: Array, d_log_jacobian: Array) -> Array:
        """See `Family.ancillary_score`."""
        return self._family.ancillary_score(self._y, coordinates, d_bounds, d_log_jacobian)


def level_text(level: object) -> str:
    """Write a level for a summary."""
    if isinstance(level, float):
        return f"{level:.10g}"
    return f'"{level}"' if isinstance(level, str) else str(level)
