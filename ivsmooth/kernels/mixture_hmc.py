"""A mixture's log posterior with the rows' clusters integrated out, its gradient, and a Hamiltonian path on it.

A position holds, in this order: changes in some coefficients; the log gaps between one equation's cut points; a
coordinate for each cluster, whose softplus is the root of its mass; and each cluster's (J, J + 1) matrix W, which
turns the errors and a constant into independent standard normal scores z.

W moves by adding a multiple of one of its rows, or of the constant, to another, or by stretching a row. So a
cluster moves in its own units, however narrow or correlated it is, and its gradient is ``I - E[z z']`` summed over
its share of each row. These moves keep volume in the regressions' slopes and log variances.
"""

import math
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.kernels.jit import helper
from ivsmooth.kernels.mixture import ABSENT, choose
from ivsmooth.kernels.simd import (
    LANES,
    Lanes,
    broadcast,
    exp,
    load,
    log,
    scaled_tail,
    simd_kernel,
    store,
    total,
    where,
)

# An open interval is this wide.
OPEN = 1e9
_IMPOSSIBLE = -1e30
# What each cluster's work space holds after its scores.
_FACTOR, _MEAN, _VARIANCE, _FAR_END = range(4)


class RowBlocks(NamedTuple):
    """The rows in B blocks, within each of which the equations have one status. Row arrays are in single precision.

    Attributes
    ----------
    kinds : (B,)
        Changes wherever `status` or `integrated` does.
    status : (B, J)
        Whether each equation is absent, observed or latent.
    integrated : (B,)
        The equation whose latent value is integrated out, or -1.
    columns : (B, P, LANES)
    starts : (J + 1,)
        Where each equation's columns begin.
    weights : (B, LANES)
        Zero in the padding.
    sides, codes : (B, LANES)
        Whether the latent value's interval lies above (1) or below (-1) the end at which its error is given, and
        which interval that is.
    widths : (B, LANES)
        The interval's width.
    closed : (B,)
        Whether some widths are not `OPEN`.
    ordered : int
        The equation whose cut points move, or -1.
    order : (J,)
        The equations, each after its parents.
    parent : (J, J)
    anchors : (J,)
        See `MixtureLikelihood`.
    """

    kinds: Array
    status: Array
    integrated: Array
    columns: Array
    starts: Array
    weights: Array
    sides: Array
    codes: Array
    widths: Array
    closed: Array
    ordered: int
    order: Array
    parent: Array
    anchors: Array


class CollapsedPrior(NamedTuple):
    """The prior of a position on the path.

    Attributes
    ----------
    means, precisions : (Q,)
        Those of the coefficients' changes and the log gaps.
    squares : (J + 1, J + 1)
    powers : (J,)
        Row k of a cluster's W has the density ``W[k, k] ** powers[k] * exp(-W[k] @ squares @ W[k] / 2)``.
    """

    means: Array
    precisions: Array
    squares: Array
    powers: Array


class MassMatrix(NamedTuple):
    """The mass matrix, as each coordinate's conditional precision in two parts: the data's, and then the prior's.

    Attributes
    ----------
    directions : (Q, Q)
        The columns along which the coefficients and log gaps move.
    equations : (Q,)
        Each direction's equation.
    shifts : (2, Q)
        The data's part is to be multiplied by the mean precision of that equation's error.
    entries : (2, J, J + 1)
        For the moves of W. The data's part is to be multiplied by the cluster's mass. Zero marks no move.
    """

    directions: Array
    equations: Array
    shifts: Array
    entries: Array


