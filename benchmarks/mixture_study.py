"""The simulations of Wiesenfarth and others (2012) at 400 rows, under our default priors.

    python -m benchmarks.mixture_study [--replications 200] [--jobs 2] [--write docs/tables/mixture.md]

For a linear effect it reports the root mean squared error over the replications and the coverage of 95%
intervals. For a curve, both centred over the sample, it reports the mean of the replications' root mean squared
errors at the sample's points, and the coverage of the whole curve by 95% simultaneous bands.
"""

import warnings

import numpy as np
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.command import command_line, write_table
from benchmarks.wiesenfarth_designs import linear_design, smooth_design

ROWS = 400
# Setting, its correlation parameter, and the better RMSE of the paper's two priors (Tables 1 to 6).
SETTINGS = [
    ("i", None, 0.19),
    ("ii", None, 0.18),
    ("iii", None, 0.07),
    ("iv", None, 0.07),
    ("a", 0.2, 0.117),
    ("a", 0.5, 0.113),
    ("a", 0.8, 0.100),
    ("b", 0.2, 0.042),
    ("b", 0.5, 0.058),
    ("b", 0.8, 0.079),
    ("b.ii", 0.0, 0.153),
    ("b.iii", 0.0, 0.058),
]


def replicate(number: int, replication: int) -> tuple[float, bool, float]:
    """Return one replication's error, whether it was covered, and the error of 2SLS where there is one."""
    setting, theta, _ = SETTINGS[number]
    rng = np.random.default_rng([number, replication])
    options = {"draws": 700, "warmup": 100, "chains": 1, "seed": rng}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        if theta is None:
            data = linear_design(setting, ROWS, rng)
            fit = ivs.iv("y ~ x + w | x ~ z + w", data, errors="dpm").fit(**options)
            low, high = fit.conf_int().loc["x"]
            instruments, regressors = (np.column_stack([data[name], data.w, np.ones(ROWS)]) for name in "zx")
            classical = np.linalg.solve(instruments.T @ regressors, instruments.T @ data.y)[0]
            return fit.params["x"] - 1, low <= 1 <= high, classical - 1
        data = smooth_design(setting, theta, ROWS, rng).sort_values("x")
        fit = ivs.iv("y ~ s(x) | x ~ s(z)", data, errors="dpm").fit(**options)
    curve, truth = (
        fit.smooth("s(x)", grid=data.x.to_numpy()).to_frame(),
        (data.curve - data.curve.mean()).to_numpy(),
    )
    covered = ((curve.band_lower <= truth) & (truth <= curve.band_upper)).all()
    return float(np.sqrt(np.mean((curve["mean"] - truth) ** 2))), bool(covered), np.nan


def summarise(number: int, results: np.ndarray) -> str:
    """Return a setting's row of the table."""
    (setting, theta, published), (errors, covered, classical) = SETTINGS[number], results.T
    if theta is None:
        rmse = np.sqrt(np.mean(errors**2))
        error, rival = np.std(errors**2) / (2 * rmse), f"{np.sqrt(np.mean(classical**2)):.3f}"
    else:
        rmse, error, rival = errors.mean(), errors.std(), ""
    name = f"({setting})" + (f", {theta}" if theta else "")
    cells = [
        name,
        f"{rmse:.3f} ({error / np.sqrt(len(errors)):.3f})",
        f"{published:g}",
        rival,
        f"{covered.mean():.1%}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Run the settings, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument(
        "--settings", type=int, nargs="+", default=range(len(SETTINGS)), help="counted from 0"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    lines = [
        "| Setting | Our RMSE (its error) | The paper's | 2SLS | Our coverage |",
        "|---|--:|--:|--:|--:|",
    ]
    print(*lines, sep="\n")
    for number in options.settings:
        results = Parallel(options.jobs)(delayed(replicate)(number, r) for r in range(options.replications))
        lines.append(summarise(number, np.array(results, dtype=float)))
        print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
