"""Simulated studies whose true effects are known."""

import numpy as np
import pandas as pd
from scipy import special


def offer(n=2000, seed=0):
    """An offer that goes to the extremes of x, where outcomes are high. Compliers gain 1 + g, and differ in w."""
    rng = np.random.default_rng(seed)
    x, w, e = rng.standard_normal((3, n))
    z, g = 1 * (rng.random(n) < 0.75 - 0.5 * np.exp(-(x**2))), rng.integers(2, size=n)
    is_complier = rng.random(n) < special.expit(0.4 + w)
    is_always = ~is_complier & (rng.random(n) < 0.4)
    d = np.where(is_complier, z, is_always)
    untreated = 3 + np.abs(x) + 0.5 * w + is_always + e
    treated = untreated + np.where(is_complier, 1 + g, -1)
    columns = {"y": np.where(d == 1, treated, untreated), "d": d, "z": z, "x": x, "w": w, "g": g}
    columns |= {"y0": untreated, "y1": treated, "complier": is_complier, "always": is_always}
    return pd.DataFrame(columns | {"school": rng.integers(40, size=n), "fold": rng.integers(3, size=n)})


def dose(n=2000, seed=0):
    """A dose with the effect 0.5. Its instruments, and the outcome, follow the square of x."""
    rng = np.random.default_rng(seed)
    x, a, b, u, e = rng.standard_normal((5, n))
    school = rng.integers(40, size=n)
    z, z2, level = a + 0.5 * x**2, b - 0.5 * x**2, np.sin(school)
    d = 0.6 * z + 0.4 * z2 + x**2 + level + u
    y = 0.5 * d + x**2 + level + 0.6 * u + 0.8 * e
    return pd.DataFrame(
        {"y": y, "d": d, "z": z, "z2": z2, "x": x, "school": school, "fold": rng.integers(3, size=n)}
    )
