"""Cox's model, against R's survival, statsmodels, and refits with perturbed weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import ivsmooth as ivs
from tests.estimators.log_linear import BY_CLUSTER, confounded_rows, perturbed_errors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:These intervals leave out")
IV = "survival(time, event) ~ x + [d ~ z]"
PROFILE = pd.DataFrame({"x": 0.5, "b": 1, "g": [0, 1, 2]})
both = pytest.mark.parametrize("method", ["twostep", "control"])


@pytest.fixture(scope="module")
def tied():
    """The rows of benchmarks/peers/cox.R."""
    i = np.arange(1, 401)
    u = {prime: i * np.sqrt(prime) % 1 for prime in (2, 3, 5, 7, 11, 13, 17)}
    rows = pd.DataFrame(
        {"x": special.ndtri(u[2]), "b": 1 * (u[3] < 0.4), "g": i % 3, "w": 0.5 + u[5], "c": i // 10}
    )
    time = np.ceil(-20 * np.log(u[7]) / np.exp(0.5 * rows["x"] - 0.4 * rows["b"] + 0.3 * rows["g"]))
    return rows.assign(time=time, event=1 * (u[11] < 0.7), entry=np.floor(time * u[13]) * (u[17] < 0.5))


@pytest.fixture(scope="module")
def rows():
    return confounded_rows(600, 1)


@both
def test_ties_and_delayed_entry_match_r(tied, method):
    res = ivs.sur("survival(time, event, entry=entry) ~ x + b", tied).fit(method, cov_type="nonrobust")
    np.testing.assert_allclose(
        [*res.params, *res.bse], [0.40878644, -0.21682872, 0.06523853, 0.12472671], 1e-6
    )
    if method == "twostep":
        risk = res.average_prediction(data=PROFILE, time=10)
        np.testing.assert_allclose([risk.value, risk.se], [0.46251291, 0.04050816], 1e-3)


def test_strata_weights_and_clusters_match_r(tied):
    model = ivs.sur("survival(time, event, entry=entry) ~ x + b + fe(g)", tied, weights="w")
    res = model.fit("twostep", **BY_CLUSTER)
    np.testing.assert_allclose(
        [*res.params, *res.bse], [0.39147600, -0.22978675, 0.06011520, 0.14472504], 1e-6
    )
    np.testing.assert_allclose(res.predict(PROFILE, time=10), [0.40730687, 0.40410026, 0.52636583], 1e-4)


def test_two_steps_are_statsmodels_on_the_residual(rows):
    residual = sm.OLS(rows["d"], sm.add_constant(rows[["x", "z", "t"]])).fit().resid
    columns, offset = rows[["x", "d"]].assign(v=residual), rows["t"].to_numpy()
    peer = sm.PHReg(rows["time"].round(1) + 0.1, columns, rows["event"], ties="efron", offset=offset).fit()
    formula = "survival(time, event) ~ x + d + offset(t) | d ~ x + z + t"
    res = ivs.iv(formula, rows.assign(time=rows["time"].round(1) + 0.1)).fit("twostep")
    np.testing.assert_allclose(res.params[["x", "d", "residual(d)"]], peer.params, 1e-6)


# The strata share the relative error of their pooled baseline, which is right only on average over samples.
@pytest.mark.parametrize(
    ("formula", "tolerance"), [(IV, 0.02), ("survival(time_b, event_b) ~ x + fe(g) + [b ~ z]", 0.1)]
)
def test_the_errors_count_the_first_stage_and_the_baseline(rows, formula, tolerance):
    def risks(res):
        return res.average_prediction(at={formula[-6]: 1}, data=rows, time=0.6)

    res = ivs.iv(formula, rows, weights="w").fit("twostep", **BY_CLUSTER)
    *slopes, risk = perturbed_errors(
        formula, rows, "twostep", lambda fit: [*fit.params[:2], risks(fit).value]
    )
    np.testing.assert_allclose(res.bse[:2], slopes, 1e-3)
    # The risk's error leaves out that of the control function's distribution, which is of second order.
    np.testing.assert_allclose(risks(res).se, risk, tolerance)


@pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
def test_vitamin_d(dataset):
    people = dataset("vitamin_d")
    model = ivs.iv(
        "survival(time, death) ~ age + [v20 ~ filaggrin]", people.assign(v20=(people["vitd"] - 20) / 20)
    )
    steps, control = model.fit("twostep"), model.fit("control", seed=1, draws=200)
    assert steps.params["v20"] == pytest.approx(-1.142065, abs=1e-6)
    # The instrument is weak, and the first stage's shape in age must not take its place.
    assert abs(control.params["v20"] - steps.params["v20"]) < steps.bse["v20"] / 3
    assert control.bse["v20"] > 0.9 * steps.bse["v20"]
    assert "approximate unless events are rare" in " ".join(str(steps.summary()).split())


@pytest.mark.parametrize("treatment", ["d", "b"])
def test_the_control_function_removes_the_confounding(treatment):
    rows, suffix = confounded_rows(6000, 2), "_b" if treatment == "b" else ""
    left = f"survival(time{suffix}, event{suffix}) ~ s(x)"
    res = ivs.iv(f"{left} + [{treatment} ~ z + z2]", rows).fit("auto", seed=1, draws=200)
    assert res.method == "control"
    assert abs(res.params[treatment] - 0.5) < 3 * res.bse[treatment] < 0.25
    assert res.test_endogeneity().pvalue < 0.02
    rest = np.exp(np.hypot(0.3, 0.5) * special.ndtri((np.arange(1000) + 0.5) / 1000))
    truth = np.mean(np.exp(-0.5 * rest) - np.exp(-0.5 * np.exp(0.5) * rest))
    effect = res.treatment_effect(levels=(0, 1), time=0.5)
    assert abs(effect.value - truth) < 3 * effect.se < 0.09


@both
def test_frequencies_are_repeated_rows(tied, method):
    formula, tied = "survival(time, event, entry=entry) ~ x + b", tied.assign(f=1 + tied["g"])
    short = ivs.sur(formula, tied, freq_weights="f").fit(method, cov_type="robust")
    long = ivs.sur(formula, tied.loc[tied.index.repeat(tied["f"])]).fit(method, cov_type="robust")
    np.testing.assert_allclose([short.params, short.bse], [long.params, long.bse], 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_order_of_times_matters_and_no_origin(seed):
    rows = confounded_rows(200, seed)
    moved = rows.assign(time=rows["time"] ** 3, x=rows["x"] + 2000).sample(frac=1, random_state=seed)
    first, second = (ivs.iv(IV, each).fit("twostep", cov_type="robust") for each in (rows, moved))
    np.testing.assert_allclose([first.params[:2], first.bse[:2]], [second.params[:2], second.bse[:2]], 1e-6)
    np.testing.assert_allclose(first.predict(time=0.5), second.predict(time=0.125).sort_index(), 1e-4)


@both
def test_a_stratified_fit_survives_saving(rows, tmp_path, method):
    options = {"draws": 100} if method == "control" else {}
    res = ivs.iv("survival(time_b, event_b) ~ x + fe(g) + [b ~ z]", rows).fit(method, **options)
    res.save(tmp_path / "fit.ivs")
    loaded = ivs.load(tmp_path / "fit.ivs")
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.treatment_effect(time=0.5).se == res.treatment_effect(time=0.5).se
    with pytest.raises(ivs.IVSmoothError, match="needs one baseline hazard"):
        res.treatment_effect(time=0.5, restricted=True)


@both
def test_what_has_no_hazard_ratio_is_refused(rows, method):
    with pytest.raises(ivs.DataError, match="no finite estimate"):
        ivs.sur(
            "survival(time, event) ~ x + none", rows.assign(none=(rows["event"] == 0) & (rows["g"] == 0))
        ).fit(method)
    with pytest.raises(ivs.IVSmoothError, match=r"fe\(a:b\)"):
        ivs.sur("survival(time, event) ~ x + fe(g) + fe(h)", rows).fit(method)
    for model in (ivs.selection, ivs.switching):
        with pytest.raises(ivs.IVSmoothError, match="method='m"):
            model("survival(time, event) ~ x | b ~ x + z", rows).fit(method)


def test_the_earliest_event_in_the_control_functions_tail_does_not_stop_the_fit():
    rows = confounded_rows(1000, 5)
    rows.loc[0, ["d", "z", "x", "time", "event"]] = -3.5, 0.0, 0.0, 1e-6, 1
    res = ivs.iv(IV, rows).fit("control", seed=1, draws=200)
    assert abs(res.params["d"] - 0.5) < 3 * res.bse["d"] < 0.3
