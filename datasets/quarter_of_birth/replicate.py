"""Angrist and Krueger's (1991) Tables V and VII: the return to schooling, with 30 and with 180 instruments.

Usage: python datasets/quarter_of_birth/replicate.py
"""

import warnings

import pandas as pd

import ivsmooth as ivs

# Each table's formula, and its published estimates and standard errors.
PAPER = {
    "V": (
        "lwage ~ fe(yob) + [education ~ C(qob):C(yob)]",
        {"ols": (0.0711, 0.0003), "2sls": (0.0891, 0.0161)},
    ),
    "VII": (
        "lwage ~ fe(yob) + fe(sob) + [education ~ C(qob):C(yob) + C(qob):C(sob)]",
        {"ols": (0.0673, 0.0003), "2sls": (0.0928, 0.0093)},
    ),
}


def main() -> None:
    """Print the tables."""
    births = ivs.datasets.load("quarter_of_birth")
    warnings.simplefilter("ignore", ivs.WeakInstrumentWarning)  # F is printed instead.
    for table, (formula, published) in PAPER.items():
        model = ivs.iv(formula, births)
        fits = {method: model.fit(method) for method in ("ols", "2sls", "liml", "fuller", "jive")}
        rows = [
            [fit.params["education"], fit.bse["education"], *published.get(method, ())]
            for method, fit in fits.items()
        ]
        print(f"Table {table}: first-stage F = {fits['2sls'].test_instruments().statistic:.2f}")
        found = pd.DataFrame(rows, list(fits), ["estimate", "s.e.", "paper's estimate", "paper's s.e."])
        print(found.round(4).to_string(na_rep=""), end="\n\n")


if __name__ == "__main__":
    main()
