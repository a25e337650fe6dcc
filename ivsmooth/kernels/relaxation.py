"""Over-relaxation (Adler, 1981) of the unpenalised unknowns in a block that has just been drawn afresh."""

import math

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.triangular import back_substitute, factorise


@kernel
def overrelax(
    gram: Array,
    linear: Array,
    split: int,
    prior: Array,
    slopes: Array,
    coefs: Array,
    share: float,
    drawn: Array,
) -> None:
    """Send the unknowns before `split` to the other side of their conditional mean from where they were.

    Their departure from their mean given the penalised ones is independent of those and of the smoothing variances.
    So minus `share` of the old departure, plus enough of the fresh one, has the same distribution. The old unknowns are
    `slopes` and then `coefs`, and the rest is as `draw_block` takes it.
    """
    first, fresh = len(slopes), math.sqrt(1 - share * share)
    work = np.empty((split + 1, split))
    for i in range(split):
        for j in range(i + 1):
            work[i, j] = gram[i, j]
        level = linear[i]
        if i >= first:
            work[i, i] += prior[1, i - first]
            level += prior[1, i - first] * prior[0, i - first]
        level *= 1 - fresh + share
        for j in range(split, len(linear)):
            level -= gram[i, j] * ((1 - fresh) * drawn[j] + share * coefs[j - first])
        work[split, i] = level
    factorise(work, split, split + 1)
    back_substitute(work, split)
    for i in range(split):
        drawn[i] = work[split, i] + fresh * drawn[i] - share * (slopes[i] if i < first else coefs[i - first])
