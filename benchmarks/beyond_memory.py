"""Time and peak memory of a fit to Parquet files that are far larger than memory would hold as a frame.

    python -m benchmarks.beyond_memory FOLDER [--rows 500000000] [--write docs/tables/beyond_memory.md]

The files are written to the folder unless they are there. Each engine runs in a process of its own.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.command import command_line, write_table

FORMULA, EFFECT, PER_FILE = "works ~ s(age) + educ + C(region) + [children ~ twins]", -0.3, 5_000_000


def write_files(folder: Path, rows: int) -> None:
    """Simulate a census from a bivariate probit."""
    import polars as pl

    folder.mkdir(parents=True, exist_ok=True)
    for part in range(rows // PER_FILE):
        if (file := folder / f"{part}.parquet").exists():
            continue
        rng = np.random.default_rng(part)
        limits = {"age": (20, 60), "educ": (6, 20), "region": (0, 9), "twins": (0, 2)}
        data = {name: rng.integers(*ends, size=PER_FILE, dtype=np.int8) for name, ends in limits.items()}
        u, e = rng.standard_normal((2, PER_FILE), dtype=np.float32)
        data["children"] = 0.8 * data["twins"] - 0.05 * data["educ"] + u > 0
        index = (
            EFFECT * data["children"] + np.sin(data["age"] / 15) + 0.02 * data["educ"] - 0.05 * data["region"]
        )
        pl.DataFrame(data | {"works": index + 0.6 * u + 0.8 * e > 0}).write_parquet(file)


def scanned(engine: str, files: str) -> Any:
    """Open the files as a lazy frame."""
    if engine == "Polars":
        import polars as pl

        return pl.scan_parquet(files)
    if engine == "DuckDB":
        import duckdb

        return duckdb.read_parquet(files)
    import dask.dataframe as dd

    return dd.read_parquet(files)


def measure(engine: str, folder: Path) -> str:
    """Return one row of the table."""
    import ivsmooth as ivs

    began = time.perf_counter()
    model = ivs.iv(FORMULA, scanned(engine, str(folder / "*.parquet")))
    counted = time.perf_counter()
    res = model.fit("laplace", seed=1)
    seconds, peak = (
        (counted - began, time.perf_counter() - counted),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    return (
        f"| {engine} | {res.nobs:,} | {len(model.data):,} | {seconds[0]:.0f} | {seconds[1]:.0f} | {peak / 2**20:.1f} | "
        f"{res.params['children']:.4f} ({res.bse['children']:.4f}) |"
    )


def main() -> None:
    """Write the files, and fit them by each engine."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=500_000_000)
    parser.add_argument("--engines", nargs="*", default=["Polars", "DuckDB", "Dask"])
    options = parser.parse_args()
    lines = [
        f"| Engine | Rows | Distinct | Counting, s | Fitting, s | Peak memory, GB | Effect (true: {EFFECT}) |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(write_files, options.folder, options.rows).result()
        for engine in options.engines:
            lines.append(pool.submit(measure, engine, options.folder).result())
            print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
