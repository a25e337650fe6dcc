import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS, IVGMM
from scipy import optimize, stats

import ivsmooth as ivs
from ivsmooth.system import within

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
BRIEF = {"draws": 50, "warmup": 50, "chains": 1, "seed": 1, "n_jobs": 1}
COV_TYPES = ["nonrobust", "robust", "cluster"]


def f_test(formula, frame, names, cov_type="nonrobust", groups="g"):
    errors = {
        "robust": {"cov_type": "HC1"},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": frame.get(groups)}},
    }
    fit = smf.ols(formula, frame).fit(**errors.get(cov_type, {}))
    return fit.f_test(np.eye(len(fit.params))[[name.startswith(names) for name in fit.params.index]])


def anderson_rubin(y, frame, instruments, cov_type):
    """Return the p-value: of the regression's F or, with robust errors, of Hotelling's test on the scores."""
    if cov_type == "nonrobust":
        return f_test(f"y ~ x + {' + '.join(instruments)}", frame.assign(y=y), "z").pvalue
    left = {name: smf.ols(f"{name} ~ x", frame.assign(y=y)).fit().resid for name in ["y", *instruments]}
    scores = pd.DataFrame({name: left[name] * left["y"] for name in instruments})
    scores = scores.groupby(frame["g"]).sum() if cov_type == "cluster" else scores
    size, count = scores.shape
    explained = np.linalg.lstsq(scores, np.ones(size))[0] @ scores.sum() * (len(y) - 2) / (len(y) - 1)
    return stats.beta.sf(explained / size, count / 2, (size - count) / 2)


def natural_spline(name, values, size):
    lower, *knots, upper = np.quantile(values, np.linspace(0.05, 0.95, size + 1)).tolist()
    return f"cr({name}, knots={knots}, lower_bound={lower}, upper_bound={upper}, constraints='center')"


def diagnose(formula, frame, cov_type="nonrobust", alpha=0.05):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.WeakInstrumentWarning)
        res = ivs.iv(formula, frame).fit("2sls")
    return res.test_instruments(alpha, cov_type=cov_type, groups="g" if cov_type == "cluster" else None)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_statistics_match_linearmodels_and_statsmodels(linear, cov_type, monkeypatch):
    monkeypatch.setattr(within, "_CHUNK_CELLS", 1000)  # Several chunks.
    formula, rest = "y ~ 1 + x + [d + c ~ z1 + z2 + z3 + z4]", "x + z1 + z2 + z3 + z4"
    tests = diagnose(formula, linear, cov_type)
    tsls = IV2SLS.from_formula(formula, linear).fit(cov_type="unadjusted")
    for name, other in ("dc", "cd"):
        row, alone = tests.first_stage.loc[name], f_test(f"{name} ~ {rest}", linear, "z", cov_type)
        assert (row["f"], row["pvalue"]) == pytest.approx((alone.fvalue, alone.pvalue), rel=1e-7, abs=0)
        assert row["partial_r2"] == pytest.approx(tsls.first_stage.diagnostics.loc[name, "partial.rsquared"])
        left = IV2SLS.from_formula(f"{name} ~ 1 + x + [{other} ~ z1 + z2 + z3 + z4]", linear).fit().resids
        frame = linear.assign(left=left)
        assert row["conditional_f"] == pytest.approx(
            4 / 3 * f_test(f"left ~ {rest}", frame, "z", cov_type).fvalue
        )
        assert row["conditional_partial_r2"] == pytest.approx(smf.ols(f"left ~ {rest}", frame).fit().rsquared)
    assert tests.statistic == tests.first_stage["conditional_f"].min()
    expected = anderson_rubin(linear["y"], linear, ["z1", "z2", "z3", "z4"], cov_type)
    assert tests.anderson_rubin.pvalue == pytest.approx(expected, rel=1e-6, abs=0)

    weights = {"weight_type": "clustered", "clusters": linear["g"]} if cov_type == "cluster" else {}
    expected = (
        tsls.sargan
        if cov_type == "nonrobust"
        else IVGMM.from_formula(formula, linear, **weights).fit().j_stat
    )
    found = tests.overidentification
    assert (found.statistic, found.pvalue, found.df) == pytest.approx((expected.stat, expected.pval, 2))


