"""The joint model beside 2SLS, where it is true and where it is false: coverage, and the length of the interval.

python -m benchmarks.method_study [--samples 200] [--write docs/tables/methods.md]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.check_worlds import EFFECT, WORLDS
from benchmarks.command import command_line, write_table

TITLES = {
    "linear": "Continuous regressor; the model is true",
    "linear, skewed errors": "The same, with skewed errors",
    "linear, heteroskedastic in the instrument": "The same, with errors that are heteroskedastic in the instrument",
    "treatment": "Binary treatment; the model is true",
    "treatment, skewed errors": "The same, with skewed errors",
    "treatment, heteroskedastic in the confounder": "The same, with unequal variances",
    "treatment, nonlinear control": "The same, with a control's curve left out",
}
FITS = [("2sls", "robust"), ("ml", "nonrobust"), ("ml", "robust")]


def intervals(name: str, seed: int) -> list[pd.Series]:
    """Return each fit's interval for the effect, in one sample."""
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    model = ivs.iv(WORLDS[name].formula, WORLDS[name].sample(seed))
    return [model.fit(method, cov_type=kind, check=False).conf_int().loc["d"] for method, kind in FITS]


def row_of(name: str, samples: int) -> str:
    """Return a world's line of the table."""
    ends = Parallel(-1)(delayed(intervals)(name, seed) for seed in range(samples))
    cells = [
        f"{np.mean((lower < EFFECT) & (upper > EFFECT)):.0%}, {np.median(upper - lower):.2f}"
        for lower, upper in np.transpose(ends, (1, 2, 0))
    ]
    return f"| {TITLES[name]} | {' | '.join(cells)} |"


def main() -> None:
    """Simulate, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--samples", type=int, default=200)
    options = parser.parse_args()
    lines = ["| World | 2SLS, robust | Joint model | Joint model, robust |", "|---|--:|--:|--:|"]
    for name in TITLES:
        lines.append(row_of(name, options.samples))
        print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
