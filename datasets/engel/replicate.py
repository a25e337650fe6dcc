"""Engel curves of British couples with children, as in Blundell, Chen and Kristensen (2007), by three methods.

Usage: python datasets/engel/replicate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ivsmooth as ivs

METHODS = {"Joint model": "mcmc", "Control function": "control", "Moments": "moments"}
GOODS = ("food", "fuel", "leisure")


def main(folder: Path) -> None:
    """Print each share's change as log spending goes from 5 to 6, and draw the curves."""
    families = ivs.datasets.load("engel").query("nkids == 1")
    figure, axes = plt.subplots(1, len(GOODS), figsize=(12, 3.8), layout="constrained")
    rows = {}
    for good, ax in zip(GOODS, axes, strict=True):
        model = ivs.iv(f"{good} ~ [s(logexp) ~ logwages]", families)
        fits = {name: model.fit(method, seed=1) for name, method in METHODS.items()}
        for name, res in fits.items():
            change = res.treatment_effect(levels=(5, 6))
            rows[good, name] = [change.value, change.se, res.test_linearity("s(logexp)").pvalue]
            print(f"{good}, {name}. Checks: {res.check().verdict}")
        ivs.plot_curves(fits, "s(logexp)", ax=ax)
        ax.set(title=good, ylabel="budget share, less its mean")
    table = pd.DataFrame(rows, ["change", "s.e.", "tail of a line"]).T
    print(f"{len(families):,} families", table.round(3), sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "engel-curves.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
