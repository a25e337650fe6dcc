"""Conley errors beside R's fixest, and how each kind of standard error's cost grows with the rows, on one thread.

    python -m benchmarks.design_speed [--rscript RSCRIPT] [--rows 100000] [--write docs/tables/design_speed.md]

A time is the processor's for 2SLS, from the frame to a standard error, with the first stage's F and the checks. The
points lie on a map the size of the United States. With ten times the rows, the map is ten times as large.
"""

import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.command import command_line, timed, write_table

CUTOFFS, SECTORS = (25, 100, 250), 400


def sample(rows: int, area: float = 1.0) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return rows with the columns of every design, and their shares in five sectors each."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 3)), columns=["x0", "x1", "x2"])
    cells = np.repeat(np.arange(rows), 5), rng.integers(SECTORS, size=5 * rows)
    shares = sparse.csr_array((rng.dirichlet(np.ones(5), rows).ravel(), cells), (rows, SECTORS))
    z, (u, v), unit = (
        shares @ rng.standard_normal(SECTORS),
        rng.standard_normal((2, rows)),
        np.arange(rows) // 50,
    )
    lat, lon = np.sqrt(area) * np.array([[12], [28]]) * rng.uniform(-1, 1, (2, rows)) + np.array(
        [[37], [-96]]
    )
    design = {"lat": lat, "lon": lon, "unit": unit, "stratum": unit // 2, "year": np.arange(rows) % 50}
    return data.assign(z=z, d=z + u, y=0.5 * (z + u) + 0.5 * u + v, **design), shares


def standard_error(data: pd.DataFrame, errors: dict[str, Any]) -> float:
    """Fit the model."""
    return float(ivs.iv("y ~ x0 + x1 + x2 + [d ~ z]", data).fit("2sls", small=True, **errors).bse["d"])


def conley(cutoff: float, **more: Any) -> dict[str, Any]:
    """Return the keywords."""
    return {"cov_type": "conley", "coords": ["lat", "lon"], "cutoff": cutoff, **more}


def beside_fixest(rows: int, rscript: str) -> list[str]:
    """Return the table of Conley errors."""
    data = sample(rows)[0]
    lines = [
        f"| Cutoff, {rows:,} points | ivsmooth | Most memory | fixest, flat | fixest, on the globe | Errors differ "
        "by |",
        "|---|" + "--:|" * 5,
    ]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "points.csv"))
        for cutoff in CUTOFFS:
            seconds, ours = timed(partial(standard_error, data, conley(cutoff)))
            tracemalloc.start()
            standard_error(data, conley(cutoff))
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            command = [rscript, str(Path(__file__).parent / "peers" / "conley.R"), str(file), str(cutoff)]
            flat, round_, theirs = map(float, subprocess.check_output(command, text=True).split())
            times = f"{seconds:.2f} s | {memory / 1e6:.0f} MB | {flat:.2f} s | {round_:.2f} s"
            lines.append(f"| {cutoff} km | {times} | {abs(ours / theirs - 1):.0e} |")
            print(lines[-1], flush=True)
    return lines


def by_rows(rows: int) -> list[str]:
    """Return the table of every kind's time on some rows, and on a tenth of them."""
    seconds: dict[str, list[float]] = {}
    for size in (rows // 10, rows):
        data, shares = sample(size, size / rows)
        kinds = {
            "Clusters of 50": {"cov_type": "cluster", "groups": "unit"},
            "Their jackknife": {"cov_type": "jackknife", "groups": "unit"},
            "Survey": {"cov_type": "survey", "groups": "unit", "strata": "stratum"},
            "Conley, 100 km": conley(100),
            "The same with Bartlett's kernel": conley(100, kernel="bartlett"),
            "Driscoll-Kraay": {"cov_type": "driscoll_kraay", "time": "year"},
            f"Shift-share, {SECTORS} sectors": {"cov_type": "shift_share", "shares": shares},
        }
        for name, errors in kinds.items():
            seconds.setdefault(name, []).append(timed(partial(standard_error, data, errors))[0])
    lines = [f"| Standard errors | {rows // 10:,} rows | {rows:,} rows |", "|---|--:|--:|"]
    return lines + [f"| {name} | {few:.2f} s | {many:.2f} s |" for name, (few, many) in seconds.items()]


def main() -> None:
    """Print the tables."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--rows", type=int, default=100_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    with threadpool_limits(1):
        standard_error(sample(2000)[0], conley(100))
        lines = [*beside_fixest(options.rows, options.rscript), "", *by_rows(options.rows)]
    print("\n".join(lines))
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
