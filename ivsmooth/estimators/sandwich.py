"""The kinds of standard error, and the sandwich ``A^-1 J A^-1`` that makes them robust.

A is the estimating equations' derivative, and J sums the outer products of the rows' or clusters' scores
(White, 1982; Liang and Zeger, 1986).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth._options import check_choice
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.spec.rows import Rows

COV_TYPES = ("nonrobust", "robust", "cluster")


@dataclass(frozen=True, eq=False)
class Vcov:
    """The kind of standard errors, with each row's cluster. No kind means that the model's terms decide."""

    cov_type: str | None = None
    groups: Array | None = None

    @property
    def n_clusters(self) -> int:
        """The number of clusters, or zero."""
        return 0 if self.groups is None else int(self.groups.max()) + 1


def choose_vcov(rows: Rows, cov_type: str | None, groups: Any) -> Vcov:
    """Read the keywords `cov_type` and `groups`."""
    if cov_type is not None:
        check_choice("cov_type", cov_type, COV_TYPES)
    if cov_type == "cluster" and groups is None:
        raise IVSmoothError("cov_type='cluster' needs groups=: a column's name, or one label for each row.")
    if cov_type != "cluster" and groups is not None:
        raise IVSmoothError("groups= is used only with cov_type='cluster'. Pass both, or neither.")
    return Vcov(cov_type or "nonrobust", rows.group_codes(groups))


def triangular(matrix: Array) -> Array:
    """Return the triangle of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def group_totals(groups: Array, n_groups: int, values: Array) -> Array:
    """Sum the rows within each group."""
    members = sparse.csc_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (n_groups, len(groups))
    )
    return members @ values
