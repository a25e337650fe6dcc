"""Counts without an error distribution, against reference values, statsmodels, SciPy and perturbed weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import ivsmooth as ivs
from tests.estimators.log_linear import BY_CLUSTER, confounded_rows, perturbed_errors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE = "count(y) ~ x + offset(np.log(t))"
each_method = pytest.mark.parametrize("method", ["twostep", "control", "moments"])


def fit(model, method, **options):
    return model.fit(method, **options, **({} if method == "twostep" else {"draws": 400, "seed": 1}))


@pytest.fixture(scope="module")
def rows():
    return confounded_rows(600, 1)


def test_fertility_in_botswana(dataset):
    formula = "count(children) ~ age + agesq + evermarr + urban + electric + tv + [educ ~ frsthalf]"
    model = ivs.iv(formula, dataset("fertil2"))
    assert model.fit("twostep").params["educ"] == pytest.approx(-0.045985, abs=1e-6)
    res = model.fit("auto", seed=1)
    assert (res.method, res.nobs) == ("moments", 4358)
    np.testing.assert_allclose([res.params["educ"], res.bse["educ"]], [-0.056883, 0.048996], atol=1e-6)


def test_two_steps_are_poisson_on_the_residual(rows):
    dummies = pd.get_dummies(rows["g"], dtype=float).join(
        pd.get_dummies(rows["h"], prefix="h", dtype=float).iloc[:, 1:]
    )
    offset = np.log(rows["t"])
    residual = sm.OLS(rows["d"], dummies.join(rows[["x", "z"]]).assign(t=offset)).fit().resid
    columns = rows[["x", "d"]].assign(v=residual).join(dummies)
    peer = sm.GLM(rows["y"], columns, sm.families.Poisson(), offset=offset).fit()
    res = ivs.iv(f"{RATE} + fe(g) + fe(h) + [d ~ z]", rows).fit("twostep")
    np.testing.assert_allclose(res.params[["x", "d", "residual(d)"]], peer.params[:3], 1e-7)
    assert res.cov_type == "robust"
    # With the regressor held equal, the average is as if each row kept its own residual.
    expected = peer.predict(columns.assign(d=1.0), offset=offset).mean()
    assert res.average_prediction(at={"d": 1.0}).value == pytest.approx(expected, 1e-7)


def test_moments_solve_mullahys_equations(rows):
    y, columns, instruments = rows["y_b"] / rows["t"], *(sm.add_constant(rows[["x", last]]) for last in "bz")
    root = optimize.root(lambda b: instruments.T @ (y * np.exp(-columns @ b) - 1), np.zeros(3), tol=1e-12).x
    res = fit(ivs.iv("count(y_b) ~ x + offset(np.log(t)) + [b ~ z]", rows), "moments")
    np.testing.assert_allclose(res.params, root, 1e-6)
    np.testing.assert_allclose(res.predict(), rows["t"] * np.exp(columns @ root), 0.03)


@pytest.mark.parametrize(
    ("method", "terms"),
    [("twostep", "[d ~ z]"), ("twostep", "fe(g) + [b ~ z]"), ("moments", "fe(g) + fe(h) + [d ~ z]")],
)
def test_the_errors_are_those_of_perturbed_weights(rows, method, terms):
    formula, treatment = f"{RATE} + {terms}", terms[-6]

    def mean(res):
        return res.average_prediction(at={treatment: 1}, data=rows)

    def statistics(res):
        return [*res.params[["x", treatment]], *([mean(res).value] if method == "twostep" else [])]

    res = fit(ivs.iv(formula, rows, weights="w"), method, **BY_CLUSTER)
    expected = perturbed_errors(formula, rows, method, statistics)
    np.testing.assert_allclose(res.bse[["x", treatment]], expected[:2], 0.01)
    if method == "twostep":  # The mean's step leaves out terms whose mean is zero.
        np.testing.assert_allclose(mean(res).se, expected[2], 0.05)


@pytest.mark.parametrize("method", ["control", "moments"])
def test_a_binary_treatment_and_a_curve_are_recovered(method):
    rows = confounded_rows(12_000, 2)
    res = fit(ivs.iv("count(y_b) ~ s(x) + offset(np.log(t)) + [b ~ z]", rows), method)
    assert abs(res.params["b"] - 0.5) < 3 * res.bse["b"] < 0.1
    effect, untreated = res.treatment_effect(), 2 * np.exp((0.3**2 + 0.5**2) / 2)
    assert abs(effect.value - untreated * np.expm1(0.5)) < 3 * effect.se
    rows = rows.head(3000)
    curved = fit(
        ivs.iv(f"{RATE} + [s(d) ~ z + z2]", rows.assign(y=rows["y"] * np.exp(np.sin(rows["d"])))), method
    )
    ratio = curved.treatment_effect(levels=(-1, 1), scale="ratio")
    assert abs(np.log(ratio.value) - 1 - 2 * np.sin(1)) < 3 * ratio.se / ratio.value < 0.5


@each_method
@pytest.mark.filterwarnings("ignore:There are only 2.0 rows")
def test_pairs_and_groups_of_zeros_leave_no_bias(method):
    rows, rng = confounded_rows(6000, 3), np.random.default_rng(3)
    pair = np.arange(len(rows)) // 2
    level = rng.normal(-1, 1, len(rows))[pair]
    rows = rows.assign(pair=pair, z=rows["z"] + level, d=rows["d"] + level)
    rows["y"] = rng.binomial(rows["y"], np.minimum(np.exp(level), 1))
    res = fit(ivs.iv(f"{RATE} + fe(pair) + [d ~ z]", rows), method, cov_type="cluster", groups="pair")
    assert abs(res.params["d"] - 0.5) < 3 * res.bse["d"] < 0.15
    assert res.predict()[rows.groupby("pair")["y"].transform("sum") == 0].max() < 1e-6


@each_method
def test_the_outcomes_unit_moves_only_the_level(rows, tmp_path, method):
    formula = f"{RATE} + fe(g) + [d ~ z + z2]"
    whole, tiny = (fit(ivs.iv(formula, rows.assign(y=unit * rows["y"])), method) for unit in (1, 1e-4))
    np.testing.assert_allclose([tiny.params, tiny.bse], [whole.params, whole.bse], 1e-3)
    tiny.save(tmp_path / "fit.ivs")
    np.testing.assert_allclose(ivs.load(tmp_path / "fit.ivs").predict(), 1e-4 * whole.predict(), 1e-3)
    with pytest.raises(ivs.IVSmoothError, match="does not fit"):
        whole.predict(which="prob")


@pytest.mark.parametrize("method", ["mcmc", "ml", "laplace"])
def test_the_joint_model_needs_whole_numbers(rows, method):
    with pytest.raises(ivs.DataError, match="must hold counts, but is fractional"):
        ivs.iv("count(t) ~ x + [d ~ z]", rows).fit(method)


def test_moments_say_when_there_is_no_solution(rows):
    # The instrument multiplies the mean by 50, which no rate ratio could do with so many treated in both arms.
    offered = 1 * (rows["z"] > 0)
    model = ivs.iv("count(y) ~ [b ~ offered]", rows.assign(offered=offered, y=rows["t"] * 50**offered))
    with pytest.raises(ivs.IdentificationError, match="finds no exponential mean"):
        model.fit("moments")
    with pytest.warns(ivs.IdentificationWarning, match="instead"):
        assert model.fit("auto", seed=1, draws=100).method != "moments"


@pytest.mark.parametrize("method", ["ols", "2sls", "liml", "gmm", "jive"])
def test_a_linear_estimator_fits_the_rate(rows, method):
    res = ivs.iv(f"{RATE} + d | d ~ x + z + z2", rows).fit(method)
    plain = ivs.iv("y ~ x + [d ~ z + z2]", rows.assign(y=rows["y"] / rows["t"])).fit(method)
    np.testing.assert_allclose([res.params[:3], res.bse[:3]], [plain.params[:3], plain.bse[:3]], 1e-9)
    np.testing.assert_allclose(res.predict(), plain.predict(), 1e-9)
    assert "per unit of exposure" in " ".join(str(res.summary()).split())


def test_a_control_that_its_groups_nearly_span_leaves_the_predictions_in_range():
    rows, rng = confounded_rows(1200, 4), np.random.default_rng(4)
    unit = np.arange(len(rows)) // 4
    size = 3 * rng.standard_normal(len(rows))[unit] + 0.01 * rng.standard_normal(len(rows))
    rows = rows.assign(unit=unit, size=size)
    with pytest.warns(ivs.IdentificationWarning, match="rows for each fixed effect"):
        res = fit(ivs.iv(f"{RATE} + size + fe(unit) + [d ~ z]", rows), "control")
    assert 0.7 < res.predict().mean() / rows["y"].mean() < 1.1


def test_a_gap_in_a_smooth_control_adds_no_moment(rows):
    model = ivs.iv("count(y) ~ s(x) + [d ~ z]", rows.assign(x=rows["x"].where(rows.index > 0, 9.0)))
    res = fit(model, "moments")
    assert abs(res.params["d"] - 0.5) < 3 * res.bse["d"] < 0.3


def test_draws_that_dominate_a_mean_are_warned_of(rows):
    with pytest.warns(ivs.ReliabilityWarning, match="very uncertain on some rows"):
        fit(ivs.iv("count(y) ~ x + [d ~ z]", rows.assign(y=rows["y"].where(rows.index > 0, 5000))), "moments")
