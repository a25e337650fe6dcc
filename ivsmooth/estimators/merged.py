"""The sandwich of a fit that was made on distinct rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from ivsmooth._arrays import Array, chunks
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.spec.distinct import DistinctRows, merge_identical_rows
from ivsmooth.spec.spec import Spec, memoized


@dataclass(frozen=True, eq=False, kw_only=True)
class MergedVcov(Vcov):
    """Takes the distinct rows' scores, and shares each out among the rows that were merged.

    Those keep their own weights, clusters and periods, so the meat is the one that they would have given.

    Attributes
    ----------
    whole : Vcov
    position, share : (n,)
        Each row's distinct row, and its part of that one's weight.
    """

    whole: Vcov
    position: Array
    share: Array

    def on(self, rows: Array) -> "MergedVcov":
        """Return the same choice for the distinct rows in another order."""
        return replace(self, position=np.argsort(rows)[self.position])

    def meat_of(self, parts: Iterable[tuple[slice, Array]]) -> Array:
        """See `Vcov.meat_of`."""
        if not self.whole.has_independent_rows:
            return self.whole.meat_of(self._shared_out(parts))
        scores = np.concatenate([scores for _, scores in parts])
        counts = 1.0 if self.whole.counts is None else self.whole.counts
        return (scores.T * np.bincount(self.position, self.share**2 / counts)) @ scores

    def cluster_totals(self, parts: Iterable[tuple[slice, Array]]) -> Array:
        """See `Vcov.cluster_totals`."""
        return self.whole.cluster_totals(self._shared_out(parts))

    def _shared_out(self, parts: Iterable[tuple[slice, Array]]) -> Iterator[tuple[slice, Array]]:
        scores = np.concatenate([scores for _, scores in parts])
        for part in chunks(len(self.position), scores.shape[1]):
            yield part, self.share[part, None] * scores[self.position[part]]


def merged_vcov(vcov: Vcov, spec: Spec, merged: DistinctRows) -> Vcov:
    """Return what makes a model's sandwich from the scores of its distinct rows."""
    if merged.position is None or not vcov.is_sandwich:
        return vcov
    weights = 1.0 if spec.rows.weights is None else spec.rows.weights
    share = weights / np.asarray(merged.spec.rows.weights)[merged.position]
    same = {field.name: getattr(vcov, field.name) for field in fields(Vcov)}
    return MergedVcov(**same, whole=vcov, position=merged.position, share=share)


def on_distinct_rows(fit: Fit) -> Fit:
    """Return a joint fit on its distinct rows, for an analysis that needs nothing on the caller's own."""
    return _on_distinct_rows(fit) or fit


@memoized
def _on_distinct_rows(fit: Fit) -> Fit | None:
    spec, vcov = fit.spec, fit.vcov
    if (
        spec.errors is None
        or spec.source is not None
        or not (vcov.has_independent_rows or vcov.ways)
        or spec.rows.counts is not None
    ):
        return None
    merged = merge_identical_rows(spec, spec.rows.sampling, vcov.groups, vcov.second)
    if merged.first is None:
        return None
    return replace(fit, spec=merged.spec, vcov=replace(vcov.on(merged.first), counts=merged.spec.rows.counts))
