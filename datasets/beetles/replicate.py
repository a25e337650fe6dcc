"""Koenker and Yoon's Figure 1: three dose-response curves for Bliss's beetles.

Usage: python datasets/beetles/replicate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ivsmooth as ivs

FORMULA = "died + survived ~ dose"


def main(folder: Path) -> None:
    """Print the log likelihoods and the test of the logit, and save the figure."""
    beetles = ivs.datasets.load("beetles")
    doses = {"dose": np.linspace(1.66, 1.9, 200)}
    figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for link, style in (("logit", ":"), ("probit", "--"), ("cloglog", "-")):
        res = ivs.binary(FORMULA, beetles, link=link).fit("ml")
        print(f"{link:8} log likelihood {res.llf:.3f}, goodness-of-link p-value {res.test_link().pvalue:.3f}")
        ax.plot(doses["dose"], res.predict(doses), style, label=link)
    ax.plot(beetles["dose"], beetles["died"] / beetles["n"], "ko", label="observed")
    ax.set(xlabel="log10 of the dose", ylabel="share killed")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "beetles-curves.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
