"""Risks, restricted means and survival curves, against closed forms, integration and one another."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import ivsmooth as ivs
from tests.families.test_survival import LATE, PLAIN, baseline, simulate

DATA = simulate(800, binary=True)
FORMULA = f"{PLAIN} ~ x + [d ~ z]"


@pytest.fixture(scope="module")
def joint():
    return ivs.iv(FORMULA, DATA).fit("ml")


@pytest.fixture(scope="module", params=["ml", "laplace", "twostep", "switching"])
def res(request, joint):
    if request.param == "switching":
        return ivs.switching(f"{PLAIN} ~ x | d ~ z + x", DATA).fit("ml")
    options = {"seed": 1, "draws": 400} if request.param == "laplace" else {}
    return joint if request.param == "ml" else joint.model.fit(request.param, **options)


def test_risks_are_the_models_own(joint):
    p = joint.params
    height = baseline(joint, p)[0](np.array([4.0]))
    risks = [special.ndtr(height - p["d"] * d - p["x"] * DATA["x"]) for d in (0, 1, DATA["d"])]
    np.testing.assert_allclose(joint.predict(time=4), risks[2], atol=1e-6)
    assert joint.treatment_effect(time=4).value == pytest.approx((risks[1] - risks[0]).mean(), abs=1e-6)
    ratio = joint.treatment_effect(time=4, scale="ratio").value
    assert ratio == pytest.approx(risks[1].mean() / risks[0].mean(), rel=1e-5)
    median = joint.quantile_effects([0.5]).to_frame()["mean"].item()
    curves = joint.survival_curves(grid=np.linspace(9, 0.1, 90)).to_frame()["mean"]
    assert median == pytest.approx(
        np.diff([np.interp(0.5, curves[d], curves[d].index) for d in (0, 1)])[0], abs=0.01
    )


def test_curves_risks_and_restricted_means_agree(res):
    grid = np.linspace(0, 6, 61)
    curves = res.survival_curves(grid=grid).to_frame()
    assert (curves["band_lower"] <= curves["lower"]).all() and curves["band_upper"].max() <= 1
    alive, effect = curves["mean"], res.treatment_effect(time=6)
    assert alive[0, 6.0] - alive[1, 6.0] == pytest.approx(effect.value, abs=1e-3)
    assert curves["sd"][1, 6.0] == pytest.approx(res.average_prediction({"d": 1}, time=6).se, rel=0.03)
    lived = res.dose_response(time=6, restricted=True).to_frame()["mean"]
    np.testing.assert_allclose(lived, [integrate.trapezoid(alive[d], grid) for d in (0, 1)], atol=0.01)
    truth = special.ndtr((special.ndtri(-np.expm1(-(1.2**1.5))) - np.array([0, 0.5])) / np.sqrt(1.09))
    assert abs(effect.value - np.diff(truth)[0]) < 3 * effect.se


@pytest.mark.parametrize("method", ["ml", "twostep"])
@pytest.mark.parametrize("restricted", [False, True])
def test_slopes_are_differences_also_when_nobody_is_at_risk_early(method, restricted):
    data = simulate(500, late=True)
    res = ivs.iv(f"{LATE} ~ x + [d ~ z]", data.assign(t=data["t"] + 40, start=data["start"] + 40)).fit(method)
    asked = {"time": 45, "restricted": restricted}
    low, high = (res.predict(data.assign(d=data["d"] + step), **asked).mean() for step in (-0.01, 0.01))
    assert res.marginal_effects("d", **asked)["mean"].item() == pytest.approx((high - low) / 0.02, rel=2e-3)
    assert "t > 40" in res.average_prediction(**asked).name
    with pytest.raises(ivs.IVSmoothError, match="earliest entry"):
        res.predict(time=30)


def test_a_survival_time_in_a_later_equation():
    data = simulate(400)
    first, second = (
        ivs.sur(each, data).fit("ml", check=False)
        for each in (f"{PLAIN} ~ x | d ~ z", f"d ~ z | {PLAIN} ~ x")
    )
    np.testing.assert_allclose(second.equations["t"].predict(time=3), first.predict(time=3), atol=1e-6)
    np.testing.assert_allclose(
        second.marginal_effects(equation="t", time=3), first.marginal_effects(time=3), atol=1e-5
    )
    with pytest.raises(ivs.IVSmoothError, match="survival"):
        second.predict(time=3)


def test_it_is_summarised_checked_and_saved(res, tmp_path):
    text = str(res.summary())
    assert "slope1" not in text + str(ivs.table([res])) and "P(t <= " in text
    assert not any(each is False for each in res.check().to_frame()["passed"])
    res.save(tmp_path / "fit")
    pd.testing.assert_series_equal(ivs.load(tmp_path / "fit").predict(time=3), res.predict(time=3))


def test_the_checks_allow_for_delayed_entry_and_see_an_omitted_curve():
    data, formula = simulate(4000, late=True), f"{LATE} ~ x + [d ~ z]"
    assert ivs.iv(formula, data).fit("ml").check().to_frame()["pvalue"].min() > 0.001
    bent = simulate(4000, late=True, curve=0.2)
    checks = ivs.iv(formula, bent).fit("ml", check=False).check().to_frame()
    assert checks.loc["outcome's equation", "pvalue"] < 0.001


def test_a_skewed_treatment_under_delayed_entry_is_flagged():
    data = simulate(2500, late=True)
    skewed = data.assign(d=data["d"] + np.random.default_rng(1).exponential(size=len(data)))
    with pytest.warns(ivs.AssumptionWarning):
        res = ivs.iv(f"{LATE} ~ x + [d ~ z]", skewed).fit("ml")
    assert not res.check().to_frame().loc["first stage", "passed"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.predict(), "Pass time="),
        (lambda res: res.treatment_effect(time=11), "beyond the follow-up"),
        (lambda res: res.average_prediction(time=0), "after zero"),
        (lambda res: res.marginal_effects(time=[1, 2]), "one number"),
        (lambda res: res.treatment_effect(restricted=True), "one number"),
        (lambda res: res.survival_curves(grid=[1, 20]), "beyond the follow-up"),
        (lambda res: res.survival_curves(levels=[0, 2]), "levels of 'd'"),
        (lambda res: res.quantile_effects([0.99]), "beyond the follow-up"),
        (lambda res: res.predictive_densities(), "survival_curves"),
        (lambda res: ivs.sur("t ~ x", DATA).fit("ols").survival_curves(), "needs an outcome written as"),
    ],
)
def test_bad_requests(joint, call, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        call(joint)
