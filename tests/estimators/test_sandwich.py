"""Robust, clustered and Newey-West uncertainty, against other packages and across methods."""

import numpy as np
import pyfixest as pf
import pytest
from linearmodels.iv import IVGMM, IVLIML

import ivsmooth as ivs
from tests.estimators.designs import QUICK, assert_near, assert_same, build, study

DATA = study().sample(frac=0.9, random_state=0).sort_index()
CLUSTERED = {"cov_type": "cluster", "groups": "g"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", "g", "g + h", "t"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "nonrobust"}, "iid"),
        ({"cov_type": "robust"}, "hetero"),
        (CLUSTERED, {"CRV1": "g"}),
        ({"cov_type": "cluster", "groups": ["g", "h"]}, {"CRV1": "g+h"}),
    ],
)
def test_small_equals_pyfixest(ours, theirs, effects, weights):
    terms = "".join(f" + fe({name})" for name in effects.split(" + ") if name)
    model = ivs.iv(f"noisy ~ x{terms} + [d ~ z + z2]", DATA, weights=weights)
    for method, left, right in (("2sls", "x", " | d ~ z + z2"), ("ols", "x + d", "")):
        fit = model.fit(method, small=True, **ours)
        other = pf.feols(
            f"noisy ~ {left}{' | ' * bool(effects)}{effects}{right}", DATA, vcov=theirs, weights=weights
        )
        for own, expected in (
            (fit.params, other.coef()),
            (fit.bse, other.se()),
            (fit.pvalues, other.pvalue()),
        ):
            np.testing.assert_allclose(own[["x", "d"]], expected[["x", "d"]], rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "robust"}, {"cov_type": "robust"}),
        (CLUSTERED, {"cov_type": "clustered", "clusters": DATA["g"]}),
        (
            {"cov_type": "hac", "time": np.arange(len(DATA)), "lags": 3},
            {"cov_type": "kernel", "bandwidth": 3},
        ),
    ],
)
def test_gmm_and_fuller_equal_linearmodels(ours, theirs, weights):
    model, formula = (
        ivs.iv("noisy ~ x + [d ~ z + z2 + z3]", DATA, weights=weights),
        "noisy ~ 1 + x + [d ~ z + z2 + z3]",
    )
    given, options = (
        None if weights is None else DATA[weights],
        {key: theirs[key] for key in list(theirs)[1:]},
    )
    gmm = IVGMM.from_formula(formula, DATA, weights=given, weight_type=theirs["cov_type"], **options).fit(
        **theirs
    )
    fuller = IVLIML.from_formula(formula, DATA, weights=given, fuller=1).fit(**theirs)
    for method, other in (("gmm", gmm), ("fuller", fuller)):
        fit = model.fit(method, **ours)
        np.testing.assert_allclose(fit.params[other.params.index], other.params, rtol=1e-8)
        np.testing.assert_allclose(fit.bse[other.params.index], other.std_errors, rtol=1e-6)


def test_jive_equals_its_definition():
    data, n = DATA.iloc[:150], 150
    controls = np.column_stack([np.ones(n), data["x"]])
    exogenous, d = np.column_stack([controls, data[["z", "z2", "z3"]]]), data["d"].to_numpy()

    def left_out(columns):
        return np.array(
            [columns[i] @ np.linalg.lstsq(np.delete(columns, i, 0), np.delete(d, i))[0] for i in range(n)]
        )

    leverage = np.diag(controls @ np.linalg.pinv(controls))
    instrument = (1 - leverage) * (left_out(exogenous) - left_out(controls))
    instrument -= controls @ np.linalg.lstsq(controls, instrument)[0]
    assert build("linear", data).fit("jive").params["d"] == pytest.approx(
        instrument @ data["y"] / (instrument @ d)
    )


def test_newey_west_in_a_panel_counts_gaps_and_ignores_the_order_of_rows():
    fit = ivs.sur("noisy ~ x", DATA.sample(frac=1, random_state=1)).fit(
        "ols", cov_type="hac", time="t", groups="g", lags=2
    )
    x, (g, t) = np.column_stack([np.ones(len(DATA)), DATA["x"]]), DATA[["g", "t"]].to_numpy().T
    influence = np.linalg.pinv(x) * (DATA["noisy"] - x @ fit.params).to_numpy()
    kernel = (g[:, None] == g) * np.maximum(1 - np.abs(t[:, None] - t) / 3, 0)
    np.testing.assert_allclose(fit.cov_params(), influence @ kernel @ influence.T, rtol=1e-8)


