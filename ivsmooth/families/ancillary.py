"""A family's own parameters, such as cut points or the power of a transformation."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ivsmooth._arrays import Array


@dataclass(frozen=True)
class AncillaryParameters:
    """The names, coordinates, starting values and prior of the parameters that a family estimates.

    Samplers and optimisers move unconstrained coordinates, which should be of about unit scale. By default these
    are the parameters themselves, start at zero, and have a standard normal prior.

    Attributes
    ----------
    names : tuple of str
        The parameter ``cut1`` of the equation ``y`` is reported as ``cut1(y)``.
    folded_as : str or None
        If nobody reads them one by one, what a summary calls them on one line. Tables then leave them out.
    """

    names: tuple[str, ...] = ()
    folded_as: ClassVar[str | None] = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    def labels(self, equation: str) -> dict[str, str]:
        """Map each parameter's name to the one under which it is reported."""
        return {name: f"{name}({equation})" for name in self.names}

    def values(self, coordinates: Array, intercept: Array) -> Array:
        """Return the (S, names) parameters at (S, size) coordinates.

        If the family `absorbs_intercept`, the parameters must lower its latent values by the (S,) `intercept`, which
        has been taken out of the index. Otherwise that is zero.
        """
        return coordinates

    def at(self, coordinates: Array) -> Array:
        """Return the (1, names) parameters at one point, with any intercept still in the index."""
        return self.values(coordinates[None], np.zeros(1))

    def start(self, y: Array) -> Array:
        """Return the coordinates from which to start, given the coded responses."""
        return np.zeros(self.size)

    def log_prior(self, coordinates: Array) -> tuple[float, Array]:
        """Return the coordinates' log prior density, with its constant, and its gradient."""
        return -0.5 * float(coordinates @ coordinates + self.size * math.log(2 * math.pi)), -coordinates

    def describe_prior(self, equation: str) -> dict[str, str]:
        """Return the rows that the table of priors shows for these parameters."""
        return dict.fromkeys(self.labels(equation).values(), "default: Normal(0, 1)")
