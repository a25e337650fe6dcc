"""What every response family answers.

An equation's latent value is ``y* = index + error``. Its family says what is seen of that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ivsmooth._arrays import Array


@dataclass(frozen=True)
class ResponseColumn:
    """A response as the data give it, from which a family learns its levels or limits.

    Attributes
    ----------
    where : str
        How messages begin, such as "The response 'y'".
    numbers : ndarray or None
        Its values, unless they are labels; (2, rows) for a response of two variables.
    levels : function
        Returns its distinct values in order.
    describe_rows : function
        Words a mask of rows for a message.
    """

    where: str
    numbers: Array | None
    levels: Callable[[], list[Any]]
    describe_rows: Callable[[Array], str]


class LatentLaw(Protocol):
    """The law of an equation's latent values at S parameter points. Methods return (S, rows) values."""

    @property
    def cuts(self) -> Array:
        """The equation's (S, n_cuts) cut points."""

    @property
    def scalars(self) -> Mapping[str, Array]:
        """The other parameters, by name."""

    def mean(self) -> Array:
        """Return the mean."""

    def above(self, y: Array | float) -> Array:
        """Return the probability of exceeding `y`."""

    def density(self, y: Array | float) -> Array:
        """Return the density at `y`."""

    def excess(self, y: Array | float) -> Array:
        """Return the mean of ``max(latent - y, 0)``."""

    def exp_mean(self) -> Array:
        """Return the mean of the exponential."""

    def poisson(self, y: float) -> Array:
        """Return the probability of the count `y`, if the latent value is the log of a Poisson mean."""


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response.

    Each row's latent value is either seen exactly or known to lie in one of a few intervals, which
    the thresholds bound: interval ``c`` runs from threshold ``c - 1`` to threshold ``c``. The likelihood and
    the samplers' latent draws work from those intervals alone.

    Attributes
    ----------
    kind : str
        Its name, which is also its wrapper in a formula.
    n_variables, options, usage
        The wrapper's number of variables, its arguments after them, and how a message describes them.
    has_latent : bool
        Whether it has a latent value at all, as every joint estimator needs.
    limited : bool
        Whether some latent values are hidden.
    is_additive : bool
        Whether its mean is the latent value's, so that the index is on the scale of its effects.
    has_levels : bool
        Whether it is coded 0, 1, ... for its `levels`. The latent scale is then unknown, and is fixed at one.
    needs_order : bool
        Whether its labels mean nothing until the data order them.
    is_probability : bool
        Whether its mean is the probability of an event.
    fits_least_squares : bool
        Whether a linear estimator may take it as its outcome.
    is_count : bool
        Whether it is Poisson given the latent value, which then lies anywhere: its one interval is the whole line.
    is_observed : bool
        Whether the data show it at all, as they do not an error's scale or correlation.
    mean_range : (float, float)
        The bounds on its mean, within which a Wald interval is kept.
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
    fits_least_squares: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    is_observed: ClassVar[bool] = True
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    @classmethod
    def read_options(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check the wrapper's arguments, and fill in their defaults."""
        return {}

    @classmethod
    @abstractmethod
    def learn(cls, column: ResponseColumn, **options: Any) -> "Family":
        """Return the family of these data, or refuse them."""

    def code(self, numbers: Array) -> Array:
        """Return numbers from the data as they are modelled."""
        return numbers

    def as_number(self, y: Array) -> Array:
        """Return coded responses on the scale of `mean`."""
        return y

    def as_written(self, y: Array) -> Array:
        """Return coded responses as least squares takes them: the data's own numbers, where they are numbers."""
        return self.as_number(y)

    @abstractmethod
    def intervals(self, y: Array) -> Array:
        """Return each row's interval, or -1 where its latent value is seen."""

    def thresholds(self) -> Array:
        """Return the thresholds that are not estimated."""
        return np.empty(0)

    @property
    def n_cuts(self) -> int:
        """The number of estimated cut points. They absorb the equation's intercept."""
        return 0

    def edges(self, cuts: Array) -> Array:
        """Return the (S, intervals + 1) ends of the intervals, given (S, n_cuts) cut points."""
        inner = cuts if self.n_cuts else np.tile(self.thresholds(), (len(cuts), 1))
        return np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))

    @property
    def limits(self) -> tuple[float, float]:
        """The values at which a number is cut off."""
        return -np.inf, np.inf

    def location_and_scale(self, y: Array, weights: Array | None) -> tuple[float, float]:
        """Return a rough centre and spread of the latent values, to which default priors are scaled."""
        return 0.0, 1.0

    @abstractmethod
    def observe(self, latent: Array, cuts: Array) -> Array:
        """Return what is observed of latent values, given one set of cut points."""

    def simulate(self, latent: Array, cuts: Array, rng: np.random.Generator) -> Array:
        """Draw what is observed of latent values, for a response that they need not determine."""
        return self.observe(latent, cuts)

    @abstractmethod
    def mean(self, latent: LatentLaw) -> Array:
        """Return the expected response."""

    @abstractmethod
    def mean_slope(self, latent: LatentLaw) -> Array:
        """Return the derivative of `mean` in the index."""

    def residuals(self, y: Array, latent: LatentLaw) -> Array:
        """Return the (S, rows) departures of coded responses from their `mean`."""
        return self.as_number(y) - self.mean(latent)

    @property
    def mean_cost(self) -> int:
        """The work of `mean`, in evaluations of the errors' distribution function."""
        return self.n_cuts + int(np.isfinite(self.thresholds()).sum())

    def probabilities(self, latent: LatentLaw) -> Array:
        """Return the (S, rows, categories) probabilities of a limited response's `categories`."""
        above = [latent.above(edge[:, None]) for edge in self.edges(latent.cuts).T if np.isfinite(edge[0])]
        return np.maximum(-np.diff(np.stack(above, axis=2), prepend=1.0, append=0.0), 0)

    @property
    def categories(self) -> list[Any]:
        """The labels of a limited response's intervals: its levels, if it has any."""
        return []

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

    def describe(self, y: Array) -> str:
        """Word the response for a summary."""
        return self.kind

    def mean_label(self, name: str) -> str:
        """Name the expected response."""
        return name


def level_text(level: object) -> str:
    """Write a level for a summary."""
    if isinstance(level, float):
        return f"{level:.10g}"
    return f'"{level}"' if isinstance(level, str) else str(level)
