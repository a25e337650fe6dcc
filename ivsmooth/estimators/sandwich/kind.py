"""What a kind of standard error says about the rows' scores, and the simplest kind: independent rows (White, 1980)."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

import numpy as np

from ivsmooth._arrays import Array, indicators

ScoreChunks = Iterable[tuple[slice, Array]]
"""Slices of the rows, each with its (rows, k) scores, which include the rows' weights."""


class CovarianceKind(ABC):
    """A symmetric matrix K of weights on pairs of rows, which is never formed. The meat of scores S is ``S'K S``.

    Attributes
    ----------
    is_centred : bool
        Whether K takes the scores about their mean, and not about zero.
    """

    is_centred: ClassVar[bool] = False

    @abstractmethod
    def neighbours(self, scores: Array) -> Array:
        """Return ``K S``."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The name in a table."""

    @property
    def description(self) -> str:
        """The name in a summary."""
        return self.label

    @property
    def advice(self) -> str:
        """What to do about a test that has too few degrees of freedom."""
        return "Test fewer restrictions at once."

    @property
    def n_clusters(self) -> int:
        """One more than the degrees of freedom of the meat, or zero if the rows' number sets them."""
        return 0

    @property
    def fold_groups(self) -> Array | None:
        """See `Vcov.fold_groups`."""
        return None

    @property
    def nesting(self) -> list[Array]:
        """The codes of the groupings within which fixed effects cost no degrees of freedom."""
        return []

    def meat_of(self, chunks: ScoreChunks) -> Array:
        """Return ``S'K S``."""
        scores = np.concatenate([scores for _, scores in chunks])
        meat = scores.T @ self.neighbours(scores)
        return np.asarray((meat + meat.T) / 2)

    def factor(self, n: int, k: int) -> float:
        """Return the finite-sample factor of a covariance from `n` observations and fewer coefficients."""
        clusters = self.n_clusters
        return (n - 1) / (n - k) * clusters / (clusters - 1) if clusters else n / (n - k)

    def warnings(self, small: bool) -> list[str]:
        """Return the reasons why this sample is too small for the kind."""
        return []


class SamplingDesign(CovarianceKind):
    """A kind that has data of its own about the rows. It is a dataclass, whose fields a saved fit stores."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of rows."""

    @abstractmethod
    def on(self, rows: Array) -> Self:
        """Return the design of some of the rows, in any order and perhaps repeated."""


@dataclass(frozen=True, eq=False)
class IndependentRows(CovarianceKind):
    """Each observation by itself. `counts` holds the rows' frequencies."""

    counts: Array | None
    label = "robust"

    def neighbours(self, scores: Array) -> Array:
        """Return the score of one of each row's observations."""
        return scores if self.counts is None else scores / self.counts[:, None]

    def meat_of(self, chunks: ScoreChunks) -> Array:
        """Sum the observations' outer products."""
        counts = self.counts
        each = (
            scores if counts is None else scores / np.sqrt(counts[part])[:, None] for part, scores in chunks
        )
        return reduce(np.add, (scores.T @ scores for scores in each))


def group_totals(codes: Array, size: int, chunks: ScoreChunks) -> Array:
    """Return the (size, k) sums of the scores within groups."""
    return reduce(np.add, (indicators(codes[part], size).T @ scores for part, scores in chunks))
