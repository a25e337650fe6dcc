"""Means and effects in the units of a logged outcome."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

import ivsmooth as ivs
from tests.analysis.effects.means_world import DATA
from tests.conftest import short_fit


@pytest.mark.parametrize(
    ("written", "inverse"),
    [("np.log(spent)", np.exp), ("np.log1p(spent)", np.expm1), ("np.log10(spent + 2)", lambda y: 10**y - 2)],
)
def test_smearing_is_duans_double_sum(written, inverse):
    data = DATA[:300]
    theirs = smf.ols(f"{written} ~ x + d", data).fit()
    index = theirs.predict(data.assign(d=1)).to_numpy()
    res = ivs.sur(f"{written} ~ x + d", data).fit("ols", check=False)
    mean = res.average_prediction({"d": 1}, back_transform=True)
    assert mean.value == pytest.approx(inverse(index[:, None] + theirs.resid.to_numpy()).mean())
    assert mean.name == "Mean of spent at d=1"


def test_without_regressors_the_smeared_mean_is_the_samples():
    mean = ivs.sur("np.log(spent) ~ 1", DATA).fit("ols", check=False).average_prediction(back_transform=True)
    assert (mean.value, mean.se) == pytest.approx((DATA["spent"].mean(), DATA["spent"].sem(ddof=0)), 1e-5)


@pytest.mark.parametrize("method", ["ml", "2sls"])
def test_a_ratio_is_the_exponential_of_the_coefficient(method):
    res = ivs.iv("np.log(spent) ~ x + [d ~ z]", DATA).fit(method, check=False)
    expected, asked = np.exp(res.conf_int()), {"scale": "ratio", "back_transform": True}
    np.testing.assert_allclose(res.treatment_effect(**asked).conf_int(), expected.loc["d"], 1e-5)
    np.testing.assert_allclose(
        res.marginal_effects(**asked).loc["x", ["lower", "upper"]], expected.loc["x"], 1e-5
    )


def test_a_selection_model_has_the_log_normal_means():
    data = DATA.assign(spent=DATA["spent"] * DATA["d"])
    res = ivs.selection("np.log(spent) ~ x | d ~ x + z", data).fit("ml", check=False)
    sigma, rho = res.params["sigma(np.log(spent))"], res.params["rho(np.log(spent),d)"]
    everyone, index = np.exp(res.predict() + sigma**2 / 2), res.equations["d"].predict(which="linear")
    two_part = everyone * special.ndtr(index + rho * sigma)
    selected = (two_part / special.ndtr(index))[data["d"] == 1]
    np.testing.assert_allclose(res.predict(back_transform=True), everyone)
    for asked, expected in (
        ({}, everyone),
        ({"unselected": 0}, two_part),
        ({"given_selection": True}, selected),
    ):
        assert res.average_prediction(back_transform=True, **asked).value == pytest.approx(expected.mean())
    asked = {"back_transform": True, "unselected": 0}
    step = res.treatment_effect(treatment="x", levels=(0, 1), **asked)
    assert step.means[1].value == pytest.approx(res.average_prediction({"x": 1}, **asked).value)
    moved = (res.average_prediction(data=data.assign(x=data["x"] + h), **asked).value for h in (1e-4, -1e-4))
    assert res.marginal_effects("x", **asked)["mean"].item() == pytest.approx(
        np.subtract(*moved) / 2e-4, 1e-5
    )


def test_a_mean_that_misses_the_data_is_doubted_until_the_advice_is_taken():
    noise = np.random.default_rng(1).standard_normal(len(DATA))
    data = DATA.assign(y=np.exp(2 * DATA["z"] + noise * (1.2 - 0.9 * DATA["z"])))
    with pytest.warns(ivs.ReliabilityWarning, match=r"less than.*sigma\(np.log\(y\)\)"):
        ivs.sur("np.log(y) ~ z", data).fit("ols", check=False).average_prediction(back_transform=True)
    res = ivs.sur("np.log(y) ~ z | sigma(np.log(y)) ~ z", data).fit("ml", check=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mean = res.average_prediction({"z": 1}, back_transform=True)
    assert mean.value == pytest.approx(np.exp(2 + 0.3**2 / 2), abs=3 * mean.se)


def test_a_mixtures_mean_lies_inside_its_interval():
    data = DATA[:400].assign(y=np.exp(np.random.default_rng(2).gamma(3, 0.3, 400) * np.sign(DATA["x"][:400])))
    mean = short_fit(ivs.sur("np.log(y) ~ z", data, errors="dpm")).average_prediction(back_transform=True)
    assert mean.value == pytest.approx(data["y"].mean(), abs=2 * data["y"].sem())
    assert mean.se < 2 * data["y"].sem()


@pytest.mark.parametrize(
    ("response", "errors", "cause"),
    [("np.log(spent)", "t", "no finite mean"), ("I(np.log(spent) - np.log(weight))", "normal", "written in")],
)
def test_what_has_no_back_transformed_mean_is_refused(response, errors, cause):
    res = ivs.sur(f"{response} ~ x", DATA[:200], errors=errors).fit("ml", check=False)
    with pytest.raises(ivs.IVSmoothError, match=cause):
        res.average_prediction(back_transform=True)


def test_a_control_function_smears_the_selected_rows():
    res = ivs.selection("np.log(spent) ~ x | dosed ~ x + w", DATA).fit(
        "control", seed=1, draws=400, check=False
    )
    seen, logs = DATA["dosed"] == 1, res.predict(given_selection=True)
    expected = np.exp(logs[seen]).mean() * (DATA["spent"] / np.exp(logs))[seen].mean()
    mean = res.average_prediction(given_selection=True, back_transform=True)
    assert mean.value == pytest.approx(expected, abs=0.2 * mean.se)
    assert 0.7 < mean.se / DATA["spent"][seen].sem() < 1.1
    with pytest.raises(ivs.IVSmoothError, match="given_selection=True or unselected=0"):
        res.average_prediction(back_transform=True)


def test_the_marginal_treatment_effect_integrates_to_the_average():
    res = ivs.switching("np.log(spent) ~ x | d ~ x + z", DATA[:300]).fit("ml", check=False)
    scores, weights = np.polynomial.hermite_e.hermegauss(7)
    curve = res.mte(special.ndtr(scores), back_transform=True).to_frame()["mean"]
    assert np.average(curve, weights=weights) == pytest.approx(
        res.treatment_effect(back_transform=True).value, 1e-4
    )
