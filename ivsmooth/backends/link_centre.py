"""Where a binary model's posterior has its mass, when priors are given on the link's own scale.

In working coordinates such priors form a funnel: towards very heavy tails the density rises steeply on an ever
narrower set. Its maximum is then no guide, so the shape is chosen with the coefficients integrated out.
"""

import math

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.backends.newton import Mode, find_mode, positive
from ivsmooth.backends.sampling_tools import cholesky, log_diagonal
from ivsmooth.system.density import Density

_FIRST_STEP = 0.3


class _GivenShape(Density):
    """A density as a function of the coefficients alone."""

    def __init__(self, density: Density, aux: Array) -> None:
        self.system, self.size = density.system, density.system.n_coefs
        self.precision = density.precision[: self.size]
        self._whole, self._aux = density, aux

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._whole.value_and_gradient(np.concatenate([x, self._aux]))
        return value, gradient[: self.size]

    def information(self, x: Array, central: bool = False) -> Array:
        return self._whole.information(np.concatenate([x, self._aux]), central)[: self.size, : self.size]


def centre_of_mass(density: Density) -> Mode:
    """Maximise Laplace's approximation to the shape's marginal posterior, with the best coefficients there."""
    from scipy import optimize

    size, starts = density.system.n_coefs, density.likelihood.starts()
    best_mass, best = -math.inf, np.concatenate([density.system.start, starts[0]])

    def loss(aux: Array) -> float:
        nonlocal best_mass, best
        held = _GivenShape(density, aux)
        mode = find_mode(held, best[:size], iterations=20)
        mass = mode.value - log_diagonal(cholesky(mode.information + np.diag(held.precision)))
        if mass > best_mass:
            best_mass, best = mass, np.concatenate([mode.x, aux])
        return -max(mass, -1e300)

    start = min(starts, key=loss)
    simplex = start + _FIRST_STEP * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.05, "maxfev": 80}
    optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    information = positive(density.information(best), density.precision)
    return Mode(best, density.value_and_gradient(best)[0], information, True)
