"""How often each test rejects at 5%, with its null true and with it false.

    python -m benchmarks.size_and_power [frequentist|posterior] [--share 0.5]

Every sample has 400 rows. A posterior test "rejects" when its tail probability is below 0.05; posteriors use
the default priors and one chain of 1,000 draws. `--share` scales the number of replications.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import ivsmooth as ivs
from benchmarks.command import command_line

ROWS, LEVEL = 400, 0.05
IV = "y ~ d + x | d ~ z + w + x"
Pvalues = dict[str, float]


def simulate(rng: np.random.Generator, rho: float, strength: float = 0.5) -> pd.DataFrame:
    """Draw a regressor `d` with two instruments, its sign `t`, and an error `e` correlated with d's."""
    frame = pd.DataFrame(rng.normal(size=(ROWS, 5)), columns=["x", "z", "w", "u", "v"])
    frame["e"] = rho * frame["u"] + np.sqrt(1 - rho**2) * frame["v"]
    frame["d"] = strength * (frame["z"] + frame["w"]) + 0.3 * frame["x"] + frame["u"]
    return frame.assign(t=frame["d"] > 0, y=0.5 * frame["d"] + 0.3 * frame["x"] + frame["e"])


def posterior(model: ivs.IVModel, rng: np.random.Generator) -> ivs.Results:
    """Run one short chain."""
    return model.fit(draws=1000, chains=1, seed=int(rng.integers(2**32)), n_jobs=1)


def classical(rng: np.random.Generator, false: bool) -> Pvalues:
    """Under the alternatives, rho is 0.25, the effect is 0.2 off the null, and z acts directly by 0.2."""
    frame = simulate(rng, 0.25 * false)
    res = ivs.iv(IV, frame).fit("2sls")
    direct = ivs.iv(IV, frame.assign(y=frame["y"] + 0.2 * false * frame["z"])).fit("2sls")
    return {
        "test_endogeneity, 2SLS": res.test_endogeneity().pvalue,
        "t_test, 2SLS": res.t_test(f"d = {0.5 + 0.2 * false}").pvalue,
        "over-identification, Sargan": direct.test_instruments().overidentification.pvalue,
        "over-identification, Hansen": direct.test_instruments(cov_type="robust").overidentification.pvalue,
    }


def weak(rng: np.random.Generator, false: bool) -> Pvalues:
    """Make the first-stage F about 2 and rho 0.9. The effect is 0, or -1 under the alternative."""
    frame = simulate(rng, 0.9, strength=0.05)
    frame = frame.assign(y=frame["y"] - (0.5 + false) * frame["d"], g=np.arange(ROWS) % 40)
    res = ivs.iv(IV, frame).fit("2sls")
    kinds = {
        "": {},
        ", robust": {"cov_type": "robust"},
        ", 40 clusters": {"cov_type": "cluster", "groups": "g"},
    }
    return {"weak instruments: t_test, 2SLS": res.t_test("d").pvalue} | {
        f"weak instruments: Anderson-Rubin{label}": res.test_instruments(**options).anderson_rubin.pvalue
        for label, options in kinds.items()
    }


def system_tests(
    fit: Callable[..., ivs.Results], label: str, rng: np.random.Generator, false: bool
) -> Pvalues:
    """Under the alternatives, rho is 0.25 and the effect is 0.2 off the null."""
    res = fit(ivs.iv(IV, simulate(rng, 0.25 * false)))
    return {
        f"test_endogeneity, {label}": res.test_endogeneity().pvalue,
        f"wald_test, {label}": res.wald_test(f"d = {0.5 + 0.2 * false}, x = 0.3").pvalue,
    }


def selection_tests(
    fit: Callable[..., ivs.Results], label: str, rng: np.random.Generator, false: bool
) -> Pvalues:
    """Under the alternative, rho is 0.5."""
    frame = simulate(rng, 0.5 * false)
    res = fit(ivs.selection("y ~ x | t ~ z + w + x", frame.assign(y=0.3 * frame["x"] + frame["e"])))
    return {f"test_selection, {label}": res.test_selection().pvalue}


def bands(rng: np.random.Generator, false: bool) -> Pvalues:
    """Under the alternatives, the outcome gains 0.1 d**2, and 0.3 sin(2x)."""
    frame = simulate(rng, 0.5)
    frame["y"] = (
        0.5 * frame["d"] + frame["e"] + false * (0.1 * frame["d"] ** 2 + 0.3 * np.sin(2 * frame["x"]))
    )
    res = posterior(ivs.iv("y ~ s(d) + s(x) | d ~ z + w + x", frame), rng)
    return {
        "test_linearity, band": res.test_linearity("s(d)").pvalue,
        "test_term, band": res.test_term("s(x)").pvalue,
    }


def mixture(rng: np.random.Generator, false: bool) -> Pvalues:
    """Under the alternative the error gains 0.4 u**2, which is uncorrelated with d's error u."""
    frame = simulate(rng, 0)
    model = ivs.iv(IV, frame.assign(y=frame["y"] + 0.4 * false * frame["u"] ** 2), errors="dpm")
    return {"test_endogeneity, mixture": posterior(model, rng).test_endogeneity().pvalue}


def _ml(model: ivs.IVModel) -> ivs.Results:
    return model.fit("ml")


# Each experiment, with its replications under the null. The alternative gets a third as many.
PARTS: dict[str, list[tuple[Callable[[np.random.Generator, bool], Pvalues], int]]] = {
    "frequentist": [
        (classical, 800),
        (weak, 800),
        (lambda rng, false: system_tests(_ml, "ML", rng, false), 800),
        (lambda rng, false: selection_tests(_ml, "ML", rng, false), 400),
    ],
    "posterior": [
        (lambda rng, false: system_tests(lambda model: posterior(model, rng), "MCMC", rng, false), 200),
        (lambda rng, false: selection_tests(lambda model: posterior(model, rng), "MCMC", rng, false), 60),
        (bands, 100),
        (mixture, 30),
    ],
}


def main() -> None:
    """Print each test's size and power."""
    parser = command_line(__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS))
    parser.add_argument("--share", type=float, default=1.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ivs.IVSmoothWarning)
    print("| Test | Size | Power | Samples |\n|---|--:|--:|--:|")
    for part in [options.part] if options.part else PARTS:
        for number, (experiment, count) in enumerate(PARTS[part]):
            rng = np.random.default_rng([list(PARTS).index(part), number])
            counts = [max(round(options.share * count / divisor), 1) for divisor in (1, 3)]
            size, power = (
                (pd.DataFrame([experiment(rng, false) for _ in range(each)]) < LEVEL).mean()
                for false, each in zip((False, True), counts, strict=True)
            )
            for name in size.index:
                print(
                    f"| {name} | {size[name]:.3f} | {power[name]:.2f} | {counts[0]}, {counts[1]} |",
                    flush=True,
                )
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
