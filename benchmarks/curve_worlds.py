"""Simulated worlds with a valid instrument z, a control x, and a known curve in the endogenous regressor d."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Shocks:
    """Independent standard normals: the instrument, the control, the first stage's shock and the outcome's own."""

    z: Array
    x: Array
    u: Array
    noise: Array
    rng: np.random.Generator

    def mixed(self, correlation: float) -> Array:
        """Return a standard normal with some correlation to `u`."""
        return correlation * self.u + np.sqrt(1 - correlation**2) * self.noise


def wave(d: Array) -> Array:
    """Return a sine on a slope."""
    return 0.3 * d + np.sin(d)


def line(d: Array) -> Array:
    """Return a straight line."""
    return d / 2


@dataclass(frozen=True)
class World:
    """``d = moved + x / 2 + first_error`` and ``y = curve(d) + x / 2 + error``.

    With `panel`, groups of that many rows have a level that adds to both.
    """

    about: str
    first_error: Callable[[Shocks], Array] = lambda s: s.u
    error: Callable[[Shocks], Array] = lambda s: s.mixed(0.7)
    curve: Callable[[Array], Array] = wave
    moved: Callable[[Shocks], Array] = lambda s: s.z
    rows: int = 2000
    clusters: int = 0
    panel: int = 0
    outcome: str = "y"
    weighted: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def sample(self, rng: np.random.Generator, rows: int | None = None) -> pd.DataFrame:
        """Draw a data set. With clusters, they share half of the instrument's variance and a fifth of the shocks'."""
        rows = rows or self.rows
        normals, groups = rng.standard_normal((4, rows)), np.arange(rows) % max(self.clusters, 1)
        if self.clusters:
            shared = np.array([[0.5], [0.0], [0.2], [0.2]])
            common = rng.standard_normal((4, self.clusters))[:, groups]
            normals = np.sqrt(1 - shared) * normals + np.sqrt(shared) * common
        shocks = Shocks(*normals, rng)
        d = self.moved(shocks) + shocks.x / 2 + self.first_error(shocks)
        level = 0.0
        if self.panel:
            groups = np.arange(rows) // self.panel
            level = rng.standard_normal(rows)[groups] / 2
        d = d + level
        y = self.curve(d) + shocks.x / 2 + level + self.error(shocks)
        columns = {
            "y": y,
            "above": 1 * (y > 0),
            "positive": np.maximum(y, 0),
            "d": d,
            "z": shocks.z,
            "x": shocks.x,
        }
        return pd.DataFrame(columns | {"g": groups, "w": np.exp(0.7 * rng.standard_normal(rows))})

    @property
    def formula(self) -> str:
        """What is fitted."""
        return f"{self.outcome} ~ x{(' + fe(g)' if self.panel else '')} + [s(d) ~ z]"


def _bent(s: Shocks) -> Array:
    return 0.7 * s.mixed(0.5) + 0.4 * (s.u**2 - 1)


def _heavy(s: Shocks) -> Array:
    return s.u * np.exp(s.u**2 / 6) / 1.8


WORLDS = {
    "textbook": World("Normal errors"),
    "spreading": World("z widens d's error", first_error=lambda s: np.exp(0.4 * s.z) * s.u),
    "bent": World("Confounding is quadratic", error=_bent),
    "bent_line": World("The same, and the truth is a line", error=_bent, curve=line),
    "skewed": World("d's error is log-normal", first_error=lambda s: np.exp(0.7 * s.u) - np.exp(0.7**2 / 2)),
    "kink": World("The truth is a hinge", curve=lambda d: np.maximum(d, 0)),
    "ripple": World("The truth is `sin(2d) / 2`", curve=lambda d: np.sin(2 * d) / 2),
    "bump": World("The truth is a narrow bump", curve=lambda d: np.exp(-(d**2))),
    "heavy": World(
        "Both errors have heavy tails",
        first_error=_heavy,
        error=lambda s: 0.7 * _heavy(s) + 0.4 * s.rng.standard_t(3, len(s.u)),
    ),
    "noisy_line": World(
        "A line, and z widens y's error",
        error=lambda s: 0.7 * s.u + 0.6 * np.exp(0.5 * s.z) * s.noise,
        curve=line,
    ),
    "curved_first": World("z moves d along a curve", moved=lambda s: 1.6 * np.tanh(s.z) + 0.2 * (s.z**2 - 1)),
    "raw_error": World(
        "z widens d's error, which confounds unscaled",
        first_error=lambda s: np.exp(0.4 * s.z) * s.u,
        error=lambda s: 0.6 * np.exp(0.4 * s.z) * s.u + 0.7 * s.noise,
    ),
    "curved_control": World(
        "x has a square in both equations, which the formula omits",
        first_error=lambda s: s.u + 0.3 * s.x**2,
        error=lambda s: s.mixed(0.7) + 0.3 * s.x**2,
    ),
    "weaker": World("z has half the effect", moved=lambda s: s.z / 2),
    "small": World("300 rows", rows=300),
    "clustered": World("50 clusters", clusters=50, options={"cov_type": "cluster", "groups": "g"}),
    "weighted": World("Log-normal sampling weights", weighted=True),
    "panel": World("`bent`, with a fixed effect for every 20 rows", error=_bent, panel=20),
    "short_panel": World("The same, for every 4 rows", error=_bent, panel=4),
    "binary": World("Only the sign of y is seen", outcome="above"),
    "censored": World("y is censored at zero", outcome="censored(positive)"),
    "shifting": World(
        "Confounding grows with z",
        error=lambda s: (0.5 + 0.5 * np.tanh(s.z)) * s.u + 0.7 * s.noise,
    ),
    "two_shocks_line": World(
        "A line, and d has a second shock that z scales",
        first_error=lambda s: 0.8 * s.u + 0.6 * np.exp(0.6 * s.z) * s.rng.standard_normal(len(s.u)),
        curve=line,
    ),
}
