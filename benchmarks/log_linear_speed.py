"""The time of counts, Cox's model and curves without an error distribution, and each fit's peak memory.

Up to 100,000 rows the time is compared with the default fit, and beyond with a probit of statsmodels on three slopes.
"""

import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import statsmodels.api as sm

import ivsmooth as ivs
from benchmarks.command import command_line, timed
from benchmarks.log_linear_study import lognormal

MODELS = {
    "count": ("count(y) ~ x + [d ~ z]", ("twostep", "control", "moments")),
    "count, binary": ("count(y) ~ x + [b ~ z]", ("control", "moments")),
    "count, curve": ("count(y) ~ x + [s(d) ~ z]", ("control", "moments")),
    "curve": ("log_y ~ x + [s(d) ~ z]", ("control", "moments")),
    "survival": ("survival(time, event) ~ x + [d ~ z]", ("twostep", "control")),
}


def sample(n: int) -> pd.DataFrame:
    """Return rows with every kind of outcome."""
    rng = np.random.default_rng(0)
    rows = lognormal(rng, n)
    time, censored = rng.exponential(1 / (rows.y + 1)), rng.exponential(0.5, n)
    more = {"time": np.minimum(time, censored), "event": 1 * (time < censored)}
    return rows.assign(b=1 * (rows.d > 0), log_y=np.log(rows.y + rng.uniform(0.5, 1.5, n)), **more)


def measure(formula: str, method: str, n: int) -> tuple[float, float]:
    """Return the seconds of one fit, once imports and compilation are done, and the process's peak in GB."""
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    options = {"n_jobs": 1} if method == "mcmc" else {}
    ivs.iv(formula, sample(200)).fit(method, **options, **({} if method == "twostep" else {"draws": 20}))
    model = ivs.iv(formula, sample(n))
    return timed(lambda: model.fit(method, **options))[0], resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss / 2**20


def probit_seconds(n: int) -> float:
    """Time statsmodels."""
    rows = sample(n)
    return timed(lambda: sm.Probit(rows.event, sm.add_constant(rows[["x", "z", "d"]])).fit(disp=0))[0]


def main() -> None:
    """Run each fit in a process of its own."""
    parser = command_line(__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    given = parser.parse_args()
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        probit = pool.submit(probit_seconds, given.rows).result() if given.rows > 100_000 else None
        for name in given.models:
            formula, methods = MODELS[name]
            unit = probit or pool.submit(measure, formula, "mcmc", given.rows).result()[0]
            for method in methods:
                seconds, peak = pool.submit(measure, formula, method, given.rows).result()
                print(
                    f"{name}, {method}: {seconds:.2f} s, {seconds / unit:.2f} times {unit:.2f} s; {peak:.2f} GB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
