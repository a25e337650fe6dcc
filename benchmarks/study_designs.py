"""Clustered 2SLS with fixed effects beside pyfixest and R's fixest, on one thread each.

    python -m benchmarks.study_designs [--rscript RSCRIPT] [--write docs/tables/study_designs.md]

A time runs from the frame to a standard error, checks included, and is the best of a few in a warm process.
Memory is the most that our arrays took at once, beyond the frame, over the size of the columns used.
"""

import multiprocessing
import os
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.command import command_line, write_table

ROWS, WORKERS, REPEATS, MOST_SECONDS = 1_000_000, 20_000, 3, 60
CONTROLS = ["x0", "x1", "x2", "x3", "x4"]
DESIGNS = {
    "No fixed effects": [],
    "20,000 and 30 groups": ["worker", "year"],
    "Workers and firms, badly connected": ["worker", "firm"],
}


def panel(rows: int, workers: int) -> pd.DataFrame:
    """Simulate workers, of whom one in ten moves, and then only to the next firm."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 6)), columns=[*CONTROLS, "z"])
    worker, year, (u, e) = (
        rng.integers(workers, size=rows),
        rng.integers(30, size=rows),
        rng.standard_normal((2, rows)),
    )
    firm = worker // 10 + ((worker % 10 == 0) & (year >= 15))
    effects = rng.standard_normal(workers)[worker] + rng.standard_normal(workers)[firm] + np.sin(year)
    d = 0.5 * data["z"] + 0.3 * data["x0"] + 0.5 * effects + u
    return data.assign(
        d=d, y=0.5 * d + data["x1"] + effects + 0.6 * u + e, worker=worker, firm=firm, year=year
    )


def ours(data: pd.DataFrame, effects: list[str]) -> tuple[float, float]:
    """Return the effect and its standard error."""
    terms = " + ".join([*CONTROLS, *(f"fe({name})" for name in effects)])
    fit = ivs.iv(f"y ~ {terms} + [d ~ z]", data).fit("2sls", cov_type="cluster", groups="worker", small=True)
    return fit.params["d"], fit.bse["d"]


def in_fixest_syntax(effects: list[str]) -> str:
    """Write the model for both peers."""
    return " | ".join(filter(None, [f"y ~ {' + '.join(CONTROLS)}", " + ".join(effects), "d ~ z"]))


def by_pyfixest(data: pd.DataFrame, effects: list[str]) -> tuple[float, float]:
    """Return the effect and its standard error."""
    fit = pyfixest.feols(in_fixest_syntax(effects), data, vcov={"CRV1": "worker"})
    return fit.coef()["d"], fit.se()["d"]


def by_fixest(data: pd.DataFrame, effects: list[str], rscript: str) -> list[float]:
    """Return the seconds, the effect and its standard error."""
    with tempfile.TemporaryDirectory() as folder:
        for name, column in data.items():
            column.to_numpy(float).tofile(Path(folder, str(name)))
        script = Path(__file__).parent / "peers" / "fixest.R"
        command = [rscript, script, folder, len(data), in_fixest_syntax(effects), "worker", REPEATS]
        return list(
            map(
                float,
                subprocess.run(
                    list(map(str, command)), check=True, stdout=subprocess.PIPE, timeout=MOST_SECONDS
                ).stdout.split(),
            )
        )


def timed(run: Callable[..., tuple[float, float]], *arguments: object) -> list[float]:
    """Return the best seconds, and then the result."""
    seconds = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        result = run(*arguments)
        seconds.append(time.perf_counter() - began)
        if seconds[-1] > MOST_SECONDS / 6:
            break
    return [min(seconds), *result]


def apart(*arguments: object) -> list[float]:
    """Time a call in a process that can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(timed, arguments).get(MOST_SECONDS)


def megabytes(run: Callable[..., object], *arguments: object) -> float:
    """Return the most memory that a call took."""
    tracemalloc.start()
    run(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def quarter_of_birth(data: pd.DataFrame) -> tuple[float, float]:
    """Fit Angrist and Krueger's model with 180 instruments."""
    fit = ivs.iv("lwage ~ fe(yob) + fe(sob) + [education ~ C(qob):C(yob) + C(qob):C(sob)]", data).fit("2sls")
    return fit.params["education"], fit.bse["education"]


def compared(title: str, data: pd.DataFrame, rscript: str) -> str:
    """Return one design's row of the table. A peer must reach our answer, or its cell says that it did not."""
    effects = DESIGNS[title]
    own, cells = timed(ours, data, effects), []
    for peer in (lambda: apart(by_pyfixest, data, effects), lambda: by_fixest(data, effects, rscript)):
        try:
            seconds, *answer = peer()
        except (
            ValueError,
            subprocess.CalledProcessError,
            multiprocessing.TimeoutError,
            subprocess.TimeoutExpired,
        ):
            cells.append(f"no answer in {MOST_SECONDS} s")
            continue
        cells.append(
            f"{seconds / own[0]:.1f}"
            + ("" if np.allclose(answer, own[1:], rtol=1e-4) else " (another answer)")
        )
    used = data[[*CONTROLS, *{"y", "d", "z", "worker", *effects}]].memory_usage().sum() / 1e6
    return f"| {title} | {own[0]:.2f} s | {' | '.join(cells)} | {megabytes(ours, data, effects) / used:.1f} |"


def main() -> None:
    """Measure, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--rscript", default="Rscript")
    options, data, two = parser.parse_args(), panel(ROWS, WORKERS), ["worker", "year"]
    warnings.simplefilter("ignore")
    os.environ["RAYON_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = (
        "1"  # For pyfixest's Rust, and for R.
    )
    lines = [
        "| Design | Our time | pyfixest's over ours | fixest's over ours | Our memory over the columns' |",
        "|---|--:|--:|--:|--:|",
    ]
    with threadpool_limits(1):
        for title in DESIGNS:
            lines.append(compared(title, data, options.rscript))
            print(lines[-1], flush=True)
        base, more_rows, more_groups = (
            timed(ours, panel(*size), two)[0]
            for size in ((ROWS, WORKERS), (10 * ROWS, WORKERS), (ROWS, 10 * WORKERS))
        )
        births = ivs.datasets.load("quarter_of_birth")
        lines.append(
            f"\nWith two sets of effects, ten times the rows take {more_rows / base:.1f} times as long, and ten "
            f"times the groups {more_groups / base:.1f} times. The quarter-of-birth model, with 180 instruments and "
            f"329,509 rows, takes {timed(quarter_of_birth, births)[0]:.1f} s and "
            f"{megabytes(quarter_of_birth, births):,.0f} MB."
        )
    print(lines[-1])
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
