"""Risk, rate and odds ratios, and the means behind them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import ivsmooth as ivs
from tests.analysis.effects.means_world import DATA


def on_log_scale(value, se_of_log):
    return value * np.exp(np.array([-1, 1]) * special.ndtri(0.975) * se_of_log)


def test_a_saturated_logits_odds_ratio_is_its_coefficient():
    res, theirs = ivs.sur("event ~ d", DATA).fit("ml", check=False), smf.logit("event ~ d", DATA).fit(disp=0)
    expected = np.exp(theirs.conf_int().loc["d"])
    np.testing.assert_allclose(res.treatment_effect(treatment="d", scale="odds").conf_int(), expected, 1e-5)
    np.testing.assert_allclose(
        res.marginal_effects(scale="odds").loc["d", ["lower", "upper"]], expected, 1e-5
    )


def test_the_exponential_of_a_parameter_has_its_interval():
    res = ivs.iv("event ~ x + [d ~ z]", DATA[:150]).fit("ml", check=False)
    ends = np.exp(res.conf_int().loc["d"])
    np.testing.assert_allclose(res.estimate("exp(d)").conf_int(), ends, 1e-5)
    np.testing.assert_allclose(res.estimate("100 * (exp(d) - 1)").conf_int(), 100 * (ends - 1), 1e-4)
    np.testing.assert_allclose(res.estimate("1 / exp(d)").conf_int(), 1 / ends[::-1], 1e-5)
    assert res.estimate("exp(d)").pvalue == pytest.approx(res.pvalues["d"], 1e-4)
    for text in ("exp(d) - x", "-exp(d)", "exp(d) * x"):
        plain = res.estimate(text)
        assert np.mean(plain.conf_int()) == pytest.approx(plain.value)


def test_the_compliers_risk_ratio_of_vitamin_a():
    """Sommer and Zeger's trial. The compliers' untreated risk is the controls' less the never-takers' part."""
    counts = np.array([11514, 74, 2385, 34, 9663, 12])
    cells = pd.DataFrame({"z": [0, 0, 1, 1, 1, 1], "d": [0, 0, 0, 0, 1, 1], "died": [0, 1] * 3, "n": counts})

    def log_ratio(n):
        return np.log(n[5] / n[2:].sum()) - np.log(n[1] / n[:2].sum() - n[3] / n[2:].sum())

    slopes = (
        np.array([log_ratio(counts + step) - log_ratio(counts - step) for step in 1e-3 * np.eye(6)]) / 2e-3
    )
    res = ivs.iv("died ~ [d ~ z]", cells, freq_weights="n").fit("2sls", cov_type="robust", check=False)
    ratio = res.treatment_effect("late", scale="ratio")
    assert ratio.value == pytest.approx(0.278, abs=5e-4)
    np.testing.assert_allclose(ratio.conf_int(), on_log_scale(ratio.value, np.sqrt(counts @ slopes**2)), 1e-4)
    assert ratio.means[1].value == pytest.approx(12 / 9675)
    # Only the offered can take it, so the treated are the compliers.
    treated = res.treatment_effect("att", scale="ratio")
    assert (treated.value, treated.se) == pytest.approx((ratio.value, ratio.se), 2e-3)


@pytest.mark.parametrize("kind", ["ate", "att", "atu", "late"])
@pytest.mark.parametrize(("outcome", "method"), [("event", "ml"), ("event", "2sls"), ("positive", "ml")])
def test_every_scale_compares_the_same_two_means(outcome, method, kind):
    data = DATA.assign(positive=DATA["real"] + 5)
    res = ivs.iv(f"{outcome} ~ x + [d ~ z]", data).fit(method, check=False)
    effect, ratio = (res.treatment_effect(kind, scale=scale) for scale in ("difference", "ratio"))
    before, after = effect.means.values()
    assert (effect.value, ratio.value) == pytest.approx(
        (after.value - before.value, after.value / before.value)
    )
    assert after.contrast(before).se == pytest.approx(effect.se, 1e-4)
    assert "Mean at d=1" in repr(effect)
    if kind == "att":
        observed = data.query("d == 1")[outcome]
        assert after.value == pytest.approx(observed.mean(), abs=0.5 * observed.sem())


def test_normal_draws_give_the_ratio_at_the_estimate():
    res = ivs.iv("np.log(spent) ~ x + [d ~ z]", DATA[:300]).fit("moments", seed=1, check=False)
    for ratio in (res.treatment_effect(scale="ratio", back_transform=True), res.estimate("exp(d)")):
        assert ratio.value == pytest.approx(np.exp(res.params["d"]))
        np.testing.assert_allclose(ratio.conf_int(), np.exp(res.conf_int().loc["d"]), 1e-4)


def test_weighting_gives_ratios_in_subgroups():
    """With a score for each cell, a subgroup's weighted means are its arms' own."""
    res = ivs.binary("d ~ g", DATA).fit("ml", check=False)
    ratio = res.treatment_effect(outcome="event", scale="ratio", by="g")["b"]
    arms = DATA.query("g == 'b'").groupby("d")["event"]
    se_of_log = np.sqrt(((1 - arms.mean()) / arms.sum()).sum())
    np.testing.assert_allclose(
        ratio.conf_int(), on_log_scale(arms.mean()[1] / arms.mean()[0], se_of_log), 1e-3
    )


@pytest.mark.parametrize("of", ["treatment_effect", "marginal_effects", "dose_response"])
@pytest.mark.parametrize(
    ("response", "scale", "cause"),
    [
        ("I(real - 5)", "ratio", "clearly positive.*reaches -5"),
        ("I(real + 0.03)", "ratio", "positive"),
        ("spent", "odds", "probabilities"),
        ("np.log(spent)", "ratio", "back_transform=True"),
        ("ordered(visits)", "ratio", "is ordered"),
        ("event", "risk", "not known"),
    ],
)
def test_a_ratio_with_no_meaning_is_refused(response, scale, cause, of):
    data = DATA[:400].assign(real=DATA["real"] - 0.5 * DATA["d"], visits=DATA["visits"].clip(0, 2))
    res = ivs.iv(f"{response} ~ [d ~ z]", data).fit("ml", check=False)
    with pytest.raises(ivs.IVSmoothError, match=cause):
        getattr(res, of)(scale=scale)


def test_the_treated_keep_their_own_mean_where_the_fit_has_no_first_stage():
    effect = ivs.iv("event ~ x + [d ~ z]", DATA).fit("dml", seed=1, check=False).treatment_effect("att")
    observed = DATA.query("d == 1")["event"]
    assert (effect.means[1].value, effect.means[1].se) == pytest.approx(
        (observed.mean(), observed.sem()), 1e-2
    )


def test_a_linear_fits_risk_below_zero_has_no_ratio():
    res = ivs.iv("event ~ x + [d ~ z]", DATA).fit("2sls", check=False)
    with pytest.raises(ivs.IVSmoothError, match="positive, and one is estimated at -"):
        res.treatment_effect(scale="ratio", data={"x": [-9.0]})


def test_a_rare_outcomes_ratio_is_the_same_with_absorbed_effects():
    """Its variance differs between the arms, which ties the error of the effects' level to that of the slope."""
    data = DATA.assign(rare=1 * (DATA["real"] + DATA["z"] > 2))
    absorbed, plain = (
        ivs.sur(f"rare ~ z + {term}(g)", data).fit("ols", cov_type="robust", small=True, check=False)
        for term in ("fe", "C")
    )
    ours, expected = (res.treatment_effect(treatment="z", scale="ratio") for res in (absorbed, plain))
    assert (ours.se, ours.means[0].se) == pytest.approx((expected.se, expected.means[0].se), 0.02)
