"""Double machine learning against published values, DoubleML, and estimators that it must equal."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import ivsmooth as ivs
from ivsmooth.analysis.display.dml import cross_fitted_set
from tests.estimators.dml.worlds import dose, offer

JOBS = "female + age + black + hispanic + educ + hsdegree + everwkd + mwearn + haschild"


@pytest.mark.parametrize(
    ("name", "formula", "treatment", "late", "se", "share"),
    [
        (
            "pensions",
            "nettfa ~ s(inc) + s(age) + marr + fsize + [p401k ~ e401k]",
            "p401k",
            12.13,
            1.80,
            0.683,
        ),
        ("job_corps", f"earny4 ~ {JOBS} + [trainy1 ~ assignment]", "trainy1", 56.8, 11.4, 0.346),
    ],
)
def test_the_late_is_that_without_cross_fitting(dataset, name, formula, treatment, late, se, share):
    res = ivs.iv(formula, dataset(name)).fit("dml", seed=1)
    assert res.params[treatment] == pytest.approx(late, abs=se / 3)
    assert res.bse[treatment] == pytest.approx(se, rel=0.04)
    shares = res.compliers().to_frame().loc["share"]
    assert shares["compliers"] == pytest.approx(share, abs=shares["compliers_se"] / 3)


@pytest.mark.filterwarnings("ignore::ivsmooth.IdentificationWarning")
def test_lees_bounds_for_job_corps(dataset):
    jobs = dataset("job_corps").eval("works = earny4 > 0")
    jobs["log_pay"] = np.log(jobs["earny4"].where(jobs["works"]))
    bounds = ivs.selection("log_pay ~ assignment | works ~ assignment", jobs).bounds()
    assert [bounds.lower, bounds.upper] == pytest.approx([-0.012, 0.131], abs=5e-4)


def test_the_compliers_risk_ratio_for_vitamin_a():
    trial = {"z": [0, 0, 1, 1, 1, 1], "d": [0, 0, 0, 0, 1, 1], "died": [0, 1, 0, 1, 0, 1]}
    res = ivs.iv("died ~ [d ~ z]", trial, freq_weights=[11514, 74, 2385, 34, 9663, 12]).fit("dml", seed=1)
    assert res.treatment_effect("late", scale="ratio").value == pytest.approx(0.278, abs=5e-4)


def assert_agrees(res, peer, data):
    rows = np.arange(len(data))
    peer.set_sample_splitting([(rows[data["fold"] != k], rows[data["fold"] == k]) for k in range(3)])
    peer.fit()
    assert res.params["d"] == pytest.approx(peer.coef[0], rel=1e-6)
    assert res.bse["d"] == pytest.approx(peer.se[0], rel=1e-6)


def tree():
    return DecisionTreeRegressor(min_samples_leaf=40, random_state=0)


@pytest.mark.parametrize("is_one_sided", [False, True])
def test_the_late_is_doublemls(is_one_sided):
    dml, data = pytest.importorskip("doubleml"), offer(800)
    data["d"] *= data["z"] if is_one_sided else 1
    learners = {"y": tree(), "d": LogisticRegression(), "z": LogisticRegression()}
    res = ivs.iv("y ~ w + s(x) + [d ~ z]", data).fit("dml", learner=learners, folds="fold", seed=1)
    peer = dml.DoubleMLIIVM(
        dml.DoubleMLData(data, "y", "d", ["w", "x"], "z"),
        *(learners[name] for name in "yzd"),
        subgroups={"always_takers": not is_one_sided, "never_takers": True},
        draw_sample_splitting=False,
    )
    assert_agrees(res, peer, data)


def test_the_partially_linear_effect_is_doublemls():
    dml, data = pytest.importorskip("doubleml"), dose(800)
    res = ivs.iv("y ~ x + [d ~ z]", data).fit("dml", learner=tree(), folds="fold", seed=1)
    peer = dml.DoubleMLPLIV(
        dml.DoubleMLData(data, "y", "d", ["x"], "z"), tree(), tree(), tree(), draw_sample_splitting=False
    )
    assert_agrees(res, peer, data)


def test_a_learned_first_stage_is_linear_algebra_under_least_squares():
    data = dose(600)
    res = ivs.iv("y ~ x + [d ~ z + z2]", data).fit("dml", learner=LinearRegression(), folds="fold", seed=1)
    short, long = (np.column_stack([np.ones(600), data[names]]) for names in (["x"], ["x", "z", "z2"]))
    left = pd.DataFrame(0.0, data.index, ["y", "d", "long"])
    for own in (data["fold"] == k for k in range(3)):
        for name, columns, values in (
            ("y", short, data["y"]),
            ("d", short, data["d"]),
            ("long", long, data["d"]),
        ):
            left.loc[own, name] = values[own] - columns[own] @ np.linalg.lstsq(columns[~own], values[~own])[0]
    instrument = left["d"] - left["long"]
    assert res.params["d"] == pytest.approx(instrument @ left["y"] / (instrument @ left["d"]))


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "robust"},
        {"cov_type": "nonrobust"},
        {"cov_type": "cluster", "groups": "school"},
        {"cov_type": "jackknife", "groups": "school", "small": False},
    ],
    ids=lambda errors: errors["cov_type"],
)
@pytest.mark.parametrize(("world", "controls"), [(offer, ""), (dose, ""), (dose, "fe(school) +")])
def test_with_nothing_to_learn_it_is_2sls(world, controls, errors):
    weights = None if errors["cov_type"] == "nonrobust" else np.linspace(1, 3, 900)
    model = ivs.iv(f"y ~ {controls} [d ~ z]", world(900), weights=weights)
    errors = {"small": False} | errors
    res, linear = model.fit("dml", seed=1, **errors), model.fit("2sls", **errors)
    assert res.params["d"] == pytest.approx(linear.params["d"], rel=1e-9)
    # The jackknife of the one is linearised, and that of the other exact.
    assert res.bse["d"] == pytest.approx(
        linear.bse["d"], rel=0.01 if errors["cov_type"] == "jackknife" else 1e-7
    )


@pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
@pytest.mark.parametrize("strength", [0.0, 0.08, 0.13])
def test_the_set_for_a_weak_instrument_inverts_the_scores_test(strength):
    z, u, e = np.random.default_rng(2).standard_normal((3, 400))
    d = strength * z + u
    found = cross_fitted_set(ivs.iv("y ~ [d ~ z]", {"y": d + u + e, "d": d, "z": z}).fit("dml").record, 0.05)
    for effect in np.linspace(-30, 30, 601):
        scores = (z - z.mean()) * ((errors := d + u + e - effect * d) - errors.mean())
        assert (effect in found) == (abs(scores.mean()) < 1.959964 * scores.std() / 20)
