"""The simulations of Chib and Greenberg (2007, section 5), with three smooths in each equation.

    python -m benchmarks.paper_chib_greenberg continuous [--rows 1500 2500] [--rho 0.1 0.5 0.9]
    python -m benchmarks.paper_chib_greenberg binary [--priors paper|smoother|default]
    python -m benchmarks.paper_chib_greenberg binary --method augmentation --draws 10000 --warmup 500

`paper` takes the priors of its Tables 1 and 2, as nearly as `Priors` can state them: the effect is
independent of the correlation, whose prior is centred at zero. `smoother` gives the binary outcome Table 1's
prior of the smoothing variances. `default` fits P-splines under the package's own priors.
"""

import argparse
import itertools
import sys

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import ivsmooth as ivs
from benchmarks import paper_augmentation
from benchmarks import paper_tools as tools

OUTCOME_CURVES = (
    lambda v: 1.5 * np.sin(np.pi * v) ** 2,
    lambda v: np.sin(2 * np.pi * v**3) ** 3,
    lambda v: 6 * (1 - np.cos((np.pi * v / 4) ** 2)),
)
TREATMENT_CURVES = (
    lambda v: 6 * v**3 * (1 - v**3),
    lambda v: -1.5 - v + np.exp(-30 * (v - 0.5) ** 2),
    lambda v: -1 + v + 1.6 * v**2 + np.sin(5 * v),
)
# Each covariate's values, as runs of (first, step, last).
SUPPORTS = (
    ((0, 0.05, 0.1), (0.15, 0.02, 0.3), (0.32, 0.01, 0.85), (0.86, 0.03, 1)),
    ((0, 0.025, 0.25), (0.252, 0.0125, 0.5), (0.501, 0.01, 0.69), (0.7, 0.03, 1)),
    ((0, 0.03, 0.2), (0.23, 0.02, 0.5), (0.52, 0.01, 0.9), (0.91, 0.02, 1)),
)
EFFECT = {"continuous": 1.0, "binary": 0.5}
# The paper's posterior medians of the effect and the correlation, for the binary outcome at correlation 0.9.
PUBLISHED = {1500: "1.47, 0.61", 2500: "1.19, 0.72", 5000: "0.70, 0.85"}


def simulate(outcome: str, rows: int, rho: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return one sample."""
    binary = outcome == "binary"
    data = pd.DataFrame({"w": rng.uniform(-1 if binary else 0, 1, rows), "z": rng.binomial(1, 0.6, rows)})
    u, noise = rng.standard_normal((2, rows))
    y = (-0.5 + 0.5 * data.w if binary else 2 + data.w) + rho * u + np.sqrt(1 - rho**2) * noise
    d = 0.5 * (binary + data.w + data.z) + u
    for j, runs in enumerate(SUPPORTS):
        support = np.concatenate([np.arange(first, last + 1e-9, step) for first, step, last in runs])
        v = data[f"v{j + 1}"] = rng.choice(support, rows)
        y, d = y + OUTCOME_CURVES[j](v), d + TREATMENT_CURVES[j](v)
    data["d"] = (d > 0).astype(int)
    y = y + EFFECT[outcome] * data.d
    return data.assign(y=(y > 0).astype(int) if binary else y)


def inverse_gamma(mean: float, sd: float) -> ivs.InverseGamma:
    """Return the inverse gamma law with these moments."""
    shape = 2 + (mean / sd) ** 2
    return ivs.InverseGamma(shape, mean * (shape - 1))


def build(outcome: str, priors: str, data: pd.DataFrame) -> ivs.IVModel:
    """Return the model under the named priors."""
    basis = "" if priors == "default" else ", bs='rw2'"
    smooths = " + ".join(f"s(v{j}{basis})" for j in (1, 2, 3))
    formula = f"y ~ d + w + {smooths} | d ~ z + w + {smooths}"
    if priors == "default":
        return ivs.iv(formula, data)
    binary = outcome == "binary"
    coef = {"*": ivs.Normal(0, 10**0.5), "Intercept": ivs.Normal(-2 * binary, 10)}
    chosen = ivs.Priors(
        coef=coef | {"d": ivs.Normal(0 if binary else 0.5, 10)},
        # The default, a uniform correlation, is close to the paper's N(0.15, 1) cut to (-1, 1).
        cov=None if binary else ivs.ConditionalCov(inverse_gamma(0.5, 1.5), 0.939 / 0.5**0.5),
        tau2=inverse_gamma(0.5 if binary and priors == "paper" else 0.05, 0.1),
        first_step=inverse_gamma(1, 1),
    )
    return ivs.iv(formula, data, priors=chosen)


def one(options: argparse.Namespace, replication: int, rows: int, rho: float) -> dict[str, float]:
    """Fit one sample. It is the same sample under every choice of priors and method."""
    rng = np.random.default_rng([rows, round(100 * rho), replication])
    data = simulate(options.outcome, rows, rho, rng)
    if options.method == "augmentation":
        draws = paper_augmentation.sample(data, options.draws, options.warmup, rng)
    else:
        draws = tools.fit(build(options.outcome, options.priors, data), options, rng, options.method).draws
    found = {}
    for label, name, truth in (("effect", "d", EFFECT[options.outcome]), ("rho", "rho(y,d)", rho)):
        low, median, high = draws[name].quantile([0.025, 0.5, 0.975])
        ess = array_stats.ess(draws[name].to_numpy()[None], chain_axis=0, draw_axis=1)
        found |= {
            label: median,
            f"{label} covered": low <= truth <= high,
            f"{label} inefficiency": len(draws) / float(ess),
        }
    return found


def main() -> None:
    """Run the settings, and print the table."""
    parser = tools.parser(__doc__, replications=20, draws=300)
    parser.add_argument("outcome", choices=EFFECT)
    parser.add_argument("--rows", type=int, nargs="+", default=[1500, 2500])
    parser.add_argument("--rho", type=float, nargs="+", default=[0.1, 0.5, 0.9])
    parser.add_argument("--priors", choices=["paper", "smoother", "default"], default="paper")
    parser.add_argument("--method", choices=["mcmc", "gibbs", "hmc", "augmentation"], default="mcmc")
    parser.add_argument("--each", action="store_true", help="also print each replication")
    options = parser.parse_args()
    if options.method == "augmentation" and (options.outcome, options.priors) != ("binary", "paper"):
        parser.error("the augmentation sampler is for the binary outcome under the paper's priors")
    print(
        f"Means of posterior medians, with their standard errors. The effect is {EFFECT[options.outcome]}.\n"
    )
    tools.print_header("Rows", "True rho", "Effect", "rho", "Covered", "Inefficiency", "The paper's")
    for rows, rho in itertools.product(options.rows, options.rho):
        found = tools.replicate(one, options, rows, rho)
        if options.each:
            print(found.round(2).to_string(), file=sys.stderr)
        tools.print_row(
            [
                rows,
                rho,
                *(f"{found[name].mean():.2f} ({found[name].sem():.2f})" for name in ("effect", "rho")),
                f"{found['effect covered'].sum()}, {found['rho covered'].sum()} of {len(found)}",
                f"{found['effect inefficiency'].median():.1f}, {found['rho inefficiency'].median():.1f}",
                PUBLISHED.get(rows, "") if (options.outcome, rho) == ("binary", 0.9) else "",
            ]
        )


if __name__ == "__main__":
    main()
