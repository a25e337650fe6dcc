"""The time of ``fit("dml")`` beside the default fit, a statsmodels probit and DoubleML, on one core.

python -m benchmarks.dml_speed [--rows 1000000] [--repeats 3] [--write docs/tables/dml_speed.md]
"""

import resource
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ivsmooth as ivs
from benchmarks.command import command_line, timed, write_table

CONTROLS = ["x1", "x2", "x3", "female"]
FORMULAS = {
    "LATE": "y ~ s(x1) + x2 + x3 + female + [took ~ offer]",
    "Partially linear": "y ~ s(x1) + x2 + x3 + female + [dose ~ z]",
}


def sample(n: int) -> pd.DataFrame:
    """Return a study whose instruments and outcome are both nonlinear in a control."""
    rng = np.random.default_rng(0)
    x1, x2, x3, z, u, e = rng.standard_normal((6, n))
    offer, z = 1 * (rng.random(n) < 0.7 - 0.4 * np.exp(-(x1**2))), z + np.cos(x1)
    took, dose = 1 * (1.2 * offer + 0.4 * x2 + u > 0.8), 0.5 * z + 0.4 * x2 + u
    y = 0.5 * (took + dose) + np.abs(x1) + 0.3 * x3 + 0.6 * u + 0.8 * e
    columns = {"y": y, "took": took, "dose": dose, "offer": offer, "z": z, "x1": x1, "x2": x2, "x3": x3}
    return pd.DataFrame(columns | {"female": rng.integers(2, size=n)})


def median_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median of some runs' seconds, and the last result."""
    times, results = zip(*(timed(work) for _ in range(repeats)), strict=True)
    return float(np.median(times)), results[-1]


def fit(formula: str, data: pd.DataFrame, method: str = "dml", **options: Any) -> ivs.Results:
    """Build a model and fit it, so that nothing is kept from an earlier run."""
    return ivs.iv(formula, data).fit(method, seed=1, **options)


def row(case: str, seconds: float, peer: str, peers_seconds: float, note: str = "") -> str:
    """Print and return a line of the table."""
    line = (
        f"| {case} | {seconds:.2f} | {peer} | {peers_seconds:.2f} | {seconds / peers_seconds:.2f} | {note} |"
    )
    print(line, flush=True)
    return line


def many_rows(n: int) -> list[str]:
    """Compare with a probit of the treatment on the instrument and the controls."""
    import statsmodels.api as sm

    data = sample(n)
    probit, _ = timed(
        lambda: sm.Probit(data["took"], sm.add_constant(data[["offer", *CONTROLS]])).fit(disp=0)
    )
    lines = []
    for name, formula in FORMULAS.items():
        seconds = timed(partial(fit, formula, data))[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        lines.append(
            row(f"{name}, {n:,} rows", seconds, "statsmodels' probit", probit, f"Peak so far {peak:.2f} GB")
        )
    return lines


def few_rows(repeats: int) -> list[str]:
    """Compare with the default fit."""
    data, lines = sample(2000), []
    for name, formula in FORMULAS.items():
        fit(formula, data[:300], "mcmc", draws=20, n_jobs=1)  # Imports and compilation are not timed.
        default = median_time(partial(fit, formula, data, "mcmc", n_jobs=1), repeats)[0]
        lines.append(
            row(
                f"{name}, 2,000 rows",
                median_time(partial(fit, formula, data), repeats)[0],
                "`fit()`",
                default,
            )
        )
    return lines


def pensions(repeats: int) -> str:
    """Compare all our splits with one of DoubleML's, by histogram-boosted trees."""
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    data = ivs.datasets.load("pensions")

    def peer() -> DoubleMLIIVM:
        np.random.seed(1)  # noqa: NPY002  DoubleML takes its folds from the global generator.
        return DoubleMLIIVM(
            DoubleMLData(data, "nettfa", "p401k", ["inc", "age", "marr", "fsize"], "e401k"),
            HistGradientBoostingRegressor(),
            HistGradientBoostingClassifier(),
            HistGradientBoostingClassifier(),
            subgroups={"always_takers": False, "never_takers": True},
        ).fit()

    formula = "nettfa ~ s(inc) + s(age) + marr + fsize + [p401k ~ e401k]"
    (ours, res), (theirs, other) = (
        median_time(partial(fit, formula, data), repeats),
        median_time(peer, repeats),
    )
    note = (
        f"{res.params['p401k']:.2f} ({res.bse['p401k']:.2f}) against {other.coef[0]:.2f} ({other.se[0]:.2f})"
    )
    return row("Pensions", ours, "DoubleML, one split", theirs, note)


def main() -> None:
    """Time each case. The large one goes before the peers are imported, so that the peak of memory is its own."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    fit(FORMULAS["LATE"], sample(300))
    with threadpool_limits(1):
        lines = [*many_rows(arguments.rows), *few_rows(arguments.repeats), pensions(arguments.repeats)]
    header = ['| Case | `"dml"`, seconds | Beside | Seconds | Ratio | |', "|---|--:|---|--:|--:|---|"]
    write_table(arguments.write, [*header, *lines])


if __name__ == "__main__":
    main()
