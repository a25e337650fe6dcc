"""Section 5 of Wiesenfarth and others (2012), with its Figures 3 and 4: class size and reading scores.

Usage: python datasets/angrist_lavy/replicate.py [folder for the pictures] [--grade 4|5]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import ivsmooth as ivs

# The setting that the paper calls DPM2.
MIXTURE = ivs.DirichletProcess(precision=ivs.Gamma(0.5, 50), scale=0.2)
LINEAR = "reading ~ class_size + disadvantaged{} | class_size ~ predicted_size + ."
SMOOTH = "reading ~ s(class_size) + s(disadvantaged) + s(enrollment){} | class_size ~ predicted_size + ."
# Each 2SLS fit's terms in enrolment, and its line's style.
ENROLLMENT = {
    "2SLS": ("", "solid"),
    "2SLS, linear enrolment": (" + enrollment", "dashed"),
    "2SLS, quadratic enrolment": (" + enrollment + I(enrollment**2)", "dotted"),
}
PAPER = {4: {"2SLS": -0.110, "mixture": -0.103}, 5: {"2SLS": -0.158, "mixture": -0.108}}
VARIABLES = ["class_size", "disadvantaged", "enrollment"]


def effects(fits: dict[str, ivs.Results], grade: int) -> pd.DataFrame:
    """Tabulate the average effect of one more pupil, and the instrument's coefficient."""
    table = pd.DataFrame([fit.marginal_effects("class_size").iloc[0] for fit in fits.values()], list(fits))
    first_stage = [fit.params["class_size~predicted_size"] for fit in fits.values()]
    return table.assign(paper=pd.Series(PAPER[grade]), first_stage=first_stage)


def draw_curves(
    classes: pd.DataFrame, smooth: dict[str, ivs.Results], lines: dict[str, ivs.Results]
) -> plt.Figure:
    """Draw a row of curves for each smooth model, over the 2SLS fits, all centred on the sample."""
    figure, rows = plt.subplots(len(smooth), 3, figsize=(11, 6), sharey="col", layout="constrained")
    for (title, res), axes in zip(smooth.items(), rows, strict=True):
        for variable, ax in zip(VARIABLES, axes, strict=True):
            curve = res.smooth(f"s({variable})")
            curve.plot(ax)
            ax.get_legend().remove()
            ax.spines[["top", "right"]].set_visible(False)
            x, seen = curve.grid.to_numpy(), classes[variable]
            for name, line in lines.items():
                if variable in line.params:
                    square = line.params.get(f"I({variable} ** 2)", 0)
                    y = line.params[variable] * (x - seen.mean()) + square * (x**2 - (seen**2).mean())
                    ax.plot(x, y, color="#c8553d", linewidth=1, linestyle=ENROLLMENT[name][1], label=name)
        axes[0].set_title(title, loc="left", fontsize="medium")
    figure.legend(
        *rows[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize="small",
    )
    return figure


def replicate(classes: pd.DataFrame, grade: int, folder: Path) -> None:
    """Print one grade's estimates and tests, and save its figures."""
    lines = {
        name: ivs.iv(LINEAR.format(terms), classes).fit("2sls", cov_type="cluster", groups="school")
        for name, (terms, _) in ENROLLMENT.items()
    }
    mixture = ivs.iv(LINEAR.format(""), classes, errors=MIXTURE).fit(seed=1)
    smooth = {
        name: ivs.iv(SMOOTH.format(terms), classes, errors=MIXTURE).fit(draws=1500, thin=3, seed=1)
        for name, terms in (("smooth", ""), ("smooth, school effects", " + (1|school)"))
    }
    print(f"Grade {grade}: {len(classes):,} classes. The average effect of one more pupil")
    print(effects(lines | {"mixture": mixture} | smooth, grade).round(3).to_string(na_rep=""), end="\n\n")
    tails = {
        name: {f"s({variable}) is zero": res.test_term(f"s({variable})").pvalue for variable in VARIABLES}
        | {f"s({variable}) is linear": res.test_linearity(f"s({variable})").pvalue for variable in VARIABLES}
        | {"class_size is exogenous": res.test_endogeneity().pvalue}
        for name, res in smooth.items()
    }
    print("Posterior tail probabilities", pd.DataFrame(tails).round(3).to_string(), sep="\n", end="\n\n")
    for name, res in smooth.items():
        rhat, ess = res.diagnostics["rhat"], res.diagnostics["ess_bulk"]
        print(f"{name}: largest R-hat {rhat.max():.3f} ({rhat.idxmax()}), smallest ESS {ess.min():.0f}")
    for name, res in ({"mixture": mixture} | smooth).items():
        print(name, res.check(), sep="\n", end="\n\n")

    draw_curves(classes, smooth, lines).savefig(folder / f"class-size-curves-{grade}.png", dpi=80)
    smooth["smooth"].plot_errors().savefig(folder / f"class-size-errors-{grade}.png", dpi=70)
    print(f"The pictures are in {folder}\n")


def main() -> None:
    """Replicate the grades asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent / "output")
    parser.add_argument("--grade", type=int, choices=list(PAPER))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    classes = ivs.datasets.load("angrist_lavy")
    for grade in [options.grade] if options.grade else PAPER:
        replicate(classes[classes["grade"] == grade], grade, options.folder)


if __name__ == "__main__":
    main()
