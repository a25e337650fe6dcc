"""The simulation designs of Wiesenfarth and others (2012), Section 4."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special


def _mixture(
    rng: np.random.Generator, n: int, weights: list, means: list, variances: list, rhos: list
) -> np.ndarray:
    part = rng.choice(len(weights), n, p=weights)
    first, noise = rng.standard_normal((2, n))
    rho = np.array(rhos)[part]
    scores = np.array([first, rho * first + np.sqrt(1 - rho**2) * noise])
    return np.array(means)[part].T + np.sqrt(np.array(variances))[part] * scores


def _conditionally_normal(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw from the law in which each error, given the other e, is N(4 / (e^2 + 1), 1 / (e^2 + 1))."""
    grid = np.linspace(-6, 12, 20_001)
    density = np.exp(-0.5 * grid**2 + 4 * grid + 8 / (grid**2 + 1)) / np.sqrt(grid**2 + 1)
    first = np.interp(rng.random(n), np.cumsum(density) / density.sum(), grid)
    return np.array([first, (4 + np.sqrt(first**2 + 1) * rng.standard_normal(n)) / (first**2 + 1)])


ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "i": lambda rng, n: _mixture(rng, n, [1], [(0, 0)], [1], [0.7]),
    "ii": lambda rng, n: _mixture(rng, n, [0.95, 0.05], [(0, 0)] * 2, [1, 5], [0.7, 0.1]),
    "iii": lambda rng, n: _mixture(
        rng,
        n,
        [0.3, 0.2, 0.3, 0.2],
        [(2, 2), (1.5, 0.5), (-0.3, 0), (-1, -1)],
        [0.1] * 4,
        [0.5, 0.2, 0.6, 0.8],
    ),
    "iv": _conditionally_normal,
}


def linear_design(setting: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate one of the settings (i) to (iv), in which the effect of x is one."""
    z, w = rng.random((2, n))
    first, second = ERRORS[setting](rng, n)
    x = z + w + first
    return pd.DataFrame({"y": x + w + second, "x": x, "z": z, "w": w})


def smooth_design(setting: str, theta: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate (a), (b), (b.ii) or (b.iii); the column `curve` is the true effect of x."""
    if setting == "a":
        z = rng.standard_normal(n)
        first, second = _mixture(rng, n, [1], [(0, 0)], [1], [theta])
        x = z + first
        curve = np.log(np.abs(x - 1) + 1) * np.sign(x - 1)
    else:
        z = np.full(n + 50, 2.0)
        for at in range(1, len(z)):
            z[at] = 1 + 0.5 * z[at - 1] + 0.5 * rng.standard_normal()
        z = z[50:]
        common, *own = rng.standard_normal((3, n))
        first, second = 0.5 * common + 0.2 * own[0], theta * common + 0.3 * own[1]
        if setting != "b":
            first, second = ERRORS[setting.removeprefix("b.")](rng, n)
        x = np.log(0.1 + z**2) + first
        curve = 2 * special.ndtr(x)
    return pd.DataFrame({"y": curve + second, "x": x, "z": z, "curve": curve})
