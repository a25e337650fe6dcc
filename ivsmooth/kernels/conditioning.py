"""The distribution of a row's unobserved errors given its observed ones, and the chain rule back through it."""

import math

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel


@kernel
def sweep(matrix: Array, pivots: Array) -> float:
    """Apply the sweep operator in place, and return the log determinant of the pivots' block.

    That block becomes minus its inverse, the rest the conditional covariance, and the entries between them
    the regression coefficients.
    """
    log_det = 0.0
    for k in pivots:
        pivot = matrix[k, k]
        log_det += math.log(pivot)
        for a in range(len(matrix)):
            for b in range(len(matrix)):
                if a != k and b != k:
                    matrix[a, b] -= matrix[a, k] * matrix[k, b] / pivot
        for a in range(len(matrix)):
            matrix[a, k] = matrix[k, a] = -1 / pivot if a == k else matrix[a, k] / pivot
    return log_det


@kernel
def condition(
    swept: Array,
    observed: Array,
    unobserved: Array,
    values: Array,
    index: Array,
    intervals: Array,
    edges: Array,
    start: int,
    solved: Array,
    distance: Array,
    bounds: Array,
) -> float:
    """Condition on the observed errors of a run of rows; return their covariance's log determinant.

    `swept` starts as the covariance. `solved` and `distance` start as zeros, and get the observed errors times
    their precision, and their squared distance. `bounds` (3, unobserved, rows) starts as zeros, and gets the
    standardised lower and upper bounds and the conditional mean of each unobserved latent value.
    """
    log_det = sweep(swept, observed)
    rows = len(distance)
    stop = start + rows
    for j in observed:
        y, eta = values[j, start:stop], index[j, start:stop]
        for a in range(len(observed)):
            target, weight = solved[a], -swept[observed[a], j]
            for row in range(rows):
                target[row] += weight * (y[row] - eta[row])
        for d in range(len(unobserved)):
            target, weight = bounds[2, d], swept[unobserved[d], j]
            for row in range(rows):
                target[row] += weight * (y[row] - eta[row])
    for a in range(len(observed)):
        y, eta, source = values[observed[a], start:stop], index[observed[a], start:stop], solved[a]
        for row in range(rows):
            distance[row] += source[row] * (y[row] - eta[row])
    for d in range(len(unobserved)):
        j = unobserved[d]
        eta, codes, cuts = index[j, start:stop], intervals[j, start:stop], edges[j]
        lower, upper, mean = bounds[0, d], bounds[1, d], bounds[2, d]
        inverse = 1 / math.sqrt(swept[j, j])
        for row in range(rows):
            mean[row] += eta[row]
            lower[row] = (cuts[codes[row]] - mean[row]) * inverse
            upper[row] = (cuts[codes[row] + 1] - mean[row]) * inverse
    return log_det


@kernel
def backpropagate(
    swept: Array,
    observed: Array,
    unobserved: Array,
    solved: Array,
    precision: Array,
    d_mean: Array,
    d_conditional: Array,
    start: int,
    d_index: Array,
    d_cov: Array,
) -> None:
    """Write a run of rows' derivatives in the index, and add theirs in the covariance.

    `precision` is minus twice each row's derivative in its squared distance, `d_mean` its derivative in the unobserved
    values' conditional means, and `d_conditional` the total derivative in their conditional covariance.
    """
    rows = len(precision)
    stop = start + rows
    for a in range(len(observed)):
        target, source = d_index[observed[a], start:stop], solved[a]
        for row in range(rows):
            target[row] = precision[row] * source[row]
        for b in range(len(observed)):
            total, other = 0.0, solved[b]
            for row in range(rows):
                total += target[row] * other[row]
            d_cov[observed[a], observed[b]] += 0.5 * (total + rows * swept[observed[a], observed[b]])
    for d in range(len(unobserved)):
        j, slope = unobserved[d], d_mean[d]
        target = d_index[j, start:stop]
        for row in range(rows):
            target[row] = slope[row]
        for a in range(len(observed)):
            total, target, source, weight = (
                0.0,
                d_index[observed[a], start:stop],
                solved[a],
                swept[j, observed[a]],
            )
            for row in range(rows):
                target[row] -= weight * slope[row]
                total += slope[row] * source[row]
            d_cov[j, observed[a]] += total
            for k in observed:
                d_cov[k, observed[a]] -= swept[j, k] * total
        for e in range(len(unobserved)):
            i, total = unobserved[e], d_conditional[d, e]
            d_cov[j, i] += total
            for k in observed:
                d_cov[j, k] -= 2 * total * swept[i, k]
                for m in observed:
                    d_cov[m, k] += total * swept[j, m] * swept[i, k]


@kernel
def chain_bounds(
    lower: Array,
    upper: Array,
    d_lower: Array,
    d_upper: Array,
    inverse_sd: float,
    d_mean: Array,
    d_log_sd: Array,
) -> float:
    """Turn derivatives in standardised bounds into those in a mean and a log scale; total the latter."""
    total = 0.0
    for row in range(len(lower)):
        d_mean[row] = -(d_lower[row] + d_upper[row]) * inverse_sd
        d_log_sd[row] = -(d_lower[row] * lower[row] + d_upper[row] * upper[row])
        total += d_log_sd[row]
    return total
