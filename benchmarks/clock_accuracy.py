"""When a slow fit says that it is slow, and how its estimate compares with the time that it then takes.

    python -m benchmarks.clock_accuracy [--only REGEX] [--slower 15] [--write docs/tables/clock_accuracy.md]

So that a slow fit need not take minutes, the package is given a clock that counts the processor's seconds `--slower`
times over, as a slower machine would. Those times are on that clock, on one core and with compiled kernels. The last
cases are large enough to be slow on the wall clock, and their chains use every core.
The estimate is read from the warning, which rounds it to minutes. A first warning that is later than five seconds, or
off by more than a factor of two, makes the exit status 1.
"""

import re
import time
import warnings
from typing import Any
from unittest import mock

from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.command import command_line, write_table
from benchmarks.slow_corners import Case, simulate
from ivsmooth.system import clock

FOREST = {"learner": RandomForestRegressor(20, min_samples_leaf=5), "seed": 1}
CASES: dict[str, tuple[Case, int, dict[str, Any]]] = {
    "Gibbs, t errors": (Case("iv", "continuous", "continuous", "mcmc", "t"), 25_000, {}),
    "Gibbs, bivariate probit": (Case("iv", "binary", "binary", "gibbs"), 1500, {}),
    "Mixture": (Case("iv", "continuous", "continuous", "mcmc", "dpm", "s(w)"), 4000, {}),
    "Mixture, binary treatment": (Case("iv", "continuous", "binary", "mcmc", "dpm"), 3000, {}),
    "HMC, ordered outcome": (Case("iv", "ordered", "binary", "hmc"), 2000, {}),
    "Laplace proposals, count": (Case("iv", "count", "continuous", "mcmc"), 20_000, {}),
    "Laplace proposals, smooths": (Case("iv", "binary", "binary", "mcmc", terms="s(w)"), 200_000, {}),
    "Fixed effects, count": (Case("iv", "count", "continuous", "mcmc", terms="fe(g)"), 8000, {}),
    "ML, t errors": (Case("iv", "interval", "binary", "ml", "t"), 15_000, {}),
    "ML, survival": (Case("iv", "survival", "binary", "ml"), 200_000, {}),
    "Laplace, count": (Case("iv", "count", "binary", "laplace", terms="s(w)"), 20_000, {}),
    "DML, random forest": (Case("iv", "continuous", "continuous", "dml"), 1500, FOREST),
    "Gibbs, t errors, wall clock": (
        Case("iv", "continuous", "continuous", "mcmc", "t"),
        250_000,
        {"n_jobs": -1},
    ),
    "Mixture, binary treatment, wall clock": (
        Case("iv", "continuous", "binary", "mcmc", "dpm"),
        25_000,
        {"n_jobs": -1},
    ),
    "Control function, wall clock": (
        Case("iv", "binary", "continuous", "control", terms="te(w, v)"),
        3_000_000,
        {},
    ),
}


def measure(case: Case, rows: int, options: dict[str, Any]) -> tuple[float, list[tuple[float, float]]]:
    """Return a fit's seconds, and for each of its warnings the time and the estimate."""
    seeded = {} if case.method == "ml" else {"seed": 1}
    options = seeded | ({"n_jobs": 1} if case.method in ("mcmc", "gibbs", "hmc") else {}) | options
    short = {"draws": 10, "warmup": 20, "chains": 1} if "n_jobs" in options else {}
    case.model(simulate(case, 1, min(rows // 4, 10_000))).fit(case.method, **options | short)
    model, heard = case.model(simulate(case, 1, rows)), []

    def note(message: Warning, *_: Any) -> None:
        amount, unit = re.findall(r"about (\d+) (minute|hour)", str(message))[0]
        heard.append((clock.now() - began, int(amount) * {"minute": 60, "hour": 3600}[unit]))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ivs.SlowFitWarning)
        warnings.showwarning, began = note, clock.now()
        model.fit(case.method, **options)
    return clock.now() - began, heard


def main() -> None:
    """Run the cases, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--only", default="", metavar="REGEX")
    parser.add_argument("--slower", type=float, default=15.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    lines = ["| Fit | Rows | Seconds | Warned after | Estimate over time | Revised |", "|---|" + "--:|" * 5]
    missed = []
    for title in filter(re.compile(options.only).search, CASES):
        now = clock.now if title.endswith("wall clock") else lambda: options.slower * time.process_time()
        with threadpool_limits(1), mock.patch.object(clock, "now", now):
            seconds, heard = measure(*CASES[title])
        ratios = [f"{estimate / seconds:.2f} after {when:.0f} s" for when, estimate in heard[1:]]
        cells = [f"{heard[0][0]:.1f}", f"{heard[0][1] / seconds:.2f}"] if heard else ["never", ""]
        lines.append(
            f"| {title} | {CASES[title][1]:,} | {seconds:.0f} | {' | '.join(cells)} | {'; '.join(ratios)} |"
        )
        print(lines[-1], flush=True)
        # An estimate that is off by less than a factor of two can put a fit of two minutes under one.
        if not (
            heard[0][0] <= 5 and 0.5 <= heard[0][1] / seconds <= 2 if heard else seconds < 2 * clock.SLOW
        ):
            missed.append(title)
    write_table(options.write, lines)
    if missed:
        raise SystemExit(f"Targets missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
