"""Vitamin D and mortality, with filaggrin mutations as the instrument, by Cox's model and the joint model.

Usage: python datasets/vitamin_d/replicate.py [folder for the picture]
"""

import sys
from pathlib import Path

import pandas as pd

import ivsmooth as ivs

LEVELS, YEARS = (50, 75), 15


def main(folder: Path) -> None:
    """Print each fit's hazard ratio, risk difference and gain in years of life, and draw the survival curves."""
    people = ivs.datasets.load("vitamin_d")
    model = ivs.iv("survival(time, death) ~ age + [vitd ~ filaggrin]", people)
    fits = {
        "Cox, no instrument": ivs.sur("survival(time, death) ~ age + vitd", people).fit("control", seed=1),
        "Cox, two steps": model.fit("twostep"),
        "Joint model": model.fit(seed=1),
    }
    rows = {}
    for name, res in fits.items():
        asked = {"treatment": "vitd", "levels": LEVELS, "time": YEARS}
        estimates = {
            "risk difference": res.treatment_effect(**asked),
            "years gained": res.treatment_effect(**asked, restricted=True),
        }
        if name.startswith("Cox"):
            estimates["hazard ratio"] = res.estimate("exp(20 * vitd)")
        rows |= {(name, what): [each.value, *each.conf_int()] for what, each in estimates.items()}
    print(pd.DataFrame(rows, ["estimate", "lower", "upper"]).T.round(3))
    folder.mkdir(parents=True, exist_ok=True)
    fits["Joint model"].survival_curves(LEVELS).plot().savefig(folder / "vitamin-d.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
