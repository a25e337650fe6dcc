"""The prevalence of HIV among Zambian men, corrected for those who refused the test.

Usage: python datasets/hiv/replicate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ivsmooth as ivs

CONTROLS = "s(age) + s(education) + s(wealth) + C(region)"


def percent(estimate: ivs.Estimate) -> str:
    """Write a prevalence with its interval."""
    lower, upper = estimate.conf_int()
    return f"{estimate.value:.1%} ({lower:.1%}, {upper:.1%})"


def main(folder: Path) -> None:
    """Print the prevalences and the correlation, and save the figure."""
    men = ivs.datasets.load("hiv")
    tested = men[men["hivconsent"] == 1]
    naive = np.average(tested["hiv"], weights=tested["sw"])
    refused = 1 - tested["sw"].sum() / men["sw"].sum()
    res = ivs.selection(f"hiv ~ {CONTROLS} | hivconsent ~ . + (1|interviewerID)", men).fit(seed=1)
    everyone = res.average_prediction(weights="sw")
    selected = res.average_prediction(weights="sw", given_selection=True)
    rows = {
        "Among the tested": f"{naive:.1%}",
        "Bounds with no assumption": f"{naive * (1 - refused):.1%} to {naive * (1 - refused) + refused:.1%}",
        "The model, among the tested": percent(selected),
        "The model, all men": percent(everyone),
        "The same, with the rows' sampling error": percent(
            res.average_prediction(weights="sw", population=True)
        ),
    }
    print(pd.Series(rows).to_string(), end="\n\n")
    print(everyone.contrast(selected, "ratio"), res.estimate("rho(hiv,hivconsent)"), sep="\n")
    print(f"Converged: {res.converged}\n\n{res.check()}")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    res.average_prediction(by="region", weights="sw").plot(axes[0])
    res.dose_response("age", weights="sw").plot(axes[1])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "hiv-prevalence.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
