"""The draw of a block of coefficients, and of their smoothing variances, from normal equations.

The unknowns before `split` are unpenalised. Once their columns are factorised they are integrated out, so
they do not hold a smoothing variance in place. They are then drawn together with each term's leading coefficients,
which are those that the data inform. The others are determined by their independent priors, so drawing them one by
one loses little and saves most of the factorisation.
"""

import math

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import kernel
from ivsmooth.kernels.smoothing import draw_log_variance_change
from ivsmooth.kernels.triangular import back_substitute, factorise

# A coefficient leads if the data's precision for it is at least this share of the prior's.
_LEADING_SHARE = 0.2


@kernel
def _reduced_product(
    gram: Array, work: Array, split: int, x: Array, start: int, stop: int, out: Array
) -> None:
    """Fill part of `out` with the product of `x` and the precision left after integrating out the unpenalised."""
    size = len(gram)
    for k in range(split):
        out[k] = 0.0
    for i in range(split, size):
        if x[i] != 0:
            for k in range(split):
                out[k] += work[i, k] * x[i]
    for i in range(start, stop):
        total = 0.0
        for j in range(size):
            total += gram[i, j] * x[j]
        for k in range(split):
            total -= work[i, k] * out[k]
        out[i] = total


@kernel
def _fill_block(
    gram: Array, work: Array, split: int, start: int, middle: int, stop: int, vectors: Array, block: Array
) -> None:
    """Fill in one term's likelihood given the other terms, as `draw_log_variance_change` takes it."""
    size, lead = len(gram), middle - start
    x, part, others, rest = vectors[0], vectors[1], vectors[2], vectors[3]
    for i in range(size):
        part[i] = 0.0 if start <= i < stop else x[i]
    _reduced_product(gram, work, split, part, start, stop, others)
    for i in range(size):
        part[i] = x[i] if middle <= i < stop else 0.0
    _reduced_product(gram, work, split, part, start, stop, rest)
    block[lead + 2, 0] = block[lead + 2, 1] = 0.0
    for i in range(start, stop):
        linear = work[size, i] - others[i]
        for k in range(split):
            linear -= work[i, k] * work[size, k]
        if i >= middle:
            block[lead + 2, 0] += linear * x[i]
            block[lead + 2, 1] += rest[i] * x[i]
            continue
        block[lead, i - start], block[lead + 1, i - start] = linear, rest[i]
        for j in range(start, i + 1):
            total = gram[i, j]
            for k in range(split):
                total -= work[i, k] * work[j, k]
            block[i - start, j - start] = total


@kernel
def _draw_in_parts(
    gram: Array, linear: Array, vectors: Array, chosen: Array, normals: Array, work: Array
) -> float:
    """Draw the marked unknowns together, and then each other one; return the first draw's log determinant."""
    size, count = len(gram), 0
    x, rest, is_marked, precision = vectors[0], vectors[1], vectors[5], vectors[4]
    for i in range(size):
        rest[i] = 0.0 if is_marked[i] else x[i]
        if is_marked[i]:
            chosen[count] = i
            count += 1
    for a in range(count):
        i, total = chosen[a], 0.0
        for b in range(a + 1):
            work[a, b] = gram[i, chosen[b]]
        work[a, a] += precision[i]
        for j in range(size if count < size else 0):
            total += gram[i, j] * rest[j]
        work[count, a] = linear[i] - total
    log_det = factorise(work, count, count + 1)
    for a in range(count):
        work[count, a] += normals[chosen[a]]
    back_substitute(work, count)
    for a in range(count):
        x[chosen[a]] = work[count, a]
    for i in range(size):
        if not is_marked[i]:
            x[i], total, variance = 0.0, 0.0, 1 / (gram[i, i] + precision[i])
            for j in range(size):
                total += gram[i, j] * x[j]
            x[i] = variance * (linear[i] - total) + math.sqrt(variance) * normals[i]
    return log_det


@kernel
def draw_block(
    gram: Array,
    linear: Array,
    first: int,
    split: int,
    coefs: Array,
    prior: Array,
    terms: Array,
    variance_priors: Array,
    leads: Array,
    log_variances: Array,
    uniforms: Array,
    normals: Array,
    work: Array,
    vectors: Array,
    chosen: Array,
    small: Array,
) -> bool:
    """Draw into ``vectors[0]``, given the log likelihood ``linear @ x - x @ gram @ x / 2``.

    The coefficients start at `first`, and `prior` holds their means and base precisions. Each row of `terms` has
    a variance's first and last column and its place in `log_variances`; it is drawn if `uniforms` has a row for
    it. ``leads[0]`` counts each term's leading coefficients, and ``leads[1]`` gets the count that would suit
    this draw. Returns whether the precision was positive definite.
    """
    size = len(gram)
    x, precision, is_marked, shifted = vectors[0], vectors[4], vectors[5], vectors[6]
    for i in range(size):
        x[i], is_marked[i] = coefs[i - first] if i >= split else 0.0, 1.0
        precision[i] = prior[1, i - first] if i >= first else 0.0
        shifted[i] = linear[i] + (precision[i] * prior[0, i - first] if i >= first else 0.0)
    if split < size and len(uniforms):
        for i in range(size):
            work[size, i] = shifted[i]
            for j in range(split):
                work[i, j] = gram[i, j] + (precision[i] if i == j else 0.0)
        factorise(work, split, size + 1)
    for h in range(len(terms) if split < size else 0):
        factor = math.exp(-log_variances[terms[h, 2]])
        for i in range(first + terms[h, 0], first + terms[h, 1]):
            precision[i] *= factor
    used = size
    for h in range(len(uniforms) if split < size else 0):
        start, stop, at = first + terms[h, 0], first + terms[h, 1], terms[h, 2]
        lead = min(int(leads[0, h]) + 1, stop - start)
        _fill_block(gram, work, split, start, start + lead, stop, vectors, small[0])
        change = draw_log_variance_change(
            small[0],
            precision[start:],
            lead,
            log_variances[at],
            variance_priors[h],
            uniforms[h],
            normals[used:],
            small[1],
        )
        log_variances[at] += change
        used += lead
        scale, leads[1, h] = math.exp(0.5 * change), 0
        for i in range(start, stop):
            x[i] = small[1, lead, i - start] if i < start + lead else x[i] * scale
            precision[i] /= scale * scale
            is_marked[i] = i < start + lead
            if gram[i, i] > _LEADING_SHARE * precision[i]:
                leads[1, h] = i - start + 1
    return math.isfinite(_draw_in_parts(gram, shifted, vectors, chosen, normals, work))
