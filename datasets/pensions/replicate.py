"""The effect of a 401(k) plan on financial assets, with eligibility as the instrument, as in Abadie (2003).

Usage: python datasets/pensions/replicate.py [folder for the picture]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ivsmooth as ivs


def main(folder: Path) -> None:
    """Print the compliers' effect by three methods, and draw the overlap and the quantile effects."""
    people = ivs.datasets.load("pensions")
    model = ivs.iv("nettfa ~ s(inc) + s(age) + marr + fsize + [p401k ~ e401k]", people)
    lines = ivs.iv("nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]", people)
    fits = {
        '"auto"': model.fit("auto", seed=1),
        "Joint model": model.fit(seed=1),
        "2SLS, with a line in income": lines.fit("2sls", cov_type="robust"),
    }
    rows = {name: [res.params["p401k"], res.bse["p401k"], res.check().verdict] for name, res in fits.items()}
    print(pd.DataFrame.from_dict(rows, "index", columns=["effect", "s.e.", "checks"]).round(2).to_string())
    res = fits['"auto"']
    thirds = pd.qcut(people["inc"], 3, labels=["low", "middle", "high"])
    quantiles = res.quantile_effects([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], "late")
    print(res.compliers(), res.treatment_effect("late", by=thirds), quantiles, sep="\n")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    res.plot_overlap(left)
    quantiles.plot(right)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "pensions.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