def weak_sample(seed, strength, direct=0.0, n=120):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z1", "z2", "u", "e"])
    frame["d"] = strength * (frame["z1"] + frame["z2"]) + frame["u"]
    frame["y"] = frame.eval("d + 2 * u + 0.5 * e * (1 + abs(z1))") + direct * (frame["z1"] - frame["z2"])
    return frame.assign(g=np.arange(n) % 30)


def assert_inverts_the_test(found, frame, cov_type, alpha):
    def pvalue(effect):
        return anderson_rubin(frame["y"] - effect * frame["d"], frame, ["z1", "z2"], cov_type)

    ends = np.ravel(found.intervals)
    for end in ends[np.isfinite(ends)]:
        assert pvalue(end) == pytest.approx(alpha, rel=1e-5)
    for effect in (-1e4, -3, 0, 1, 2.5, 3.5, 8):
        assert (effect in found) == (pvalue(effect) >= alpha)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.integers(0, 999),
    st.sampled_from([0, 0.1, 0.5]),
    st.sampled_from(COV_TYPES),
    st.sampled_from([0.05, 0.3]),
)
def test_anderson_rubin_set_inverts_the_regression_test(seed, strength, cov_type, alpha):
    frame = weak_sample(seed, strength)
    found = diagnose("y ~ x + [d ~ z1 + z2]", frame, cov_type, alpha).confidence_sets["d"]
    assert_inverts_the_test(found, frame, cov_type, alpha)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
@pytest.mark.parametrize(
    ("kind", "strength", "effect_of_z"),
    [
        ("bounded", 1, "z1 + z2"),
        ("empty", 1, "4 * z1 - 4 * z2"),
        ("everything", 0.01, "0"),
        ("two rays", 0.01, "z1 + z2"),
    ],
)
def test_anderson_rubin_set_takes_each_shape(kind, strength, effect_of_z, cov_type):
    frame = weak_sample(0, 0)
    # Errors orthogonal to the instruments fix the shape, whatever the seed.
    u, e = (smf.ols(f"{name} ~ x + z1 + z2", frame).fit().resid for name in "ue")
    frame = frame.assign(d=strength * (frame["z1"] + frame["z2"]) + u, y=frame.eval(effect_of_z) + e)
    tests = diagnose("y ~ x + [d ~ z1 + z2]", frame, cov_type)
    assert tests.confidence_sets["d"].kind == kind
    assert ("The set for d" in str(tests)) == (kind != "bounded")
    assert_inverts_the_test(tests.confidence_sets["d"], frame, cov_type, 0.05)


def test_robust_test_keeps_its_size_with_long_tailed_instruments():
    rejections = []
    for seed in range(40):
        frame = weak_sample(seed, 0)
        tests = diagnose("y ~ [d ~ bs(z1, df=6)]", frame.assign(y=frame["y"] - frame["d"]), "robust")
        rejections.append(tests.anderson_rubin.pvalue < 0.05)
    assert sum(rejections) <= stats.binom.isf(0.001, 40, 0.05)


def test_set_for_one_of_two_regressors_minimises_over_the_other(linear):
    sets = diagnose("y ~ x + [d + c ~ z1 + z2 + z3]", linear).confidence_sets

    def wald(d, c):
        moved = linear.assign(y=linear["y"] - d * linear["d"] - c * linear["c"])
        return 3 * f_test("y ~ x + z1 + z2 + z3", moved, "z").fvalue

    for end in sets["d"].intervals[0]:
        lowest = optimize.minimize_scalar(
            lambda c, end=end: wald(end, c), bounds=(-1, 1), options={"xatol": 1e-4}
        )
        assert lowest.fun == pytest.approx(2 * stats.f.isf(0.05, 2, 595), rel=1e-5)


