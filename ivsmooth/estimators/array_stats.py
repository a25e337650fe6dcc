"""ArviZ's diagnostics of arrays, made safe to call from several threads. It is slow to import, so import it late."""

import numpy as np
from arviz_stats.base.array import BaseArray
from scipy import fft

from ivsmooth._arrays import Array


class ArrayStats(BaseArray):
    """ArviZ switches all of the process's warnings off around its FFT, and two threads there can leave them off."""

    def autocov(self, ary: Array, axis: int = -1) -> Array:
        """Return the autocovariances at every lag along an axis."""
        length = ary.shape[axis]
        padded = fft.next_fast_len(2 * length)
        spectrum = np.fft.rfft(ary - ary.mean(axis, keepdims=True), padded, axis)
        return np.fft.irfft(spectrum * spectrum.conj(), padded, axis).take(np.arange(length), axis) / length


array_stats = ArrayStats()
