"""Newton's method, and the normal approximations that it leaves at a density's modes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.system.density import Density


@dataclass(frozen=True)
class Mode:
    """A local maximum.

    Attributes
    ----------
    x : array
    value : float
    information : array
        Minus the Hessian, without the coefficients' prior, made positive definite.
    converged : bool
    """

    x: Array
    value: float
    information: Array
    converged: bool


def positive(information: Array, precision: Array) -> Array:
    """Reflect a symmetric matrix's negative eigenvalues and lift its zeros, whatever its variables' units."""
    information = np.nan_to_num(information, nan=0.0, posinf=0.0, neginf=0.0)
    sizes = np.sqrt(np.abs(information.diagonal()) + precision)
    sizes = np.maximum(sizes, 1e-8)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    vectors *= sizes[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-11)) @ vectors.T


def find_mode(density: Density, start: Array, tolerance: float = 1e-3, iterations: int = 60) -> Mode:
    """Climb from a start until the gain that Newton's step promises is below the tolerance."""
    x, precise = start.copy(), tolerance < 1e-6
    value, gradient = density.value_and_gradient(x)
    information = np.eye(len(x))
    n_coefs = density.system.n_coefs
    for _ in range(iterations if value > -math.inf else 0):
        information = positive(density.information(x, central=precise), density.precision)
        step = linalg.cho_solve(linalg.cho_factor(information + np.diag(density.precision)), gradient)
        gain = step @ gradient
        if gain < 2 * tolerance:
            return Mode(x, value, information, True)
        # The auxiliary parameters are of unit scale, and their likelihood is flat far out.
        length = min(1.0, 1.5 / max(np.abs(step[n_coefs:]).max(initial=0.0), 1e-300))
        for _ in range(40):
            trial, trial_gradient = density.value_and_gradient(x + length * step)
            if trial >= value + 1e-4 * length * gain:
                break
            length /= 2
        else:  # Rounding in the value hides any further gain.
            return Mode(x, value, information, bool(gain < 1e-5))
        x, value, gradient = x + length * step, trial, trial_gradient
    return Mode(x, value, information, False)


def find_modes(density: Density, tolerance: float = 1e-3, iterations: int = 60) -> list[Mode]:
    """Climb from each of the likelihood's starts, and return the distinct maxima, the highest first."""
    modes: list[Mode] = []
    n_coefs = density.system.n_coefs
    for aux in density.likelihood.starts():
        coefs = modes[0].x[:n_coefs] if modes else density.system.start
        start = np.concatenate((coefs, aux))
        mode = find_mode(density, _settle(density, start) if modes else start, tolerance, iterations)
        if mode.value > -math.inf:
            modes.append(mode)
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.value):
        if all((mode.x - other.x) @ other.information @ (mode.x - other.x) > 0.5 for other in distinct):
            distinct.append(mode)
    return distinct


def _settle(density: Density, x: Array) -> Array:
    """Fit the coefficients to a start's auxiliary parameters, so that the climb stays in that start's basin."""
    size = density.system.n_coefs
    value, gradient = density.value_and_gradient(x)
    for _ in range(2 if value > -math.inf else 0):
        precision = density.precision[:size]
        information = positive(density.information(x)[:size, :size], precision) + np.diag(precision)
        trial = x.copy()
        trial[:size] += linalg.cho_solve(linalg.cho_factor(information), gradient[:size])
        trial_value, trial_gradient = density.value_and_gradient(trial)
        if trial_value > value:
            x, value, gradient = trial, trial_value, trial_gradient
    return x
