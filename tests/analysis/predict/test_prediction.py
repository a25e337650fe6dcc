import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import ivsmooth as ivs
from ivsmooth.system.parameters import Mixture
from tests.support import assert_mean_of, draw_errors, fit_by_hand

ROW = {"x": [0.7], "z": [-0.5]}
SIZE = 300_000
# Each response: its coefficients, cut points, error scale, and what is seen of a latent value.
OUTCOMES = {
    "wage": ([0.4, 0.5], [], 1.5, lambda v: v),
    "works": ([0.4, 0.5], [], 1.0, lambda v: v > 0),
    "ordered(grade)": ([0.5], [-0.2, 1.1], 1.0, lambda v: 10 + 2 * (v > -0.2) + 4 * (v > 1.1)),
    "censored(spend, lower=0)": ([0.4, 0.5], [], 1.5, lambda v: np.maximum(v, 0)),
    "censored(spend, lower=None, upper=2)": ([0.4, 0.5], [], 1.5, lambda v: np.minimum(v, 2)),
    "censored(spend, lower=0, upper=2)": ([0.4, 0.5], [], 1.5, lambda v: np.clip(v, 0, 2)),
}
RULES = {
    "d": (1.0, lambda v: v > 0),
    "censored(hours, lower=0)": (2.0, lambda v: v > 0),
    "censored(capped, lower=0, upper=2)": (2.0, lambda v: v > 0),
    "censored(short, lower=None, upper=1)": (2.0, lambda v: v < 1),
}


def selection_case(frame, outcome, rule, df):
    (coefs, cuts, scale, seen), (spread, passes) = OUTCOMES[outcome], RULES[rule]
    cov = [[scale**2, -0.6 * scale * spread], [-0.6 * scale * spread, spread**2]]
    model = ivs.selection(f"{outcome} ~ x | {rule} ~ x + z", frame)
    res = fit_by_hand(model, [coefs, [0.1, 0.3, 1.0]], cov, [cuts, []], df)
    latent = np.array([sum(coefs[:-1]) + 0.35, 0.1 + 0.21 - 0.5]) + draw_errors(cov, df, SIZE)
    return res, latent[:, 0], seen(latent[:, 0]), passes(latent[:, 1])


@pytest.mark.parametrize("df", [None, 5.5])
@pytest.mark.parametrize(
    ("outcome", "rule"),
    [*((outcome, "d") for outcome in OUTCOMES), *(("wage", rule) for rule in list(RULES)[1:])],
)
def test_selection_predictions_match_simulation(frame, outcome, rule, df):
    res, latent, y, selected = selection_case(frame, outcome, rule, df)
    assert_mean_of(res.predict(ROW)[0], y)
    assert_mean_of(res.predict(ROW, which="linear")[0], latent)
    assert_mean_of(res.predict(ROW, which="selection")[0], selected)
    assert_mean_of(res.predict(ROW, given_selection=True)[0], y[selected])
    assert_mean_of(res.predict(ROW, which="linear", given_selection=True)[0], latent[selected])


@pytest.mark.parametrize("df", [None, 5.5])
@pytest.mark.parametrize("given", [False, True])
def test_category_probabilities_match_simulation(frame, df, given):
    for outcome, values in [
        ("ordered(grade)", {10: 10, 12: 12, 16: 16}),
        ("works", {"no": False, "yes": True}),
        ("censored(spend, lower=0, upper=2)", {"lower": 0, "upper": 2}),
        ("censored(spend, lower=None, upper=2)", {"upper": 2}),
    ]:
        res, _, y, selected = selection_case(frame, outcome, "d", df)
        chances = res.predict(ROW, which="prob", given_selection=given).iloc[0]
        assert chances.sum() == pytest.approx(1)
        for label, value in values.items():
            assert_mean_of(chances[label], (y[selected] if given else y) == value)