@pytest.mark.parametrize("method", ["mcmc", "ml", "2sls", "liml"])
def test_weak_first_stage_warns_once_at_fit(method, tmp_path):
    frame = weak_sample(1, 0.15)
    expected = f_test("d ~ x + z1 + z2", frame, "z").fvalue
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ivs.iv("y ~ x + [d ~ z1 + z2]", frame).fit(method, **BRIEF if method == "mcmc" else {})
        res.save(tmp_path / "fit")
        summary = str(ivs.load(tmp_path / "fit").summary())
        assert res.test_instruments().statistic == pytest.approx(expected)
        ivs.iv("y ~ x + [d ~ z1 + z2]", weak_sample(1, 1)).fit(method, **BRIEF if method == "mcmc" else {})
    (weak,) = [warning for warning in caught if warning.category is ivs.WeakInstrumentWarning]
    assert weak.filename == __file__
    assert f"F = {int(100 * expected) / 100:.2f} for d" in summary and "are weak" in summary


def test_each_f_can_be_large_while_the_conditional_one_is_weak(linear):
    frame = linear.assign(c=linear["d"] + linear["w"])
    with pytest.warns(ivs.WeakInstrumentWarning):
        table = ivs.iv("y ~ [d + c ~ z1 + z2]", frame).fit("ml").test_instruments().first_stage
    assert (table["f"] > 10).all() and (table["conditional_f"] < 10).all()


def test_clustered_likelihood_fit_has_a_clustered_f(linear, tmp_path):
    ivs.iv("y ~ x + [d ~ z1]", linear).fit("ml", cov_type="cluster", groups="g").save(tmp_path / "fit")
    expected = f_test("d ~ x + z1", linear, "z", "cluster").fvalue
    assert ivs.load(tmp_path / "fit").test_instruments().statistic == pytest.approx(expected)


def test_smooths_become_regression_splines(linear):
    frame = linear.assign(d=linear["d"] + linear["z3"] ** 2 + np.sin(2 * linear["x"]))
    tests = ivs.iv("y ~ s(d) + s(x) | d ~ s(z3) + s(x, bs='rw2')", frame).fit(**BRIEF).test_instruments()
    expected = f_test(
        f"d ~ {natural_spline('x', frame['x'], 9)} + {natural_spline('z3', frame['z3'], 5)}", frame, "cr(z3"
    )
    assert tests.statistic == pytest.approx(expected.fvalue)
    assert "linear in d" in " ".join(tests.notes)


def test_curvature_of_a_control_is_no_instrument(linear):
    frame = linear.assign(d=linear["d"] + 3 * linear["x"] ** 2)
    with pytest.warns(ivs.WeakInstrumentWarning):
        res = ivs.iv("y ~ d + x | d ~ z4 + x + I(x**2)", frame).fit("ml")
    assert res.test_instruments().statistic == pytest.approx(
        f_test("d ~ z4 + x + I(x**2)", frame, "z").fvalue
    )


@pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
@pytest.mark.parametrize(
    ("formula", "regression", "names", "cov_type", "groups"),
    [
        ("y ~ d + (1|g) | d ~ z1 + (1|g)", "d ~ z1", "z", "cluster", "g"),
        ("y ~ d | d ~ z1 + (1|g)", "d ~ z1", "z", "cluster", "g"),
        ("y ~ d + (1|few) | d ~ z1", "d ~ z1 + C(few)", "z", "nonrobust", None),
        ("y ~ d + (1|few) | d ~ zfew", "d ~ zfew", "z", "cluster", "few"),
        ("y ~ d + x | d ~ x + (1|few)", "d ~ x + C(few)", "C(", "nonrobust", None),
        ("y ~ d + s(x, by=t, k=5) + t | d ~ z1", "d ~ z1 + t + t:spline", "z", "nonrobust", None),
    ],
)
def test_groups_are_indicators_or_clusters(linear, formula, regression, names, cov_type, groups):
    frame = linear.assign(few=linear["g"] % 8, zfew=(linear["g"] % 8) ** 2)
    if "by=t" in formula:  # The knots are those of the rows on which the curve counts.
        regression = regression.replace("spline", natural_spline("x", frame.loc[frame["t"] == 1, "x"], 9))
    expected = f_test(regression, frame, names, cov_type, groups)
    assert ivs.iv(formula, frame).fit(**BRIEF).test_instruments().statistic == pytest.approx(expected.fvalue)


