"""The location and scale that make a link agree with the logit at two probabilities.

Coefficients grow by orders of magnitude as a link's tails get heavier. On the logit's scale they hardly
depend on the shape, so optimisers and samplers work there, and default priors mean the same under every link.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ivsmooth._typing import Array
from ivsmooth.links.families import Family, Shapes

# The log odds in one unit of the working index, to which the default priors are scaled.
UNIT = 2.5


@dataclass(frozen=True)
class Anchors:
    """Two log odds, ``centre - reach`` and ``centre + reach``.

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

    def line(self, family: Family, shapes: Shapes) -> Array:
        """Return the (location, scale) that turn log odds into the link's index, then their derivatives.

        The result is (1 + k, 2) for one shape, and (1 + k, S, 2) for S of them.
        """
        p = self._probabilities if np.ndim(shapes) == 1 else np.tile(self._probabilities, (len(shapes), 1))
        return family.quantiles(p, shapes) @ self._line
