"""The normal equations of one equation's coefficients, together with the error regressions' slopes."""

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel


@kernel
def draw_residual_variances(
    j: int,
    squares: Array,
    slopes: Array,
    free: Array,
    prior: Array,
    mean: Array,
    precision: Array,
    gammas: Array,
    variances: Array,
) -> float:
    """Draw equation j's residual variance in each cluster, given its slopes.

    `squares` holds each cluster's cross-products of the errors and a constant. `gammas` holds one standard gamma
    value for each cluster, and a last one for t slopes, whose drawn factor of the prior precision is returned.
    """
    factor, size = 1.0, len(mean)
    for c in range(len(slopes)):
        distance = residual = 0.0
        for a in range(size):
            left = (1.0 if a == j else 0.0) - slopes[c, j, a]
            for b in range(size):
                residual += left * squares[c, a, b] * ((1.0 if b == j else 0.0) - slopes[c, j, b])
                if free[a] and free[b]:
                    distance += (slopes[c, j, a] - mean[a]) * precision[a, b] * (slopes[c, j, b] - mean[b])
        if prior[2] > 0:
            factor = 2 * gammas[len(slopes)] / (prior[2] + distance / variances[c, j])
        variances[c, j] = (prior[1] + 0.5 * (max(residual, 0.0) + factor * distance)) / gammas[c]
    return factor


@kernel
def fill_normal_equations(
    j: int,
    involved: Array,
    joint: Array,
    products: Array,
    squares: Array,
    slopes: Array,
    variances: Array,
    means: Array,
    precisions: Array,
    factor: float,
    coefs: Array,
    gram: Array,
    linear: Array,
) -> None:
    """Complete the log likelihood ``linear @ x - x @ gram @ x / 2`` and add the slopes' priors.

    ``x`` is the slopes that ``joint[i]`` marks in each regression ``involved[i]``, cluster by cluster, and then
    the coefficients. ``products[i, c]`` and ``squares[i, c]`` multiply the errors and a constant by the design
    and by themselves. `gram` starts with the coefficients' own block filled, and `linear` as zeros.
    """
    size, width = slopes.shape[2], len(coefs)
    first = len(linear) - width
    for p in range(width):
        row, total = gram[first + p, first:], 0.0
        for q in range(width):
            total += row[q] * coefs[q]
        linear[first + p] = total
    at = 0
    for i in range(len(involved)):
        k = involved[i]
        prior_factor = factor if k == j else 1.0
        for c in range(len(slopes)):
            inverse = 1 / variances[c, k]
            loading = inverse * (1.0 if k == j else -slopes[c, k, j])
            start = at
            for a in range(size):
                held = 0.0 if joint[i, a] else (1.0 if a == k else 0.0) - slopes[c, k, a]
                if held != 0:
                    for p in range(width):
                        linear[first + p] += loading * held * products[i, c, a, p]
                if not joint[i, a]:
                    continue
                for p in range(width):
                    gram[at, first + p] = gram[first + p, at] = loading * products[i, c, a, p]
                    linear[at] += gram[at, first + p] * coefs[p]
                other = start
                for b in range(size):
                    if joint[i, b]:
                        gram[at, other] = inverse * (squares[i, c, a, b] + prior_factor * precisions[k, a, b])
                        linear[at] += inverse * prior_factor * precisions[k, a, b] * means[k, b]
                        other += 1
                    else:
                        linear[at] += (
                            inverse * squares[i, c, a, b] * ((1.0 if b == k else 0.0) - slopes[c, k, b])
                        )
                at += 1


@kernel
def store_slopes(involved: Array, joint: Array, values: Array, slopes: Array) -> None:
    """Copy drawn slopes back, in the order of `fill_normal_equations`."""
    at = 0
    for i in range(len(involved)):
        for c in range(len(slopes)):
            for a in range(slopes.shape[2]):
                if joint[i, a]:
                    slopes[c, involved[i], a] = values[at]
                    at += 1


@kernel
def fill_weights(j: int, involved: Array, slopes: Array, variances: Array, out: Array) -> None:
    """Fill `out` with the precision that each involved regression gives error j in each cluster."""
    for i in range(len(involved)):
        k = involved[i]
        for c in range(len(slopes)):
            out[i, c] = (1.0 if k == j else slopes[c, k, j] ** 2) / variances[c, k]
