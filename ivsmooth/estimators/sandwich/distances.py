"""Sums over the places within a distance on the globe, without a matrix of all pairs.

Places are points on the unit sphere, so the date line and the poles are nowhere special. Each leaf of a k-d tree is
compared, by matrix products, with the later places that could be within reach of it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ivsmooth._arrays import Array

EARTH_RADIUS = 6371.0
"""In kilometres."""

# A block of distances this large stays in the processor's cache.
_LEAF_SIZE, _BLOCK_WIDTH = 128, 512


def on_sphere(degrees: Array) -> Array:
    """Return the (n, 3) unit vectors of (n, 2) latitudes and longitudes."""
    lat, lon = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def sums_within(points: Array, values: Array, cutoff: float, kernel: str) -> Array:
    """Return, for each of (n, 3) points, the kernel's weighted sum of the (n, k) values within `cutoff` km."""
    from scipy.spatial import cKDTree

    angle = cutoff / EARTH_RADIUS
    reach = 2 * np.sin(angle / 2) if angle < np.pi else np.inf  # The chord.
    tree = cKDTree(points, leafsize=_LEAF_SIZE)
    points, values, place = points[tree.indices], values[tree.indices], np.argsort(tree.indices)
    sums = np.zeros(values.shape)
    for leaf in _leaves(tree.tree):
        # Distances are taken from the leaf's centre, so that short ones keep their digits.
        centre = points[leaf].mean(axis=0)
        own = points[leaf] - centre
        own_squares = np.einsum("nk,nk->n", own, own)
        radius = np.sqrt(own_squares.max())
        near = place[tree.query_ball_point(centre, (reach + radius) * (1 + 1e-9), return_sorted=False)]
        near = near[near >= leaf.start]
        offsets = points.take(near, axis=0) - centre
        squares = np.einsum("nk,nk->n", offsets, offsets)
        # Each pair is met once and gives to both its places, except within the leaf, where it is met twice.
        theirs = values.take(near, axis=0)
        received, edge = np.empty(theirs.shape), np.arange(len(near))
        if kernel == "uniform" and reach > radius:
            is_inside = squares < (reach - radius) ** 2
            sums[leaf] += is_inside @ theirs
            received[:], edge = values[leaf].sum(axis=0), edge[~is_inside]
        left = np.vstack([-2 * own.T, own_squares, np.ones(len(own))])
        right = np.column_stack([offsets.take(edge, axis=0), np.ones(len(edge)), squares[edge]])
        for start in range(0, len(edge), _BLOCK_WIDTH):
            block = slice(start, start + _BLOCK_WIDTH)
            weights = _weights(right[block] @ left, reach, angle, kernel)
            sums[leaf] += weights.T @ theirs.take(edge[block], axis=0)
            received[edge[block]] = weights @ values[leaf]
        received[near < leaf.stop] = 0
        sums[near] += received
    return sums[place]


def _leaves(node: Any) -> Iterator[slice]:
    if node.lesser is None:
        yield slice(node.start_idx, node.end_idx)
    else:
        yield from _leaves(node.lesser)
        yield from _leaves(node.greater)


def _weights(squared_chords: Array, reach: float, angle: float, kernel: str) -> Array:
    """Return the kernel's weights, in the memory of the squared chords."""
    out = squared_chords
    if kernel == "uniform":
        return np.less_equal(out, reach**2, out=out, casting="unsafe")  # type: ignore[no-any-return]
    np.sqrt(np.clip(out, 0, 4, out=out), out=out)
    out *= 0.5
    np.arcsin(out, out=out)
    out *= -2 / angle
    out += 1
    return np.maximum(out, 0, out=out)  # type: ignore[no-any-return]
