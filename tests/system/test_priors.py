import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
FORMULA = "y ~ d + s(x) + C(g) | d ~ z + s(x, bs='rw2')"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, u, e = rng.standard_normal((4, 300))
    x, d = x.round(1), z + u
    return pd.DataFrame(
        {"y": d + np.sin(2 * x) + 0.5 * u + e, "d": d, "x": x, "z": z, "g": rng.integers(0, 3, 300)}
    )


@pytest.mark.parametrize(
    ("record", "typed", "meant"),
    [
        (ivs.Priors, "coeff", "coef"),
        (ivs.InverseGamma, "shap", "shape"),
        (ivs.StudentT, "dof", "df"),
        (ivs.DirichletProcess, "concentraton", "concentration"),
        (ivs.links.Pregibon, "alpa", "alpha"),
        (ivs.links.Uniform, "uper", "upper"),
    ],
)
def test_a_misspelt_keyword_gets_its_near_match(record, typed, meant):
    with pytest.raises(ivs.IVSmoothError, match=f"{record.__name__} has no option '{typed}'.*mean '{meant}'"):
        record(**{typed: 1})


@pytest.mark.parametrize(
    "make",
    [
        lambda: ivs.Normal(0, 0),
        lambda: ivs.Normal("0", 1),
        lambda: ivs.Normal(np.nan, 1),
        lambda: ivs.InverseGamma(-1, 1),
        lambda: ivs.InverseWishart(5, [[1, 2], [2, 1]]),
        lambda: ivs.InverseWishart(5, [[1, 0], [0]]),
        lambda: ivs.ConditionalCov(1, 1),
        lambda: ivs.Priors(coef=10),
        lambda: ivs.Priors(tau2={"*": ivs.Normal(0, 1)}),
        lambda: ivs.Priors(first_step=-1),
        lambda: ivs.Priors(cov=ivs.InverseGamma(1, 1)),
        lambda: ivs.StudentT(df=0),
        lambda: ivs.DirichletProcess(concentration=0),
        lambda: ivs.ConleyPrior(5, 2),
    ],
)
def test_impossible_priors_are_refused(make):
    with pytest.raises(ivs.IVSmoothError):
        make()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (ivs.Priors(coef={"d~zz": ivs.Normal(0, 1)}), "Did you mean 'd~z'"),
        (ivs.Priors(coef={"z": ivs.Normal(0, 1)}), "have a prefix: 'd~z'"),
        (ivs.Priors(tau2={"s(w)": ivs.InverseGamma(1, 1)}), r"s\(x\)"),
        (ivs.Priors(first_step={"s(x)": 1}), r"d~s\(x\)"),
        (ivs.Priors(cov=ivs.InverseWishart(0.5, 1)), "above 1"),
        (ivs.Priors(cov=ivs.InverseWishart(5, np.eye(3))), r"needs \(2, 2\)"),
        ({"coef": ivs.Normal(0, 1)}, "Priors"),
    ],
)
def test_priors_that_do_not_fit_the_model_are_refused(data, priors, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.iv(FORMULA, data, priors=priors)


def test_the_priors_in_force_are_listed_by_name(data):
    priors = ivs.Priors(
        coef={"C(g)": ivs.Normal(0, 2), "d~z": ivs.Normal(1, 3)}, tau2={"s(x)": ivs.InverseGamma(3, 1)}
    )
    listed = ivs.iv(FORMULA, data, priors=priors).priors
    assert listed["C(g)[T.2]"] == repr(ivs.Normal(0, 2))
    assert listed["d~z"] == repr(ivs.Normal(1, 3))
    assert listed["tau2(s(x))"] == repr(ivs.InverseGamma(3, 1))
    assert listed["d"].startswith("default")
    assert listed["tau2(d~s(x))"] in str(listed)


def test_given_priors_are_on_the_datas_scale():
    """With the error variance all but known, the posterior is normal in closed form."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(20), 2000 + rng.normal(size=20), 1e6 * rng.random(20)])
    y = x @ [5, 0.5, 2e-5] + 30 * rng.normal(size=20)
    means, sds = np.array([100, 0.3, 0]), np.array([200, 0.1, 1e-5])
    coef = {name: ivs.Normal(m, s) for name, m, s in zip(["Intercept", "a", "b"], means, sds, strict=True)}
    priors = ivs.Priors(coef=coef, cov=ivs.InverseWishart(1e8, 900e8))
    fit = ivs.sur("y ~ a + b", {"y": y, "a": x[:, 1], "b": x[:, 2]}, priors=priors).fit(draws=2000, seed=1)
    cov = np.linalg.inv((x * sds).T @ (x * sds) / 900 + np.eye(3)) * np.outer(sds, sds)
    sd = np.sqrt(np.diag(cov))
    np.testing.assert_array_less(
        np.abs(fit.params[:3] - cov @ (x.T @ y / 900 + means / sds**2)), 4 * sd / np.sqrt(8000)
    )
    np.testing.assert_allclose(fit.bse[:3], sd, rtol=4 / np.sqrt(16000))


def test_a_very_tight_prior_holds_a_coefficient_under_the_gradient_move(data):
    priors = ivs.Priors(coef={"t": ivs.Normal(0.2, 1e-6)})
    fit = ivs.iv("y ~ t + x | t ~ z", data.assign(t=data.d > 0), priors=priors).fit(
        draws=300, chains=2, seed=1
    )
    assert fit.params["t"] == pytest.approx(0.2, abs=1e-6)
    assert fit.diagnostics.rhat.max() < 1.05


@pytest.mark.parametrize(("errors", "is_binary"), [("normal", False), ("normal", True), ("dpm", False)])
def test_units_and_origins_change_no_conclusion(data, errors, is_binary):
    data = data.assign(d=data.d > 0 if is_binary else data.d, w=np.roll(data.z, 1))
    formula = "y ~ d + s(x) + w + I(w**2) | d ~ z + s(x, bs='rw2')"
    moved = data.assign(y=1e9 * data.y - 4e10, x=1e-6 * data.x + 3e-4, z=7 - 1e3 * data.z, w=data.w + 2000)
    first, second = (
        ivs.iv(formula, frame, errors=errors).fit(draws=600, warmup=200, chains=2, seed=1)
        for frame in (data, moved)
    )
    error = np.hypot(first.diagnostics.mcse["d"], second.diagnostics.mcse["d"] / 1e9)
    assert abs(first.params["d"] - second.params["d"] / 1e9) < 4 * error
    assert second.bse["d"] / 1e9 == pytest.approx(first.bse["d"], rel=0.2)
    curve, other = first.smooth("s(x)").to_frame(), second.smooth("s(x)").to_frame()
    assert np.abs((curve["mean"].to_numpy() - other["mean"].to_numpy() / 1e9) / curve["sd"]).max() < 0.35


@pytest.mark.parametrize("errors", ["t", "dpm"])
def test_one_wild_row_does_not_set_the_default_priors_of_a_robust_law(data, errors):
    wild = data.assign(y=data.y + 1e6 * (data.index == 3))
    clean, found = (
        ivs.iv("y ~ d + x | d ~ z", frame, errors=errors).fit(draws=400, warmup=200, chains=2, seed=1)
        for frame in (data, wild)
    )
    assert abs(found.params["d"] - clean.params["d"]) < clean.bse["d"]
    assert found.bse["d"] < 2 * clean.bse["d"]
