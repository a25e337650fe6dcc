"""Terms with one value for each group: random intercepts and Markov random fields."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.terms.base import Inputs, Term, TermPrior
from ivsmooth.terms.fields import GraphField, IndependentField


class GroupTerm(Term):
    """One coefficient for each level. A level that the fit has not seen gets zero."""

    by_group = True
    absorbs_main_effect = False

    def __init__(self, name: str, labels: Iterable[Any]) -> None:
        levels = pd.Index(list(labels), tupleize_cols=False).unique()
        try:
            self.levels = levels.sort_values()
        except TypeError:  # Labels of mixed types have no order.
            self.levels = levels
        self.size = len(levels)
        if self.size < 2:
            raise DataError(f"{name} needs at least two groups, and has {self.size} on the rows used.")

    def _codes(self, inputs: Inputs) -> Array:
        return self.levels.get_indexer(pd.Index(inputs[0], tupleize_cols=False))

    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the indicators of the levels."""
        codes = self._codes(inputs)
        known = codes >= 0
        starts = np.concatenate([[0], np.cumsum(known)])
        return sparse.csr_array((np.ones(starts[-1]), codes[known], starts), shape=(len(codes), self.size))

    def grid(self) -> Inputs:
        """Return the levels."""
        return [self.levels.to_numpy()]

    def sort_key(self, inputs: Inputs) -> Array:
        """Return the levels' positions."""
        return self._codes(inputs)

    def outside(self, inputs: Inputs) -> Array:
        """Mark unseen levels."""
        return self._codes(inputs) < 0


class RandomIntercept(GroupTerm):
    """Independent normal effects."""

    kind = "re"

    def __init__(self, name: str, inputs: Inputs) -> None:
        super().__init__(name, pd.unique(inputs[0]))
        if self.size == len(inputs[0]):
            raise DataError(
                f"Every row is a group of its own in {name}, so the group effects cannot be told from the "
                "errors. Group by a variable that rows share."
            )

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Return the independent field."""
        return TermPrior(
            np.empty((self.size, 0)), field=IndependentField(self.size), level=self._codes(inputs)
        )


class SpatialField(GroupTerm):
    """Effects of regions that resemble their neighbours'. Regions need no data, and islands no neighbours."""

    kind = "mrf"

    def __init__(
        self, name: str, inputs: Inputs, neighbors: Mapping[Any, Iterable[Any]] | None = None
    ) -> None:
        if not isinstance(neighbors, Mapping) or any(
            isinstance(around, str | bytes) or not isinstance(around, Iterable)
            for around in neighbors.values()
        ):
            raise FormulaError(
                f"{name} needs neighbors=, a dict from each region to the list of its neighbours "
                "(an empty list for an island)."
            )
        pairs = [(region, other) for region, around in neighbors.items() for other in around]
        super().__init__(name, [*neighbors, *(other for _, other in pairs)])
        unmapped = pd.unique(inputs[0][self.outside(inputs)])
        if len(unmapped):
            raise DataError(
                f"In {name}, the regions {unmapped[:5].tolist()} are in the data but not in neighbors, whose "
                f"regions look like {self.levels[:3].tolist()}. Add them, with an empty list for an island."
            )
        position = {label: at for at, label in enumerate(self.levels)}
        links = np.array([(position[a], position[b]) for a, b in pairs if a != b], dtype=int).reshape(-1, 2)
        listed = sparse.csr_array((np.ones(len(links)), links.T), shape=(self.size, self.size))
        self._adjacency = ((listed + listed.T) > 0).astype(float)

    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Return the field on the graph of neighbours."""
        field = GraphField(self._adjacency)
        return TermPrior(np.empty((self.size, 0)), field=field, level=self._codes(inputs), centred=True)
