"""The table of the families that a formula can name, and the one that data imply."""

from ivsmooth.families.base import Family, ResponseColumn
from ivsmooth.families.binary import Binary
from ivsmooth.families.censored import Censored
from ivsmooth.families.continuous import Continuous
from ivsmooth.families.count import Count
from ivsmooth.families.interval import Interval
from ivsmooth.families.ordered import Ordered
from ivsmooth.families.survival import Survival

FAMILIES: dict[str, type[Family]] = {
    family.kind: family for family in (Binary, Ordered, Censored, Interval, Count, Survival, Continuous)
}


def implied_family(column: ResponseColumn) -> type[Family]:
    """Return the family of a response that has no wrapper."""
    y = column.numbers
    if y is None:
        return Binary if len(column.levels()) == 2 else Ordered
    return Binary if ((y == y.min()) | (y == y.max())).all() else Continuous