@pytest.mark.parametrize(
    ("terms", "regressor", "controls"),
    [
        ("s(x, by=C(t), k=5)", "t", "spline"),
        ("s(x, by=t, k=5)", "t", "1"),
        ("te(d, x, k=4)", "d", "spline"),
        ("s(d, by=x, k=5)", "d", "x"),
        ("s(d, by=kind, k=5)", "d", "kind"),
        ("C(t):x", "t", "x"),
        ("C(t) * x", "t", "x"),
    ],
)
def test_a_main_effect_inside_an_endogenous_term_is_a_control(linear, terms, regressor, controls):
    frame = linear.assign(z=linear["z1"] + linear["x"])
    controls = controls.replace("spline", natural_spline("x", frame["x"], 9))
    tests = ivs.iv(f"y ~ {terms} | {regressor} ~ z", frame).fit(**BRIEF).test_instruments()
    assert tests.statistic == pytest.approx(f_test(f"{regressor} ~ z + {controls}", frame, "z").fvalue)
    assert tests.anderson_rubin.statistic == pytest.approx(f_test(f"y ~ z + {controls}", frame, "z").fvalue)


def test_likelihood_fit_uses_its_endogenous_columns_where_it_can(linear):
    ml, tsls = (
        ivs.iv("y ~ d * x | d ~ z1 * x + z2", linear).fit(each).test_instruments() for each in ("ml", "2sls")
    )
    assert list(ml.first_stage.index) == ["d"]
    assert ml.overidentification.statistic == pytest.approx(tsls.overidentification.statistic)
    np.testing.assert_allclose(ml.confidence_sets["d:x"].intervals, tsls.confidence_sets["d:x"].intervals)


def test_switching_pools_its_arms(linear):
    pooled = diagnose("y ~ x + [t ~ z1 + z2]", linear)
    tests = ivs.switching("y ~ x | t ~ z1 + z2 + x", linear).fit("ml").test_instruments()
    assert tests.statistic == pytest.approx(pooled.statistic)
    np.testing.assert_allclose(tests.confidence_sets["t"].intervals, pooled.confidence_sets["t"].intervals)


def test_selection_has_its_own_first_stage_and_corrects_the_outcome(linear):
    frame = linear.assign(x=linear["x"].where(linear["t"] == 1))
    res = ivs.selection("y ~ c + x | c ~ z3 + w | t ~ z1 + z2", frame).fit("ml")
    table = res.test_instruments().first_stage
    assert table.loc["selection by t", "f"] == pytest.approx(f_test("t ~ z1 + z2", frame, "z").fvalue)
    index = res.equations["t"].predict(which="linear")
    selected = frame.assign(mills=stats.norm.pdf(index) / stats.norm.cdf(index)).dropna()
    assert table.loc["c", "f"] == pytest.approx(f_test("c ~ x + mills + z3 + w", selected, ("z", "w")).fvalue)
    tied = ivs.selection("y ~ c | c ~ z3 | t ~ z1 + c", linear).fit("ml").test_instruments()
    assert tied.anderson_rubin is None and not tied.confidence_sets


@pytest.mark.filterwarnings("error::ivsmooth.WeakInstrumentWarning", "ignore::ivsmooth.IdentificationWarning")
def test_models_without_instruments_say_so(linear):
    models = [
        ivs.sur("y ~ x | d ~ z1", linear),
        ivs.binary("t ~ x", linear),
        ivs.iv("y ~ t + x | t ~ x", linear),
        ivs.iv("y ~ d | d ~ z4", linear, uncorrelated=True),
    ]
    for res in (model.fit("ml") for model in models):
        assert "First stage:  F" not in str(res.summary())
        with pytest.raises(ivs.IVSmoothError, match="no instruments to test"):
            res.test_instruments()


def test_bad_options_are_refused(linear):
    res = ivs.iv("y ~ [d ~ z1 + z2 + z3]", linear).fit("2sls")
    for options in ({"cov_type": "HC1"}, {"cov_type": "cluster"}, {"groups": "g"}, {"alpha": 95}):
        with pytest.raises(ivs.IVSmoothError, match=r"cov_type|alpha"):
            res.test_instruments(**options)
    with pytest.raises(ivs.IVSmoothError, match="too few rows or clusters"):
        res.test_instruments(cov_type="cluster", groups="kind")
