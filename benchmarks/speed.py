"""Effective draws a second, beside bayesm and NumPyro: one chain on one core each.

    python -m benchmarks.speed [--cases 1 5] [--peer-python PYTHON] [--write docs/tables/speed.md]

It needs R with bayesm, a Python with NumPyro, and the class-size data. Our time is the whole of `fit`, warm-up
included. Neither side's compilation counts, nor NumPyro's warm-up.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import ivsmooth as ivs
from benchmarks.command import command_line, write_table
from benchmarks.log_variances import is_smoothing_variance, with_log_variances
from benchmarks.wiesenfarth_designs import linear_design
from ivsmooth.api.model import Model

PEERS = Path(__file__).parent / "peers"
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


@dataclass
class Case:
    """A model, its data as the peer takes them, and the parameter that counts (None: the worst)."""

    title: str
    model: Model
    data: pd.DataFrame
    effect: str | None
    peer: str
    draws: int
    peer_draws: int


def cases() -> list[Case]:
    """Build the five cases."""
    card, mroz, classes = (ivs.datasets.load(name) for name in ("card", "mroz", "angrist_lavy"))
    controls = ["exper", "expersq", "black", "smsa", "south"]
    sizes = classes.loc[classes.grade == 5, ["reading", "class_size", "predicted_size", "disadvantaged"]]
    clusters = linear_design("iii", 2000, np.random.default_rng(1))

    def linear(data: pd.DataFrame, errors: str = "normal") -> Model:
        y, x, z, *rest = data.columns
        flat = ivs.Priors(coef=ivs.Normal(0, 100), cov=ivs.InverseWishart(3, 0.1))
        formula = f"{y} ~ {x} + {' + '.join(rest)} | {x} ~ {z} + ."
        return ivs.iv(formula, data, errors=errors, priors=flat if errors == "normal" else None)

    treated = ivs.iv(
        f"lwage ~ college + {' + '.join(controls)} | college ~ nearc4 + .",
        card,
        priors=ivs.Priors(
            coef={"*": ivs.Normal(0, 10), "Intercept": ivs.Normal(5, 100)},
            cov=ivs.ConditionalCov(ivs.InverseGamma(2, 0.2), 3),
        ),
    )
    rest = "kidslt6 + kidsge6 + nwinc + motheduc + fatheduc + huseduc + s(age, bs='rw2') + s(exper, bs='rw2')"
    selected = ivs.selection(
        f"lwage ~ s(educ, bs='rw2') + s(exper, bs='rw2') | educ ~ {rest} | censored(root_hours, lower=0) ~ {rest}",
        mroz,
        priors=ivs.Priors(
            coef=ivs.Normal(0, 5**0.5),
            cov=ivs.InverseWishart(7, 1.2),
            tau2=ivs.InverseGamma(3, 0.02),
            first_step=100,
        ),
    )
    return [
        Case("Class size, linear", linear(sizes), sizes, "class_size", "rivGibbs", 40_000, 10_000),
        Case(
            "Class size, Dirichlet process",
            linear(sizes, "dpm"),
            sizes,
            "class_size",
            "rivDP",
            20_000,
            4000,
        ),
        Case("Setting (iii), 2,000 rows", linear(clusters, "dpm"), clusters, "x", "rivDP", 10_000, 3000),
        Case(
            "Card, binary treatment",
            treated,
            treated.data.astype(float),
            "college",
            "NumPyro card",
            10_000,
            2000,
        ),
        Case(
            "Mroz, six smooths, worst parameter",
            selected,
            selected.data,
            None,
            "NumPyro mroz",
            10_000,
            10_000,
        ),
    ]


def run_ours(case: Case) -> tuple[float, pd.DataFrame]:
    """Return our seconds and draws."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        case.model.fit(draws=20, warmup=20, chains=1, seed=0)
        began = time.perf_counter()
        results = case.model.fit(draws=case.draws, chains=1, seed=1)
        return time.perf_counter() - began, results.draws


def run_peer(case: Case, python: str) -> tuple[float, pd.DataFrame]:
    """Return the peer's seconds and draws."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "data.csv"), Path(folder, "draws.npz")
        case.data.to_csv(source, index=False)
        is_r = case.peer.startswith("riv")
        program = ["Rscript", PEERS / "bayesm.R"] if is_r else [python, PEERS / "numpyro_models.py"]
        command = [*program, case.peer.split()[-1], source, str(case.peer_draws), target]
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | ONE_THREAD, check=False
        )
        if done.returncode:
            sys.exit(done.stderr)
        if is_r:
            seconds, *draws = np.loadtxt(target)
            return seconds, pd.DataFrame({case.effect: draws[len(draws) // 10 :]})
        saved = dict(np.load(target))
        return float(saved.pop("seconds")), pd.DataFrame(saved)


def effective(draws: pd.DataFrame) -> pd.Series:
    """Return each column's bulk effective sample size."""
    return pd.Series(array_stats.ess(draws.to_numpy().T[:, None, :], method="bulk"), draws.columns)


def compare(case: Case, python: str) -> list[str]:
    """Time both sides, check that they reach the same posterior, and return the table's row."""
    # Ours runs on both sides of the peer, since a shared machine's speed drifts.
    (before, ours), (their_seconds, theirs), (after, _) = (
        run_ours(case),
        run_peer(case, python),
        run_ours(case),
    )
    our_seconds = (before + after) / 2
    if case.effect:
        ours, theirs = ours[[case.effect]], theirs[[case.effect]]
    ours, theirs = with_log_variances(ours), with_log_variances(theirs)
    our_ess, their_ess = effective(ours), effective(theirs)
    gaps = ((ours.mean() - theirs.mean()) / ours.std()).dropna()
    # The mixtures' priors differ a little, so they get a further tenth of a standard deviation.
    allowed = 4 * np.sqrt(1 / our_ess + 1 / their_ess)[gaps.index] + 0.1 * (case.peer == "rivDP")
    # A chain that misses a tail can match the mean, and not the spread.
    gaps = gaps.where(gaps.abs() > (widths := np.log(ours.std() / theirs.std())[gaps.index]).abs(), widths)
    if (gaps.abs() > allowed).any():
        sys.exit(
            f"{case.title}: the means or the spreads differ, in standard deviations, by\n{gaps[gaps.abs() > allowed]}"
        )
    our_rate, their_rate = our_ess.min() / our_seconds, their_ess.min() / their_seconds
    shown = case.effect or gaps.abs().idxmax()
    means = [f"{draws[shown].mean():.3f} ({draws[shown].std():.3f})" for draws in (ours, theirs)]
    rates = [f"{our_rate:,.0f}", f"{their_rate:,.3g}" if their_rate < 1000 else f"{their_rate:,.0f}"]
    return [
        case.title,
        case.peer.split()[0],
        *rates,
        f"**{our_rate / their_rate:,.0f}**",
        f"`log {shown}`" if is_smoothing_variance(shown) else f"`{shown}`",
        *means,
    ]


def main() -> None:
    """Run the cases, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--cases", type=int, nargs="+", default=range(1, 6))
    parser.add_argument("--peer-python", default=sys.executable)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    lines = [
        "| Case | Peer | Ours | Peer's | Ratio | Compared | Our mean (sd) | Peer's |",
        "|---|---|" + "--:|" * 6,
    ]
    print(*lines, sep="\n")
    for number, case in enumerate(cases(), start=1):
        if number in options.cases:
            lines.append(f"| {' | '.join(compare(case, options.peer_python))} |")
            print(lines[-1], flush=True)
    write_table(options.write, lines)


if __name__ == "__main__":
    main()
