"""With few effective clusters the checks raise no false alarm, and do not pass what they could not have failed."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
BY_G = {"cov_type": "cluster", "groups": "g"}


def clustered(sizes, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, z, u, v = 0.5 * rng.normal(size=(4, len(sizes)))[:, g] + 0.87 * rng.normal(size=(4, len(g)))
    d = 1 * (z + 0.3 * x + u > 0)
    return pd.DataFrame({"g": g, "x": x, "z": z, "d": d, "y": d + x + 0.6 * u + 0.8 * v})


def report(data, formula="y ~ x + [d ~ z]", method="ml"):
    return ivs.iv(formula, data).fit(method, **BY_G).check().to_frame()


def test_the_tests_of_form_are_not_made_if_one_cluster_has_half_the_rows():
    assert report(clustered([25] * 40))["passed"].notna().all()
    row = report(clustered([600] + [15] * 40)).loc["outcome's equation"]
    assert row["passed"] is pd.NA
    assert "the 41 count as only" in row["finding"]


def test_agreement_is_not_tested_on_an_instrument_that_varies_in_one_cluster():
    data = clustered([60] * 20)
    assert report(data.assign(z=data["z"] * (data["g"] == 0))).loc["agreement", "passed"] is pd.NA


def test_too_few_clusters_for_hansens_test_are_reported():
    row = report(clustered([300] * 3), "y ~ x + [d ~ z + I(z**3)]", "2sls").loc["over-identification"]
    assert row["passed"] is pd.NA


def test_the_wu_hausman_test_warns_of_a_heavy_cluster():
    res = ivs.iv("y ~ x + [d ~ z]", clustered([1500] + [15] * 40)).fit("2sls", **BY_G)
    with pytest.warns(ivs.ReliabilityWarning, match="effective clusters"):
        res.test_endogeneity()
