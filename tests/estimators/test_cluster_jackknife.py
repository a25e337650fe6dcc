"""cov_type="jackknife" against fits to the data without each cluster."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from tests.estimators.sampling_designs import generated

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")

JACKKNIFE = {"cov_type": "jackknife", "groups": "stratum"}


@pytest.fixture(scope="module")
def data():
    """Seven clusters of 9 to 200 rows."""
    data = generated()
    visits = np.random.default_rng(0).poisson(np.exp(0.5 + 0.3 * data["y"]))
    return data.assign(decade=data["year"] // 10, took=1 * (data["d"] > 0), visits=visits)


def by_refits(build, formula, data, method, groups="stratum"):
    def params(rows):
        return build(formula, rows, weights="w").fit(method, cov_type="robust", check=False).params

    moves = pd.DataFrame([params(data[data[groups] != g]) for g in data[groups].unique()]) - params(data)
    return np.sqrt((1 - 1 / len(moves)) * np.square(moves).sum())


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        ("ols", ""),
        ("2sls", "+ fe(unit, by=lat)"),  # Nested in the clusters.
        ("2sls", "+ fe(unit) + fe(decade)"),  # Crossed, and few enough to become columns.
        ("liml", "+ fe(year)"),  # Crossed, and absorbed anew.
        ("liml", "+ C(stratum)"),  # Each dummy is lost with its cluster.
    ],
)
def test_linear_estimators_are_exact(data, method, terms):
    formula = f"y ~ x {terms} + [d ~ z + z2]"
    found, expected = (
        ivs.iv(formula, data, weights="w").fit(method, **JACKKNIFE).bse,
        by_refits(ivs.iv, formula, data, method),
    )
    names = ["x", "d"] if method == "ols" else ["x", "d", "d~z", "d~z2"]
    np.testing.assert_allclose(found[names], expected[names], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "formula"),
    [
        (ivs.binary, "won ~ x + d"),
        (ivs.iv, "y ~ x + fe(decade) + [d ~ z]"),
        (ivs.iv, "won ~ x + fe(decade) + [d ~ z]"),
    ],
)
def test_maximum_likelihood_is_exact(data, build, formula):
    found = build(formula, data, weights="w").fit("ml", check=False, **JACKKNIFE).bse
    np.testing.assert_allclose(
        found[["x", "d"]], by_refits(build, formula, data, "ml")[["x", "d"]], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ x + [d ~ z + z2]", "jive"),
        ("won ~ x + [d ~ z]", "twostep"),
        ("count(visits) ~ x + fe(decade) + [d ~ z]", "twostep"),
    ],
)
def test_one_step_is_near_the_refits(data, formula, method):
    """Its error is of second order in a cluster's share, which here is up to a twelfth."""
    found = (
        ivs.iv(formula, data, weights="w").fit(method, cov_type="jackknife", groups="unit", check=False).bse
    )
    np.testing.assert_allclose(
        found[["x", "d"]], by_refits(ivs.iv, formula, data, method, "unit")[["x", "d"]], rtol=0.05
    )


def test_a_posterior_gets_the_likelihoods_jackknife(data):
    model = ivs.iv("y ~ x + fe(decade) + [d ~ z]", data, weights="w")
    found = model.fit("laplace", seed=1, small=False, check=False, **JACKKNIFE).bse
    # 4,000 draws give a standard deviation to about 1%, and the priors add a little.
    np.testing.assert_allclose(found[["x", "d"]], model.fit("2sls", **JACKKNIFE).bse[["x", "d"]], rtol=0.06)


def test_merged_rows_keep_their_clusters(data):
    coarse = data.assign(x=np.sign(data["x"]), d=data["took"])
    many = coarse.loc[coarse.index.repeat(10)]
    found, expected = (ivs.binary("won ~ x + d", each).fit("ml", **JACKKNIFE).bse for each in (many, coarse))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_first_stage_f_and_degrees_of_freedom_follow(data):
    res = ivs.iv("y ~ x + [d ~ z]", data).fit("2sls", **JACKKNIFE)
    assert res.test_instruments().statistic == pytest.approx((res.params["d~z"] / res.bse["d~z"]) ** 2)
    assert np.ptp(res.conf_int().loc["d"]) / 2 / res.bse["d"] == pytest.approx(2.446912)  # t with 6


def test_china_shock(dataset):
    model = ivs.iv(
        "d_sh_empl_mfg ~ t2 + fe(division) + [shock ~ IV]", dataset("china_shock"), weights="weights"
    )
    for small in (True, False):
        res = model.fit("2sls", cov_type="jackknife", groups="statefip", small=small)
        assert (res.params["shock"], res.bse["shock"]) == pytest.approx((-0.728487, 0.078663), abs=1e-6)


def warnings_of(model, **errors):
    return " ".join(note for note in model.fit("ols", **errors).summary().notes if note.startswith("Warning"))


def test_the_advice_on_few_clusters_leads_to_a_fit_without_warnings(data):
    model = ivs.sur("y ~ x", data)
    assert "cov_type='jackknife'" in warnings_of(model, cov_type="cluster", groups="stratum")
    assert not warnings_of(model, **JACKKNIFE)


@pytest.mark.parametrize(("treated", "text"), [(1, "there is no estimate of 'd'"), (2, "wild_bootstrap")])
def test_few_treated_clusters_are_still_warned_of(data, treated, text):
    model = ivs.sur("y ~ d", data.assign(d=1 * data["unit"].between(12, 11 + treated)))
    assert text in warnings_of(model, cov_type="jackknife", groups="unit")


def test_a_mixture_is_refused(data):
    with pytest.raises(ivs.IVSmoothError, match="Dirichlet-process errors have none"):
        ivs.sur("y ~ x", data, errors="dpm").fit(**JACKKNIFE)
