"""Error, coverage and width of the curves from ``fit("control")`` and ``fit("moments")``.

python -m benchmarks.curve_study [--samples 200] [--methods control moments] [--write FILE] [WORLD ...]
"""

import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.command import command_line, print_table
from benchmarks.curve_worlds import WORLDS, Array, World
from ivsmooth.estimators.uncertainty import Posterior

GRID = np.linspace(-2, 2, 41)
SHARES = {
    "covers": "Covers",
    "whole": "Covers whole range",
    "rejects": "Rejects a line",
    "warns": "Warns",
    "silent": "Silent miss",
}


def holds(draws: Array, truth: Array) -> tuple[bool, float]:
    """Tell whether the 95% simultaneous band of some draws holds the truth, and return its mean width."""
    lower, upper = Posterior().band(draws, 0.05)
    return bool(((lower <= truth) & (truth <= upper)).all()), float(np.mean(upper - lower))


def score(world: World, data: pd.DataFrame, model: Any, method: str, seed: int) -> dict[str, float]:
    """Fit one sample, and compare its curve with the truth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(method, seed=seed, draws=1000, **world.options)
        warned = bool(caught)
        draws, whole = res.smooth("s(d)", GRID).draws, res.smooth("s(d)")
    draws, truth = draws - draws.mean(axis=1, keepdims=True), world.curve(GRID) - world.curve(GRID).mean()
    covers, width = holds(draws, truth)
    level = np.average(world.curve(data["d"].to_numpy()), weights=data["w"] if world.weighted else None)
    everywhere = world.curve(whole.grid.to_numpy()) - level
    return {
        "error": float(np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2))),
        "covers": covers,
        "width": width,
        "whole": holds(whole.draws, everywhere)[0],
        "rejects": res.test_linearity("s(d)").pvalue < 0.05,
        "warns": warned,
        "silent": not covers and not warned,
    }


def trial(name: str, methods: list[str], seed: int) -> list[dict[str, Any]]:
    """Score each method on one sample."""
    world = WORLDS[name]
    data = world.sample(np.random.default_rng([*name.encode(), seed]))
    model = ivs.iv(world.formula, data, weights="w" if world.weighted else None)
    return [score(world, data, model, method, seed) | {"method": method} for method in methods]


def table(names: list[str], methods: list[str], samples: int) -> Iterator[list[str]]:
    """Yield the headings, and a row for each world and method."""
    yield ["Design", "Method", "Error (s.e.)", "Width", *SHARES.values()]
    for name in names:
        own = [method for method in methods if method == "control" or WORLDS[name].outcome == "y"]
        trials = Parallel(-1)(delayed(trial)(name, own, seed) for seed in range(samples))
        for method, part in pd.DataFrame(chain(*trials)).groupby("method", sort=False):
            mean = part.mean(numeric_only=True)
            error = f"{mean['error']:.3f} ({part['error'].sem():.3f})"
            shares = [f"{mean[each]:.1%}" for each in SHARES]
            yield [f"`{name}`: {WORLDS[name].about}", str(method), error, f"{mean['width']:.2f}", *shares]


def main() -> None:
    """Run the worlds asked for."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("worlds", nargs="*", default=list(WORLDS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["control", "moments"])
    options = parser.parse_args()
    print_table(table(options.worlds, options.methods, options.samples), options.write, n_labels=2)


if __name__ == "__main__":
    main()
