"""Time and memory of a binary treatment on up to ten million rows, by ML and by Laplace's approximation.

    python -m benchmarks.millions [--rows 1000000 10000000] [--write docs/tables/millions.md]

Each fit runs from the frame in a new process, on one core, checks included. Memory is the most that its arrays took
at once, beyond the caller's frame. It is compared with the columns used, at 8 bytes a value, plus the smooths' sparse
bases, at 52 bytes a row.
"""

import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.census import CASES, simulate
from benchmarks.command import command_line, write_table

COLUMNS, BASIS = 6 * 8, 52
FITS = [("treatment", "ml"), ("treatment", "laplace"), ("smooths", "laplace")]


def measure(name: str, method: str, rows: int) -> tuple[float, float, float]:
    """Return a fit's seconds and peak bytes, and the bytes of its columns and bases."""
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    case, data, options = CASES[name], simulate(rows), {"seed": 1} if method == "laplace" else {}
    with threadpool_limits(1):
        case.build(case.formula, data[:60_000]).fit(method, **options)
        tracemalloc.start()
        began = time.process_time()
        fit = case.build(case.formula, data).fit(method, **options)
        seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
    effect = "took" if name == "smooths" else "d"
    if not fit.converged or abs(fit.params[effect] - 0.5) > 4 * fit.bse[effect]:
        raise SystemExit(f"{case.title}, by {method}: not converged, or far from the truth.")
    return seconds, peak, rows * (COLUMNS + BASIS * case.formula.count("s("))


def main() -> None:
    """Measure, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    options = parser.parse_args()
    lines = [
        "| Case | Method | Rows | Seconds | MB | Ratio to the columns and bases |",
        "|---|---|" + "--:|" * 4,
    ]
    for name, method in FITS:
        for rows in options.rows:
            with ProcessPoolExecutor(1) as pool:
                seconds, peak, base = pool.submit(measure, name, method, rows).result()
            cells = f"{rows:,} | {seconds:.1f} | {peak / 1e6:,.0f} | {peak / base:.1f}"
            lines.append(f'| {CASES[name].title} | `"{method}"` | {cells} |')
            print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
