"""Chib and Greenberg's (2007) Tables 3 and 4, with their Figures 10 and 11: the return to college.

Usage: python datasets/card/replicate.py [folder for the pictures]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import ivsmooth as ivs

FORMULA = "lwage ~ college + {} + black + smsa + south | college ~ nearc4 + ."
EXPERIENCE = {"quadratic": "exper + expersq", "smooth": "s(exper, bs='rw2')"}
COMMON = {
    "coef": {"*": ivs.Normal(0, 10), "Intercept": ivs.Normal(5, 100)},
    "cov": ivs.ConditionalCov(variance=ivs.InverseGamma(2, 0.2), slope_sd=3),
}
PRIORS = {
    "quadratic": ivs.Priors(**COMMON),
    "smooth": ivs.Priors(**COMMON, tau2=ivs.InverseGamma(2.25, 0.0625), first_step=ivs.InverseGamma(3, 2)),
}
RHO = "rho(lwage,college)"
DERIVED = {"variance": "sigma(lwage)**2", "covariance": f"{RHO} * sigma(lwage)"}
# The published posterior means and standard deviations.
PAPER = {
    "quadratic": {
        "Intercept": (5.7901, 0.1349),
        "college": (0.1547, 0.1066),
        "exper": (0.0708, 0.0139),
        "expersq": (-0.0026, 0.0004),
        "black": (-0.2391, 0.0252),
        "smsa": (0.1847, 0.0192),
        "south": (-0.1516, 0.0158),
        "college~Intercept": (2.5745, 0.1844),
        "college~nearc4": (0.1992, 0.0633),
        "college~exper": (-0.4258, 0.0364),
        "college~expersq": (0.0108, 0.0018),
        "college~black": (-0.5844, 0.0673),
        "college~smsa": (0.2822, 0.0640),
        "college~south": (0.0391, 0.0588),
        "variance": (0.1548, 0.0054),
        "covariance": (0.0480, 0.0634),
    },
    "smooth": {
        "Intercept": (5.9138, 0.1489),
        "college": (0.2911, 0.1052),
        "black": (-0.2162, 0.0247),
        "smsa": (0.1728, 0.0184),
        "south": (-0.1507, 0.0159),
        "college~Intercept": (4.3880, 1.7946),
        "college~nearc4": (0.2298, 0.0659),
        "college~black": (-0.5857, 0.0722),
        "college~smsa": (0.2285, 0.0675),
        "college~south": (0.0414, 0.0619),
        "variance": (0.1532, 0.0047),
        "covariance": (-0.0330, 0.0647),
    },
}


def beside_paper(res: ivs.Results, paper: dict[str, tuple[float, float]]) -> pd.DataFrame:
    """Tabulate our posterior next to the published one."""
    found = {name: res.estimate(DERIVED.get(name, name)) for name in paper}
    rows = [[each.value, each.se, *each.conf_int(), *paper[name]] for name, each in found.items()]
    return pd.DataFrame(rows, list(paper), ["mean", "sd", "2.5%", "97.5%", "paper's mean", "paper's sd"])


def draw(fits: dict[str, ivs.Results]) -> plt.Figure:
    """Draw the experience profiles above the posteriors of the effect and of the correlation."""
    figure, (top, bottom) = plt.subplots(2, 2, figsize=(8.4, 6), layout="constrained")
    for ax, prefix, response in zip(top, ("", "college~"), ("log wage", "index of college"), strict=True):
        smooth = fits["smooth"].smooth(f"{prefix}s(exper)")
        years, slopes = (
            smooth.grid.to_numpy(),
            fits["quadratic"].draws[[f"{prefix}exper", f"{prefix}expersq"]],
        )
        for name, curves in zip(fits, (slopes.to_numpy() @ [years, years**2], smooth.draws), strict=True):
            ax.plot(years, curves.mean(axis=0), label=name)
            ax.fill_between(years, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.2)
        ax.set(xlabel="years of experience", ylabel=f"effect on the {response}")
    for ax, parameter in zip(bottom, ("college", RHO), strict=True):
        for fit in fits.values():
            draws = fit.draws[parameter]
            grid = np.linspace(draws.min(), draws.max(), 200)
            ax.plot(grid, stats.gaussian_kde(draws)(grid))
        ax.set(xlabel=parameter, ylabel="posterior density", ylim=(0, None))
    top[0].legend(frameon=False)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(folder: Path) -> None:
    """Print the tables, the comparison and the tests, and save the figure."""
    card = ivs.datasets.load("card")
    fits, rivals = {}, {}
    for (name, terms), number in zip(EXPERIENCE.items(), (3, 4), strict=True):
        formula, priors = FORMULA.format(terms), PRIORS[name]
        fits[name] = ivs.iv(formula, card, priors=priors).fit(draws=3000, seed=1)
        rivals[f"{name}, no confounding"] = ivs.iv(formula, card, priors=priors, uncorrelated=True).fit(
            seed=1
        )
        print(f"Table {number}: {name} in experience")
        print(beside_paper(fits[name], PAPER[name]).round(4).to_string(), end="\n\n")
    print(ivs.compare(fits | rivals).round(2).to_string(), end="\n\n")
    smooth = fits["smooth"]
    print(
        smooth.test_endogeneity(),
        smooth.test_linearity("college~s(exper)"),
        smooth.test_instruments(),
        *(fit.check() for fit in fits.values()),
        sep="\n\n",
    )

    folder.mkdir(parents=True, exist_ok=True)
    draw(fits).savefig(folder / "card-posteriors.png", dpi=90)
    print(f"\nThe picture is in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
