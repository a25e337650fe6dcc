"""A treatment with three or more labels in no order. Only the linear estimators take it, by its indicators."""

from dataclasses import dataclass

from ivsmooth._arrays import Array
from ivsmooth.families.ordered import Ordered


@dataclass(frozen=True)
class Unordered(Ordered):
    """No one latent value decides between its `levels`, so no joint model has it."""

    kind = "unordered"
    has_latent = needs_order = False

    @property
    def n_cuts(self) -> int:
        return 0

    def describe(self, y: Array) -> str:
        return f"{len(self.levels)} unordered labels"
