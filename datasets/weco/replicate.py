"""Koenker and Yoon's Table 1, with their Figures 3 and 4: who quits at Western Electric.

Usage: python datasets/weco/replicate.py [folder for the pictures]
"""

import sys
from pathlib import Path

import pandas as pd

import ivsmooth as ivs

FORMULA = "kwit ~ sex + dex + lex + I(lex**2)"


def main(folder: Path) -> None:
    """Print the table, the tests and the posterior, and save the figures."""
    weco = ivs.datasets.load("weco")
    models = {link: ivs.binary(FORMULA, weco, link=link) for link in ("probit", "logit", "cauchit", "gosset")}
    fits = {link: model.fit("ml") for link, model in models.items()}
    table = pd.DataFrame([fit.params for fit in fits.values()], list(fits))
    print(table.assign(AIC=[fit.aic for fit in fits.values()]).round(3).to_string(na_rep=""), end="\n\n")
    gosset = fits["gosset"]
    print(gosset.profile(), gosset.test_link(), sep="\n\n", end="\n\n")
    print("Distance from the probit's probabilities:", gosset.distance(fits["probit"]).round(3).to_dict())

    posterior = models["gosset"].fit(seed=1)
    print(
        "Posterior quantiles of nu:",
        posterior.draws["nu(kwit)"].quantile([0.025, 0.5, 0.975]).round(2).to_dict(),
    )

    folder.mkdir(parents=True, exist_ok=True)
    gosset.profile().plot().savefig(folder / "weco-profile.png", dpi=90)
    gosset.plot_pp(fits["probit"]).savefig(folder / "weco-pp.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
