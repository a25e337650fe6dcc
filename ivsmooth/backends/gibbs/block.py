"""The draw of an equation's dense coefficients and their smoothing variances from normal equations."""

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.sampling_tools import singular
from ivsmooth.backends.state import State
from ivsmooth.kernels.block import draw_block
from ivsmooth.system.model import System

# Two slice moves, which cost little beside the rest, give a nearly independent variance; each has this many trials.
_SLICES = (2, 28)
# In the warm-up, the count of leading coefficients follows its recent largest value, fading at this rate.
_FADE = 0.98


class DenseBlock:
    """Draws unknowns ordered as: error slopes, fixed coefficients, and perhaps penalised coefficients."""

    def __init__(self, system: System, j: int, held: frozenset[str] = frozenset()) -> None:
        predictor = system.predictors[j]
        self._coefs, self._variances, self._key = system.coefs_of[j], system.variances_of[j], f"leads {j}"
        self._n_fixed = predictor.design.n_fixed
        self._prior = np.array([predictor.prior_mean, np.exp(-predictor.prior_log_variance)])
        dense = [
            (v.columns.start, v.columns.stop, at) for at, v in enumerate(predictor.variances) if v.columns
        ]
        self._terms = np.array(dense, dtype=np.int64).reshape(-1, 3)
        self._laws = np.array([predictor.variances[at].prior for *_, at in dense]).reshape(-1, 3)
        self._sizes = self._terms[:, 1] - self._terms[:, 0]
        self._n_drawn, self._n_normals = 0 if "variances" in held else len(dense), int(self._sizes.sum())
        self._small = np.empty((2, self._sizes.max(initial=0) + 3, self._sizes.max(initial=0) + 2))
        self._work = self._vectors = np.empty((0, 0))
        self._chosen = np.empty(0, dtype=np.int64)
        self._no_uniforms = np.empty((0, *_SLICES))

    def draw(self, gram: Array, linear: Array, first: int, state: State) -> Array:
        """Draw from a log likelihood ``linear @ x - x @ gram @ x / 2``, whose `first` unknowns are slopes.

        The state's smoothing variances are updated. The array returned is valid until the next call.
        """
        size, rng = len(linear), state.rng
        if size >= len(self._work):
            self._work, self._vectors = np.empty((size + 1, size)), np.empty((7, size))
            self._chosen = np.empty(size, dtype=np.int64)
        if (leads := state.tuning.get(self._key)) is None:
            leads = state.tuning[self._key] = np.array([self._sizes, self._sizes], dtype=float)
        is_regular = draw_block(
            gram,
            linear,
            first,
            first + self._n_fixed,
            state.coefs[self._coefs],
            self._prior,
            self._terms,
            self._laws,
            leads,
            state.log_variances[self._variances],
            rng.random((self._n_drawn, *_SLICES)) if self._n_drawn else self._no_uniforms,
            rng.standard_normal(size + self._n_normals),
            self._work,
            self._vectors,
            self._chosen,
            self._small,
        )
        if not is_regular:
            raise singular()
        if self._n_drawn and state.is_warming:
            np.maximum(_FADE * leads[0], leads[1], out=leads[0])
        return self._vectors[0, :size]
