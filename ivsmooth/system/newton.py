"""Newton's method, and the normal approximations that it leaves at a density's modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth.system.density import Density

_ROUNDING = 1e-14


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
    # A tiny diagonal beside large other entries leaves huge eigenvalues, in whose rounding a fixed floor is lost.
    least = max(1e-11, 1e-13 * np.abs(values).max(initial=0.0))
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def find_mode(
    density: Density,
    start: Array,
    tolerance: float = 1e-3,
    iterations: int = 60,
    *,
    within: Array | None = None,
    known: Sequence[Mode] = (),
) -> Mode:
    """Climb from a start until the gain that Newton's step promises is below the tolerance.

    The steps keep to the span of the orthonormal columns `within`, if given. A climb that is plainly about to end at
    one of the `known` maxima returns that one.
    """
    x, precise = start.copy(), tolerance < 1e-6
    value, gradient = density.value_and_gradient(x)
    information = np.eye(len(x))
    n_coefs = density.system.n_coefs
    for _ in range(iterations if value > -math.inf else 0):
        if reached := next((mode for mode in known if _is_on_slope_of(mode, density, x, value)), None):
            return reached
        curvature = density.information(x, central=precise)
        information = positive(curvature, density.precision)
        if within is None:
            step = linalg.cho_solve(linalg.cho_factor(information + np.diag(density.precision)), gradient)
        else:
            own = positive(
                within.T @ (curvature + np.diag(density.precision)) @ within, np.zeros(within.shape[1])
            )
            step = within @ linalg.cho_solve(linalg.cho_factor(own), gradient @ within)
        gain = step @ gradient
        if gain < 2 * tolerance:
            return Mode(x, value, information, True)
        # The auxiliary parameters are of unit scale, and their likelihood is flat far out.
        length = min(1.0, 1.5 / max(np.abs(step[n_coefs:]).max(initial=0.0), 1e-300))
        # A sum over many rows is rounded by more than the last steps gain.
        rounding = _ROUNDING * abs(value) * (gain < 1e-5)
        for _ in range(40 if gain > 1e-5 else 8):
            trial, trial_gradient = density.value_and_gradient(x + length * step)
            if trial >= value + 1e-4 * length * gain - rounding:
                break
            length /= 2
        else:  # Rounding in the value hides any further gain.
            return Mode(x, value, information, bool(gain < 1e-5))
        x, value, gradient = x + length * step, trial, trial_gradient
        if gain < rounding:
            return Mode(x, value, information, True)
    return Mode(x, value, information, False)


def _is_on_slope_of(mode: Mode, density: Density, x: Array, value: float) -> bool:
    """Say whether a point is within a standard deviation of a maximum, and as high as its curvature implies."""
    gap = x - mode.x
    fall = 0.5 * (gap @ mode.information @ gap + density.precision @ gap**2)
    return mode.converged and fall < 0.5 and abs(mode.value - value - fall) < 0.1 * fall + 1e-6


def find_modes(
    density: Density, tolerance: float = 1e-3, iterations: int = 60, known: Sequence[Mode] = ()
) -> list[Mode]:
    """Climb from each of the likelihood's starts, and return the distinct maxima, the highest first."""
    modes: list[Mode] = []
    n_coefs = density.system.n_coefs
    for aux in density.likelihood.starts():
        coefs = modes[0].x[:n_coefs] if modes else density.system.start
        start = np.concatenate((coefs, aux))
        start = _settle(density, start) if modes else start
        mode = find_mode(density, start, tolerance, iterations, known=[*known, *modes])
        if mode.value > -math.inf:
            modes.append(mode)
    for j, coefs in density.likelihood.coef_starts() if modes else ():
        start, held = modes[0].x.copy(), density.system.coefs_of[j]
        start[held] = coefs
        start = find_mode(density, start, 0.1, 3, within=np.delete(np.eye(len(start)), held, axis=1)).x
        if (
            mode := find_mode(density, start, tolerance, iterations, known=[*known, *modes])
        ).value > -math.inf:
            modes.append(mode)
    return distinct_modes(sorted(modes, key=lambda mode: -mode.value))


def distinct_modes(modes: Sequence[Mode]) -> list[Mode]:
    """Leave out each maximum that is one of those before it."""
    distinct: list[Mode] = []
    for mode in modes:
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
