"""Backends that share no steps agree with one another and with the truth."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
SHORT = {"draws": 500, "warmup": 200, "chains": 2, "seed": 1, "n_jobs": 1}


def simulate(n, df=None):
    rng = np.random.default_rng(0)
    x, z, w = rng.standard_normal((3, n))
    e, u, v = np.linalg.cholesky([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]) @ rng.standard_normal(
        (3, n)
    )
    if df:
        e, u, v = np.array([e, u, v]) / np.sqrt(rng.chisquare(df, n) / df)
    index = 0.3 + z + 0.5 * x + u
    data = pd.DataFrame(
        {"x": x, "z": z, "w": w, "m": index, "d": index > 0, "level": np.digitize(index, [-0.7, 0.2, 1.3])}
    )
    data["seen"] = w + v > -0.3
    return data.assign(
        y=1 + 0.7 * data.m + x + e,
        treated=1 + 0.7 * data.d + x + e,
        wavy=1 + 0.7 * data.d + np.sin(2 * x) + e,
        graded=0.4 * data.level + x + e,
        hours=np.maximum(w + v + 0.3, 0),
        arms=np.where(data.d, 2 + x + e, -x + 2 * v),
    ).assign(yes=lambda f: f.y > 1, cured=lambda f: f.treated > 1, spent=lambda f: np.clip(f.y, 2, None))


def gaps(first, second):
    """The differences of the posterior means, in Monte Carlo standard errors."""
    return ((first.params - second.params) / np.hypot(first.diagnostics.mcse, second.diagnostics.mcse)).abs()


@pytest.mark.parametrize(
    ("build", "formula", "errors"),
    [
        (ivs.iv, "y ~ s(m, k=8) + x | m ~ z + x", "normal"),
        (ivs.iv, "wavy ~ d + s(x, k=8) | d ~ z + x", "normal"),
        (ivs.iv, "graded ~ level + x | ordered(level) ~ z + x", "normal"),
        (ivs.selection, "y ~ m + x | m ~ z + x | censored(hours, lower=0) ~ w", "t"),
    ],
)
def test_gibbs_and_hmc_agree(build, formula, errors):
    model = build(formula, simulate(400), errors=errors)
    gibbs, hmc = model.fit("gibbs", **SHORT | {"draws": 1500}), model.fit("hmc", **SHORT)
    assert gaps(gibbs, hmc).max() < 4
    light_tailed = ~gibbs.params.index.str.startswith("tau2")
    np.testing.assert_allclose(gibbs.bse[light_tailed], hmc.bse[light_tailed], rtol=0.25)


@pytest.mark.parametrize(
    ("build", "formula", "df", "truth"),
    [
        (ivs.iv, "yes ~ m + x | m ~ z + x", None, {"m": 0.7, "rho(yes,m)": 0.5}),
        (ivs.iv, "cured ~ d + x | d ~ z + x", None, {"d": 0.7, "rho(cured,d)": 0.5}),
        (ivs.iv, "censored(spent, lower=2) ~ m + x | m ~ z + x", None, {"m": 0.7, "sigma(spent)": 1}),
        (ivs.iv, "graded ~ level + x | ordered(level) ~ z + x", None, {"level": 0.4, "cut2(level)": -0.1}),
        (
            ivs.selection,
            "y ~ m + x | m ~ z + x | seen ~ w",
            6,
            {"m": 0.7, "rho(y,seen)": -0.3, "nu(errors)": 6},
        ),
        (ivs.switching, "arms ~ x | d ~ z + x", None, {"sigma(arms[0])": 2, "rho(arms[1],d)": 0.5}),
    ],
)
def test_in_large_samples_the_posterior_is_the_likelihoods_and_holds_the_truth(build, formula, df, truth):
    model = build(formula, simulate(4000, df), errors="t" if df else "normal")
    posterior, ml = model.fit(**SHORT | {"draws": 400, "warmup": 150}), model.fit("ml")
    assert ((posterior.params - ml.params).abs() < 0.2 * ml.bse + 4 * posterior.diagnostics.mcse).all()
    np.testing.assert_allclose(posterior.bse, ml.bse, rtol=0.25)
    for name, value in truth.items():
        assert abs(ml.params[name] - value) < 4 * ml.bse[name], name
    assert posterior.diagnostics.inefficiency.filter(like="cut").lt(3).all()


def test_three_limited_responses_are_recovered_by_gibbs_sampling():
    model = ivs.sur("censored(spent, lower=2) ~ x + z | ordered(level) ~ z + x | seen ~ w", simulate(1500))
    fit = model.fit(**SHORT)
    for name, value in {
        "level~z": 1,
        "cut3(level)": 1,
        "seen~w": 1,
        "rho(level,seen)": 0.2,
        "z": 0.7,
    }.items():
        assert abs(fit.params[name] - value) < 4 * fit.bse[name], name
    assert fit.diagnostics.inefficiency.filter(like="cut").max() < 15
    for method in ("ml", "hmc"):
        with pytest.raises(ivs.IVSmoothError, match="more than two"):
            model.fit(method)


def test_a_strong_instrument_gives_two_stage_least_squares_with_normal_or_mixture_errors():
    data = simulate(1500)
    instruments, regressors = (np.column_stack([data[name], data.x, np.ones(len(data))]) for name in "zm")
    inverse = np.linalg.inv(instruments.T @ regressors)
    estimate = inverse @ instruments.T @ data.y
    se = np.sqrt(
        np.var(data.y - regressors @ estimate) * (inverse @ instruments.T @ instruments @ inverse.T)[0, 0]
    )
    normal, mixture = (
        ivs.iv("y ~ m + x | m ~ z + x", data, errors=errors).fit(**SHORT) for errors in ("normal", "dpm")
    )
    for fit in (normal, mixture):
        assert abs(fit.params["m"] - estimate[0]) < 0.25 * se
        assert fit.bse["m"] == pytest.approx(se, rel=0.12)
    assert ((normal.params - mixture.params).abs() < 0.3 * normal.bse).all()


def test_zero_correlations_give_separate_regressions():
    data = simulate(400)
    joint = ivs.iv("treated ~ d + x | d ~ z + x", data, uncorrelated=True).fit("ml")
    apart = [ivs.sur(formula, data).fit("ml") for formula in ("treated ~ d + x", "d ~ z + x")]
    assert joint.llf == pytest.approx(apart[0].llf + apart[1].llf, abs=1e-7)
    partly = ivs.sur("y ~ x | m ~ z | seen ~ w", data, uncorrelated=[("y", "m")]).fit("ml").error_cov
    assert partly.loc["y", "m"] == 0 != partly.loc["y", "seen"]


@pytest.mark.parametrize(
    "law",
    [
        ivs.DirichletProcess(concentration=ivs.ConleyPrior(), precision=0.036, scale=0.2),
        ivs.DirichletProcess(concentration=1, scale_df=4),
    ],
)
def test_a_mixture_reports_intercepts_for_errors_of_mean_zero(law):
    data = simulate(600)
    data["y"] += np.where(data.w > 0.84, 8.0, -2.0)
    fit = ivs.iv("y ~ m + x | m ~ z + x", data, errors=law).fit(**SHORT)
    assert abs(fit.resid.mean()) < 0.2 * fit.bse["Intercept"]
    assert fit.bse["Intercept"] == pytest.approx(fit.resid.std() / np.sqrt(600), rel=0.15)
    assert fit.bse["m"] < 0.4 * ivs.iv("y ~ m + x | m ~ z + x", data).fit(**SHORT).bse["m"]


def test_a_mixture_warns_of_heaped_schooling():
    card = ivs.datasets.load("card")
    with pytest.warns(ivs.HeapingWarning, match="'educ' is heaped"):
        ivs.iv("lwage ~ educ + exper | educ ~ nearc4 + exper", card, errors="dpm").fit(
            draws=10, warmup=5, seed=1
        )


@pytest.mark.parametrize("left", ["d", "ordered(level)", "censored(hours, lower=0)"])
def test_maximum_likelihood_names_a_separating_variable(left):
    data = simulate(300)
    data["rare"] = ((data.level == 0) & (data.hours == 0) & (data.x > -0.5)).astype(int)
    with pytest.warns(ivs.SeparationWarning, match="Separation: 'rare' predicts"):
        ivs.sur(f"{left} ~ x + rare", data).fit("ml")


def test_maximum_likelihood_warns_of_a_correlation_at_its_bound():
    data = simulate(300)
    with pytest.warns(ivs.BoundaryWarning, match=r"rho\(m,d\) is at its bound"):
        ivs.selection("m ~ x + w | d ~ z + x", data.assign(m=data.m - data.z)).fit("ml")


def test_a_weak_instruments_two_branches_get_their_exact_shares():
    """With the covariance integrated out, the posterior of the two coefficients is known on a grid."""
    data = simulate(400)
    z = data.z.to_numpy()
    noise = data.m - z * (z @ data.m) / (z @ z)
    weak = noise + z * noise.std() / z.std() / 20
    y = weak + noise + 0.5 * (data.w - z * (z @ data.w) / (z @ z))
    priors = ivs.Priors(coef=ivs.Normal(0, 3), cov=ivs.InverseWishart(3, 1))
    with pytest.warns(ivs.WeakInstrumentWarning):
        model = ivs.iv("y ~ weak - 1 | weak ~ z - 1", {"y": y, "weak": weak, "z": z}, priors=priors)
        fit = model.fit(**SHORT | {"draws": 5000})
    effect, first = np.meshgrid(np.linspace(-12, 12, 1200), np.linspace(-0.3, 0.3, 600))
    recipes = np.array([[1 + 0 * first, -effect, 0 * first], [0 * first, 1 + 0 * first, -first]])
    squares = np.einsum(
        "aigh,ij,bjgh->ghab", recipes, np.inner([y, weak, z], [y, weak, z]), recipes, optimize=True
    )
    log_density = -(400 + 3) / 2 * np.log(np.linalg.det(squares + np.eye(2))) - (effect**2 + first**2) / 18
    mass = np.exp(log_density - log_density.max())
    share, effective = np.average(first < 0, weights=mass), fit.diagnostics.ess_bulk.min()
    assert 0.05 < share < 0.5
    assert effective > 500
    assert abs((fit.draws["weak~z"] < 0).mean() - share) < 4 * np.sqrt(share * (1 - share) / effective)
    assert abs(fit.params["weak"] - np.average(effect, weights=mass)) < 4 * fit.diagnostics.mcse["weak"]


def test_a_probits_large_random_intercepts_mix():
    rng = np.random.default_rng(0)
    g = np.arange(1200) // 2
    data = {"y": 1.5 * rng.normal(size=600)[g] + rng.normal(size=1200) > 0, "g": g}
    fit = ivs.sur("y ~ (1|g)", data).fit(**SHORT)
    assert abs(fit.params["tau2(s(g))"] - 2.25) < 4 * fit.bse["tau2(s(g))"]
    assert fit.diagnostics.inefficiency.max() < 12
