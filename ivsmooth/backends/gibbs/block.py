"""The draw of an equation's dense coefficients and their smoothing variances from normal equations."""

import numpy as np
from scipy.linalg import blas

from ivsmooth._typing import Array
from ivsmooth.backends.sampling_tools import backward, cholesky, forward
from ivsmooth.kernels.smoothing import draw_smoothing_variances
from ivsmooth.system.predictor import Predictor

_SLICE_TRIALS = 24


class DenseBlock:
    """Draws unknowns ordered as: error slopes, fixed coefficients, and perhaps penalised coefficients."""

    def __init__(self, predictor: Predictor, held: frozenset[str] = frozenset()) -> None:
        self._predictor = predictor
        self._n_fixed = n_fixed = predictor.design.n_fixed
        self._fixed_precision = np.exp(-predictor.prior_log_variance[:n_fixed])
        self._fixed_shift = self._fixed_precision * predictor.prior_mean[:n_fixed]
        dense = {at: v for at, v in enumerate(predictor.variances) if v.columns and "variances" not in held}
        self._drawn = np.array(list(dense), dtype=int)
        self._blocks = (
            np.array([(v.columns.start, v.columns.stop) for v in dense.values() if v.columns]) - n_fixed
        )
        self._priors = np.array([variance.prior for variance in dense.values()])
        self._widest = int(np.diff(self._blocks).max()) if dense else 0
        self._work = np.empty((self._widest + 2, self._widest))

    def add_fixed_prior(self, gram: Array, linear: Array, first: int) -> None:
        """Add the fixed coefficients' prior, in place; they start at `first`."""
        stop, step = first + self._n_fixed, len(linear) + 1
        gram.ravel()[first * step : stop * step : step] += self._fixed_precision
        linear[first:stop] += self._fixed_shift

    def draw(
        self,
        gram: Array,
        linear: Array,
        first: int,
        coefs: Array,
        log_variances: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw from a log likelihood ``linear @ x - x @ gram @ x / 2``, whose arrays are spoiled.

        `first` counts the slopes, and `coefs` are the current coefficients. `log_variances` are updated in place.
        """
        self.add_fixed_prior(gram, linear, first)
        split = first + self._n_fixed
        noise = rng.standard_normal(len(linear))
        if split == len(linear):
            factor = cholesky(gram)
            return backward(factor, forward(factor, linear) + noise)
        # With everything unpenalised integrated out first, no smoothing variance is pinned by it.
        factor = cholesky(gram[:split, :split])
        half, coupling = (
            forward(factor, linear[:split]),
            blas.dtrsm(1.0, factor, gram[split:, :split].T, 0, 1),
        )
        reduced, shifted = (
            gram[split:, split:] - coupling.T.dot(coupling),
            linear[split:] - half.dot(coupling),
        )
        precision = self._predictor.prior_precision(log_variances)[self._n_fixed :]
        if self._widest:
            values, count = log_variances[self._drawn], len(self._drawn)
            uniforms, normals = rng.random((count, _SLICE_TRIALS)), rng.standard_normal((count, self._widest))
            current = coefs[self._n_fixed :].copy()
            draw_smoothing_variances(
                reduced,
                shifted,
                current,
                precision,
                self._blocks,
                self._priors,
                values,
                uniforms,
                normals,
                self._work,
            )
            log_variances[self._drawn] = values
        reduced.ravel()[:: len(reduced) + 1] += precision
        inner = cholesky(reduced)
        penalised = backward(inner, forward(inner, shifted) + noise[split:])
        return np.concatenate((backward(factor, half + noise[:split] - coupling.dot(penalised)), penalised))
