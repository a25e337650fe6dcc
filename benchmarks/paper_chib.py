"""The simulation of Chib (2007, section 5): a switching model with t errors, on Card's covariates.

    python -m benchmarks.paper_chib [--replications 20] [--jobs 2]

The true effects are computed here from the design. Both arms have the same covariance with the treatment's
error, so each effect is a weighted mean of the difference between the arms' indices.
"""

import argparse

import numpy as np
from scipy import stats

import ivsmooth as ivs
from benchmarks import paper_tools as tools

COVARIATES = ["exper", "expersq", "black", "smsa", "south", "smsa66", *(f"reg66{r}" for r in range(2, 10))]
ARMS = np.array(
    [
        [5.55, 0.09, -0.003, -0.26, 0.11, -0.26, 0.09, 0.07, 0.19, 0.11, 0.19, 0.21, 0.17, -0.05, 0.15],
        [5.83, 0.08, -0.003, -0.17, 0.15, -0.10, 0.004, 0.13, 0.10, 0.01, 0.09, 0.06, 0.09, -0.06, 0.10],
    ]
)
TREATMENT = np.array(
    [2.42, -0.43, 0.01, -0.55, 0.33, 0.22, -0.05, 0.02, 0.13, 0.23, -0.02, 0.03, -0.08, 0.76, 0.46]
)
INSTRUMENT, VARIANCE, COVARIANCE, DF = 0.23, 2.0, 0.56, 15
PRIORS = ivs.Priors(
    coef=ivs.Normal(0, 20**0.5), cov=ivs.ConditionalCov(ivs.InverseGamma(2.11, 1.11), slope_sd=10**0.5)
)
PUBLISHED = {"predictive_complier": "1.29, against a stated truth of 1.09"}


def true_parameters() -> dict[str, float]:
    """Return the 50 parameters by name."""
    truth = {"d~nearc4": INSTRUMENT}
    for prefix, values in (("y[0]~", ARMS[0]), ("y[1]~", ARMS[1]), ("d~", TREATMENT)):
        truth |= {
            prefix + name: value for name, value in zip(["Intercept", *COVARIATES], values, strict=True)
        }
    for arm in (0, 1):
        truth |= {f"sigma(y[{arm}])": VARIANCE**0.5, f"rho(y[{arm}],d)": COVARIANCE / VARIANCE**0.5}
    return truth


def one(options: argparse.Namespace, replication: int) -> dict[str, float]:
    """Fit one sample."""
    rng, card = np.random.default_rng([2007, replication]), ivs.datasets.load("card")
    design = np.column_stack([np.ones(len(card)), card[COVARIATES]])
    u, noise = rng.standard_normal((2, len(card))) * np.sqrt(DF / rng.chisquare(DF, len(card)))
    index, means = design @ TREATMENT, ARMS @ design.T
    d = (index + INSTRUMENT * card["nearc4"].to_numpy() + u > 0).astype(int)
    y = np.choose(d, means) + COVARIANCE * u + np.sqrt(VARIANCE - COVARIANCE**2) * noise
    formula = f"y ~ {' + '.join(COVARIATES)} | d ~ nearc4 + ."
    model = ivs.switching(formula, card.assign(y=y, d=d), errors=ivs.StudentT(df=DF), priors=PRIORS)
    res = tools.fit(model, options, rng)

    truth, intervals = true_parameters(), res.conf_int()
    covered = {
        name: intervals.loc[name].iloc[0] <= v <= intervals.loc[name].iloc[1] for name, v in truth.items()
    }
    inefficiency = res.diagnostics["inefficiency"]
    found = {
        "covered": np.mean(list(covered.values())),
        "typical": inefficiency.median(),
        "worst": inefficiency.max(),
    }
    for name in ("rho(y[0],d)", "rho(y[1],d)"):
        found |= {name: res.params[name], f"{name} truth": truth[name], f"{name} covered": covered[name]}
    without, with_ = stats.t.cdf([index, index + INSTRUMENT], DF)
    for kind, weights in (
        ("ate", None),
        ("late", with_ - without),
        ("predictive_complier", with_ * (1 - without)),
    ):
        effect, true = res.treatment_effect(kind), np.average(means[1] - means[0], weights=weights)
        low, high = effect.conf_int()
        found |= {kind: effect.value, f"{kind} truth": true, f"{kind} covered": low <= true <= high}
    return found


def main() -> None:
    """Run the replications, and print the table."""
    found = tools.replicate(one, tools.parser(__doc__, replications=20, draws=500).parse_args())
    tools.print_header("Quantity", "Truth", "Ours (its error)", "Covered", "The paper's")
    for name in ("rho(y[0],d)", "rho(y[1],d)", "ate", "late", "predictive_complier"):
        tools.print_row(
            [
                f"`{name}`",
                f"{found[f'{name} truth'].iloc[0]:.2f}",
                f"{found[name].mean():.2f} ({found[name].sem():.2f})",
                f"{found[f'{name} covered'].sum()} of {len(found)}",
                PUBLISHED.get(name, ""),
            ]
        )
    print(f"\nCoverage of 50 parameters: {found['covered'].mean():.1%} ({found['covered'].sem():.1%}).")
    print(
        f"Median inefficiency: {found['typical'].median():.1f} for the median parameter "
        f"and {found['worst'].median():.1f} for the worst."
    )


if __name__ == "__main__":
    main()
