"""Many weak instruments, with and without shrink(): simulated, and Angrist and Krueger's quarters of birth.

    python -m benchmarks.shrinkage_study simulated [--replications 200]
    python -m benchmarks.shrinkage_study births [--shuffles 3]

A simulated sample has 2,000 rows and 50 instruments, of which three have a coefficient of 0.1 and the rest none. The
errors' correlation is 0.8.
"""

import warnings

import numpy as np
import pandas as pd

import ivsmooth as ivs
from benchmarks.command import command_line

ROWS, EFFECT = 2000, 0.5
NAMES = [f"z{k}" for k in range(50)]
BIRTHS = "lwage ~ fe(yob) + fe(sob) + [education ~ {}]"
QUARTERS = "C(qob):C(yob) + C(qob):C(sob)"


def sample(seed: int) -> pd.DataFrame:
    """Draw one sample."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(ROWS, len(NAMES) + 1)), columns=[*NAMES, "x"])
    u, e = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], ROWS).T
    data["d"] = 0.1 * data[NAMES[:3]].sum(axis=1) + data["x"] / 2 + u
    return data.assign(y=EFFECT * data["d"] + data["x"] / 2 + e)


def summarised(res: ivs.Results, name: str) -> list[float]:
    """Return an effect with its interval."""
    return [res.params[name], *res.conf_int().loc[name]]


def simulated(replications: int) -> None:
    """Print each method's bias, error and coverage."""
    found: dict[str, list[list[float]]] = {}
    for seed in range(replications):
        data, terms = sample(seed), " + ".join(NAMES)
        plain, shrunk = (ivs.iv(f"y ~ x + [d ~ {each}]", data) for each in (terms, f"shrink({terms})"))
        run = {"draws": 400, "chains": 1, "seed": seed, "check": False}
        fits = {"2SLS": plain.fit("2sls"), "LIML": plain.fit("liml")}
        fits |= {"Joint model": plain.fit(**run), "Joint model with `shrink()`": shrunk.fit(**run)}
        for label, res in fits.items():
            found.setdefault(label, []).append(summarised(res, "d"))
    print("| Fit | Bias | R.m.s. error | Median width | Covers |\n|---|--:|--:|--:|--:|")
    for label, rows in found.items():
        errors, lower, upper = np.transpose(rows) - EFFECT
        figures = errors.mean(), np.sqrt(np.mean(errors**2)), np.median(upper - lower)
        print(f"| {label} |", *(f"{x:.3f} |" for x in figures), f"{np.mean(lower * upper < 0):.1%} |")


def births(shuffles: int) -> None:
    """Print the return to schooling with 180 instruments, and with the quarters shuffled among the men."""
    data = ivs.datasets.load("quarter_of_birth")
    print("| Quarters | 2SLS | LIML | Joint model with `shrink()` |\n|---|--:|--:|--:|")
    for seed in range(shuffles + 1):
        own = (
            data.assign(qob=np.random.default_rng(seed).permutation(data["qob"].to_numpy())) if seed else data
        )
        model = ivs.iv(BIRTHS.format(f"shrink({QUARTERS})"), own)
        fits = [model.fit("2sls"), model.fit("liml"), model.fit(seed=1, n_jobs=1, check=False)]
        cells = ("{:.3f} [{:.3f}, {:.3f}] |".format(*summarised(res, "education")) for res in fits)
        label = f"Shuffle {seed}" if seed else "True"
        print(f"| {label}{'' if fits[-1].converged else ' (not converged)'} |", *cells, flush=True)


def main() -> None:
    """Run one of the two parts."""
    parser = command_line(__doc__)
    parser.add_argument("part", choices=["simulated", "births"])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--shuffles", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    if options.part == "simulated":
        simulated(options.replications)
    else:
        births(options.shuffles)


if __name__ == "__main__":
    main()
