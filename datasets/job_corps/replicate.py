"""The effect of training on pay in the Job Corps trial, and Lee's (2009) bounds for those who work in either arm.

Usage: python datasets/job_corps/replicate.py
"""

import numpy as np
import pandas as pd

import ivsmooth as ivs

CONTROLS = "female + age + black + hispanic + educ + hsdegree + everwkd + mwearn + haschild"


def main() -> None:
    """Print the compliers' effect by three methods, who the compliers are, and the bounds."""
    jobs = ivs.datasets.load("job_corps")
    model = ivs.iv(f"earny4 ~ {CONTROLS} + [trainy1 ~ assignment]", jobs)
    fits = {
        '"auto"': model.fit("auto", seed=1),
        "Joint model": model.fit(seed=1),
        "2SLS": model.fit("2sls", cov_type="robust"),
    }
    rows = {
        name: [res.params["trainy1"], res.bse["trainy1"], res.check().verdict] for name, res in fits.items()
    }
    print(pd.DataFrame.from_dict(rows, "index", columns=["effect", "s.e.", "checks"]).round(1).to_string())
    res = fits['"auto"']
    by_sex = res.treatment_effect("late", by="female")
    print(
        res.treatment_effect("late", scale="ratio"), by_sex, by_sex.contrast(1, 0), res.compliers(), sep="\n"
    )

    # Pay is seen only for those who work, and the offer changes who does.
    jobs["works"] = jobs["earny4"] > 0
    jobs["log_pay"] = np.log(jobs["earny4"].where(jobs["works"]))
    print(ivs.selection("log_pay ~ assignment | works ~ assignment", jobs).bounds())


if __name__ == "__main__":
    main()