@helper
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def _truncate(low: Lanes, width: Lanes, is_closed: bool) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Describe a standard normal value between `low` and ``low + width``.

    Returns the probability as an exponent and a factor, the mean, the variance, and the density at the upper end.
    """
    sign, high, at_high = broadcast(1), broadcast(0), broadcast(0)
    if is_closed:
        sign = where(low + low + width < 0, -1, 1)
        low = where(sign < 0, 0 - low - width, low)
    fall, tail = 0.5 * low * low, scaled_tail(where(low > 0, low, 0 - low))
    base = where(low > 0, fall, 0)
    at_low = exp(base - fall)
    factor = where(low > 0, tail, 1 - at_low * tail)
    if is_closed:
        high = low + width
        at_high = where(high < OPEN / 1e4, exp(base - 0.5 * high * high), 0)
        factor -= at_high * scaled_tail(high)
        factor = where(factor > 1e-12, factor, 1e-12)
    scale = (2 * math.pi) ** -0.5 / factor
    at_low, at_high = at_low * scale, at_high * scale
    mean = at_low - at_high
    variance = 1 + low * at_low - high * at_high - mean * mean
    variance = where(variance > 0, where(variance < 1, variance, 1), 0)
    return 0 - base, factor, sign * mean, variance, where(sign < 0, at_low, at_high)


@helper
def _fill_terms(position: Array, status: Array, h: int, anchor: float, terms: Array) -> None:
    """Fill in each cluster's W, and what follows from it for rows of this `status`, with error h integrated out.

    Their scores are a part that the observed errors fix, plus a vector times a truncated standard normal value. Below W
    come that vector, and then the log of the mass times the density's constant, and the latent value's root precision.
    """
    clusters, size = len(terms), len(status)
    at = len(position) - clusters * size * (size + 1)
    for c in range(clusters):
        height, precision = _softplus(position[at - clusters + c]) ** 2, anchor if h >= 0 else 1.0
        for k in range(size):
            row = at + (c * size + k) * (size + 1)
            for a in range(size + 1):
                terms[c, k, a] = position[row + a]
            if status[k] != ABSENT:
                height *= position[row + k]
                precision += position[row + h] ** 2 if h >= 0 else 0.0
        root = math.sqrt(precision)
        for k in range(size):
            terms[c, size, k] = terms[c, k, h] / root if h >= 0 else 0.0
        terms[c, size + 1, 0], terms[c, size + 1, 1] = math.log(height / root), root


@helper
def _log_likelihood(
    blocks: RowBlocks,
    errors: Array,
    keys: Array,
    firsts: Array,
    position: Array,
    uniforms: Array,
    draws_labels: bool,
    gradient: Array,
    values: Array,
    labels: Array,
) -> float:
    """Return the log likelihood up to a constant, and fill in its gradient and each row's unweighted value.

    `errors` (J, B, LANES) are those before the position's changes; a latent one is taken at an end of its interval,
    and if that is a moving cut point, at zero. A row may be in the clusters whose `firsts` do not exceed its key,
    or if that is negative, in the one that it names. If asked, `labels` gets a draw of the rows' clusters.
    """
    (
        kinds,
        status,
        integrated,
        columns,
        starts,
        weights,
        sides,
        codes,
        widths,
        closed,
        ordered,
        order,
        parent,
        anchors,
    ) = blocks
    size, clusters, n_coefs = len(errors), len(firsts), starts[-1]
    at_masses = len(position) - clusters * (1 + size * (size + 1))
    n_gaps = at_masses - n_coefs
    # For each interval: where it begins, its width, and the derivatives in those two.
    cuts = np.zeros((4, n_gaps + 2))
    cuts[1, 0] = cuts[1, n_gaps + 1] = OPEN
    for m in range(1, n_gaps + 1):
        cuts[1, m] = math.exp(position[n_coefs + m - 1])
        cuts[0, m + 1] = cuts[0, m] + cuts[1, m]
    terms, own = (
        np.empty((clusters, size + 2, size + 1), np.float32),
        np.empty((clusters, size + 4, LANES), np.float32),
    )
    odds, moved = np.empty((clusters, LANES), np.float32), np.empty((size + 1, LANES), np.float32)
    d_index, sums, found = (
        np.empty((size + 1, LANES), np.float32),
        np.empty((len(position), LANES), np.float32),
        0.0,
    )
    for at in range(len(position)):
        store(sums, at, 0)
    for b in range(len(keys)):
        h, weight, side, key = integrated[b], load(weights, b), load(sides, b), load(keys, b)
        anchor, has_cuts = anchors[h] if h >= 0 else 0.0, h >= 0 and h == ordered
        if b == 0 or kinds[b] != kinds[b - 1]:
            _fill_terms(position, status[b], h, anchor, terms)
        for k in range(size):
            error = load(errors, (k, b))
            for q in range(starts[k], starts[k + 1]):
                error -= position[q] * load(columns, (b, q))
            store(moved, k, error)
            store(d_index, k, 0)
        store(moved, size, load(widths, b))
        for i in range(LANES if has_cuts else 0):
            moved[h, i] += cuts[0, codes[b, i]]
            moved[size, i] = cuts[1, codes[b, i]]

        top = broadcast(_IMPOSSIBLE)
        for c in range(clusters):
            level, mean, root = broadcast(terms[c, size + 1, 0]), broadcast(0), terms[c, size + 1, 1]
            for k in range(size):
                if status[b, k] != ABSENT:
                    score = terms[c, k, size] + terms[c, k, k] * load(moved, k)
                    for p in range(size):
                        if parent[k, p]:
                            score += terms[c, k, p] * load(moved, p)
                    store(own, (c, k), score)
                    if h >= 0:
                        mean += terms[c, size, k] * score
                    else:
                        level -= 0.5 * score * score
            if h >= 0:
                mean += anchor / root * load(moved, h)
                likeliest = load(moved, h) - 1 / root * mean
                level -= 0.5 * anchor * likeliest * likeliest
                for k in range(size):
                    if status[b, k] != ABSENT:
                        score = load(own, (c, k)) - terms[c, size, k] * mean
                        store(own, (c, k), score)
                        level -= 0.5 * score * score
                exponent, factor, mean, variance, far = _truncate(
                    side * mean, root * load(moved, size), closed[b]
                )
                level += exponent
                store(own, (c, size + _FACTOR), factor)
                store(own, (c, size + _MEAN), side * mean)
                store(own, (c, size + _VARIANCE), variance)
                store(own, (c, size + _FAR_END), far)
            level = where((key >= firsts[c]) | (key == -1 - c), level, _IMPOSSIBLE)
            store(odds, c, level)
            top = where(level > top, level, top)
        whole = broadcast(0)
        for c in range(clusters):
            share = where(load(odds, c) > _IMPOSSIBLE, exp(load(odds, c) - top), 0)
            if h >= 0:
                share *= load(own, (c, size + _FACTOR))
            store(odds, c, share)
            whole += share
        if draws_labels:
            store(labels, b, choose(odds, clusters, 0.0, whole * load(uniforms, b)))
        top += log(whole)

        scale, d_latent, d_width = weight / whole, broadcast(0), broadcast(0)
        for c in range(clusters):
            share, mean, weighted_variance = scale * load(odds, c), broadcast(0), broadcast(0)
            store(sums, at_masses + c, load(sums, at_masses + c) + share)
            if h >= 0:
                mean, weighted_variance = (
                    load(own, (c, size + _MEAN)),
                    share * load(own, (c, size + _VARIANCE)),
                )
                d_latent += terms[c, size + 1, 1] * share * mean
                d_width += terms[c, size + 1, 1] * share * load(own, (c, size + _FAR_END))
            for turn in range(size):
                k = order[turn]
                if status[b, k] == ABSENT:
                    continue
                row, along = at_masses + clusters + (c * size + k) * (size + 1), terms[c, size, k]
                score = load(own, (c, k)) + along * mean
                store(own, (c, k), score)
                pull = share * score
                store(sums, row + size, load(sums, row + size) - pull)
                store(sums, row + k, load(sums, row + k) + share)
                for p in range(size):
                    if parent[k, p] or p == k:
                        product = pull * load(own, (c, p)) + along * terms[c, size, p] * weighted_variance
                        store(sums, row + p, load(sums, row + p) - product)
                        if p != h:
                            store(d_index, p, load(d_index, p) + terms[c, k, p] * pull)
        for k in range(size):
            if status[b, k] == ABSENT:
                continue
            slope = d_latent
            if k != h:
                error = load(moved, k)
                slope = load(d_index, k) + anchors[k] * weight * error
                top -= 0.5 * anchors[k] * error * error
            for q in range(starts[k], starts[k + 1]):
                store(sums, q, load(sums, q) + slope * load(columns, (b, q)))
        store(values, b, top)
        found += total(weight * top)
        store(d_index, 0, d_latent)
        store(d_index, 1, d_width)
        for i in range(LANES if has_cuts else 0):
            cuts[2, codes[b, i]] -= d_index[0, i]
            cuts[3, codes[b, i]] += d_index[1, i]
    for at in range(len(position)):
        gradient[at] = total(load(sums, at))
    above = 0.0
    for m in range(n_gaps, 0, -1):
        above += cuts[2, m + 1]
        gradient[n_coefs + m - 1] = cuts[1, m] * (above + cuts[3, m])
    return found


@helper
def _add_log_prior(prior: CollapsedPrior, clusters: int, position: Array, gradient: Array) -> float:
    """Return the log prior, and complete a gradient whose entries for the masses hold their shares of the rows."""
    size, first, found = len(prior.powers), len(prior.means), 0.0
    for at in range(first):
        pull = prior.precisions[at] * (position[at] - prior.means[at])
        gradient[at] -= pull
        found -= 0.5 * pull * (position[at] - prior.means[at])
    for c in range(clusters):
        # A mass G has the density exp(-G) / G, before the factor G for each of its rows.
        root, slope = _softplus(position[first + c]), 1 / (1 + math.exp(-position[first + c]))
        found += math.log(slope / root) - root * root
        gradient[first + c] = slope * ((2 * gradient[first + c] - 1) / root - 2 * root - 1) + 1
        base = first + clusters + c * size * (size + 1)
        for k in range(size):
            row = base + k * (size + 1)
            found += prior.powers[k] * math.log(position[row + k])
            gradient[row + k] += prior.powers[k]
            for a in range(size + 1):
                pull = 0.0
                for b in range(size + 1):
                    pull += prior.squares[a, b] * position[row + b]
                found -= 0.5 * pull * position[row + a]
                for p in range(size):
                    gradient[row + p] -= pull * position[base + p * (size + 1) + a]
                gradient[row + size] -= pull if a == size else 0.0
    return found


@helper
def _fill_speeds(metric: MassMatrix, clusters: int, position: Array, out: Array) -> None:
    """Fill `out` with each coordinate's speed, the inverse root of its mass: about its conditional s.d."""
    size, first, entries = metric.entries.shape[1], len(metric.equations), metric.entries
    at, found, precisions = first + clusters, 0.0, np.zeros(size + 1)
    for c in range(clusters):
        mass, out[first + c] = _softplus(position[first + c]) ** 2, 0.5
        found += mass
        for k in range(size):
            for a in range(size + 1):
                out[at] = (
                    1 / math.sqrt(entries[0, k, a] * mass + entries[1, k, a]) if entries[1, k, a] else 0.0
                )
                precisions[a] += mass * position[at] * position[at]
                at += 1
    for q in range(first):
        out[q] = 1 / math.sqrt(
            metric.shifts[0, q] * precisions[metric.equations[q]] / found + metric.shifts[1, q]
        )


