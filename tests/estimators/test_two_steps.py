"""Heckman's and Rivers and Vuong's estimators, and the reduced form."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import ivsmooth as ivs
from tests.estimators.designs import QUICK, assert_same, build, study

DATA = study(groups=60)


def test_heckman_on_mroz(dataset):
    formula = (
        "lwage ~ educ + exper + expersq | inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"
    )
    fit, names = (
        ivs.selection(formula, dataset("mroz")).fit("twostep"),
        ["educ", "Intercept", "lambda(lwage)"],
    )
    np.testing.assert_allclose(fit.params[names], [0.10907, -0.57810, 0.03226], atol=6e-6)
    np.testing.assert_allclose(fit.bse[names], [0.01552, 0.30501, 0.13362], atol=6e-6)
    assert fit.test_selection().pvalue == pytest.approx(fit.pvalues["lambda(lwage)"])


@pytest.mark.parametrize("arm", [0, 1])
def test_the_sandwich_is_that_of_the_stacked_equations(arm):
    fit = build("switching", DATA, weights="w").fit("twostep")
    names = [
        "took~Intercept",
        "took~z",
        "took~x",
        f"pay[{arm}]~Intercept",
        f"pay[{arm}]~x",
        f"lambda(pay[{arm}])",
        f"sigma(pay[{arm}])",
    ]
    z, sign, seen = (
        sm.add_constant(DATA[["z", "x"]]).to_numpy(),
        2 * DATA["took"].to_numpy() - 1,
        (DATA["took"] == arm).to_numpy(),
    )

    def moments(theta):
        index = z @ theta[:3]
        mills = sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)
        x = np.column_stack([z[:, [0, 2]], mills])
        error = DATA["pay"].to_numpy() - x @ theta[3:6]
        variance = error**2 + theta[5] ** 2 * mills * (mills + index) - theta[6] ** 2
        return DATA[["w"]].to_numpy() * np.column_stack(
            [z * mills[:, None], x * (seen * error)[:, None], seen * variance]
        )

    theta = fit.params[names].to_numpy()
    np.testing.assert_allclose(moments(theta).mean(axis=0), 0, atol=1e-8)
    influence = np.linalg.solve(
        approx_fprime(theta, lambda at: moments(at).sum(axis=0), centered=True), moments(theta).T
    )
    np.testing.assert_allclose(fit.bse[names], np.linalg.norm(influence, axis=1), rtol=1e-5)


def test_rivers_and_vuong_is_the_maximum_when_just_identified():
    data = DATA.assign(dose=DATA["z2"] + DATA["noisy"] - DATA["y"])
    model = ivs.iv("won ~ d + dose + x | d ~ z + z2 + x | dose ~ z + z2 + x", data)
    names = ["Intercept", "d", "dose", "x", "d~z", "dose~z2"]
    assert_same(model.fit("twostep", cov_type="robust"), model.fit("ml", cov_type="robust"), names, rtol=1e-3)
    assert_same(model.fit("twostep"), model.fit("ml"), names, rtol=0.01)
    first, second = (model.fit(method).marginal_effects()["mean"] for method in ("twostep", "ml"))
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("name", ["treated", "switching"])
def test_effects_follow_two_steps(name):
    effect = build(name, study(groups=1000)).fit("twostep").treatment_effect()
    assert abs(effect.value - 1) < 4 * effect.se < 0.2


def test_a_correlation_beyond_one_and_separation_are_warned_of():
    index = 0.9 * DATA["z"] + 0.3 * DATA["x"]
    data = DATA.assign(pay=stats.norm.pdf(index) / stats.norm.cdf(index))
    with pytest.warns(ivs.BoundaryWarning, match="held at its bound"):
        assert build("selection", data).fit("twostep").params["rho(pay,took)"] == pytest.approx(1, abs=1e-5)
    data = DATA.assign(sure=DATA["took"] * (DATA["t"] == 0))
    with pytest.warns(ivs.ConvergenceWarning, match="perfectly"):
        ivs.selection("pay ~ x | took ~ z + x + sure", data).fit("twostep")


def test_a_control_missing_from_the_first_step_is_warned_of():
    with pytest.warns(ivs.IdentificationWarning, match="lacks 'x'"):
        ivs.iv("won ~ d + x | d ~ z", DATA).fit("twostep")


@pytest.mark.parametrize("name", ["linear", "student", "ordered", "tobit", "sur"])
def test_other_models_have_no_two_steps(name):
    with pytest.raises(ivs.IVSmoothError, match="method='twostep' fits a continuous outcome"):
        build(name, DATA).fit("twostep")


@pytest.mark.parametrize(
    ("name", "method"), [("treated", "2sls"), ("treated", "ml"), ("switching", "twostep")]
)
def test_the_reduced_form_keeps_the_weights_effects_and_clusters(name, method, tmp_path):
    errors = {"cov_type": "cluster", "groups": "g"}
    reduced = build(name, DATA, "+ fe(h)", weights="w").fit(method, **errors).reduced_form()
    assert_same(reduced, ivs.sur("pay ~ x + z + fe(h)", DATA, weights="w").fit("ols", **errors), ["x", "z"])
    reduced.save(tmp_path / "reduced.ivs")
    assert str(ivs.load(tmp_path / "reduced.ivs").summary()) == str(reduced.summary())


def test_the_reduced_form_of_curves(tmp_path):
    linear = ivs.iv("y ~ s(d) + x | d ~ z + x", DATA).fit(**QUICK).reduced_form()
    assert_same(linear, ivs.sur("y ~ x + z", DATA).fit("ols"))
    curved = ivs.iv("y ~ d + s(x) | d ~ z + x", DATA).fit(**QUICK).reduced_form()
    assert abs(curved.params["z"] - linear.params["z"]) < 0.3 * linear.bse["z"]
    curved.save(tmp_path / "reduced.ivs")
    assert str(ivs.load(tmp_path / "reduced.ivs").summary()) == str(curved.summary())
    with pytest.raises(ivs.IVSmoothError, match="have a reduced form"):
        build("selection", DATA).fit("ml").reduced_form()