@pytest.mark.parametrize("df", [None, 5.5])
@pytest.mark.parametrize("given", [False, True])
def test_interval_for_a_new_observation_has_its_coverage(frame, df, given):
    res, _, y, selected = selection_case(frame, "wage", "d", df)
    lower, upper = res.get_prediction(ROW, given_selection=given).conf_int(0.1, obs=True).iloc[0]
    y = y[selected] if given else y
    # Two thousand evenly spread errors place a tail to about 0.002.
    assert [np.mean(y < lower), np.mean(y > upper)] == pytest.approx([0.05, 0.05], abs=0.004)


def test_interval_for_a_new_observation_follows_a_skewed_mixture(frame):
    covs = np.array([0.3, 1.0]).reshape(1, 2, 1, 1) ** 2
    mixture = Mixture(np.array([[0.8, 0.2]]), np.array([[[-1.0], [4.0]]]), covs, np.ones(1))
    res = fit_by_hand(ivs.sur("y ~ x", frame), [[0, 0]], [[4.272]], mixture=mixture)
    ends = res.get_prediction(ROW).conf_int(obs=True).iloc[0].to_numpy()
    below = 0.8 * stats.norm(-1, 0.3).cdf(ends) + 0.2 * stats.norm(4, 1).cdf(ends)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=1e-4)


def test_interval_for_a_new_observation_adds_the_doubt_about_the_mean(frame):
    intercepts = 2 * np.random.default_rng(0).normal(size=2000)
    res = fit_by_hand(ivs.sur("y ~ 1", frame), [intercepts[:, None]], [[1.0]])
    ends = res.get_prediction(ROW).conf_int(obs=True).iloc[0].to_numpy()
    below = stats.norm.cdf(ends - intercepts[:, None]).mean(axis=0)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=3 * np.sqrt(0.025 / 2000))


def test_mean_given_a_very_unlikely_selection_is_finite(frame):
    res, *_ = selection_case(frame, "wage", "d", None)
    mills = stats.truncnorm(59.9, np.inf).mean()
    assert res.predict({"x": [0.0], "z": [-60.0]}, given_selection=True)[0] == pytest.approx(
        0.4 - 0.9 * mills
    )


@pytest.mark.parametrize("df", [None, 5.5])
def test_switching_predicts_the_rows_own_arm_or_a_chosen_one(frame, df):
    rhos, cuts = [0.5, -0.3, 0.7], [-0.6, 0.4]
    cov = np.where(np.eye(4), 1.0, np.nan)
    cov[:3, 3] = cov[3, :3] = rhos
    model = ivs.switching("wage ~ x | level ~ z", frame)
    res = fit_by_hand(model, [[1, 1], [2, 0], [3, -1], [1]], cov, [[], [], [], cuts], df)
    new = pd.DataFrame({"x": 0.5, "z": -0.5, "level": ["top", "low", None, "mid"]})
    np.testing.assert_allclose(res.predict(new), [2.5, 1.5, np.nan, 2])
    np.testing.assert_allclose(res.predict(new.drop(columns="level"), arm="low"), 1.5)
    with pytest.raises(ivs.DataError, match="arm="):
        res.predict(new.drop(columns="level"))

    errors = draw_errors([[1, 0.7], [0.7, 1]], df, SIZE)
    arms = np.digitize(-0.5 + errors[:, 1], cuts)
    counterfactual = res.predict(new, arm="top", given_selection=True)
    for row, code in ((0, 2), (1, 0), (3, 1)):
        assert_mean_of(counterfactual[row], 2.5 + errors[arms == code, 0])
    own = np.choose(frame["level"].cat.codes, [1 + frame["x"], 2, 3 - frame["x"]])
    np.testing.assert_allclose(res.resid, frame["wage"] - own)


def test_linear_predictions_agree_with_ols(frame):
    ours = ivs.sur("y ~ x + kind", frame).fit("ml").get_prediction(frame[:9]).summary_frame()
    ols = smf.ols("y ~ x + kind", frame).fit()
    theirs = ols.get_prediction(frame[:9]).summary_frame()
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=1e-5)
    np.testing.assert_allclose(
        ours["mean_se"], theirs["mean_se"] * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-3
    )
    np.testing.assert_allclose(ours, theirs, atol=0.04)  # OLS has t quantiles and an unbiased variance.