def shared_shocks():
    data, rng = study(groups=80), np.random.default_rng(2)
    z = rng.standard_normal(80)[data["g"]]
    d = data["d"] + 0.8 * z
    return data.assign(
        z=z, d=d, y=0.5 * d + np.sin(2 * data["x"]) + (data["y"] - 0.5 * data["d"]) * np.exp(0.3 * z)
    )


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "robust"},
        CLUSTERED,
        {"cov_type": "cluster", "groups": ["g", "h"]},
        {"cov_type": "hac", "time": "t", "groups": "g", "lags": 5},
    ],
)
def test_every_method_gives_the_sandwich_of_2sls_when_just_identified(errors):
    model, names = ivs.iv("y ~ x + [d ~ z]", shared_shocks()), ["Intercept", "x", "d", "d~z"]
    linear = model.fit("2sls", small=True, **errors)
    assert_same(
        model.fit("ml", small=True, **errors),
        linear,
        names,
        rtol=0.03 if "h" in errors.get("groups", "") else 1e-4,
    )
    assert_near(model.fit(**QUICK, **errors), linear, names, shift=0.15, spread=0.05)


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
@pytest.mark.parametrize(
    ("control", "errors"), [("s(x)", "normal"), ("s(x) + (1|h)", "normal"), ("s(x)", "t"), ("s(x)", "dpm")]
)
def test_clusters_widen_a_posterior_with_curves_or_other_errors(control, errors):
    data = shared_shocks()
    model = ivs.iv(f"y ~ {control} + [d ~ z]", data, errors=errors)
    plain, clustered = model.fit(**QUICK), model.fit(**QUICK, **CLUSTERED)
    linear = ivs.iv("y ~ bs(x, df=8) + [d ~ z]", data).fit("2sls", **CLUSTERED)
    assert plain.bse["d"] < 0.6 * linear.bse["d"]
    assert clustered.bse["d"] == pytest.approx(linear.bse["d"], rel=0.12 if errors == "normal" else 0.3)
    assert clustered.params["d"] == pytest.approx(plain.params["d"])
    assert clustered.marginal_effects().loc["d", "sd"] == pytest.approx(clustered.bse["d"], rel=0.1)


@pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
def test_doubtful_standard_errors_are_warned_of():
    with pytest.warns(ivs.ReliabilityWarning, match="only 10 clusters"):
        build("linear", DATA[DATA["g"] < 10]).fit("2sls", small=True, **CLUSTERED)
    with pytest.warns(ivs.ReliabilityWarning, match="too short. Pass small=True"):
        build("linear", DATA, "+ C(g) + C(h) + C(t)").fit("2sls")
    with pytest.warns(ivs.ReliabilityWarning, match="collapsed"):
        ivs.sur("y ~ 0 + C(lone)", DATA.assign(lone=np.arange(len(DATA)) == 0)).fit("ols", cov_type="robust")


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ({"cov_type": "cluster", "groups": np.zeros(len(DATA))}, "one value"),
        ({"cov_type": "cluster", "groups": ["g", "h", "t"]}, "one or two columns"),
        ({"cov_type": "hac", "time": "t", "lags": 2}, "repeat"),
        ({"cov_type": "hac", "time": DATA["t"].mask(DATA["g"] == 3), "groups": "g", "lags": 2}, "missing"),
        ({"cov_type": "hac", "lags": 2}, "time="),
        ({"cov_type": "hac", "time": "t", "groups": "g", "lags": -1}, "lags"),
        ({"lags": 2}, "only with cov_type='hac'"),
        ({"small": "yes"}, "True or False"),
    ],
)
@pytest.mark.parametrize("method", ["2sls", "mcmc"])
def test_bad_choices_are_refused_with_their_cause(method, errors, cause):
    with pytest.raises(ivs.IVSmoothError, match=cause):
        build("linear", DATA).fit(method, **errors)


def test_newey_west_counts_all_fixed_effects_as_fixest_does():
    errors = {"cov_type": "hac", "time": "t", "groups": "g", "lags": 3, "small": True}
    assert_same(
        *(build("linear", DATA, more).fit("2sls", **errors) for more in ("+ fe(g) + fe(t)", "+ C(g) + C(t)"))
    )
