"""Autor, Dorn and Hanson's (2013) Table 3: imports from China and manufacturing's share of employment.

Usage: python datasets/china_shock/replicate.py
"""

import pandas as pd

import ivsmooth as ivs

MANUFACTURING = "t2 + l_shind_manuf_cbp"
PEOPLE, TASKS = "l_sh_popedu_c + l_sh_popfborn + l_sh_empl_f", "l_sh_routine33 + l_task_outsource"
# Each column's controls, and its published estimate and standard error.
PAPER = {
    "t2": (-0.746, 0.068),
    MANUFACTURING: (-0.610, 0.094),
    f"{MANUFACTURING} + fe(division)": (-0.538, 0.091),
    f"{MANUFACTURING} + fe(division) + {PEOPLE}": (-0.508, 0.081),
    f"{MANUFACTURING} + fe(division) + {TASKS}": (-0.562, 0.096),
    f"{MANUFACTURING} + fe(division) + {PEOPLE} + {TASKS}": (-0.596, 0.099),
}
BY_STATE = {"cov_type": "cluster", "groups": "statefip"}


def main() -> None:
    """Print the tables."""
    china, rows = ivs.datasets.load("china_shock"), []
    for controls, published in PAPER.items():
        model = ivs.iv(f"d_sh_empl_mfg ~ {controls} + [shock ~ IV]", china, weights="weights")
        fit = model.fit("2sls", small=False, **BY_STATE)  # The paper makes no small-sample correction.
        rows.append([fit.params["shock"], fit.bse["shock"], *published])
    columns = ["estimate", "s.e.", "paper's estimate", "paper's s.e."]
    print(pd.DataFrame(rows, pd.RangeIndex(1, 7, name="column"), columns).round(3), end="\n\n")

    fits = {name: model.fit(name, **BY_STATE) for name in ("ols", "2sls", "ml")}
    fits["mcmc"] = model.fit(seed=1, **BY_STATE)
    print(ivs.table(fits, params=["shock", "shock~IV"]), fits["2sls"].test_instruments(), sep="\n\n")

    # Adão, Kolesár and Morales (2019): zones with like industries share shocks, wherever they are.
    shares, found = ivs.datasets.load("china_shares"), {}
    by_industry = {"cov_type": "shift_share", "shares": shares}
    kinds = {
        "clustered by state": BY_STATE,
        "shift-share": by_industry,
        "shift-share, by three-digit industry": by_industry | {"sectors": shares.columns // 10},
    }
    for outcome in ("d_sh_empl_mfg", "d_sh_empl"):
        model = ivs.iv(f"{outcome} ~ {controls} + [shock ~ IV]", china, weights="weights")
        for name, errors in kinds.items():
            fit = model.fit("2sls", small=False, **errors)
            interval = fit.test_instruments().confidence_sets["shock"]
            found[f"{outcome}, {name}"] = [fit.params["shock"], fit.bse["shock"], str(interval)]
    columns = ["estimate", "s.e.", "interval that imposes the null"]
    print("", pd.DataFrame.from_dict(found, "index", columns=columns).round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
