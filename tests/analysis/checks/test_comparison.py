"""The estimates under fewer assumptions, and the naive ones, against other libraries."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM

import ivsmooth as ivs
from benchmarks.check_worlds import WORLDS, Draw, selected
from ivsmooth.analysis.checks.comparison import compare_effects

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.AssumptionWarning")
FORMULA = "y ~ 1 + x + [d ~ z1 + z2]"


@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_2sls_and_ols_have_the_fits_weights_and_clusters(linear, cov_type):
    data = linear.assign(weight=np.exp(linear["w"] / 2))
    groups = {"groups": "g"} if cov_type == "cluster" else {}
    (effect,) = compare_effects(
        ivs.iv(FORMULA, data, weights="weight").fit("ml", cov_type=cov_type, **groups).record
    )
    theirs = {"cov_type": "clustered", "clusters": data["g"]} if groups else {"cov_type": "robust"}
    for method, formula in {"2SLS": FORMULA, "OLS": "y ~ 1 + x + d"}.items():
        reference = IV2SLS.from_formula(formula, data, weights=data["weight"]).fit(**theirs)
        assert effect.others[method].value == pytest.approx(reference.params["d"])
        # Clusters bring a finite-sample factor, which linearmodels leaves out.
        assert effect.others[method].se == pytest.approx(
            reference.std_errors["d"], rel=0.015 if groups else 1e-6
        )


def test_the_test_of_spare_instruments_is_hansens(linear):
    row = ivs.iv(FORMULA, linear).fit("2sls", cov_type="robust").check().to_frame().loc["over-identification"]
    assert row["statistic"] == pytest.approx(IVGMM.from_formula(FORMULA, linear).fit().j_stat.stat, rel=1e-6)


def test_an_invalid_instrument_fails_that_test(linear):
    res = ivs.iv(FORMULA, linear.assign(y=linear["y"] + 0.6 * linear["z2"])).fit("ml", cov_type="robust")
    assert "over-identification" in res.check().verdict
    assert "sensitivity()" in str(res.check())


def test_under_selection_the_robust_estimate_is_the_control_functions():
    model = ivs.selection("y ~ x | d ~ z + x", WORLDS["selection"].sample(0))
    (effect,), control = compare_effects(model.fit("ml").record), model.fit("control", seed=3)
    robust = effect.others["control"]
    assert (robust.value, robust.se) == pytest.approx((control.params["x"], control.bse["x"]), rel=0.01)


@pytest.mark.parametrize("part", ["sigma(y)", "sigma(d)", "rho(y,d)"])
def test_a_true_selection_model_with_equations_for_its_errors_passes(part):
    s = Draw(0, rows=20_000)
    rho = np.tanh(0.7 + 0.6 * s.x) if part == "rho(y,d)" else 0.8
    e = (rho * s.u + np.sqrt(1 - rho**2) * s.v) * np.exp(0.4 * s.x * (part == "sigma(y)"))
    data = pd.DataFrame(selected(s, e, s.u * np.exp(0.5 * s.x * (part == "sigma(d)"))))
    assert ivs.selection(f"y ~ x | d ~ z + x | {part} ~ x", data).fit("ml").check().passed


def test_a_binary_outcomes_effect_is_on_its_probability():
    res = ivs.iv("y ~ x + [d ~ z]", WORLDS["probit"].sample(0)).fit("ml")
    (effect,) = compare_effects(res.record)
    assert effect.label == "average effect of d"
    assert effect.fitted.value == pytest.approx(res.marginal_effects("d")["mean"].iloc[0])
    assert effect.others["2SLS"].value == pytest.approx(effect.fitted.value, abs=effect.fitted.se)


@pytest.mark.parametrize(
    ("model", "formula", "world"),
    [(ivs.switching, "y ~ x | d ~ z + x", "treatment"), (ivs.iv, "y ~ x + [d ~ z]", "bivariate probit")],
)
def test_2sls_stands_beside_the_compliers_effect(model, formula, world):
    res = model(formula, WORLDS[world].sample(0)).fit("ml")
    average, compliers = compare_effects(res.record)
    assert (average.fitted.value, list(average.others)) == (res.treatment_effect().value, ["OLS"])
    assert (compliers.fitted.value, list(compliers.others)) == (res.treatment_effect("late").value, ["2SLS"])


def test_a_linear_fits_spare_instruments_are_tested_in_the_equation_that_it_fitted(linear):
    formula = "y ~ 1 + x + [d + I(d**2) ~ z1 + z2 + I(z1**2) + I(z2**2)]"
    data = linear.assign(d=linear.eval("d + 2 * z1")).eval("y = y + d**2")
    model = ivs.iv("y ~ x + d + I(d**2) | d ~ x + z1 + z2 + I(z1**2) + I(z2**2)", data)
    row = model.fit("2sls", cov_type="robust").check().to_frame().loc["over-identification"]
    assert row["statistic"] == pytest.approx(IVGMM.from_formula(formula, data).fit().j_stat.stat, rel=1e-6)


def test_an_offset_comes_off_the_outcome_as_in_2sls(linear):
    model = ivs.iv("y ~ x + offset(w) + d | d ~ x + z1", linear)
    (effect,) = compare_effects(model.fit("ml").record)
    assert effect.others["2SLS"].value == pytest.approx(model.fit("2sls").params["d"])


def test_an_average_effect_has_the_posteriors_interval():
    res = ivs.iv("y ~ x + [d ~ z]", WORLDS["probit"].sample(0)).fit("laplace", seed=0, draws=400)
    (effect,) = compare_effects(res.record)
    assert effect.fitted.conf_int() == pytest.approx(
        tuple(res.marginal_effects("d").iloc[0][["lower", "upper"]])
    )