@helper
def _kick_and_drift(
    metric: MassMatrix,
    clusters: int,
    gradient: Array,
    kick: float,
    drift: float,
    position: Array,
    momentum: Array,
    forces: Array,
) -> None:
    """Add `kick` times the forces to the momentum, and then move for the time `drift`.

    The masses set the speeds of W, and both those of the coefficients. Each moves while what sets its speed is at
    rest, in an order that reads the same backwards, so the step keeps volume and can be reversed.
    """
    size, first, speeds = metric.entries.shape[1], len(metric.equations), np.empty(len(position))
    entries = size * (size + 1)
    for stage in range(3 if drift else 1):
        _fill_speeds(metric, clusters, position, speeds)
        for at in range(len(position) if stage == 0 else 0):
            slope = 0.0 if at < first else gradient[at]
            for q in range(first if at < first else 0):
                slope += metric.directions[q, at] * gradient[q]
            forces[at] = speeds[at] * slope
            momentum[at] += kick * forces[at]
        for at in range(first if stage == 2 else 0):
            for q in range(first):
                position[at] += drift * metric.directions[at, q] * speeds[q] * momentum[q]
        for c in range(clusters):
            base = first + clusters + c * entries
            for turn in range(entries if stage else 0):
                entry = turn if stage == 1 else entries - 1 - turn
                amount = 0.5 * drift * speeds[base + entry] * momentum[base + entry]
                k, p = divmod(entry, size + 1)
                row = base + k * (size + 1)
                if p == size:
                    position[row + size] += amount
                elif amount != 0:
                    amount = math.expm1(amount) if p == k else amount
                    for a in range(size + 1):
                        position[row + a] += amount * position[base + p * (size + 1) + a]
            if stage != 1:
                position[first + c] += 0.5 * drift * speeds[first + c] * momentum[first + c]


