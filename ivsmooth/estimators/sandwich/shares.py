"""The rows' shares in the sectors of a shift-share design: reading them, and regressing on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ivsmooth._arrays import Array, chunks, indicators, weights_or_ones
from ivsmooth._wording import listing
from ivsmooth.exceptions import DataError, IVSmoothWarning, warn
from ivsmooth.formula.columns import describe_rows
from ivsmooth.formula.reader import align
from ivsmooth.spec.rows import Rows

# A sector of whose shares the others leave less than this part of the sum of squares is collinear with them.
_COLLINEAR = 1e-10
# With more shares than this part filled in, dense products are faster.
_DENSE = 0.03


@dataclass(frozen=True, eq=False)
class SectorShares:
    """A (rows, sectors) matrix in compressed rows, with independent columns, and the code of each one's cluster."""

    values: Array
    columns: Array
    starts: Array
    clusters: Array

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The shares."""
        return sparse.csr_array(
            (self.values, self.columns, self.starts), (len(self.starts) - 1, len(self.clusters))
        )

    @property
    def n_clusters(self) -> int:
        """The number of sectors whose shocks are independent."""
        return int(self.clusters.max()) + 1

    def shocks(self, variables: Array, weights: Array) -> Array:
        """Return the (sectors, q) coefficients of (rows, q) variables on the shares."""
        factor = linalg.cho_factor(_gram(self.matrix, weights))
        return np.asarray(linalg.cho_solve(factor, self.matrix.T @ (weights[:, None] * variables)))

    def terms(self, shocks: Array, errors: Array) -> Array:
        """Return each cluster's (q, m) part of the products of q variables with (rows, m) weighted errors."""
        by_sector = shocks[:, :, None] * (self.matrix.T @ errors)[:, None, :]
        totals = indicators(self.clusters, self.n_clusters).T @ by_sector.reshape(len(shocks), -1)
        return np.asarray(totals.reshape(-1, *by_sector.shape[1:]))


def _gram(matrix: sparse.csr_array, weights: Array) -> Array:
    scaled = sparse.diags_array(np.sqrt(weights)) @ matrix
    if matrix.nnz < _DENSE * matrix.shape[0] * matrix.shape[1]:
        return np.asarray((scaled.T @ scaled).toarray())
    blocks = (scaled[part].toarray() for part in chunks(*matrix.shape))
    return np.asarray(sum(block.T @ block for block in blocks))


def read_shares(rows: Rows, shares: Any, sectors: Any = None) -> SectorShares:
    """Read the shares on the model's rows, and drop with a warning the sectors that add nothing to the others."""
    matrix, names = _matrix(rows, shares)
    clusters = np.arange(len(names)) if sectors is None else _clusters(sectors, names)
    held = np.unique(matrix.indices)
    if len(held) >= len(rows):
        raise DataError(
            f"shares= has {len(held):,} sectors, and the model only {len(rows):,} rows, so the sectors' shocks "
            "cannot be told apart. Add up the shares of similar sectors."
        )
    gram = _gram(matrix[:, held], weights_or_ones(rows.weights, len(rows)))
    sizes = np.sqrt(gram.diagonal())
    _, order, rank, _ = linalg.lapack.dpstrf(
        gram / np.outer(sizes, sizes) if len(held) else [[0.0]], tol=_COLLINEAR
    )
    kept = np.sort(held[order[:rank] - 1])
    codes, distinct = pd.factorize(clusters[kept])
    if len(distinct) < 2:
        raise DataError(
            f"Shift-share errors need several independent sectors, and {'shares' if sectors is None else 'sectors'}= "
            f"gives {len(distinct)}."
        )
    if len(kept) < len(names):
        warn(
            f"The columns {listing(names.delete(kept))} of shares= are zero on the model's rows, or collinear with the "
            "others, and were dropped. The standard errors can depend on which of some collinear sectors go: to "
            "choose, add up their shares.",
            IVSmoothWarning,
        )
    matrix = matrix[:, kept]
    return SectorShares(matrix.data, matrix.indices, matrix.indptr, codes)


def _matrix(rows: Rows, shares: Any) -> tuple[sparse.csr_array, pd.Index]:
    """Return the shares on the rows in use, and their columns' labels. A frame's rows are matched by label."""
    names, positions = None, None
    if isinstance(shares, list | tuple) and shares and all(isinstance(each, str) for each in shares):
        names, shares = pd.Index(shares), np.column_stack([rows.numbers(each, "shares") for each in shares])
    elif isinstance(shares, list | tuple):
        shares = pd.DataFrame(shares).to_numpy()
    shape, is_labelled = (
        np.shape(shares),
        isinstance(shares, pd.DataFrame) and rows.index.isin(shares.index).all(),
    )
    if len(shape) != 2 or not (is_labelled or shape[0] in (len(rows), len(rows.kept))):
        raise DataError(
            f"shares= must have a row for each of the data's {len(rows.kept):,} rows and a column for each sector, "
            f"or be a list of the data's columns, but has shape {shape}."
        )
    if isinstance(shares, pd.DataFrame):
        names, places = shares.columns, pd.Series(np.arange(len(shares)), shares.index)
        is_whole = shares.index.equals(rows.full_index)
        positions = np.flatnonzero(rows.kept) if is_whole else align(places, rows.index, "shares").to_numpy()
    elif shape[0] != len(rows):
        positions = np.flatnonzero(rows.kept)
    try:
        matrix = sparse.csr_array(
            shares if sparse.issparse(shares) else np.asarray(shares, dtype=float), dtype=float
        )
    except (TypeError, ValueError) as error:
        raise DataError(f"shares= must hold only numbers: {error}") from error
    matrix = matrix.copy() if positions is None else matrix[positions]
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        faulty = ~np.isfinite(matrix.sum(axis=1))
        raise DataError(
            f"shares= is missing or infinite on {describe_rows(faulty, rows.index)}, which the model uses. A row "
            "without a sector has a share of zero."
        )
    return matrix, pd.RangeIndex(shape[1]) if names is None else names


def _clusters(sectors: Any, names: pd.Index) -> Array:
    if np.shape(sectors) != (len(names),):
        raise DataError(
            f"sectors= must have one label for each of the {len(names):,} columns of shares=, but has shape "
            f"{np.shape(sectors)}. Columns with the same label may have correlated shocks."
        )
    if isinstance(sectors, pd.Series) and names.is_unique and set(sectors.index) == set(names):
        sectors = sectors[names]
    codes = pd.factorize(np.asarray(sectors))[0]
    if (codes < 0).any():
        raise DataError(f"sectors= is missing for the columns {listing(names[codes < 0])} of shares=.")
    return np.asarray(codes)
