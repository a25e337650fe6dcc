"""Each row's error scales and correlations, where these have equations of their own."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.predict.matrix import fitted_index
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.error_equations import place_of
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters


def error_equations_for(spec: Spec, positions: Iterable[int]) -> list[Equation]:
    """Return the errors' equations on which the joint distribution of some equations' errors depends."""
    wanted, needed = {j for j in positions if j < len(spec.equations)}, []
    for each in spec.error_equations:
        j, k = place_of(spec.equations, each)
        is_paired = any(spec.chain.place((j, other)) for other in wanted - {j})
        if j in wanted and (j == k or is_paired):
            needed.append(each)
    return needed


class RowErrors:
    """The errors' covariance at S points. Arrays have R rows, or only one if nothing that they depend on varies.

    `indices` holds the (S, rows) indexes of the equations that `error_equations_for` names. The rest stay at the mean.
    """

    def __init__(
        self, spec: Spec, points: Parameters, indices: Mapping[Equation, Array] | None = None
    ) -> None:
        self._spec, self._cov = spec, points.cov
        self._indices = {place_of(spec.equations, each): index for each, index in (indices or {}).items()}

    @classmethod
    def on(cls, spec: Spec, points: Parameters, frame: pd.DataFrame, positions: Sequence[int]) -> "RowErrors":
        """Evaluate what some equations' errors need on a prepared, complete frame."""
        needed = error_equations_for(spec, positions)
        return cls(
            spec, points, {e: fitted_index(e, frame, points.all_coefs[spec.position(e)]) for e in needed}
        )

    def scale(self, j: int) -> Array:
        """Return an error's (S, R) scale."""
        return np.exp(self._indices[j, j]) if (j, j) in self._indices else np.sqrt(self._cov[:, j, j, None])

    def correlation(self, j: int, k: int) -> Array:
        """Return two errors' (S, R) correlation."""
        if all(owner == partner for owner, partner in self._indices):
            return (self._cov[:, j, k] / np.sqrt(self._cov[:, j, j] * self._cov[:, k, k]))[:, None]
        return np.asarray((self.unit_root[j] * self.unit_root[k]).sum(axis=0))

    @cached_property
    def unit_root(self) -> Array:
        """The (J, J, S, R) root of the correlations. An error's row depends on its own equations alone."""
        chain = self._spec.chain
        constants = chain.coordinates(self._cov)[..., None]
        return chain.root(
            {
                (j, k): 0.0 * constants[:, j, k] if j == k else self._indices.get((j, k), constants[:, j, k])
                for j in range(len(chain.parents))
                for _, k in chain.places(j)
            }
        )

    @property
    def cov(self) -> Array:
        """The (S, J, J, R) covariance."""
        if not self._indices:
            return self._cov[..., None]
        scales = np.stack(np.broadcast_arrays(*map(self.scale, range(self._cov.shape[1]))), axis=1)
        return (
            np.einsum("jmsr,kmsr->sjkr", self.unit_root, self.unit_root)
            * scales[:, None]
            * scales[:, :, None]
        )
