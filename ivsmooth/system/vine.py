"""A covariance as scales and partial correlations, any values of which make it positive definite.

The errors stand in an order. Each has a correlation with the first, one with the second given the first, and so on: a
C-vine (Lewandowski, Kurowicka and Joe, 2009). The coordinates are the log of each scale, at the place ``(j, j)``, and
Fisher's z of each partial correlation, at ``(j, k)`` for an earlier k. They give a triangular root of the covariance
row by row, so an error's own coordinates may depend on the responses before it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ivsmooth._arrays import Array

Place = tuple[int, int]


class CVine(NamedTuple):
    """A C-vine. `parents` holds, for each equation, the earlier ones that are observed whenever it is."""

    parents: tuple[tuple[int, ...], ...]

    def places(self, j: int) -> list[Place]:
        """Return the places of an error's partial correlations, and then of its scale."""
        return [(j, k) for k in (*self.parents[j], j)]

    def place(self, pair: Iterable[int]) -> Place | None:
        """Return the place of two equations' partial correlation, unless they are never observed together."""
        j, k = pair
        return (j, k) if k in self.parents[j] else (k, j) if j in self.parents[k] else None

    def given(self, place: Place) -> tuple[int, ...]:
        """Return the equations whose errors a partial correlation holds fixed."""
        return self.parents[place[1]]

    def behind(self, place: Place) -> list[Place]:
        """Return the other partial correlations that enter a pair's marginal correlation."""
        return [(j, m) for m in self.given(place) for j in place]

    def are_plain_zeros(self, zeros: Iterable[Place]) -> bool:
        """Say whether these partial correlations are zero just when the marginal ones are."""
        zeros = set(zeros)
        return all((j, m) in zeros or (k, m) in zeros for j, k in zeros for m in self.given((j, k)))

    def coordinates(self, cov: Array) -> Array:
        """Return the (S, J, J) coordinates of covariances."""
        root, coordinates = np.zeros(cov.shape), np.zeros(cov.shape)
        for j in sorted(range(cov.shape[1]), key=lambda j: len(self.parents[j])):
            left = cov[:, j, j]
            for k in self.parents[j]:
                root[:, j, k] = (cov[:, j, k] - (root[:, j] * root[:, k]).sum(axis=1)) / root[:, k, k]
                left = np.maximum(left - root[:, j, k] ** 2, 1e-16 * left)
                coordinates[:, j, k] = np.arcsinh(root[:, j, k] / np.sqrt(left))
            root[:, j, j], coordinates[:, j, j] = np.sqrt(left), 0.5 * np.log(cov[:, j, j])
        return coordinates

    def root(self, coordinates: Mapping[Place, Any]) -> Array:
        """Return the (J, J, ...) root, given a value or an array at every place."""
        size = len(self.parents)
        root = np.zeros((size, size, *np.broadcast_shapes(*map(np.shape, coordinates.values()))))
        for j in range(size):
            places = self.places(j)
            for place, entry in zip(places, root_row([coordinates[each] for each in places]), strict=True):
                root[place] = entry
        return root


def root_row(coordinates: Sequence[Any]) -> list[Any]:
    """Return an error's loadings on its parents' innovations and on its own, from its coordinates."""
    left, row = np.exp(coordinates[-1]), []
    for z in coordinates[:-1]:
        row.append(left * np.tanh(z))
        left = left / np.cosh(z)
    return [*row, left]


def root_row_slopes(coordinates: Sequence[Any], row: Sequence[Any], d_row: Sequence[Array]) -> list[Array]:
    """Carry derivatives in `root_row` back to the coordinates."""
    later, left, slopes = d_row[-1] * row[-1], row[-1], []
    for z, entry, d_entry in zip(coordinates[-2::-1], row[-2::-1], d_row[-2::-1], strict=True):
        cosh = np.cosh(z)
        slopes.append(d_entry * left / cosh - later * np.tanh(z))
        later, left = later + d_entry * entry, left * cosh
    return [*slopes[::-1], later]
