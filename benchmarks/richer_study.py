"""What sigma() and rho() parts repair, and how counts fare, by maximum likelihood on 2,000 rows.

    python -m benchmarks.richer_study {spread,counts} [--replications 200]

Some worlds follow the richer model, and in the others it is false too. The last column is the share of its fits that
fail their checks.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ivsmooth as ivs
from benchmarks.check_worlds import Draw
from benchmarks.command import command_line

EFFECT = 0.5
BY_TREATMENT = "sigma(y) ~ d | rho(y,d) ~ d"


class World(NamedTuple):
    """A way to draw d and y, the richer model's formula, and its keywords for `fit`."""

    draw: Callable[[Draw], tuple[np.ndarray, np.ndarray, np.ndarray]]
    formula: str
    cov_type: str = "nonrobust"


def _treated(s: Draw, error: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    d = 1.0 * (0.8 * (s.coin - 1) + s.x / 2 + s.u > 0)
    return s.coin, d, EFFECT * d + s.x / 2 + error(d)


def _dosed(s: Draw, error: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    d = s.z / 2 + s.x / 2 + s.u
    return s.z, d, EFFECT * d + s.x / 2 + error


def _counted(s: Draw, columns: tuple[np.ndarray, ...], level: float = 0.0, zeros: float = 0.0) -> tuple:
    z, d, index = columns
    return z, d, s.rng.poisson(np.exp(level + index)) * (s.rng.random(len(d)) >= zeros)


def _strong(s: Draw, error: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    d = 1.0 * (s.z + s.x / 2 + s.u > 0)
    return s.z, d, EFFECT * d + s.x / 2 + error


LINE, COUNT = "y ~ d + x | d ~ z + x", "count(y) ~ d + x | d ~ z + x"
SPREAD = {
    "A binary treatment doubles the error": World(
        lambda s: _treated(s, lambda d: (1 + d) * s.e), f"{LINE} | {BY_TREATMENT}"
    ),
    "The instrument widens the error": World(
        lambda s: _dosed(s, s.e * np.exp(0.6 * s.z)), f"{LINE} | sigma(y) ~ z"
    ),
    "Those most inclined to be treated vary more (false for both)": World(
        lambda s: _treated(s, lambda d: 0.3 * s.u + s.v * np.where(s.u > 0.5, 2.0, 0.5)),
        f"{LINE} | {BY_TREATMENT}",
    ),
}
COUNTS = {
    "Binary treatment": World(lambda s: _counted(s, _strong(s, 0.6 * s.e)), COUNT),
    "The same, with counts in the thousands": World(
        lambda s: _counted(s, _strong(s, 0.6 * s.e), level=8), COUNT
    ),
    "Continuous treatment": World(lambda s: _counted(s, _dosed(s, 0.6 * s.e), level=-0.5), COUNT),
    "Binary treatment, 30% extra zeros (false)": World(
        lambda s: _counted(s, _strong(s, 0.6 * s.e), zeros=0.3), COUNT, "robust"
    ),
}


def rivals(part: str, data: pd.DataFrame) -> list[Any]:
    """Return what a user would fit without the richer model."""
    if part == "spread":
        model = ivs.iv(LINE, data)
        return [model.fit("2sls", cov_type="robust"), model.fit("ml", check=False)]
    logs = ivs.iv("np.log1p(y) ~ d + x | d ~ z + x", data).fit("2sls", cov_type="robust")
    return [logs, smf.glm("y ~ d + x", data, family=sm.families.Poisson()).fit(cov_type="HC0")]


def main() -> None:
    """Print each fit's bias, r.m.s. error and coverage."""
    parser = command_line(__doc__)
    parser.add_argument("part", choices=["spread", "counts"])
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    is_spread = options.part == "spread"
    labels = (
        "2SLS | Constant errors | With the parts"
        if is_spread
        else "2SLS of `log1p(y)` | Poisson regression | `count`"
    )
    print(f"| World | {labels} | Checks fail |\n|---|--:|--:|--:|--:|")
    for name, world in (SPREAD if is_spread else COUNTS).items():
        found, failed = [], []
        for seed in range(options.replications):
            s = Draw(seed)
            data = pd.DataFrame(dict(zip("zdy", world.draw(s), strict=True))).assign(x=s.x)
            own = ivs.iv(world.formula, data).fit("ml", cov_type=world.cov_type)
            found.append(
                [[res.params["d"], *res.conf_int().loc["d"]] for res in [*rivals(options.part, data), own]]
            )
            failed.append(not own.check().passed)
        cells = (
            f"{errors.mean():+.2f}, {np.sqrt(np.mean(errors**2)):.3f}, {np.mean(lower * upper < 0):.0%} |"
            for errors, lower, upper in np.transpose(found, (1, 2, 0)) - EFFECT
        )
        print(f"| {name} |", *cells, f"{np.mean(failed):.0%} |", flush=True)


if __name__ == "__main__":
    main()
