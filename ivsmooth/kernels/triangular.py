"""Cholesky steps for use inside other kernels, where a call to LAPACK would cost more than the work."""

import math

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel


@kernel
def factorise(work: Array, size: int, rows: int) -> float:
    """Overwrite the first `size` columns of a lower triangle with those of its Cholesky factor L.

    A row below the square becomes its product with the inverse of L.
    Returns the log of the pivots' product, which is not finite if the matrix is not positive definite.
    """
    log_det, product = 0.0, 1.0
    for j in range(size):
        total = 0.0
        for k in range(j):
            total += work[j, k] * work[j, k]
        work[j, j] = math.sqrt(work[j, j] - total)
        inverse = 1.0 / work[j, j]
        product *= work[j, j]
        if j % 8 == 7:
            log_det, product = log_det + math.log(product), 1.0
        # Four rows at a time share each load of the pivot's row.
        i = j + 1
        while i + 4 <= rows:
            a = b = c = d = 0.0
            for k in range(j):
                a += work[i, k] * work[j, k]
                b += work[i + 1, k] * work[j, k]
                c += work[i + 2, k] * work[j, k]
                d += work[i + 3, k] * work[j, k]
            work[i, j] = (work[i, j] - a) * inverse
            work[i + 1, j] = (work[i + 1, j] - b) * inverse
            work[i + 2, j] = (work[i + 2, j] - c) * inverse
            work[i + 3, j] = (work[i + 3, j] - d) * inverse
            i += 4
        for rest in range(i, rows):
            total = 0.0
            for k in range(j):
                total += work[rest, k] * work[j, k]
            work[rest, j] = (work[rest, j] - total) * inverse
    return log_det + math.log(product)


@kernel
def back_substitute(work: Array, size: int) -> None:
    """Overwrite the row below a Cholesky factor L with its product by the inverse of L's transpose."""
    for i in range(size - 1, -1, -1):
        value = work[size, i] / work[i, i]
        work[size, i] = value
        for k in range(i):
            work[size, k] -= work[i, k] * value
