import numpy as np
import pandas as pd
import pytest
from scipy import special

import ivsmooth as ivs
from benchmarks import shrinkage_study as study
from tests.support import simulate

NAMES = [f"z{k}" for k in range(30)]
ALL = " + ".join(NAMES)
RUN = {"draws": 300, "warmup": 100, "chains": 2, "seed": 1, "n_jobs": 1}

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")


def instruments(strength, rows=600):
    """Thirty instruments in various units, of which three matter. The effect is 0.5, and least squares gives 1.3."""
    rng = np.random.default_rng(5)
    z, (x, u, e) = rng.standard_normal((rows, 30)), rng.standard_normal((3, rows))
    data = pd.DataFrame(z * np.arange(1, 31) + 100, columns=NAMES).assign(x=x, g=np.arange(rows) % 7)
    data["d"] = strength * z[:, :3].sum(axis=1) + 0.5 * x + u
    return data.assign(y=0.5 * data["d"] + 0.5 * x + 0.8 * u + 0.6 * e)


@pytest.mark.parametrize("method", ["mcmc", "gibbs", "hmc"])
def test_posterior_is_that_of_a_ridge_regression_on_a_grid(method):
    data = instruments(0.3, rows=80)
    variance, tau2 = ivs.InverseGamma(3, 3), ivs.InverseGamma(2, 0.02)
    priors = ivs.Priors(cov=ivs.ConditionalCov(variance, 1), tau2={"shrink": tau2})
    res = ivs.sur(f"d ~ shrink({ALL})", data, priors=priors).fit(method, **RUN | {"draws": 600})

    # The intercept's prior is as good as flat, so centring takes it out.
    z, y = (data[NAMES] - data[NAMES].mean()) / data[NAMES].std(ddof=0), data["d"] - data["d"].mean()
    axes, sizes, back = np.linalg.svd(z, full_matrices=False)
    own = axes.T @ y
    noise, signal = (
        grid.ravel() for grid in np.meshgrid(np.geomspace(0.3, 4, 80), np.geomspace(5e-4, 0.5, 80))
    )
    spreads = noise[:, None] + signal[:, None] * sizes**2
    log_mass = -0.5 * (np.log(spreads) + own**2 / spreads).sum(axis=1)
    log_mass -= 0.5 * ((len(y) - 31) * np.log(noise) + (y @ y - own @ own) / noise)
    mass = special.softmax(log_mass - 3 * np.log(noise) - 3 / noise - 2 * np.log(signal) - 0.02 / signal)
    coefs = mass @ (signal[:, None] * sizes * own / spreads) @ back / data[NAMES].std(ddof=0)
    exact = pd.concat(
        [coefs, pd.Series({"sigma(d)": mass @ np.sqrt(noise), res.params.index[-1]: mass @ signal})]
    )
    exact["Intercept"] = data["d"].mean() - data[NAMES].mean() @ coefs
    assert (abs(res.params - exact[res.params.index]) < 4.5 * res.diagnostics["mcse"]).all()
    assert res.params.index[-1] == "tau2(shrink(z0 + ... + z29))"


def test_no_chain_stays_at_a_huge_effect_of_tiny_coefficients():
    # With slices alone, the first of these chains stays at an effect near 8.
    model = ivs.iv(f"y ~ x + [d ~ shrink({' + '.join(study.NAMES)})]", study.sample(25))
    res = model.fit(draws=10, chains=4, seed=25, n_jobs=1, check=False)
    assert res.draws["d"].abs().max() < 2


def test_worthless_instruments_say_nothing():
    data = instruments(0.0)
    shrunk, plain = (ivs.iv(f"y ~ x + [d ~ {terms}]", data).fit(**RUN) for terms in (f"shrink({ALL})", ALL))
    assert plain.conf_int().loc["d", 0] > 0.7 and shrunk.conf_int().loc["d", 0] < 0.5
    assert shrunk.diagnostics["ess_bulk"].min() > 100


def test_linear_estimators_take_the_plain_columns():
    data = instruments(0.3)
    shrunk, plain = (ivs.iv(f"y ~ x + [d ~ {terms}]", data) for terms in (f"shrink({ALL})", ALL))
    for method in ("2sls", "liml", "jive"):
        pd.testing.assert_series_equal(shrunk.fit(method).params, plain.fit(method).params)
    for method in ("ml", "control", "moments"):
        with pytest.raises(ivs.IVSmoothError, match="shrink"):
            shrunk.fit(method)


@pytest.mark.parametrize("terms", ["z0 + z1 + z2 + z3", "C(cell)"])
def test_absorbed_effects_agree_with_indicators(terms):
    data = instruments(0.5).assign(cell=lambda data: pd.qcut(data["z0"], 12, labels=False))
    absorbed, written = (
        ivs.iv(f"y ~ {groups} + [d ~ shrink({terms})]", data, weights=1 + data["g"] % 2).fit(
            cov_type="nonrobust", **RUN
        )
        for groups in ("fe(g)", "C(g)")
    )
    names = absorbed.params.index
    noise = np.hypot(absorbed.diagnostics["mcse"], written.diagnostics["mcse"][names])
    assert (abs(absorbed.params - written.params[names]) < 4.5 * noise).all()
    assert abs(absorbed.equations["d"].predict() - written.equations["d"].predict()).max() < 0.1


@pytest.mark.parametrize("left", ["y", "ordered(grade)", "works"])
def test_reported_coefficients_give_the_samplers_index(left):
    """The far origin of a shrunk column must reach the intercept or the cut points, in predictions and in LOO."""
    data = simulate(200)
    near, far = (
        ivs.sur(f"{left} ~ s(z, k=5) + shrink(I(x + {origin}) + w + kind)", data).fit(
            **RUN | {"draws": 60, "warmup": 20}
        )
        for origin in (0, 1000)
    )
    # Two means of at least 40 effective draws each.
    noise = near.get_prediction().se_mean * np.sqrt(2 / 40)
    assert (abs(near.predict() - far.predict()) < 4.5 * noise).all()
    assert near.loo().elpd == pytest.approx(far.loo().elpd, abs=1.5)


def test_dot_carries_the_group_and_saving_keeps_it(tmp_path):
    data = instruments(0.5)
    data["copy"] = data["z4"]
    model = ivs.iv("y ~ d + x + shrink(x + z4 + copy + z5) | d ~ z0 + z1 + .", data)
    res = model.fit(cov_type="cluster", groups="g", **RUN)
    name = "shrink(x + z4 + copy + z5)"
    assert list(res.edf.index) == [name, f"d~{name}"] and model.equations[0].shrunk_columns == {
        name: [3, 4, 5]
    }
    assert list(res.test_term(name).estimates.index) == ["z4", "copy", "z5"]
    res.save(tmp_path / "fit.ivs")
    assert str(ivs.load(tmp_path / "fit.ivs").summary()) == str(res.summary())
    with pytest.raises(ivs.IVSmoothError, match="determine 'copy'"):
        model.fit("2sls")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ shrink(s(x))", "linear terms only"),
        ("y ~ shrink(z0 + z1):x", "interaction"),
        ("y ~ shrink()", "term is missing"),
        ("y ~ shrink(z0, z1)", "not by commas"),
        ("y ~ shrink(z0 + I(0 * x + 1))", "constant"),
        ("shrink(y) ~ x", "right of ~"),
    ],
)
def test_misuse_is_named(formula, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.sur(formula, instruments(0.0, rows=50))
