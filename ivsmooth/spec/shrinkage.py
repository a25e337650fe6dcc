"""The columns of ``shrink()``: standardised, and held as a sparse basis times a small matrix.

Their coefficients are independent normals with one variance (Chamberlain and Imbens, 2004). Most such columns are
indicators, so they stay sparse even when fixed effects are taken out of them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ivsmooth._arrays import Array, chunks, mean_gram
from ivsmooth.exceptions import DataError
from ivsmooth.formula.design import Columns
from ivsmooth.system.absorption import Absorber

# With more fixed effects than this, their indicators are too many to join the basis.
_MOST_LEVELS = 600
_SPARSE_SHARE = 0.1


class ShrunkColumns(NamedTuple):
    """K columns, less their `centres` or their fixed effects, as ``basis @ combination``.

    Attributes
    ----------
    basis : sparse (rows, r)
        Its first K columns are the columns' own.
    combination : (r, K)
    centres, sds : (K,)
    gram : (K, K)
        The weighted mean of their products.
    """

    basis: sparse.csr_array
    combination: Array
    centres: Array
    sds: Array
    gram: Array

    @classmethod
    def of(
        cls,
        columns: Columns,
        frame: pd.DataFrame,
        weights: Array | None,
        absorber: Absorber | None,
        centred: bool,
    ) -> "ShrunkColumns":
        """Evaluate some columns. If `centred`, those that are mostly not zero lose their means."""
        size, parts = len(columns), chunks(len(frame), len(columns))
        basis = sparse.vstack(
            [sparse.csr_array(columns.matrix(frame.iloc[part])) for part in parts], format="csr"
        )
        shares = np.full(len(frame), 1 / len(frame)) if weights is None else weights / weights.sum()
        means, is_full = shares @ basis, np.bincount(basis.indices, minlength=size) > len(frame) / 2
        centres = np.where(is_full, means, 0.0)
        moved = basis - sparse.csr_array(np.ones((len(frame), 1))) @ sparse.csr_array(centres[None])
        sds = np.sqrt(np.maximum(shares @ moved.power(2) - (means - centres) ** 2, 0))
        if (constant := sds <= 1e-13 * np.abs(means)).any():
            raise DataError(
                f"In shrink(), {columns.names[constant.argmax()]!r} is constant on the {len(frame):,} rows used, so it "
                "cannot be standardised. Remove it."
            )
        basis, combination = moved if centred or absorber else basis, np.eye(size)
        if absorber is not None and absorber.size <= _MOST_LEVELS and not is_full.any():
            combination = np.vstack([combination, -absorber.solve(absorber.totals(basis, slice(None)))])
            basis = sparse.hstack([basis, absorber.design()], format="csr")
        elif absorber is not None:
            basis = sparse.csr_array(absorber.residualize(basis.toarray())[0])
        basis = sparse.csr_array(basis)
        gram = combination.T @ _gram(basis, shares) @ combination
        return cls(basis, combination, centres * (centred and absorber is None), sds, gram)


def _gram(basis: sparse.csr_array, shares: Array) -> Array:
    if basis.nnz < _SPARSE_SHARE * np.prod(basis.shape):
        return mean_gram(basis, shares)
    blocks = (basis[part].toarray() * np.sqrt(shares[part, None]) for part in chunks(*basis.shape))
    return sum((block.T @ block for block in blocks), np.zeros((basis.shape[1],) * 2))
