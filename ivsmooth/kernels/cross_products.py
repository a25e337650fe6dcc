"""Products of designs, bases and errors: summed over the rows, or from stored cross-products."""

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel


@kernel
def update_fitted(
    covers: Array, bounds: Array, designs: Array, coefs: Array, known: Array, fitted: Array
) -> None:
    """Recompute the products of each changed equation's index with all the columns, on each span of rows.

    ``designs[s]`` holds the columns' cross-products, and equation k's columns run from ``bounds[k]`` to
    ``bounds[k + 1]``. `known` holds the coefficients that `fitted` was computed from.
    """
    for a in range(covers.shape[1]):
        changed = False
        for q in range(bounds[a], bounds[a + 1]):
            changed, known[q] = changed or known[q] != coefs[q], coefs[q]
        for s in range(len(covers) if changed else 0):
            for p in range(len(coefs)):
                fitted[s, a, p] = 0.0
            for q in range(bounds[a], bounds[a + 1] if covers[s, a] else 0):
                coef = coefs[q]
                for p in range(len(coefs)):
                    fitted[s, a, p] += coef * designs[s, q, p]


@kernel
def fill_error_sums(
    j: int,
    spans: Array,
    covers: Array,
    bounds: Array,
    designs: Array,
    responses: Array,
    coefs: Array,
    known: Array,
    fitted: Array,
    products: Array,
    squares: Array,
) -> None:
    """Fill the errors' products with equation j's design and with themselves, on each of some spans of rows.

    ``responses[s]`` holds the latent values' products with the columns and then with themselves.
    """
    update_fitted(covers, bounds, designs, coefs, known, fitted)
    for i in range(len(spans)):
        s = spans[i]
        for a in range(covers.shape[1]):
            if not covers[s, a]:
                continue
            for p in range(products.shape[3]):
                products[i, 0, a, p] = responses[s, a, bounds[j] + p] - fitted[s, a, bounds[j] + p]
            for b in range(a + 1):
                total = responses[s, a, len(coefs) + b]
                for q in range(bounds[a], bounds[a + 1]):
                    total -= coefs[q] * responses[s, b, q]
                for q in range(bounds[b], bounds[b + 1]):
                    total -= coefs[q] * (responses[s, a, q] - fitted[s, a, q])
                squares[i, 0, a, b] = squares[i, 0, b, a] = total if covers[s, b] else 0.0


@kernel
def fill_curvature(spans: Array, weights: Array, designs: Array, start: int, stop: int, gram: Array) -> None:
    """Add the weighted sum of some columns' cross-products on some spans of rows to the end of `gram`."""
    first = len(gram) - (stop - start)
    for i in range(len(spans)):
        weight = weights[i, 0]
        for p in range(stop - start):
            source, target = designs[spans[i], start + p, start:stop], gram[first + p, first:]
            for q in range(len(source)):
                target[q] += weight * source[q]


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
