"""Separation is found together with fixed effects, and one-sided non-compliance is not mistaken for it."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

both = pytest.mark.parametrize("method", ["ml", "twostep"])
no_convergence_warning = pytest.mark.filterwarnings("error::ivsmooth.ConvergenceWarning")


@pytest.fixture(scope="module")
def shops():
    """Two shops sell nothing until they open, so `opened` and their own effects separate the data together."""
    rng = np.random.default_rng(0)
    shop, week = np.divmod(np.arange(720), 60)
    x, z, u, e = rng.standard_normal((4, 720))
    is_open, latent = (shop > 1) | (week >= 25), 0.4 * x + 0.5 * u + 0.8 * e
    outcomes = {
        "any": 1 * (latent > 0),
        "sales": np.maximum(latent, 0),
        "grade": np.digitize(latent, [-0.4, 0.6]),
    }
    outcomes["items"] = rng.poisson(np.exp(latent / 2))
    columns = {"shop": shop, "x": x, "z": z, "price": z + u, "opened": 1 * (is_open & (shop < 2))}
    columns["never"] = (shop > 1) * outcomes["any"]
    return pd.DataFrame(columns | {name: is_open * values for name, values in outcomes.items()})


@pytest.mark.parametrize(
    ("build", "formula", "method"),
    [
        (ivs.sur, "count(items) ~ x + opened + fe(shop)", "ml"),
        (ivs.sur, "censored(sales) ~ x + opened + fe(shop)", "ml"),
        (ivs.sur, "ordered(grade) ~ x + opened + fe(shop) + fe(shop, by=z)", "ml"),
        (ivs.binary, "any ~ x + opened + fe(shop)", "ml"),
        (ivs.iv, "any ~ x + opened + fe(shop) + [price ~ z]", "ml"),
        (ivs.iv, "any ~ x + opened + fe(shop) + [price ~ z]", "twostep"),
    ],
)
def test_a_regressor_that_separates_with_fixed_effects_is_named(shops, build, formula, method):
    with pytest.warns(ivs.SeparationWarning, match=r"Separation: 'opened', with 'fe\(shop\)'"):
        assert not build(formula, shops).fit(method).record.converged


@both
@no_convergence_warning
def test_groups_that_never_vary_do_not_move_the_slopes(shops, method):
    formula = "never ~ x + fe(shop) + [price ~ z]"
    res = ivs.iv(formula, shops).fit(method)
    without = ivs.iv(formula, shops.query("shop > 1")).fit(method)
    assert res.record.converged
    # The first stage has more rows in one of them, and that is all.
    assert res.params["x"] == pytest.approx(without.params["x"], abs=res.bse["x"] / 2)


@pytest.fixture(scope="module")
def trial():
    """The effect is one. Only the invited can attend, and only the excused can skip."""
    rng = np.random.default_rng(1)
    x, u, e = rng.standard_normal((3, 3000))
    arm, willing = rng.integers(3, size=3000), 0.3 + 0.5 * x + u > 0
    columns = {"x": x, "arm": arm, "invited": 1 * (arm > 0), "letter": 1 * (arm == 1), "call": 1 * (arm == 2)}
    columns |= {"attends": 1 * (willing & (arm > 0)), "stays": 1 * (willing | (arm == 0))}
    columns |= {"site": rng.integers(6, size=3000), "keen": columns["attends"] * (rng.random(3000) < 0.03)}
    error = x + 0.6 * u + 0.8 * e
    return pd.DataFrame(columns | {"y": columns["attends"] + error, "y2": columns["stays"] + error})


@both
@no_convergence_warning
@pytest.mark.parametrize(
    ("formula", "unbounded"),
    [
        ("y ~ x + [attends ~ invited]", ["Intercept", "invited"]),
        ("y2 ~ x + [stays ~ invited]", ["Intercept", "invited"]),
        ("y ~ x + fe(site) + [attends ~ invited]", ["invited"]),
        ("y ~ x + [attends ~ letter + call]", ["Intercept", "letter", "call"]),
        ("y ~ x + [attends ~ C(arm)]", ["Intercept", "C(arm)[T.1]", "C(arm)[T.2]"]),
    ],
)
def test_one_sided_noncompliance_leaves_the_effect_and_gets_a_note(trial, method, formula, unbounded):
    model = ivs.iv(formula, trial)
    res, linear = (model.fit(each, cov_type="robust") for each in (method, "2sls"))
    name = "stays" if "stays" in formula else "attends"
    assert res.record.converged
    assert abs(res.params[name] - 1) < 4 * res.bse[name]
    assert 0.6 < res.bse[name] / linear.bse[name] < 1.1
    assert list(res.bse.index[res.bse.isna()]) == [f"{name}~{each}" for each in unbounded]
    assert "have no finite estimate" in " ".join(str(res.summary()).split())


@no_convergence_warning
@pytest.mark.filterwarnings("ignore::ivsmooth.ReliabilityWarning", "ignore::ivsmooth.AssumptionWarning")
@pytest.mark.parametrize("method", ["ml", "twostep", "laplace"])
def test_switching_finds_the_compliers_effect(trial, method):
    res = ivs.switching("y ~ x | attends ~ invited + x", trial).fit(
        method, **({"seed": 0} if method == "laplace" else {})
    )
    effect = res.treatment_effect("late")
    assert abs(effect.value - 1) < 4 * effect.se < 0.4
    assert "identifies the compliers' effect" in " ".join(str(res.summary()).split())


def test_an_arm_with_a_constant_correction_is_sent_to_iv(trial):
    with pytest.raises(ivs.IdentificationError, match=r"one-sided non-compliance.*ivsmooth\.iv"):
        ivs.switching("y ~ 1 | attends ~ invited", trial).fit("twostep")
    res = ivs.iv("y ~ [attends ~ invited]", trial).fit("twostep")
    assert abs(res.params["attends"] - 1) < 4 * res.bse["attends"]


@both
def test_a_control_that_separates_is_still_named_beside_it(trial, method):
    with pytest.warns(ivs.SeparationWarning, match="Separation: 'attends~keen' predicts"):
        ivs.iv("y ~ x + keen + [attends ~ invited]", trial).fit(method)
