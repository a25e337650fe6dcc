"""The table of comparisons, and what it refuses."""

import numpy as np
import pytest

import ivsmooth as ivs
from tests.analysis.evidence.support import confounded, fit

DATA = confounded(150)
pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ReliabilityWarning")


@pytest.fixture(scope="module")
def fits():
    formula = "y ~ t + w | t ~ z + x"
    return {
        "plain": fit(ivs.iv(formula, DATA, uncorrelated=True), draws=300),
        "iv": fit(ivs.iv(formula, DATA), draws=300),
        "mixture": fit(ivs.iv(formula, DATA, errors="dpm"), draws=300),
        "ml": ivs.iv(formula, DATA).fit("ml"),
        "2sls": ivs.iv(formula, DATA).fit("2sls"),
    }


def test_the_table_follows_from_each_fit(fits):
    table = ivs.compare(fits, prior=dict.fromkeys(fits, 1) | {"plain": 3})
    assert list(table.index) == list(fits)
    evidence = np.array([fits[name].log_marginal_likelihood().value for name in ("plain", "iv")])
    factors = np.exp(evidence - evidence.max())
    np.testing.assert_allclose(table["bayes_factor"], [*factors, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(table["probability"][:2], factors * [3, 1] / (factors @ [3, 1]))
    assert table["log_bayes_factor_se"].max() == pytest.approx(np.linalg.norm(table["log_evidence_se"][:2]))
    for name in ("plain", "iv", "mixture"):
        gaps = fits[name].loo().pointwise - fits[table["loo"].idxmax()].loo().pointwise
        assert table.loc[name, "loo_diff"] == pytest.approx(gaps.sum())
        assert table.loc[name, "loo_diff_se"] == pytest.approx(150 * gaps.sem())
    assert table["aic"].dropna().to_dict() == {"ml": fits["ml"].aic}
    assert "mixture" in table.loc["mixture", "note"]
    assert "no likelihood" in table.loc["2sls", "note"]


def test_only_the_measures_in_use_have_columns(fits):
    assert list(ivs.compare({"a": fits["ml"]})) == ["llf", "aic", "bic"]
    assert "log_evidence" not in ivs.compare(fits, evidence=False)
    assert "loo" not in ivs.compare(fits, loo=False)


def test_shuffled_rows_are_paired_by_their_labels(fits):
    shuffled = fit(ivs.iv("y ~ t + w | t ~ z + x", DATA.sample(frac=1, random_state=0)), draws=300)
    table = ivs.compare({"plain": fits["plain"], "shuffled": shuffled}, evidence=False)
    gaps = fits["plain"].loo().pointwise - shuffled.loo().pointwise
    assert table["loo_diff_se"].max() == pytest.approx(150 * gaps.sem())


BASE = "y ~ d + w | d ~ z"


@pytest.mark.parametrize(
    "make",
    [
        lambda: ivs.switching("y ~ w | d ~ z", DATA),
        lambda: ivs.sur("d ~ z | y ~ w", DATA),
        lambda: ivs.sur("wage ~ w | idle ~ z", DATA.assign(wage=DATA.y, idle=1 - DATA.d)),
        lambda: ivs.iv(BASE, DATA.set_axis(DATA.index + 1000)),
        lambda: ivs.iv(BASE, DATA.reindex(range(160))),
    ],
)
def test_the_same_observations_are_comparable(make):
    assert ivs.compare({"a": ivs.iv(BASE, DATA).fit("ml"), "b": make().fit("ml")})["aic"].notna().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ivs.iv(BASE, DATA[1:]), "150 and 149 rows"),
        (lambda: ivs.iv(BASE, confounded(300)[150:]), "different rows"),
        (lambda: ivs.iv(BASE, DATA.assign(y=2 * DATA.y)), "'y' has different values"),
        (lambda: ivs.iv(BASE, DATA.assign(d=(DATA.t > 0.3) * 1)), "'d' has different values"),
        (lambda: ivs.iv("y ~ d | continuous(d) ~ z", DATA), "'d' has different types"),
        (
            lambda: ivs.sur("censored(y, lower=0) ~ w | d ~ z", DATA.assign(y=DATA.y.clip(0))),
            "different types",
        ),
        (lambda: ivs.selection("y ~ w | d ~ z", DATA), "'y' counts on different rows"),
        (lambda: ivs.sur("y ~ d + w", DATA), "uncorrelated=True"),
        (lambda: ivs.iv("y ~ t | t ~ z", DATA), "matches the response 'd'"),
    ],
)
def test_other_observations_are_refused(make, message):
    with pytest.raises(ivs.DataError, match=message):
        ivs.compare({"a": ivs.iv(BASE, DATA).fit("ml"), "b": make().fit("ml")})


def test_counts_are_compared_with_their_trials():
    data = {"yes": [1, 4, 6, 9], "no": [9, 6, 4, 2], "more": [9, 6, 4, 3], "x": [0, 1, 2, 3]}
    a, b, c = (ivs.binary(f"{left} ~ x", data).fit("ml") for left in ("yes + no", "no + yes", "yes + more"))
    assert np.ptp(ivs.compare({"a": a, "b": b})["aic"]) < 1e-6
    with pytest.raises(ivs.DataError):
        ivs.compare({"a": a, "c": c})


def test_bad_arguments(fits):
    for arguments, options, message in [
        (list(fits.values()), {}, "dict of fits"),
        ({}, {}, "dict of fits"),
        ({"a": fits["iv"].model}, {}, r"fit\(\) first"),
        (fits, {"prior": {"iv": 1}}, "one probability for each"),
        (fits, {"prior": dict.fromkeys(fits, 0)}, "positive"),
        (fits, {"method": "laplace"}, "not known"),
        (fits, {"loo": "no"}, "True or False"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=message):
            ivs.compare(arguments, **options)
