"""Simulation-based calibration of every model family (Talts and others, 2018).

    python -m benchmarks.calibration [--replications 200] [--families selection mixture] [--jobs 2] [--write FILE]

Parameters drawn from the prior are also a draw from the posterior of the data that they generate, so their
rank among independent posterior draws is uniform. The table gives each family's p-value for that, and the
p-values of samplers that are wrong on purpose. The exit status is 1 if a family fails.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks import calibration_families
from benchmarks.calibration_families import Draw, Family
from benchmarks.calibration_richer import RICHER
from benchmarks.calibration_terms import TERMS
from benchmarks.command import command_line, write_table

FAMILIES = calibration_families.FAMILIES | RICHER | TERMS
# Each list numbers its own random streams, so that a family added to one leaves the other's results as they are.
STREAMS = {
    name: at
    for first, own in ((0, calibration_families.FAMILIES), (100, RICHER), (200, TERMS))
    for at, name in enumerate(own, first)
}
KEPT, WARMUP, LONGEST, ENOUGH = 19, 75, 5000, 30
LEVEL, DEGREE, NULL_DRAWS = 0.05, 4, 1_000_000
FAULTS = ("Shifted", "Narrowed", "Prior only")
SHIFT, NARROWING = 0.4, 0.7


def watched(draw: Draw) -> dict[str, str]:
    """Return the coefficients in the misfit, with their columns: the first stage's, if they are known."""
    prefix = "d~" if "d~z" in draw.truth else ""
    return {prefix + name: name for name in ("Intercept", "w", "z") if prefix + name in draw.truth}


def misfit(values: pd.DataFrame, draw: Draw) -> np.ndarray:
    """Return, for each row of parameters, a sum of squared residuals of one equation.

    It depends on the data too. Without such a quantity, a sampler that returned the prior would pass.
    """
    names = watched(draw)
    response, design = (
        draw.data["d" if "d~z" in names else "y"],
        draw.data.assign(Intercept=1)[[*names.values()]],
    )
    index = values[list(names)].to_numpy() @ design.to_numpy().T
    fitted = (1 + np.tanh(0.8 * index)) / 2 if response.nunique() == 2 else index
    return ((response.to_numpy() - fitted) ** 2).sum(axis=1)


def posterior(family: Family, draw: Draw, data: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """Return a chain's draws, and its smallest effective size.

    A chain with too few effective draws is run again, for longer.
    """
    model, sweeps = family.model(draw, data), KEPT * family.thin
    while True:
        if family.method == "laplace":
            fit = model.fit("laplace", draws=sweeps, seed=draw.rng, check=False)
            ess = fit.accuracy["ess"]
            break
        fit = model.fit(
            draws=sweeps, warmup=max(WARMUP, sweeps // 4), chains=1, seed=draw.rng, n_jobs=1, check=False
        )
        ess = fit.diagnostics["ess_bulk"].min(skipna=False)
        if ess >= ENOUGH or sweeps > LONGEST:
            break
        sweeps *= 2
    values = fit.draws[list(draw.truth)].reset_index(drop=True)
    for number, (term, point) in enumerate(draw.ordinates):
        values[f"{term} at point {number}"] = fit.smooth(term, grid=[point]).draws[:, 0]
    return values, ess


def replicate(name: str, replication: int, copies: int = 1) -> tuple[dict[str, pd.Series], float]:
    """Return the truth's ranks under the sampler and under each fault, and the chain's effective size.

    With `copies` above one, the sampler counts each row that many times.
    """
    family = FAMILIES[name]
    rng = np.random.default_rng([STREAMS[name], replication])
    draw = family.simulate(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        chain, ess = posterior(family, draw, pd.concat([draw.data] * copies, ignore_index=True))
    truth = pd.DataFrame([[*draw.truth.values(), *draw.ordinates.values()]], columns=chain.columns)
    step = len(chain) // KEPT
    kept, mean = chain.iloc[step - 1 :: step], chain.mean()
    # Only the coefficients in the misfit matter to this fault, so only they are drawn from their prior.
    prior = Draw(rng, 1)
    from_prior = []
    for _ in range(KEPT):
        prior.index("d~" if "d~z" in draw.truth else "", "w", "z")
        from_prior.append({name: prior.truth[name] for name in watched(draw)})
    samplers = {
        "Ours": kept,
        "Shifted": kept + SHIFT * chain.std(),
        "Narrowed": mean + NARROWING * (kept - mean),
        "Prior only": pd.DataFrame(from_prior),
    }
    truth["misfit"] = misfit(truth, draw)
    return {
        label: (values.assign(misfit=misfit(values, draw)) < truth.iloc[0][[*values, "misfit"]]).sum()
        for label, values in samplers.items()
    }, ess


def smooth_statistic(counts: np.ndarray) -> np.ndarray:
    """Return Neyman's statistic of rank histograms: the squares of their first polynomial components."""
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, KEPT + 1), DEGREE + 1, increasing=True))[0]
    return ((counts @ polynomials[:, 1:]) ** 2).sum(axis=-1) * (KEPT + 1) / counts.sum(axis=-1)


@cache
def null_statistics(replications: int) -> np.ndarray:
    """Return the sorted statistics of uniform ranks, since the chi-squared law is rough in its far tail."""
    cells = np.full(KEPT + 1, 1 / (KEPT + 1))
    return np.sort(smooth_statistic(np.random.default_rng(0).multinomial(replications, cells, NULL_DRAWS)))


def uniformity(ranks: pd.DataFrame) -> tuple[float, str]:
    """Return the Bonferroni p-value that every column is uniform, and the column that is least so."""
    statistics = smooth_statistic(np.array([np.bincount(ranks[name], minlength=KEPT + 1) for name in ranks]))
    beyond = NULL_DRAWS - np.searchsorted(null_statistics(len(ranks)), statistics.max() - 1e-9)
    return min(1.0, len(statistics) * (beyond + 1) / (NULL_DRAWS + 1)), ranks.columns[statistics.argmax()]


def shown(pvalue: float) -> str:
    """Format a p-value."""
    return "<0.0001" if pvalue < 1e-4 else f"{pvalue:.2g}" if pvalue < 0.1 else f"{pvalue:.2f}"


def main() -> None:
    """Run the families, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument(
        "--copies", type=int, default=1, help="count each row this often; 2 is a wrong sampler"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    threshold, passed = LEVEL / len(FAMILIES), True
    lines = [
        f"| Family | Quantities | Median ESS | Short chains | p | Least uniform | {' | '.join(FAULTS)} |",
        "|---|--:|--:|--:|--:|---|" + "--:|" * len(FAULTS),
    ]
    print(*lines, sep="\n")
    for name in options.families:
        jobs = (delayed(replicate)(name, r, options.copies) for r in range(options.replications))
        ranks, ess = zip(*Parallel(options.jobs)(jobs), strict=True)
        tests = {label: uniformity(pd.DataFrame([r[label] for r in ranks])) for label in ranks[0]}
        (pvalue, worst), faults = tests["Ours"], [tests[label][0] for label in FAULTS]
        passed &= pvalue >= threshold
        short = sum(not size >= ENOUGH for size in ess)
        cells = [name, len(ranks[0]["Ours"]), f"{np.median(ess):.0f}", short, shown(pvalue), f"`{worst}`"]
        lines.append(f"| {' | '.join(map(str, [*cells, *map(shown, faults)]))} |")
        print(lines[-1], flush=True)
    write_table(options.write, lines)
    print(f"\nA p-value below {threshold:.4f} rejects: {LEVEL:.0%} shared among {len(FAMILIES)} families.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
