"""The simulation of Chib, Greenberg and Jeliazkov (2009, section 5), with Tobit selection.

    python -m benchmarks.paper_chib_greenberg_jeliazkov [--rows 500 1000 2000] [--priors paper|default]

The paper does not give its intercepts. Ours, 0, -1 and 0, centre the endogenous regressor on its curve and
select about 85% of the rows, as there. A curve's error is the root mean square over its distinct points, with
the truth set to zero at the first of them as in the paper, or with both curves centred.
"""

import argparse
import re

import numpy as np
import pandas as pd
from scipy import special

import ivsmooth as ivs
from benchmarks import paper_tools as tools

# Each smooth's true function and, but for the endogenous one, the ends of its 51 points.
CURVES = {
    "s(d)": (lambda v: 2 * special.ndtr(v) - 1, None),
    "s(a)": (lambda v: -0.8 + v + np.exp(-30 * (v - 0.5) ** 2), (0, 1)),
    "d~s(b)": (lambda v: 1.5 * np.sin(np.pi * v) ** 2, (0, 1)),
    "d~s(c)": (lambda v: np.sin(v) + 1.5 * np.exp(-10 * v**2), (-2, 4)),
    "h~s(e)": (lambda v: 6 * (1 - np.cos((np.pi * v / 4) ** 2)), (0, 1)),
    "h~s(f)": (lambda v: 6 * v**3 * (1 - v**3), (0, 1)),
}
FORMULA = "y ~ s(d) + s(a) | d ~ s(b) + s(c) | censored(h, lower=0) ~ s(e) + s(f)"
MARKOV_FORMULA = re.sub(r"\bs\((\w)\)", r"s(\1, bs='rw2')", FORMULA)
COV = 0.15 * np.eye(3) + 0.1
TRUTH = {f"sigma({name})": 0.5 for name in "ydh"} | {f"rho({a},{b})": 0.4 for a, b in ("yd", "yh", "dh")}
PRIORS = ivs.Priors(
    coef=ivs.Normal(0, 5**0.5),
    cov=ivs.InverseWishart(7, 1.2),
    tau2={"*": ivs.InverseGamma(3, 0.02), "s(d)": ivs.InverseGamma(3, 0.0002)},
    first_step={"*": 100, "s(d)": 10_000},
)
# The median inefficiencies that the paper's text gives: the first intercept's, and the first covariance's.
PUBLISHED = {500: "40, not given", 2000: "50, 2.5"}


def column(term: str) -> str:
    """Return a smooth's covariate."""
    return term[-2]


def simulate(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return one sample."""
    data = pd.DataFrame(
        {column(term): rng.choice(np.linspace(*ends, 51), rows) for term, (_, ends) in CURVES.items() if ends}
    )

    def total(*terms: str) -> pd.Series:
        return sum(CURVES[term][0](data[column(term)]) for term in terms)

    errors = rng.multivariate_normal(np.zeros(3), COV, rows).T
    data["d"] = -1 + total("d~s(b)", "d~s(c)") + errors[1]
    data["h"] = np.maximum(total("h~s(e)", "h~s(f)") + errors[2], 0)
    data["y"] = (total("s(d)", "s(a)") + errors[0]).where(data["h"] > 0)
    return data


def one(options: argparse.Namespace, replication: int, rows: int) -> dict[str, float]:
    """Fit one sample."""
    rng = np.random.default_rng([rows, replication])
    data = simulate(rows, rng)
    formula, priors = (MARKOV_FORMULA, PRIORS) if options.priors == "paper" else (FORMULA, None)
    res = tools.fit(ivs.selection(formula, data, priors=priors), options, rng)
    intervals, inefficiency = res.conf_int().loc[list(TRUTH)].to_numpy(), res.diagnostics["inefficiency"]
    truth = np.array(list(TRUTH.values()))
    found = {
        "selected": data["y"].notna().mean(),
        "covered": np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])),
        "intercept": inefficiency["Intercept"],
        "rho": inefficiency["rho(y,d)"],
        "worst": inefficiency.max(),
    }
    for term, (function, _) in CURVES.items():
        points = np.unique((data if "~" in term else data.dropna())[column(term)])
        errors = res.smooth(term, grid=points).draws.mean(axis=0) - function(points)
        found |= {term: np.sqrt(np.mean((errors - errors[0]) ** 2)), f"{term} centred": errors.std()}
    return found


def main() -> None:
    """Run the sample sizes, and print the table."""
    parser = tools.parser(__doc__, replications=20, draws=300)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 1000, 2000])
    parser.add_argument("--priors", choices=["paper", "default"], default="paper")
    options = parser.parse_args()
    print("Median errors of the curves (centred), and inefficiencies of the first intercept and rho(y,d).\n")
    curves = ("g11", "g12", "g21", "g22", "g31", "g32")
    tools.print_header("Rows", "Selected", *curves, "Covered", "Inefficiency", "The paper's", "Our worst")
    for rows in options.rows:
        found = tools.replicate(one, options, rows)
        median = found.median()
        tools.print_row(
            [
                rows,
                f"{found['selected'].mean():.0%}",
                *(f"{median[term]:.2f} ({median[f'{term} centred']:.3f})" for term in CURVES),
                f"{found['covered'].mean():.0%}",
                f"{median['intercept']:.1f}, {median['rho']:.1f}",
                PUBLISHED.get(rows, ""),
                f"{median['worst']:.0f}",
            ]
        )


if __name__ == "__main__":
    main()
