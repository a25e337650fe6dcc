"""The link that a model was given, and the location and scale that make it agree with the logit.

Coefficients grow by orders of magnitude as a link's tails get heavier. On the logit's scale they hardly
depend on the shape, so optimisers and samplers work there, and default priors mean the same under every link.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.links.families import LINK_FAMILIES, LinkFamily, Shapes

# The log odds in one unit of the working index, to which the default priors are scaled.
UNIT = 2.5


@dataclass(frozen=True)
class Link:
    """A family and its `fixed` shape, which is empty if it has none or if that is estimated."""

    family: LinkFamily
    fixed: tuple[float, ...] = ()

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of the shapes to estimate."""
        return () if self.fixed else self.family.shape_names

    def parameter_names(self, response: str) -> list[str]:
        """Return the public names of the estimated shapes."""
        return [f"{name}({response})" for name in self.estimated]

    def shapes(self, names: Sequence[str], values: Mapping[str, Array], size: int) -> Array:
        """Return the (size, k) shapes: those estimated under these names, or else the fixed ones."""
        return np.column_stack([values[name] for name in names]) if names else np.tile(self.fixed, (size, 1))

    def __str__(self) -> str:
        if not self.family.shape_names:
            return self.family.name
        values = (
            f"{name} = {value:g}" for name, value in zip(self.family.shape_names, self.fixed, strict=False)
        )
        return self.family.name.capitalize() + (f" ({', '.join(values)})" if self.fixed else "")


def resolve_link(value: Any) -> Link:
    """Read the ``link`` keyword."""
    if isinstance(value, str) and value.lower() in LINK_FAMILIES:
        return Link(LINK_FAMILIES[value.lower()])
    if isinstance(getattr(value, "family", None), LinkFamily) and not isinstance(value, type):
        return Link(value.family, astuple(value))
    raise IVSmoothError(
        f"link must be one of {', '.join(map(repr, LINK_FAMILIES))}, or a fixed shape such as "
        f"ivsmooth.links.Gosset(2) or ivsmooth.links.Pregibon(-0.5, 0.2), not {value!r}."
    )


LOGIT, PROBIT = Link(LINK_FAMILIES["logit"]), Link(LINK_FAMILIES["probit"])


@dataclass(frozen=True)
class LogitMatch:
    """The linear map under which a link agrees with the logit at the log odds ``centre ± reach``.

    Without a constant among its columns (`can_shift` is false) an index can only be scaled.
    """

    centre: float
    reach: float
    can_shift: bool

    @cached_property
    def _probabilities(self) -> Array:
        return special.expit([self.centre - self.reach, self.centre + self.reach])

    @cached_property
    def _line(self) -> Array:
        slope = np.array([-0.5, 0.5]) / self.reach
        return np.column_stack([(0.5 - self.centre * slope) * self.can_shift, slope])

    def line(self, family: LinkFamily, shapes: Shapes) -> Array:
        """Return the (location, scale) that turn log odds into the link's index, then their derivatives.

        The result is (1 + k, 2) for one shape, and (1 + k, S, 2) for S of them.
        """
        p = self._probabilities if np.ndim(shapes) == 1 else np.tile(self._probabilities, (len(shapes), 1))
        return family.quantiles(p, shapes) @ self._line