@helper
def _kinetic(momentum: Array) -> float:
    found = 0.0
    for value in momentum:
        found += 0.5 * value * value
    return found


@simd_kernel
def leapfrog(
    blocks: RowBlocks,
    prior: CollapsedPrior,
    metric: MassMatrix,
    errors: Array,
    keys: Array,
    firsts: Array,
    uniforms: Array,
    step: float,
    steps: int,
    position: Array,
    momentum: Array,
    forces: Array,
    values: Array,
    labels: Array,
) -> float:
    """Move the position and momentum by leapfrog steps, and return the log of the Metropolis ratio.

    `forces`, `values` and `labels` have a part for each end of the path. They get the forces on the momentum, each
    row's log likelihood, and a draw of the rows' clusters.
    """
    gradient, start, value = np.empty(len(position)), 0.0, 0.0
    for at in range(steps + 1):
        is_end, side = at == 0 or at == steps, min(at, 1)
        value = _log_likelihood(
            blocks, errors, keys, firsts, position, uniforms, is_end, gradient, values[side], labels[side]
        )
        value += _add_log_prior(prior, len(firsts), position, gradient)
        start = value - _kinetic(momentum) if at == 0 else start
        kick, drift = step / 2 if is_end else step, step if at < steps else 0.0
        _kick_and_drift(metric, len(firsts), gradient, kick, drift, position, momentum, forces[side])
        if not math.isfinite(value):
            return -math.inf
    return value - _kinetic(momentum) - start
