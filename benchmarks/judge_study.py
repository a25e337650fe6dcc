"""Judge designs: how often 5% tests reject a true null, and how long UJIVE takes.

    python -m benchmarks.judge_study [judge_size|judge_tests|judge_speed] [--share 1] [--write docs/tables]

"Textbook JIVE" leaves out one row and takes its instrument as given, and "textbook LIML" has the usual standard error.
Both are computed here. The timings need the bail data, and `fhl.rda` of the R package ManyIV in IVSMOOTH_DATA.
"""

import os
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import ivsmooth as ivs
from benchmarks.command import command_line, timed, write_table

LEVEL, CRITICAL, EFFECT, SAMPLES = 0.05, 1.959964, 0.5, 800
Rejections = dict[str, bool]


class Court(NamedTuple):
    """A world with a continuous treatment, whose error has a variance of one.

    Attributes
    ----------
    judges, cases : int
        Their number, and each one's cases on average.
    leniency : float
        The standard deviation of the judges' effects on the treatment.
    rho : float
        The errors' correlation.
    unequal : float
        The standard deviation of the effect between judges.
    spread : float
        That of the errors' log scale between judges.
    shift : int
        If not zero, so many of a judge's cases form a cluster, and share half of their errors.
    """

    judges: int
    cases: int
    leniency: float
    rho: float = 0.5
    unequal: float = 0.0
    spread: float = 0.0
    shift: int = 0

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw cases in which the effect that JIVE estimates is `EFFECT`."""
        n = self.judges * self.cases
        shift = np.arange(n) // (self.shift or 1)
        judge = rng.integers(self.judges, size=n)[shift]
        noise = rng.standard_normal((3, n))
        if self.shift:
            noise = (noise + rng.standard_normal((3, n))[:, shift]) / np.sqrt(2)
        leniency = special.ndtri((np.arange(self.judges) + 0.5) / self.judges)
        # Every other judge's cases gain more. That is unrelated to the square of leniency, by which JIVE weighs them.
        gain, scale = self.unequal * (-1.0) ** judge, np.exp(self.spread * leniency[judge] - self.spread**2)
        d = self.leniency * leniency[judge] + scale * noise[0]
        error = scale * (self.rho * noise[0] + np.sqrt(1 - self.rho**2) * noise[1])
        frame = pd.DataFrame({"y": EFFECT * d + gain * d + error, "d": d, "judge": judge, "shift": shift})
        return frame.assign(before=0.5 * noise[0] + noise[2])

    @property
    def errors(self) -> dict[str, Any]:
        """The keywords of `fit` that suit the world."""
        if self.shift:
            return {"cov_type": "cluster", "groups": "shift"}
        return {"cov_type": "robust" if self.spread or self.unequal else "nonrobust"}


def textbook(data: pd.DataFrame, kappa: float) -> Rejections:
    """Test by JIVE with a fixed instrument, and by LIML with the usual standard error."""
    data = data[data.duplicated("judge", keep=False)]
    d, y = ((data[name] - data[name].mean()).to_numpy() for name in "dy")
    sums, cases = (
        each[data["judge"]] for each in (np.bincount(data["judge"], d), np.bincount(data["judge"]))
    )
    others, liml = (sums - d) / (cases - 1), d - kappa * (d - sums / cases)
    scores = np.bincount(data["shift"], others * (y - d * (others @ y) / (others @ d)))
    variance = np.var(y - d * (liml @ y) / (liml @ d)) * (liml @ d)
    return {
        "Textbook LIML": abs(liml @ (y - EFFECT * d)) > CRITICAL * np.sqrt(variance),
        "Textbook JIVE": abs(others @ (y - EFFECT * d)) > CRITICAL * np.linalg.norm(scores),
    }


def judge_size(court: Court, rng: np.random.Generator) -> Rejections:
    """Ask which intervals and sets leave out the true effect."""
    model = ivs.iv("y ~ [d ~ fe(judge)]", data := court.sample(rng))
    fits = {name: model.fit(name.lower(), **court.errors) for name in ("2SLS", "LIML")}
    fits["JIVE"] = model.fit("jive", **(court.errors if court.shift else {}))
    misses = {name: not fit.conf_int().loc["d"].sub(EFFECT).prod() < 0 for name, fit in fits.items()}
    tests = fits["JIVE"].test_instruments()
    sets = {"Jackknife AR": tests.jackknife_sets, "Score": tests.score_sets}
    found = {"2SLS": misses.pop("2SLS")} | textbook(data, fits["LIML"].kappa) | misses
    return found | {name: EFFECT not in each["d"] for name, each in sets.items()}


def judge_tests(court: Court, rng: np.random.Generator) -> Rejections:
    """Test the balance of a confounder, and monotonicity where the judges do not move half of the cases."""
    data = court.sample(rng)
    model, errors = (
        ivs.iv("y ~ [d ~ fe(judge)]", data),
        court.errors if court.shift else {"cov_type": "robust"},
    )
    found = {
        f"Balance by {name}": not model.fit(name.lower(), **errors).test_balance("before").passed
        for name in ("2SLS", "JIVE")
    }
    is_moved = rng.random(len(data)) < 0.5
    unmoved = court._replace(leniency=0.0).sample(rng)["d"]
    fit = ivs.iv("y ~ [d ~ fe(judge)]", data.assign(d=data["d"].where(is_moved, unmoved))).fit(
        "jive", **errors
    )
    return found | {
        "First stage of the unmoved": fit.test_monotonicity(is_moved).to_frame()["pvalue"][False] < LEVEL
    }


COURTS = {
    "400 judges, 10 cases a judge, F = 1.6": Court(400, 10, 0.25, rho=0.8),
    "400 judges, 5 cases a judge, F = 1.5, little confounding": Court(400, 5, 0.32, rho=0.3),
    "Unequal variances": Court(400, 10, 0.3, rho=0.8, spread=0.3),
    "Unequal effects: 10 judges, 200 cases a judge": Court(10, 200, 1.0, unequal=1.5),
    "Clusters of 3 cases: 320 judges, 12 cases a judge": Court(320, 12, 0.5, rho=0.8, shift=3),
    "Unequal effects: 400 judges, 5 cases a judge": Court(400, 5, 1.0, unequal=1.5),
    "Very weak: 400 judges, 5 cases a judge, F = 1.05": Court(400, 5, 0.1, rho=0.9),
}
TABLES = {"judge_size": (judge_size, COURTS), "judge_tests": (judge_tests, dict(list(COURTS.items())[::4]))}


def _share(
    experiment: Callable[[Court, np.random.Generator], Rejections], court: Court, seed: int, count: int
) -> pd.Series:
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    rng = np.random.default_rng(seed)
    return pd.DataFrame([experiment(court, rng) for _ in range(count)]).mean()


def rejections(name: str, share: float) -> list[str]:
    """Simulate each world of a table."""
    (experiment, courts), count = TABLES[name], max(round(share * SAMPLES), 1)
    rows = Parallel(-1)(
        delayed(_share)(experiment, court, seed, count) for seed, court in enumerate(courts.values())
    )
    lines = [f"| World | {' | '.join(rows[0].index)} |", "|---|" + "--:|" * len(rows[0])]
    lines += [
        f"| {title} | {' | '.join(f'{cell:.1%}' for cell in row)} |"
        for title, row in zip(courts, rows, strict=True)
    ]
    error = np.sqrt(LEVEL * (1 - LEVEL) / count)
    return [
        *lines,
        "",
        f"Each share is of {count:,} samples, and near 5% has a standard error of {error:.1%}.",
    ]


def judge_speed() -> list[str]:
    """Time the model and its fit, and find the most memory that they allocate."""
    import rdata

    patents = rdata.read_rda(Path(os.environ["IVSMOOTH_DATA"], "fhl.rda"))["fhl"].rename(columns=str)
    studies = {
        "Bail: 331,971 cases, 8 judges": (
            "guilt ~ black + white + fe(date) + [jail3 ~ fe(judge)]",
            ivs.datasets.load("bail"),
            "date",
        ),
        "Patents: 34,435 applications, 5,915 examiners": (
            "ln_total_patents_appl ~ fe(ind_year) + [dallowed ~ fe(examiner)]",
            patents,
            "ind_year",
        ),
    }
    for cases in (10, 100):
        data = Court(10_000, cases, 0.3, shift=5).sample(np.random.default_rng(0))
        data["month"] = data["shift"] % 60
        studies[f"Simulated: {len(data):,} cases, 10,000 judges"] = (
            "y ~ fe(month) + [d ~ fe(judge)]",
            data,
            "shift",
        )

    def fit(formula: str, data: pd.DataFrame, method: str, **errors: Any) -> ivs.Results:
        return ivs.iv(formula, data).fit(method, **{"cov_type": "robust"} | errors)

    lines = ["| Data | 2SLS | UJIVE | UJIVE by clusters | UJIVE's memory |", "|---|--:|--:|--:|--:|"]
    for title, (formula, data, groups) in studies.items():
        by = partial(fit, formula, data)
        runs = (
            partial(by, "2sls"),
            partial(by, "jive"),
            partial(by, "jive", cov_type="cluster", groups=groups),
        )
        seconds = [min(timed(run)[0] for _ in range(2)) for run in runs]
        tracemalloc.start()
        by("jive")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(
            f"| {title} | {' | '.join(f'{each:.2f} s' for each in seconds)} | {peak / 1e6:,.0f} MB |"
        )
    return lines


def main() -> None:
    """Print the tables."""
    parser = command_line(__doc__)
    parser.add_argument("table", nargs="?", choices=[*TABLES, "judge_speed"])
    parser.add_argument("--share", type=float, default=1.0, help="scales the number of samples")
    parser.add_argument("--write", type=Path, help="the folder for the tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [options.table] if options.table else [*TABLES, "judge_speed"]:
        lines = judge_speed() if name == "judge_speed" else rejections(name, options.share)
        print("\n".join(lines), end="\n\n", flush=True)
        write_table(options.write and options.write / f"{name}.md", lines)


if __name__ == "__main__":
    main()
