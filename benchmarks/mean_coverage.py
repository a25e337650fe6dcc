"""Coverage of the 95% intervals of means, ratios and dose-response curves, in worlds whose truth is known.

    python -m benchmarks.mean_coverage [--samples 300] [--write docs/tables/mean_coverage.md]

Each sample has 2,000 rows. The truth is the mean of the potential outcomes over four million rows of the same world.
"Warned" counts the samples in which a back-transformed mean was doubted, although its model is true.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.command import command_line, write_table

ROWS, TRUE_ROWS, CLUSTER = 2000, 4_000_000, 20
DOSES = np.linspace(-2, 2, 21)


class World:
    """A confounded binary treatment and a confounded dose, with a covariate that clusters share in part."""

    def __init__(self, seed: int, rows: int) -> None:
        rng = np.random.default_rng(seed)
        self.z, own, self.u, noise, v = rng.standard_normal((5, rows))
        self.cluster, self.offer = np.arange(rows) // CLUSTER, 1 * (v > 0)
        self.x = 0.8 * own + 0.6 * rng.standard_normal(rows // CLUSTER)[self.cluster]
        self.error, self.dose = 0.6 * self.u + 0.8 * noise, self.z + self.u
        self.d, self.complies = 1 * (1.6 * self.offer - 1 + self.u > 0), (self.u > -0.6) & (self.u < 1)

    def event(self, d: np.ndarray | float) -> np.ndarray:
        """Return the binary outcome under a treatment or a dose."""
        return 1 * (0.4 * d + self.x + self.error > 0.8)

    def spending(self, d: np.ndarray | float) -> np.ndarray:
        """Return an amount whose logarithm has a skewed error."""
        return np.exp(0.4 * d + 0.3 * self.x + 0.5 * self.error + 0.4 * np.abs(self.error))

    def frame(self) -> pd.DataFrame:
        """Return what is observed."""
        columns = {name: getattr(self, name) for name in ("z", "x", "offer", "d", "dose", "cluster")}
        outcomes = {
            "event": self.event(self.d),
            "spending": self.spending(self.d),
            "dosed": self.event(self.dose),
        }
        return pd.DataFrame(columns | outcomes)


def truths() -> dict[str, np.ndarray]:
    """Return the true values."""
    world = World(0, TRUE_ROWS)
    risks = np.array([world.event(dose).mean() for dose in DOSES])
    ratios = {"late": world.event(1)[world.complies].mean() / world.event(0)[world.complies].mean()}
    means = {"risk": world.event(1).mean(), "spending": world.spending(1).mean()}
    return ratios | means | {"curve": risks / risks[len(DOSES) // 2]}


def intervals(data: pd.DataFrame) -> Iterator[tuple[str, str, object]]:
    """Yield each result's title, the name of its truth, and its interval."""
    model, clustered = ivs.iv("event ~ x + [d ~ offer]", data), {"cov_type": "cluster", "groups": "cluster"}
    for method, seed in (("ml", {}), ("laplace", {"seed": 1, "draws": 1000})):
        risk = partial(model.fit(method, check=False, **clustered, **seed).average_prediction, {"d": 1})
        yield f'Risk, `"{method}"`, clustered, `population=True`', "risk", risk(population=True).conf_int()
        yield f'Risk, `"{method}"`, clustered, the rows taken as given', "risk", risk().conf_int()
    linear = model.fit("2sls", check=False, **clustered)
    yield (
        'Compliers\' risk ratio, `"2sls"`',
        "late",
        linear.treatment_effect("late", scale="ratio").conf_int(),
    )
    logs = ivs.iv("np.log(spending) ~ x + [d ~ offer]", data).fit("2sls", check=False, **clustered)
    mean = logs.average_prediction({"d": 1}, back_transform=True, population=True)
    yield 'Smeared mean, `"2sls"`, `population=True`', "spending", mean.conf_int()
    dosed = ivs.iv("dosed ~ x + [dose ~ z]", data).fit("ml", check=False)
    band = dosed.dose_response(grid=DOSES, reference=0, scale="ratio").to_frame()
    yield 'Band of risk ratios by dose, `"ml"`', "curve", (band["band_lower"], band["band_upper"])


def one_sample(seed: int, true: dict[str, np.ndarray]) -> dict[str, bool]:
    """Say which intervals hold their truth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        covered = {
            title: bool(np.all((lower <= true[name] + 1e-9) & (true[name] - 1e-9 <= upper)))
            for title, name, (lower, upper) in intervals(World(seed, ROWS).frame())
        }
    return covered | {"Warned": any("back-transformed" in str(each.message) for each in caught)}


def main() -> None:
    """Run the study, and print its table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--samples", type=int, default=300)
    options, true = parser.parse_args(), truths()
    found = Parallel(-1)(delayed(one_sample)(seed, true) for seed in range(1, options.samples + 1))
    shares = pd.DataFrame(found).mean()
    lines = [
        "| Result | Share of samples |",
        "|---|--:|",
        *(f"| {name} | {x:.1%} |" for name, x in shares.items()),
    ]
    print("\n".join(lines))
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
