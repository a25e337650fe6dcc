"""Cholesky steps for use inside other kernels, on matrices too small to repay a call to LAPACK."""

import math

from ivsmooth._typing import Array
from ivsmooth.kernels.jit import kernel


@kernel
def factorise(work: Array, size: int, rows: int) -> float:
    """Overwrite a lower triangle with its Cholesky factor L, and return the log determinant of L.

    Each further row, up to `rows`, is overwritten with its product by the inverse of L.
    """
    log_det, product = 0.0, 1.0
    for j in range(size):
        pivot = work[j]
        inverse = 0.0
        for i in range(j, rows):
            row = work[i]
            total = 0.0
            for k in range(j):
                total += row[k] * pivot[k]
            if i == j:
                row[j] = math.sqrt(row[j] - total)
                inverse = 1.0 / row[j]
            else:
                row[j] = (row[j] - total) * inverse
        product *= pivot[j]
        if j % 8 == 7:
            log_det, product = log_det + math.log(product), 1.0
    return log_det + math.log(product)


@kernel
def back_substitute(work: Array, size: int) -> None:
    """Overwrite the row below a Cholesky factor L with its product by the inverse of L's transpose."""
    solution = work[size]
    for i in range(size - 1, -1, -1):
        row = work[i]
        value = solution[i] / row[i]
        solution[i] = value
        for k in range(i):
            solution[k] -= row[k] * value
