"""Repeat one cell of Koenker and Yoon's simulations for each family of links.

    python -m benchmarks.link_study gosset      # nu = 1: a cell of their Tables 2 and 3
    python -m benchmarks.link_study pregibon    # alpha = delta = 0: a cell of their Tables 5 and 7

Each sample has 500 rows, an intercept of 0, and a slope of 1 on a normal regressor with standard deviation 5.
Posteriors use the default priors and one short chain.
"""

import time
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import ivsmooth as ivs
from benchmarks.command import command_line

TRUTH = {"gosset": {"nu": 1.0}, "pregibon": {"alpha": 0.0, "delta": 0.0}}


def replicate(family: str, number: int, rows: int, draws: int) -> dict[tuple[str, str], float]:
    """Fit one sample; return its estimates, whether each method rejects the truth, and the distances."""
    rng = np.random.default_rng([2007, number])
    x = 5 * rng.standard_normal(rows)
    truth = (stats.cauchy if family == "gosset" else stats.logistic).cdf(x)
    model = ivs.binary("y ~ x", {"y": rng.random(rows) < truth, "x": x}, link=family)
    with warnings.catch_warnings():
        # Flat likelihoods and short chains are part of the study; no sample is dropped.
        warnings.simplefilter("ignore", ivs.ConvergenceWarning)
        ml = model.fit("ml")
        bayes = model.fit(draws=draws, warmup=150, chains=1, seed=number, n_jobs=1, progress=False)
    found = {}
    for shape in TRUTH[family]:
        found[shape, "ML"] = ml.params[f"{shape}(y)"]
        found[shape, "Bayes"] = bayes.draws[f"{shape}(y)"].median()
    if family == "gosset":
        lower, upper = bayes.conf_int().loc["nu(y)"]
        found["misses", "likelihood ratio"] = ml.profile().pvalue(1.0) < 0.05
        found["misses", "credible interval"] = not lower <= 1 <= upper
    else:
        found |= {(shape, "one step"): value for shape, value in ml.one_step()["estimate"].items()}
        found |= {
            ("misses", test): p < 0.05 for test, p in ml.test_link().table.loc["logit", "pvalue"].items()
        }
        found["misses", "credible region"] = not bayes.credible_region().contains((0, 0))
    for name, fit in (("ML", ml), ("Bayes", bayes)):
        found |= {(distance, name): value for distance, value in fit.distance(truth).items()}
    return found


def report(family: str, results: pd.DataFrame) -> None:
    """Print the estimators' errors, the rates of missing the truth, and the mean distances."""
    for shape, truth in TRUTH[family].items():
        estimates = results[shape]
        errors = estimates - truth
        table = {
            "mean": estimates.mean(),
            "median": estimates.median(),
            "median abs. error": errors.abs().median(),
            "RMSE": np.sqrt((errors**2).mean()),
        }
        print(f"\n{shape} = {truth:g}\n{pd.DataFrame(table).round(3)}")
    misses = results["misses"]
    print(f"\nShare of 95% sets that miss the truth\n{misses.agg(['mean', 'sem']).T.round(3)}")
    print(
        f"\nDistance from the true probabilities\n{results[['d1', 'd2', 'dinf']].mean().unstack(0).round(3)}"
    )


def main() -> None:
    """Run the study that the command line asks for."""
    parser = command_line(__doc__)
    parser.add_argument("family", choices=list(TRUTH))
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--draws", type=int, default=800)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    began = time.perf_counter()
    tasks = (
        joblib.delayed(replicate)(options.family, number, options.rows, options.draws)
        for number in range(options.replications)
    )
    results = pd.DataFrame(joblib.Parallel(options.jobs)(tasks), dtype=float)
    results.columns = pd.MultiIndex.from_tuples(results.columns)
    report(options.family, results)
    print(f"\n{options.replications} replications in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
