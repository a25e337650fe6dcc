"""Does the marginal likelihood pick the true model? The experiment of Chib and Greenberg (2007), Section 5.3.

A binary treatment and its outcome each depend on two curves, and their errors have correlation 0.9. The true
model meets one that lacks the second curve and one that adds an idle third. Run as
``python -m benchmarks.model_choice [--replications 20]``.
"""

import math
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.command import command_line

ROWS, CORRELATION = 1500, 0.9
# Each covariate's values, as (first, step, last) stretches.
STRETCHES = (
    ((0, 0.05, 0.1), (0.15, 0.02, 0.3), (0.32, 0.01, 0.85), (0.86, 0.03, 1)),
    ((0, 0.025, 0.25), (0.252, 0.0125, 0.5), (0.501, 0.01, 0.69), (0.7, 0.03, 1)),
    ((0, 0.03, 0.2), (0.23, 0.02, 0.5), (0.52, 0.01, 0.9), (0.91, 0.02, 1)),
)
CURVES = {"too few": 1, "true": 2, "too many": 3}


def simulate(is_binary: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Draw one data set."""
    grids = [np.concatenate([np.arange(a, c + 1e-9, b) for a, b, c in parts]) for parts in STRETCHES]
    v1, v2, v3 = (rng.choice(grid, ROWS) for grid in grids)
    w, z = rng.uniform(-1 if is_binary else 0, 1, ROWS), rng.binomial(1, 0.6, ROWS)
    errors = rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], ROWS)
    intake = 6 * v1**3 * (1 - v1**3) - 1.5 - v2 + np.exp(-30 * (v2 - 0.5) ** 2)
    x = (0.5 * is_binary + 0.5 * w + 0.5 * z + intake + errors[:, 1] > 0).astype(int)
    y = 1.5 * np.sin(np.pi * v1) ** 2 + np.sin(2 * np.pi * v2**3) ** 3 + errors[:, 0]
    y = (y - 0.5 + 0.5 * w + 0.5 * x > 0).astype(int) if is_binary else y + 2 + w + x
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "v1": v1, "v2": v2, "v3": v3})


def inverse_gamma(mean: float, sd: float) -> ivs.InverseGamma:
    """Return the law with these moments."""
    shape = 2 + (mean / sd) ** 2
    return ivs.InverseGamma(shape, mean * (shape - 1))


def log_evidence(data: pd.DataFrame, curves: int, is_binary: bool, seed: int) -> ivs.Estimate:
    """Return one model's log marginal likelihood, under the paper's priors for the curves."""
    priors = ivs.Priors(
        coef={"*": ivs.Normal(0, math.sqrt(10)), "Intercept": ivs.Normal(0, 10), "x": ivs.Normal(0, 10)},
        tau2=inverse_gamma(0.5 if is_binary else 0.05, 0.1),
        first_step=inverse_gamma(1, 1),
    )
    smooths = " + ".join(f"s(v{k + 1}, bs='rw2')" for k in range(curves))
    model = ivs.iv(f"y ~ x + w + {smooths} | x ~ z + .", data, priors=priors)
    with warnings.catch_warnings():
        # The evidence runs chains of its own, so the fit may be a token one.
        warnings.simplefilter("ignore")
        fit = model.fit(draws=2, warmup=0, chains=1, seed=seed)
    return fit.log_marginal_likelihood(draws=200)


def compare(outcome: str, seed: int) -> dict[str, Any]:
    """Return one data set's base-10 log Bayes factors for the true model."""
    data = simulate(outcome == "binary", np.random.default_rng([seed, outcome == "binary"]))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", ivs.ReliabilityWarning)
        found = {name: log_evidence(data, k, outcome == "binary", seed) for name, k in CURVES.items()}
    true = found.pop("true")
    row = {name: (true.value - rival.value) / math.log(10) for name, rival in found.items()}
    error = max(math.hypot(true.se, rival.se) for rival in found.values()) / math.log(10)
    return {
        "outcome": outcome,
        "chosen": min(row.values()) > 0,
        **row,
        "error": error,
        "warnings": len(doubts),
    }


def main() -> None:
    """Print the range of the Bayes factors, for each type of outcome."""
    parser = command_line(__doc__)
    parser.add_argument("--replications", type=int, default=4, help="data sets of each outcome type")
    samples = product(("continuous", "binary"), range(parser.parse_args().replications))
    rows = Parallel(-1)(delayed(compare)(*each) for each in samples)
    spread = ["min", "median", "max"]
    summary = {"chosen": ["sum", "size"], "too few": spread, "too many": spread}
    summary |= {"error": ["max"], "warnings": ["sum"]}
    print(pd.DataFrame(rows).groupby("outcome").agg(summary).round(2).to_string())


if __name__ == "__main__":
    main()
