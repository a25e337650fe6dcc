"""How often every estimator's 5% tests reject a true null, and how often they do so with no warning.

    python -m benchmarks.size_study [--replications 200] [--methods ml jive] [--write docs/tables/size.md]

It runs over the table of estimators, so a new one joins without being listed, and it stops if a `cov_type` has no
world. The instruments are valid and strong, and the effect is 0.5. A refused test rejects nothing.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd

import ivsmooth as ivs
from benchmarks.command import command_line, write_table
from ivsmooth.estimators.sandwich import COV_TYPES
from ivsmooth.estimators.table import ESTIMATORS

EFFECT, LEVEL, INTRACLASS = 0.5, 0.05, 0.2
OPTIONS = {"draws": 600, "warmup": 150, "chains": 1, "n_jobs": 1}
BY_G = {"cov_type": "cluster", "groups": "g"}
ABOUT_SIZE = re.compile("cluster|Newey-West", re.IGNORECASE)


@dataclass(frozen=True)
class World:
    """The groups' sizes, the keywords of `fit`, more terms, and how many groups the first instrument reaches."""

    title: str
    sizes: list[int]
    errors: dict[str, Any]
    terms: str = ""
    treated: int | None = None


WORLDS = [
    World("Independent rows", [1] * 600, {"cov_type": "nonrobust"}),
    World("Pairs with fixed effects, robust", [2] * 300, {"cov_type": "robust"}, "+ fe(g)"),
    World("A time series, Newey-West", [600], {"cov_type": "hac", "time": "t"}),
    World("60 equal clusters", [10] * 60, BY_G),
    World("10 equal clusters", [60] * 10, BY_G),
    World(
        "60 clusters of 2 to 45 rows",
        np.ceil(10 * np.exp(np.linspace(-2, 1.5, 60))).astype(int).tolist(),
        BY_G,
    ),
    World("One of 41 clusters has half the rows", [320] + [8] * 40, BY_G),
    World("Three of 40 clusters are treated", [15] * 40, BY_G, treated=3),
    World("Units with effects, nested in 40 clusters", [16] * 40, BY_G, "+ fe(unit)"),
    World("40 by 24 two-way clusters", [24] * 40, {"cov_type": "cluster", "groups": ["g", "t"]}),
]


