"""The allocation of rows to the clusters of a Dirichlet-process mixture, and draws of the clusters."""

import math

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.triangular import back_substitute, factorise


@kernel
def fill_log_ratios(
    errors: Array, start: int, slopes: Array, variances: Array, reference: Array, work: Array, out: Array
) -> None:
    """Fill `out` with each cluster's log density on a run of rows, less each row's `reference`."""
    rows = len(reference)
    for c in range(len(slopes)):
        target = out[c]
        level = 0.0
        for k in range(slopes.shape[1]):
            level -= 0.5 * math.log(2 * math.pi * variances[c, k])
        for row in range(rows):
            target[row] = level - reference[row]
        for k in range(slopes.shape[1]):
            own, mean = errors[k, start:], slopes[c, k, slopes.shape[1]]
            for row in range(rows):
                work[row] = own[row] - mean
            for a in range(slopes.shape[1]):
                other, slope = errors[a, start:], slopes[c, k, a]
                if slope != 0:
                    for row in range(rows):
                        work[row] -= slope * other[row]
            half = 0.5 / variances[c, k]
            for row in range(rows):
                target[row] -= half * work[row] * work[row]
        # A ratio this small is never chosen, and a smaller one would be slow to multiply.
        for row in range(rows):
            target[row] = max(target[row], -200.0)


@kernel
def allocate(
    ratios: Array,
    used: int,
    first: int,
    labels: Array,
    weights: Array,
    counts: Array,
    concentration: float,
    uniforms: Array,
    work: Array,
) -> int:
    """Reassign rows from `first` on, by Neal's (2000) second algorithm, until one opens a new cluster.

    ``ratios[c, row]`` is the row's density in cluster c over that in a new cluster. Returns the row that opened
    one, which is left uncounted, or else the number of rows.
    """
    for row in range(first, len(labels)):
        counts[labels[row]] -= weights[row]
        total = 0.0
        for c in range(used):
            total += counts[c] * ratios[c, row]
            work[c] = total
        level = uniforms[row] * (total + concentration)
        chosen = 0
        for c in range(used):
            chosen += work[c] <= level
        if chosen == used:
            return row
        labels[row] = chosen
        counts[chosen] += weights[row]
    return len(labels)


@kernel
def draw_clusters(
    squares: Array,
    regressors: Array,
    laws: Array,
    means: Array,
    precisions: Array,
    gammas: Array,
    normals: Array,
    work: Array,
    slopes: Array,
    variances: Array,
) -> None:
    """Draw each cluster's regressions given its errors' cross-products; `slopes` starts as zeros.

    ``regressors[k]`` lists regression k's regressors, padded with -1.
    """
    for c in range(len(squares)):
        for k in range(len(laws)):
            size, residual = 0, squares[c, k, k]
            while size < regressors.shape[1] and regressors[k, size] >= 0:
                size += 1
            for a in range(size):
                p = regressors[k, a]
                work[size, a] = squares[c, p, k]
                for b in range(size):
                    q = regressors[k, b]
                    work[a, b] = squares[c, p, q] + precisions[k, p, q]
                    work[size, a] += precisions[k, p, q] * means[k, q]
                    residual += means[k, p] * precisions[k, p, q] * means[k, q]
            factorise(work, size, size + 1)
            for a in range(size):
                residual -= work[size, a] * work[size, a]
            variances[c, k] = (laws[k, 1] + 0.5 * max(residual, 0.0)) / gammas[c, k]
            for a in range(size):
                work[size, a] += math.sqrt(variances[c, k]) * normals[c, k, a]
            back_substitute(work, size)
            for a in range(size):
                slopes[c, k, regressors[k, a]] = work[size, a]
