"""Products with design matrices whose rows are sparse, or grouped by a label."""

from ivsmooth._typing import Array
from ivsmooth.kernels.jit import kernel


@kernel
def add_sparse_times(starts: Array, columns: Array, entries: Array, coefs: Array, out: Array) -> None:
    """Add the product of compressed rows and a vector to `out`."""
    for row in range(len(out)):
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += entries[at] * coefs[columns[at]]
        out[row] += total


@kernel
def add_sparse_totals(
    starts: Array, columns: Array, entries: Array, labels: Array, weights: Array, out: Array
) -> None:
    """Add each compressed row, times ``weights[k, row]``, to ``out[label, k]``. No labels means label 0."""
    for k in range(len(weights)):
        for row in range(weights.shape[1]):
            label = labels[row] if len(labels) else 0
            weight = weights[k, row]
            for at in range(starts[row], starts[row + 1]):
                out[label, k, columns[at]] += weight * entries[at]


@kernel
def add_dense_totals(matrix: Array, labels: Array, weights: Array, out: Array) -> None:
    """Add each column of `matrix`, times ``weights[k, row]``, to ``out[label, k]``."""
    for row in range(len(labels)):
        label = labels[row]
        for k in range(len(weights)):
            weight = weights[k, row]
            for column in range(len(matrix)):
                out[label, k, column] += weight * matrix[column, row]


@kernel
def add_sparse_cross(
    starts: Array,
    columns: Array,
    entries: Array,
    other_starts: Array,
    other_columns: Array,
    other_entries: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add the weighted cross-product of two sets of compressed rows to `out`."""
    for row in range(len(weights)):
        for at in range(starts[row], starts[row + 1]):
            value, column = weights[row] * entries[at], columns[at]
            for other in range(other_starts[row], other_starts[row + 1]):
                out[column, other_columns[other]] += value * other_entries[other]