def sample(world: World, rng: np.random.Generator) -> pd.DataFrame:
    """Draw data whose variables all share a part within groups, or over time in a single series."""
    g = np.repeat(np.arange(len(world.sizes)), world.sizes)
    t = np.concatenate([np.arange(size) for size in world.sizes])

    def variable(share: float) -> np.ndarray:
        own = rng.standard_normal(len(g))
        if len(world.sizes) == 1:
            return np.convolve(own, [0.8, 0.5, 0.33], "same")
        shared = rng.standard_normal(len(world.sizes))[g]
        if isinstance(world.errors.get("groups"), list):
            shared = (shared + rng.standard_normal(t.max() + 1)[t]) / np.sqrt(2)
        return np.sqrt(1 - share) * own + np.sqrt(share) * shared

    data = pd.DataFrame({name: variable(0.5) for name in ("z1", "z2", "z3", "x1", "x2", "x3", "x4")})
    if world.treated:
        data["z1"] = 6.0 * (g < world.treated)
    u, v = variable(INTRACLASS), variable(INTRACLASS)
    data["d"] = data.eval("0.8 * z1 + 0.3 * z2 + 0.3 * z3") + u
    data["y"] = EFFECT * data["d"] + 0.5 * u + 0.87 * v
    # The same outcome without confounding, for the estimators and tests that assume none.
    data["plain"] = EFFECT * data["d"] + v
    return data.assign(g=g, t=t, unit=np.arange(len(g)) // 4)


def observed(work: Callable[[], Any]) -> tuple[Any, bool]:
    """Return a result, or None if it is refused, and whether a warning spoke of the clusters or the lags."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except ivs.IVSmoothError as refusal:
            if not ABOUT_SIZE.search(str(refusal)):
                raise
            return None, True
    return result, any(
        each.category is ivs.ReliabilityWarning and ABOUT_SIZE.search(str(each.message)) for each in caught
    )


def replicate(world: World, seed: int, methods: list[str]) -> list[tuple[str, str, bool, bool]]:
    """Return each method and test, whether it rejected, and whether the fit or the test warned."""
    data, found = sample(world, np.random.default_rng([seed, WORLDS.index(world)])), []

    def model(outcome: str = "y", instruments: str = "z1 + z2 + z3") -> ivs.IVModel:
        return ivs.iv(f"{outcome} ~ x1 + x2 + x3 + x4 {world.terms} + [d ~ {instruments}]", data)

    def record(method: str, test: str, pvalue: Callable[[], float | None], is_warned: bool) -> None:
        value, warns = observed(pvalue)
        found.append((method, test, value is not None and value < LEVEL, is_warned or warns))

    def fitted(chosen: ivs.IVModel, method: str) -> tuple[Any, bool]:
        options = {k: v for k, v in (OPTIONS | {"seed": seed}).items() if k in ESTIMATORS[method].options}
        return observed(lambda: chosen.fit(method, small=True, check=False, **world.errors, **options))

    confounded, exogenous, fits = model(), model("plain"), {}
    for method, estimator in ESTIMATORS.items():
        chosen = exogenous if method == "ols" else confounded
        if method not in methods or estimator.refusal(chosen.spec) is not None:
            continue
        res, is_warned = fits[method] = fitted(chosen, method)
        for test, null in (("t", f"d = {EFFECT}"), ("Wald", "x1 = 0, x2 = 0, x3 = 0, x4 = 0")):
            record(method, test, lambda res=res, null=null: res and res.wald_test(null).pvalue, is_warned)

    # These are by least squares, whatever fitted the model.
    res, is_warned = fits["2sls"]
    tests = observed(res.test_instruments)[0]
    record(
        "2sls",
        "Over-identification",
        lambda: tests and tests.overidentification and tests.overidentification.pvalue,
        False,
    )
    for test, sets in (("Anderson-Rubin", "confidence_sets"), ("CLR", "clr_sets")):
        found.append(
            ("2sls", test, "d" in getattr(tests, sets, {}) and EFFECT not in getattr(tests, sets)["d"], False)
        )
    if "groups" in world.errors:
        record(
            "2sls",
            "Wild bootstrap",
            lambda: res.wild_bootstrap(f"d = {EFFECT}", reps=199, seed=seed).pvalue,
            False,
        )
    plain, is_warned = fitted(exogenous, "2sls")
    record("2sls", "Endogeneity", lambda: plain.test_endogeneity().pvalue, is_warned)
    return found


def main() -> None:
    """Simulate, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=list(ESTIMATORS), default=list(ESTIMATORS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if missing := set(COV_TYPES) - {world.errors["cov_type"] for world in WORLDS}:
        raise SystemExit(f"Add a world for cov_type={missing.pop()!r}.")
    others = ["Over-identification", "Anderson-Rubin", "CLR", "Endogeneity", "Wild bootstrap"]
    lines = [
        f"| World | t | Warned | t, silent | Wald | Wald, silent | {' | '.join(others)} |",
        "|---|" + "--:|" * (5 + len(others)),
    ]
    for world in WORLDS:
        tasks = (
            joblib.delayed(replicate)(world, seed, [*options.methods, "2sls"])
            for seed in range(options.replications)
        )
        rows = [row for rows in joblib.Parallel(options.jobs)(tasks) for row in rows]
        frame = pd.DataFrame(rows, columns=["method", "test", "rejects", "warns"]).eval(
            "silent = rejects & ~warns"
        )
        shares = frame.groupby(["test", "method"], sort=False).mean()
        print(f"\n{world.title}\n{shares.loc[['t', 'Wald']].unstack('test').round(3)}", flush=True)
        t, wald = shares.loc["t"], shares.loc["Wald"]
        cells = [
            _range(t["rejects"]),
            _range(t["warns"]),
            _range(t["silent"]),
            _range(wald["rejects"]),
            _range(wald["silent"]),
        ]
        cells += [_range(shares.loc[test, "silent"]) if test in shares.index else "" for test in others]
        lines.append(f"| {world.title} | {' | '.join(cells)} |")
    error = np.sqrt(LEVEL * (1 - LEVEL) / options.replications)
    lines.append(
        f"\nEach figure is a percentage of {options.replications} samples, and near 5 has a "
        f"standard error of {100 * error:.1f}."
    )
    print("\n".join(lines))
    write_table(options.write, lines)


def _range(shares: pd.Series) -> str:
    lowest, highest = (f"{100 * share:.0f}" for share in (shares.min(), shares.max()))
    return lowest if lowest == highest else f"{lowest} to {highest}"


if __name__ == "__main__":
    main()
