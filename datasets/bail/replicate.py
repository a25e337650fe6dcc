"""Stevenson's (2018) bail magistrates: the effect of pretrial detention on conviction, beside R's package jive.

Usage: python datasets/bail/replicate.py
"""

import pandas as pd

import ivsmooth as ivs

BY_DATE = {"cov_type": "cluster", "groups": "date"}
# Each fit's method and errors, and the estimate and standard error that the R package publishes.
FITS = {
    "OLS": ("ols", BY_DATE, ()),
    "2SLS": ("2sls", BY_DATE, ()),
    "UJIVE, without the case": ("jive", {}, (0.159077, 0.070567)),
    "UJIVE, without the date": ("jive", BY_DATE, (0.174206, 0.073553)),
}


def main() -> None:
    """Print the estimates, and the tests of the design."""
    model = ivs.iv("guilt ~ black + white + fe(date) + [jail3 ~ fe(judge)]", ivs.datasets.load("bail"))
    rows = {}
    for name, (method, errors, published) in FITS.items():
        fit = model.fit(method, **errors)
        rows[name] = [fit.params["jail3"], fit.bse["jail3"], *published]
    found = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "s.e.", "R's estimate", "R's s.e."])
    print(found.round(4).to_string(na_rep=""))
    for report in (
        fit.test_instruments(),
        fit.test_balance(["male", "age", "fel", "priorCases"]),
        fit.test_monotonicity(by=["black", "fel", "robbery"]),
        fit.compliers(["black", "fel", "priorCases"]),
    ):
        print("", report, sep="\n")


if __name__ == "__main__":
    main()