def test_probit_predictions_agree_with_statsmodels(frame):
    ours = ivs.sur("d ~ x + z", frame).fit("ml").get_prediction().summary_frame()
    theirs = smf.probit("d ~ x + z", frame).fit(disp=0).get_prediction().summary_frame()
    np.testing.assert_allclose(ours[["mean", "mean_se"]], theirs[["predicted", "se"]], atol=1e-4)
    assert ours["mean_ci_lower"].min() > 0 and ours["mean_ci_upper"].max() <= 1


def test_delta_method_interval_for_a_new_observation_under_t_errors(frame):
    res = ivs.sur("y ~ x", frame, errors=ivs.StudentT(4)).fit("ml")
    table = res.get_prediction({"x": [25.0]}).summary_frame().iloc[0]
    rng = np.random.default_rng(0)
    y = rng.normal(table["mean"], table["mean_se"], SIZE) + res.params["sigma(y)"] * rng.standard_t(4, SIZE)
    outside = [np.mean(y < table["obs_ci_lower"]), np.mean(y > table["obs_ci_upper"])]
    assert outside == pytest.approx([0.025, 0.025], abs=0.003)


def test_unselected_rows_are_predicted_where_they_can_be(frame):
    data = frame.assign(size=np.exp(frame["x"]), wage=frame["wage"].where(frame["d"] == 1))
    first, second, third, fourth = data.index[data["d"] == 0][:4]
    data.loc[first, "size"], data.loc[second, "size"], data.loc[third, "kind"] = np.nan, 0.0, "only here"
    res = ivs.selection("wage ~ np.log(size) + kind | d ~ z", data).fit("ml")
    assert set(data.index[res.fittedvalues.isna()]) == {first, second, third}
    pd.testing.assert_series_equal(res.predict(data), res.fittedvalues)
    assert res.predict(which="selection").notna().all()
    assert (res.resid.notna() == (data["d"] == 1)).all()
    assert np.isfinite(res.fittedvalues[fourth])


def test_ordered_residuals_are_in_the_levels_own_values(frame):
    res = ivs.sur("ordered(grade) ~ x", frame).fit("ml")
    np.testing.assert_allclose(res.resid + res.fittedvalues, frame["grade"])


def test_chunks_do_not_change_predictions(smooth_fit, frame, monkeypatch):
    whole = smooth_fit.get_prediction(frame[:30]).summary_frame()
    monkeypatch.setattr("ivsmooth._arrays._CHUNK_CELLS", 3500)
    pd.testing.assert_frame_equal(smooth_fit.get_prediction(frame[:30]).summary_frame(), whole)


@pytest.mark.filterwarnings("error")
def test_unseen_group_is_predicted_at_the_population_level(smooth_fit):
    seen, unseen = smooth_fit.predict({"dose": [1, 1], "x": [0, 0], "group": [3, 99]})
    assert seen - unseen == pytest.approx(smooth_fit.smooth("s(group)").to_frame().loc[3, "mean"])


def test_extrapolation_warns_and_names_the_smooth(smooth_fit):
    with pytest.warns(ivs.ExtrapolationWarning, match=r"1 of 2 rows .* s\(x\)"):
        smooth_fit.predict({"dose": [1, 1], "x": [0, 40], "group": [3, 3]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "liner"}, "Did you mean 'linear'"),
        ({"which": "prob"}, "wage is continuous"),
        ({"which": "selection"}, "needs a selection model"),
        ({"given_selection": True}, "selection or switching"),
        ({"arm": 1}, "needs a switching model"),
    ],
)
def test_questions_that_the_model_cannot_answer_are_refused(ml_fit, options, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ml_fit.predict(**options)


def test_unseen_level_and_absent_column_are_errors(terms_fit, frame):
    with pytest.raises(ivs.DataError, match="never seen"):
        terms_fit.predict(frame[:3].assign(kind="never seen"))
    with pytest.raises(ivs.IVSmoothError, match="'w'"):
        terms_fit.predict(frame.drop(columns="w"))
