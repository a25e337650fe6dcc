"""Sums over the rows of each cluster of a mixture.

The rows lie in runs that observe the same equations. `order` lists each run's rows cluster by cluster, and cluster c
of run r is ``order[cells[r, c]:cells[r, c + 1]]``. Once gathered, its sums are dot products, which vectorise.
"""

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import helper, kernel

# Rows are gathered in blocks that stay in the cache.
BLOCK = 256


@kernel
def sort_rows(runs: Array, labels: Array, clusters: int) -> tuple[Array, Array]:
    """Return `order` and `cells`, given each run's first row and end."""
    order, cells = np.empty(len(labels), np.uint32), np.zeros((len(runs), clusters + 1), np.int64)
    for r in range(len(runs)):
        for row in range(runs[r, 0], runs[r, 1]):
            cells[r, labels[row]] += 1
        cells[r, 0] += runs[r, 0]
        for c in range(clusters):
            cells[r, c + 1] += cells[r, c]
        for row in range(runs[r, 1] - 1, runs[r, 0] - 1, -1):
            cells[r, labels[row]] -= 1
            order[cells[r, labels[row]]] = row
    return order, cells


@helper
def _gather(errors: Array, weights: Array, rows: Array, plain: Array, weighted: Array) -> None:
    """Copy some rows' errors and constant, and the same times their weights, if there are any."""
    last = len(errors) - 1
    for i in range(len(rows)):
        plain[last, i], weighted[last, i] = 1.0, weights[rows[i]] if len(weights) else 1.0
    for a in range(last):
        for i in range(len(rows)):
            plain[a, i] = errors[a, rows[i]]
        for i in range(len(rows)):
            weighted[a, i] = plain[a, i] * weighted[last, i]


@kernel
def _dot(left: Array, a: int, right: Array, b: int, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += left[a, i] * right[b, i]
    return total


@kernel
def cluster_sums(
    order: Array,
    cells: Array,
    counted: Array,
    errors: Array,
    weights: Array,
    first: int,
    fixed: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    width: int,
) -> tuple[Array, Array, Array]:
    """Return the products of the errors and a constant with themselves, with dense columns and with sparse ones.

    Each is summed within each cluster, over the runs that each row of `counted` marks. The columns begin at row
    `first`, and the `width` sparse ones are compressed rows.
    """
    shape = (len(counted), cells.shape[1] - 1, len(errors))
    squares, dense = np.zeros((*shape, len(errors))), np.zeros((*shape, len(fixed)))
    sparse = np.zeros((*shape, width))
    plain, weighted = np.empty((len(errors), BLOCK)), np.empty((len(errors), BLOCK))
    column, totals = np.empty((1, BLOCK)), np.empty((len(errors), max(len(errors), len(fixed), width)))
    for r in range(len(cells)):
        is_used = False
        for k in range(len(counted)):
            is_used |= counted[k, r]
        for c in range(shape[1] if is_used else 0):
            for start in range(cells[r, c], cells[r, c + 1], BLOCK):
                rows = order[start : min(start + BLOCK, cells[r, c + 1])]
                _gather(errors, weights, rows, plain, weighted)
                for a in range(len(errors)):
                    for b in range(a + 1):
                        totals[a, b] = totals[b, a] = _dot(plain, a, weighted, b, len(rows))
                _add(totals, counted, r, c, squares)
                for p in range(len(fixed)):
                    for i in range(len(rows)):
                        column[0, i] = fixed[p, np.uint64(rows[i] - first)]
                    for a in range(len(errors)):
                        totals[a, p] = _dot(column, 0, weighted, a, len(rows))
                _add(totals, counted, r, c, dense)
                for a in range(len(errors) if width else 0):
                    for p in range(width):
                        totals[a, p] = 0.0
                    for i in range(len(rows)):
                        row, value = np.uint64(rows[i] - first), weighted[a, i]
                        for at in range(starts[row], starts[row + np.uint64(1)]):
                            totals[a, columns[at]] += value * entries[at]
                _add(totals, counted, r, c, sparse)
    return squares, dense, sparse


@helper
def _add(totals: Array, counted: Array, r: int, c: int, out: Array) -> None:
    for k in range(len(counted)):
        for a in range(len(totals) if counted[k, r] else 0):
            for p in range(out.shape[3]):
                out[k, c, a, p] += totals[a, p]


@kernel
def weighted_gram(
    runs: Array,
    precisions: Array,
    labels: Array,
    weights: Array,
    first: int,
    fixed: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    width: int,
) -> Array:
    """Return the cross-product of the dense and then the sparse columns, under each run's clusters' `precisions`."""
    size = len(fixed)
    gram, scale, scaled = np.zeros((size + width, size + width)), np.empty(BLOCK), np.empty(BLOCK)
    for r in range(len(runs)):
        for start in range(max(runs[r, 0], first), min(runs[r, 1], first + fixed.shape[1]), BLOCK):
            length, local = min(BLOCK, runs[r, 1] - start), start - first
            for i in range(length):
                scale[i] = precisions[r, labels[start + i]] * (weights[start + i] if len(weights) else 1.0)
            for p in range(size):
                for i in range(length):
                    scaled[i] = scale[i] * fixed[p, np.uint64(local + i)]
                for q in range(p + 1):
                    total = 0.0
                    for i in range(length):
                        total += scaled[i] * fixed[q, np.uint64(local + i)]
                    gram[p, q] += total if q < p else total / 2
                for i in range(length if width else 0):
                    for at in range(starts[np.uint64(local + i)], starts[np.uint64(local + i + 1)]):
                        gram[p, np.uint64(size + columns[at])] += scaled[i] * entries[at]
            for i in range(length if width else 0):
                begin = starts[np.uint64(local + i)]
                for at in range(begin, starts[np.uint64(local + i + 1)]):
                    value, own = scale[i] * entries[at], np.uint64(size + columns[at])
                    gram[own, own] += value * entries[at] / 2
                    for other in range(begin, at):
                        gram[own, np.uint64(size + columns[other])] += value * entries[other]
    # Each pair has been counted on one side only.
    for a in range(size + width):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = gram[a, b] + gram[b, a]
    return gram
