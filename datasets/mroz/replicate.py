"""Chib, Greenberg and Jeliazkov's (2009) Table 3 and Figure 6: women's wages, schooling and hours.

Usage: python datasets/mroz/replicate.py [folder for the pictures]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ivsmooth as ivs
from ivsmooth.estimators.mcmc.diagnostics import diagnose

FAMILY = "kidslt6 + kidsge6 + nwinc + motheduc + fatheduc + huseduc"
PRIORS = ivs.Priors(
    coef=ivs.Normal(0, 5**0.5), cov=ivs.InverseWishart(7, 1.2), tau2=ivs.InverseGamma(3, 0.02), first_step=100
)
# The wage's terms, the other equations' own terms, and the published log marginal likelihood.
MODELS = {
    "six smooths": (
        "s(educ, bs='rw2') + s(exper, bs='rw2')",
        "s(age, bs='rw2') + s(exper, bs='rw2')",
        -4236.44,
    ),
    "smooth schooling": ("s(educ, bs='rw2') + exper", "age + exper", -4236.43),
    "linear": ("educ + exper", "age + exper", -4237.405),
    "quadratic": ("educ + exper + expersq", "age + exper + expersq", -4244.58),
}
# The published posterior means, standard deviations and inefficiency factors.
PAPER = {
    "Intercept": (0.113, 0.360, 43.930),
    "educ~Intercept": (4.817, 0.395, 12.388),
    "educ~kidslt6": (0.229, 0.131, 3.762),
    "educ~kidsge6": (-0.084, 0.056, 2.172),
    "educ~nwinc": (0.144, 0.059, 1.699),
    "educ~motheduc": (0.134, 0.023, 1.000),
    "educ~fatheduc": (0.093, 0.021, 1.000),
    "educ~huseduc": (0.347, 0.023, 1.421),
    "root_hours~Intercept": (-0.493, 2.101, 1.914),
    "root_hours~kidslt6": (-9.636, 1.586, 2.084),
    "root_hours~kidsge6": (-0.037, 0.760, 1.712),
    "root_hours~nwinc": (-1.197, 0.924, 2.230),
    "root_hours~motheduc": (0.480, 0.354, 1.336),
    "root_hours~fatheduc": (0.164, 0.345, 1.262),
    "root_hours~huseduc": (-0.028, 0.330, 4.104),
    "cov(lwage,lwage)": (0.441, 0.032, 2.053),
    "cov(lwage,educ)": (0.112, 0.081, 10.969),
    "cov(educ,educ)": (2.752, 0.143, 1.000),
    "cov(lwage,root_hours)": (-0.625, 1.593, 7.488),
    "cov(educ,root_hours)": (6.262, 1.685, 1.346),
    "cov(root_hours,root_hours)": (632.960, 47.749, 3.212),
    "tau2(s(educ))": (0.008, 0.005, 4.176),
    "tau2(s(exper))": (0.004, 0.002, 6.433),
    "tau2(educ~s(age))": (0.005, 0.003, 6.083),
    "tau2(educ~s(exper))": (0.005, 0.002, 6.598),
    "tau2(root_hours~s(age))": (0.011, 0.009, 11.550),
    "tau2(root_hours~s(exper))": (0.029, 0.023, 15.585),
}
CHAINS = 4


def expression(name: str) -> str:
    """Write a covariance in terms of the scales and correlations that a fit reports."""
    if not name.startswith("cov("):
        return name
    one, other = name[4:-1].split(",")
    return f"sigma({one}) * sigma({other})" + ("" if one == other else f" * rho({one},{other})")


def beside_paper(res: ivs.Results) -> pd.DataFrame:
    """Tabulate our posterior and inefficiency factors next to the published ones."""
    draws = np.column_stack([res.estimate(expression(name)).draws for name in PAPER])
    inefficiency = diagnose(draws.reshape(CHAINS, -1, len(PAPER)))["inefficiency"]
    figures = np.column_stack([draws.mean(axis=0), draws.std(axis=0), inefficiency, list(PAPER.values())])
    return pd.DataFrame(
        figures, list(PAPER), pd.MultiIndex.from_product([["ours", "paper"], ["mean", "sd", "ineff"]])
    )


def main(folder: Path) -> None:
    """Print the table, the comparison and the tests, and save the figure."""
    mroz = ivs.datasets.load("mroz")
    fits = {}
    for name, (wage, other, _) in MODELS.items():
        formula = (
            f"lwage ~ {wage} | educ ~ {FAMILY} + {other} | censored(root_hours, lower=0) ~ {FAMILY} + {other}"
        )
        fits[name] = ivs.selection(formula, mroz, priors=PRIORS).fit(draws=2500, chains=CHAINS, seed=1)
    res = fits["six smooths"]
    print("Table 3", beside_paper(res).round(3).to_string(), sep="\n", end="\n\n")
    comparison = ivs.compare(fits)
    comparison.insert(0, "paper", [published for _, _, published in MODELS.values()])
    print(comparison.round(2).to_string(), end="\n\n")
    tests = [res.test_endogeneity(), res.test_selection(), res.test_selection(["lwage", "educ"])]
    print(*tests, res.test_linearity("s(educ)"), res.summary(), res.check(), sep="\n\n")

    folder.mkdir(parents=True, exist_ok=True)
    res.plot().savefig(folder / "mroz-smooths.png", dpi=70)
    res.plot_ppc().savefig(folder / "mroz-replicates.png", dpi=70)
    print(f"\nThe pictures are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
