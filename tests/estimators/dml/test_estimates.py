"""Double machine learning finds known effects, and its folds and its default learner do what they claim."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import ivsmooth as ivs
from ivsmooth.estimators.dml.additive import AdditiveLearner
from ivsmooth.estimators.dml.folds import Folds
from ivsmooth.estimators.dml.nonlinearity import instrument_nonlinearity
from ivsmooth.estimators.dml.roles import roles_of
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.sandwich import Vcov
from tests.estimators.dml.worlds import dose, offer


@pytest.mark.parametrize(
    ("world", "formula", "truth"),
    [
        (offer, "y ~ x + w + [d ~ z]", 1.5),
        (offer, "y ~ x + fe(school) + [d ~ z]", 1.5),
        (dose, "y ~ x + [d ~ z]", 0.5),
        (dose, "y ~ s(x) + fe(school) + [d ~ z + z2]", 0.5),
        (dose, "y ~ d + x | d ~ s(z) + s(x)", 0.5),
        (dose, "y ~ d + x | d ~ z + x + I(x**2)", 0.5),
    ],
)
def test_a_curve_in_the_controls_is_no_instrument(world, formula, truth):
    res = ivs.iv(formula, world(6000)).fit("dml", seed=1)
    assert abs(res.params["d"] - truth) < 3 * res.bse["d"] < 0.2 * truth


def test_several_regressors_have_an_effect_each():
    data = dose(4000).eval("e = z2 - z + 0.3 * d").eval("y = y - e")
    data["e"] += (noise := np.random.default_rng(1).standard_normal(4000))
    res = ivs.iv("y ~ d + e + x | d ~ z + z2 + x | e ~ z + z2 + x", data.assign(y=data["y"] - noise)).fit(
        "dml", seed=1
    )
    assert (abs(res.params[["d", "e"]] - [0.5, -1]) < 3 * res.bse[["d", "e"]]).all()


@pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
def test_standard_errors_match_the_spread_of_the_estimates():
    fits = [
        ivs.iv("y ~ x + w + [d ~ z]", offer(500, seed)).fit("dml", seed=seed, draws=100) for seed in range(50)
    ]
    scores = np.array([(res.params["d"] - 1.5) / res.bse["d"] for res in fits])
    assert abs(scores.mean()) < 3 / np.sqrt(50)
    assert abs(scores.std() - 1) < 3 / np.sqrt(2 * 50)


def test_the_seed_hardly_matters_and_repeats_a_fit():
    model = ivs.iv("y ~ x + w + C(school) + [d ~ z]", offer(800))
    fits = [model.fit("dml", seed=seed, draws=200) for seed in (1, 2, 3, 4, 1)]
    assert 0 < np.std([res.params["d"] for res in fits[:4]]) < 0.1 * fits[0].bse["d"]
    assert fits[0].draws.equals(fits[4].draws)


def test_taking_a_fold_out_is_fitting_without_it():
    data, weights = offer(300), np.linspace(1, 2, 300)
    spec = ivs.iv("y ~ g + C(fold) + [w ~ x]", data, weights=weights).spec
    learner = AdditiveLearner(roles_of(spec).controls, EstimationSample.of(spec.rows, Vcov("robust")))
    split, y = np.arange(300) % 4 == np.arange(4)[:, None], data["y"].to_numpy()
    columns, expected = pd.get_dummies(data[["g", "fold"]], columns=["fold"]), np.empty(300)
    for own in split:
        expected[own] = y[own] - LinearRegression().fit(columns[~own], y[~own], weights[~own]).predict(
            columns[own]
        )
    np.testing.assert_allclose(learner.residuals(y)(split), expected, atol=1e-5)


def folds_of(model, vcov):
    spec = model.spec
    return Folds.read(5, spec.rows, EstimationSample.of(spec.rows, vcov), roles_of(spec).controls)


def test_folds_keep_clusters_whole_unless_the_controls_single_them_out():
    data, rng = offer(600), np.random.default_rng(0)
    vcov = Vcov("cluster", data["school"].to_numpy())
    for controls, most in (("x", 1), ("C(school)", 5)):
        split = folds_of(ivs.iv(f"y ~ {controls} + [d ~ z]", data), vcov).split(rng, data["z"].to_numpy())
        assert (split.sum(axis=0) == 1).all()
        assert pd.Series(split.argmax(axis=0)).groupby(data["school"]).nunique().max() == most


@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_frequencies_give_the_fit_of_the_repeated_rows(learner):
    data = offer(3000).assign(
        y=lambda data: 1 * (data["y"] > 4.5), w=lambda data: data["w"].round().clip(-1, 1)
    )
    cells = data.groupby(["y", "d", "z", "w", "g"]).size().rename("n").reset_index()
    formula, options = "y ~ w + g + [d ~ z]", {"seed": 1, "learner": learner}
    rows, table = (
        ivs.iv(formula, data).fit("dml", **options),
        ivs.iv(formula, cells, freq_weights="n").fit("dml", **options),
    )
    assert table.params["d"] == pytest.approx(rows.params["d"], abs=0.1 * rows.bse["d"])
    assert table.bse["d"] == pytest.approx(rows.bse["d"], rel=0.02)


def test_the_callers_learner_is_given_the_outcome_less_its_fixed_effects():
    rng, school = np.random.default_rng(0), np.arange(3000) // 10
    x, z, u, e = rng.standard_normal((4, 3000)) + np.outer([1, 0, 0, 0], np.sin(school))
    z += x + np.sin(school)
    data = {"y": 0.5 * (z + u) + x + 5 * np.sin(school) + u + e, "d": z + u, "z": z, "x": x, "school": school}
    res = ivs.iv("y ~ x + fe(school) + [d ~ z]", data).fit("dml", learner=LinearRegression(), seed=1)
    assert abs(res.params["d"] - 0.5) < 3 * res.bse["d"]


def test_the_other_coefficients_count_the_effects_error():
    data = dose(3000).eval("z = z - 0.5 * x**2").eval("d = d + 3 * x").eval("y = y + 1.5 * x")
    model = ivs.iv("y ~ x + I(x**2) + [d ~ z]", data)
    res, linear = model.fit("dml", seed=1), model.fit("2sls", cov_type="robust")
    names = list(res.params.index)
    np.testing.assert_allclose((res.params - linear.params[names]) / res.bse, 0, atol=0.25)
    np.testing.assert_allclose(res.bse, linear.bse[names], rtol=0.03)


@pytest.mark.parametrize(
    ("formula", "outcome", "controls", "matters"),
    [
        ("y ~ x + [d ~ z]", "y", ["x"], True),
        ("y ~ x + fe(school) + [d ~ z]", "y", ["x"], True),
        ("y ~ x + [d ~ z]", "y - x**2", ["x"], False),
        ("y ~ x + I(x**2) + [d ~ z]", "y", [], False),
    ],
)
def test_a_nonlinear_instrument_matters_only_where_it_moves_2sls(formula, outcome, controls, matters):
    found = instrument_nonlinearity(ivs.iv(formula, dose().eval(f"y = {outcome}")).spec, Vcov("robust"))
    assert (found.controls, found.matters) == (controls, matters)


def test_the_sparse_columns_of_large_samples_give_the_same_fit(monkeypatch):
    model = ivs.iv("y ~ s(x) + w + C(fold) + [d ~ z]", offer(600))
    dense = model.fit("dml", seed=1, draws=100)
    monkeypatch.setattr("ivsmooth.estimators.dml.basis._MOST_DENSE_CELLS", 0)
    np.testing.assert_allclose(model.fit("dml", seed=1, draws=100).params, dense.params, rtol=1e-6)
