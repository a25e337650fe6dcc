"""How often a fit misses the truth in silence, and how often it warns needlessly, in many worlds.

    python -m benchmarks.check_study [--samples 200] [--worlds REGEX] [--store DIR] [--write FILE]

Each sample has 2,000 rows. A sampler runs one chain of 500 draws. With `--store`, finished samples are
kept, so a study can be run in pieces. A missed target makes the exit status 1. The thresholds were chosen on these
worlds, so the manual's figures come from `check_sweep`.
"""

import argparse
import json
import re
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.check_worlds import EFFECT, SAMPLED, WORLDS, World
from benchmarks.command import command_line, write_table

GRID = np.linspace(-2, 2, 41)
SAMPLER = {"draws": 500, "chains": 1, "n_jobs": 1, "progress": False}
MOST_SILENT, MOST_ALARMS = 0.10, 0.05
RATES = ["Samples", "Covers", "Warns", "Silent misses"]
HEADINGS = ["World", "Model", "Fit", *RATES]
# The samples that run between two looks at the clock.
BATCH = 40


@cache
def true_effect(name: str) -> float:
    """Return the answer. That on a binary outcome's probability is taken from a million rows."""
    world = WORLDS[name]
    if "latent" not in world.sample(0, 10):
        return EFFECT
    data, step = world.sample(0, 1_000_000), 0.2
    # An effect is on the average structural function, so each row takes another's error.
    index = EFFECT * data["d"] + data["x"] / 2
    latent = index + np.roll(data["latent"] - index, 1)
    low, high = (-data["d"], 1 - data["d"]) if world.answer == "ate" else (-step, step)
    change = (latent + EFFECT * high > 0).mean() - (latent + EFFECT * low > 0).mean()
    return float(change if world.answer == "ate" else change / (2 * step))


def fitted(world: World, data: pd.DataFrame, seed: int, method: str = "ml") -> tuple[ivs.Results, str]:
    """Fit a sample, by `method` if the world allows it, and return what its checks warned of."""
    options = {"method": "mcmc" if world.needs_sampler else method} | world.options
    options |= {"mcmc": SAMPLER | {"seed": seed}, "control": {"seed": seed}, "moments": {"seed": seed}}.get(
        options["method"], {}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = getattr(ivs, world.kind)(world.formula, data, errors=world.errors).fit(**options)
    return res, " ".join(
        str(each.message) for each in caught if issubclass(each.category, ivs.AssumptionWarning)
    )


def covers(name: str, res: ivs.Results, data: pd.DataFrame, alpha: float = 0.05) -> bool:
    """Tell whether the interval or band holds the truth."""
    world = WORLDS[name]
    if world.answer == "curve":
        band = res.smooth("s(d)", GRID).to_frame(alpha)
        truth = world.truth(GRID) - world.truth(data["d"]).mean()  # A curve is centred over its sample.
        return bool(((band["band_lower"] < truth) & (truth < band["band_upper"])).all())
    if world.answer == "ate":
        lower, upper = res.treatment_effect().conf_int(alpha)
    elif world.answer == "slope":
        lower, upper = res.marginal_effects("d", alpha=alpha).iloc[0][["lower", "upper"]]
    else:
        lower, upper = res.conf_int(alpha).loc[world.answer]
    return bool(lower < true_effect(name) < upper)


def method_of(name: str) -> str:
    """Return the method by which a world is fitted."""
    return "mcmc" if name in SAMPLED or WORLDS[name].needs_sampler else "ml"


def trial(name: str, seed: int, method: str) -> dict[str, Any]:
    """Fit one sample."""
    world = WORLDS[name]
    data = world.sample(seed)
    res, warning = fitted(world, data, seed, method)
    passed = res.check().to_frame()["passed"]
    failed = passed.index[~passed.fillna(True)]
    return {"covers": covers(name, res, data), "warns": bool(warning), "failed": list(failed)}


def trials(name: str, options: argparse.Namespace, deadline: float) -> pd.DataFrame:
    """Return a world's trials: those in the store, and as many new ones as the time allows."""
    file = options.store and options.store / (re.sub(r"\W+", "-", name) + ".json")
    done = json.loads(file.read_text()) if file and file.exists() else []
    while len(done) < options.samples and time.monotonic() < deadline:
        seeds = range(len(done), min(len(done) + BATCH, options.samples))
        done += Parallel(-1)(delayed(trial)(name, seed, options.method or method_of(name)) for seed in seeds)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(done))
    return pd.DataFrame(done, columns=["covers", "warns", "failed"])


def row_of(name: str, method: str, found: pd.DataFrame) -> tuple[dict[str, str], bool]:
    """Return a world's cells by heading, and whether it meets the targets."""
    world, silent = WORLDS[name], (~found["covers"] & ~found["warns"]).mean()
    is_met = silent <= MOST_SILENT and (world.status == "false" or found["warns"].mean() <= MOST_ALARMS)
    cells = [name, world.status, method.upper(), str(len(found))]
    cells += [f"{share:.1%}" for share in (found["covers"].mean(), found["warns"].mean(), silent)]
    return dict(zip(HEADINGS, cells, strict=True)), is_met


def main() -> None:
    """Simulate, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--worlds", default="")
    parser.add_argument("--method", help="mcmc, ml or laplace, in place of each world's own")
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no new samples after this time")
    parser.add_argument("--store", type=Path)
    parser.add_argument("--brief", action="store_true", help="show only the rates")
    options = parser.parse_args()
    shown = ["World", *RATES] if options.brief else HEADINGS
    rules = ["--:" if heading in RATES else "---" for heading in shown]
    lines = [f"| {' | '.join(shown)} |", f"|{'|'.join(rules)}|"]
    deadline, missed = time.monotonic() + options.seconds, []
    for name in filter(re.compile(options.worlds).search, WORLDS):
        if len(found := trials(name, options, deadline)):
            cells, is_met = row_of(name, options.method or method_of(name), found)
            lines.append(f"| {' | '.join(cells[heading] for heading in shown)} |")
            missed += [] if is_met else [name]
            print(lines[-1], found["failed"].explode().value_counts().to_dict(), flush=True)
    write_table(options.write, lines)
    if missed:
        raise SystemExit(f"Targets missed: {'; '.join(missed)}")


if __name__ == "__main__":
    from benchmarks import check_study  # Workers must find the cached function under its module's name.

    check_study.main()
