import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs
from tests.support import simulate

DATA = simulate(500, seed=4)
DATA["wage"] += 0.5 * DATA["d"] * DATA["w"]
DATA["course"] = np.exp(DATA["w"]).where(DATA["d"] == 1)
OWN = "wage[0] ~ x | wage[1] ~ x + w | d ~ z + ."


@pytest.fixture(scope="module")
def res():
    return ivs.switching(OWN, DATA).fit("ml")


@pytest.mark.parametrize(
    ("own", "shared"),
    [
        ("wage[1] ~ x | wage[0] ~ . | d ~ z + .", "wage ~ x | d ~ z + x"),
        ("censored(spend[0]) ~ x | censored(spend)[1] ~ x | d ~ z + x", "censored(spend) ~ x | d ~ z + x"),
        ("wage[top] ~ x | wage['low'] ~ x | wage[mid] ~ x | level ~ z + x", "wage ~ x | level ~ z + x"),
    ],
)
def test_the_same_terms_give_the_shared_model(own, shared):
    pd.testing.assert_series_equal(
        *(ivs.switching(formula, DATA).fit("ml").params for formula in (own, shared))
    )


def test_likelihood_is_roys(res):
    p, total = res.params, 0
    choice = p["d~Intercept"] + DATA[["z", "x", "w"]] @ p[["d~z", "d~x", "d~w"]].to_numpy()
    for arm, sign in ((0, -1), (1, 1)):
        name = f"wage[{arm}]"
        mean = p[f"{name}~Intercept"] + p[f"{name}~x"] * DATA["x"] + p.get(f"{name}~w", 0) * DATA["w"]
        sigma, rho = p[f"sigma({name})"], p[f"rho({name},d)"]
        chosen = stats.norm.logcdf(
            sign * (choice + rho * (DATA["wage"] - mean) / sigma) / np.sqrt(1 - rho**2)
        )
        total += (stats.norm.logpdf(DATA["wage"], mean, sigma) + chosen)[DATA["d"] == arm].sum()
    assert res.llf == pytest.approx(total) and "wage[0]~w" not in p


def test_effects_predictions_and_tests_use_each_arms_terms(res, tmp_path):
    untreated, treated = (res.predict(arm=arm) for arm in (0, 1))
    assert res.treatment_effect().value == pytest.approx((treated - untreated).mean())
    np.testing.assert_allclose(res.predict(), np.where(DATA["d"], treated, untreated))
    assert list(res.marginal_effects().index) == ["wage[0]~x", "wage[1]~x", "wage[1]~w"]
    assert list(res.marginal_effects("w").index) == ["wage[1]~w"]
    assert res.test_term("w").pvalue < 1e-6
    # What one arm uses is no instrument.
    assert (
        res.model.instruments == {"d": ["z"]}
        and res.test_instruments().first_stage["instruments"].item() == 1
    )
    assert np.isfinite(res.treatment_effect("late", instrument_values=(0, 1)).se)
    steps = res.model.fit("twostep")
    assert abs(steps.params["wage[1]~w"] - res.params["wage[1]~w"]) < 0.5 * res.bse["wage[1]~w"]
    res.save(tmp_path / "fit.ivs")
    pd.testing.assert_series_equal(ivs.load(tmp_path / "fit.ivs").predict(), res.predict())


def test_a_variable_is_needed_only_in_its_arm(res):
    own = ivs.switching("wage[0] ~ x | wage[1] ~ x + np.log(course) | d ~ z + x", DATA).fit("ml")
    assert own.nobs == 500 and own.predict().notna().all() and str(own.summary())
    assert own.llf == pytest.approx(ivs.switching(OWN.replace(".", "x"), DATA).fit("ml").llf)
    assert own.predict(arm=1).isna().equals(DATA["d"] == 0)
    with pytest.warns(ivs.IVSmoothWarning, match="lack a usable value"):
        own.treatment_effect()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("wage[0] ~ x | d ~ z", r"wage\[1\] is missing"),
        ("wage[0] ~ x | wage[2] ~ x | d ~ z", r"no arm wage\[2\]"),
        ("wage[0] ~ x | wage[0] ~ w | d ~ z", "Several equations"),
        ("wage[0] ~ x | y[1] ~ x | d ~ z", "one response"),
        ("wage ~ x | wage[1] ~ x | d ~ z", "their own terms"),
        ("wage[0] ~ x | wage[1] ~ x + d | d ~ z", "constant within each arm"),
    ],
)
def test_mistaken_arms_are_named(formula, message):
    with pytest.raises(ivs.FormulaError, match=message):
        ivs.switching(formula, DATA)
