"""The worst share of silent misses over the sizes of a fault and of the sample, and the share of false alarms.

    python -m benchmarks.check_sweep [--samples 30] [--confirm 200] [--jobs 2] [--write docs/tables/check_sweep.md]

A silent miss is a 95% interval by maximum likelihood that leaves out the truth, when the fit gave no AssumptionWarning.
The worst of many noisy shares overstates the worst case. So `--samples` of each size only find where it lies, and the
figure comes from `--confirm` new samples there. False alarms are counted on as many samples of each true model. No
threshold was chosen on these samples. A share of false alarms that is clearly above 5% makes the exit status 1.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import ivsmooth as ivs
from benchmarks.command import command_line, write_table

EFFECT, MOST_ALARMS = 0.5, 0.05
ROWS = (500, 2000, 8000)
# A fault is hardest to see where it is about as large as the noise, so these sizes are for 2,000 rows, and shrink with
# the root of the sample's size.
SIZES = (0.05, 0.1, 0.2, 0.35)
CONTROLS = "x + w + b"
MODELS = {
    "linear": ("iv", f"y ~ {CONTROLS} + [d ~ z]"),
    "treatment": ("iv", f"y ~ {CONTROLS} + [d ~ z]"),
    "bivariate probit": ("iv", f"y ~ {CONTROLS} + [d ~ z]"),
    "Tobit": ("iv", f"censored(y) ~ {CONTROLS} + [d ~ z]"),
    "selection": ("selection", f"y ~ {CONTROLS} | d ~ z + ."),
    "switching": ("switching", f"y ~ {CONTROLS} | d ~ z + ."),
}
ALARMS = [
    *product(["selection"], [100, 200, 500]),
    *product(["linear", "treatment", "bivariate probit", "Tobit", "switching"], [300, 2000]),
]


@dataclass(frozen=True)
class Sample:
    """Controls x, w and b, an instrument z, the first stage's error u, and the outcome's e."""

    x: np.ndarray
    w: np.ndarray
    b: np.ndarray
    z: np.ndarray
    u: np.ndarray
    e: np.ndarray

    @classmethod
    def draw(cls, seed: list[int], rows: int, is_coin: bool) -> "Sample":
        """Draw one. The instrument is a coin, or else uniform."""
        rng = np.random.default_rng(seed)
        (x, u, v), (w, b, z) = rng.normal(size=(3, rows)), rng.uniform(-1.7, 1.7, (3, rows))
        return cls(x, w, 1.0 * (b > 0.5), np.sign(z) if is_coin else z, u, 0.5 * u + np.sqrt(0.75) * v)


def skewed(s: Sample, size: float) -> np.ndarray:
    """Return a lognormal error with mean zero, which tends to the normal one as the size falls."""
    return (np.exp(size * s.e) - np.exp(size**2 / 2)) / size


Error = Callable[[Sample, float], np.ndarray]
FAULTS: dict[str, tuple[str, Error]] = {
    "Linear, variance changes with the instrument": (
        "linear",
        lambda s, size: s.e * np.exp(1.5 * size * s.z**2),
    ),
    "Binary treatment, a left-out curve": ("treatment", lambda s, size: s.e + 2 * size * np.tanh(2 * s.x)),
    "Binary treatment, nonlinear confounding": (
        "treatment",
        lambda s, size: s.e + 2 * size * (np.abs(s.u) - np.sqrt(2 / np.pi)),
    ),
    "Tobit, skewed errors": ("Tobit", skewed),
    "Selection, skewed errors": ("selection", skewed),
    "Selection, variance changes with a control": ("selection", lambda s, size: s.e * np.exp(size * s.x / 2)),
    "Switching, a curved MTE": ("switching", lambda s, size: s.e + size * (s.u**2 - 1)),
}


def simulate(model: str, seed: list[int], rows: int, error: Error | None, size: float) -> pd.DataFrame:
    """Draw a sample whose outcome has the faulty error, or else the true one."""
    s = Sample.draw(seed, rows, is_coin=model in ("treatment", "bivariate probit"))
    e, d = s.e if error is None else error(s, size), 0.2 + 0.5 * s.z + 0.7 * s.x - 0.3 * s.b + s.u
    d, mean = d if model in ("linear", "Tobit") else 1.0 * (d > 0), EFFECT * s.x - 0.3 * s.w + 0.4 * s.b
    y = mean + EFFECT * d + e
    if model == "selection":
        y = np.where(d, mean + e, np.nan)
    elif model == "switching":
        y = np.where(d, y, mean + s.e - 0.3 * s.u)
    elif model in ("Tobit", "bivariate probit"):
        y = np.maximum(y, 0) if model == "Tobit" else 1.0 * (y > 0.3)
    return pd.DataFrame({"y": y, "d": d, "z": s.z, "x": s.x, "w": s.w, "b": s.b})


def fit(model: str, data: pd.DataFrame) -> ivs.Results:
    """Fit by maximum likelihood, and leave the checks for later."""
    kind, formula = MODELS[model]
    return getattr(ivs, kind)(formula, data).fit("ml", check=False)


def has_failed(res: ivs.Results, counts_weak: bool) -> bool:
    """Tell whether a fit would have warned."""
    passed = res.check().to_frame()["passed"].dropna()
    return not (passed if counts_weak else passed.drop("weak instruments", errors="ignore")).all()


def silent_misses(fault: str, rows: int, size: float, stage: int, samples: int) -> float:
    """Return their share. The checks are made only where the interval misses."""
    (model, error), count = FAULTS[fault], 0
    with warnings.catch_warnings(action="ignore"):
        for seed in range(samples):
            res = fit(model, simulate(model, [stage, rows, seed], rows, error, size))
            if model == "switching":
                lower, upper = res.treatment_effect().conf_int()
            else:
                lower, upper = res.conf_int().loc["x" if model == "selection" else "d"]
            count += not lower < EFFECT < upper and not has_failed(res, counts_weak=True)
    return count / samples


def false_alarms(model: str, rows: int, samples: int) -> int:
    """Count the samples of a true model in which a check fails. Instruments that are weak are no false alarm."""
    with warnings.catch_warnings(action="ignore"):
        fits = (fit(model, simulate(model, [3, rows, seed], rows, None, 0.0)) for seed in range(samples))
        return sum(has_failed(res, counts_weak=False) for res in fits)


def main() -> None:
    """Simulate, and print the two tables."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--samples", type=int, default=30)
    parser.add_argument("--confirm", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    grid = [(rows, size * np.sqrt(2000 / rows)) for rows, size in product(ROWS, SIZES)]
    with Parallel(options.jobs) as run:
        shares = run(
            delayed(silent_misses)(fault, *cell, 0, options.samples) for fault in FAULTS for cell in grid
        )
        worst = [grid[at] for at in np.reshape(shares, (len(FAULTS), -1)).argmax(axis=1)]
        confirmed = run(
            delayed(silent_misses)(fault, *cell, 1, options.confirm)
            for fault, cell in zip(FAULTS, worst, strict=True)
        )
        alarms = run(delayed(false_alarms)(*cell, options.confirm) for cell in ALARMS)
    lines = ["| Fault | Worst at: rows | Size | Silent misses there |", "|---|--:|--:|--:|"]
    lines += [
        f"| {fault} | {rows:,} | {size:.3g} | {share:.1%} |"
        for fault, (rows, size), share in zip(FAULTS, worst, confirmed, strict=True)
    ]
    lines += ["", "| True model | Rows | False alarms |", "|---|--:|--:|"]
    lines += [
        f"| {model[0].upper()}{model[1:]} | {rows:,} | {count / options.confirm:.1%} |"
        for (model, rows), count in zip(ALARMS, alarms, strict=True)
    ]
    print("\n".join(lines))
    write_table(options.write, lines)
    if stats.binom.sf(max(alarms) - 1, options.confirm, MOST_ALARMS) < 0.05:
        raise SystemExit("Target missed: too many false alarms.")


if __name__ == "__main__":
    main()
