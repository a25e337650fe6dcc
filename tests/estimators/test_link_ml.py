"""Maximum likelihood under fixed and estimated links."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools import numdiff

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IVSmoothWarning")
theirs = sm.families.links
WECO = "kwit ~ sex + dex + lex + I(lex**2)"
LINEAR = "train ~ married + black + hisp + age + educ + nodegree + re74 + re75"
DEHEJIA = (
    "train ~ re74 + re75 + married + black + hisp + age + educ + married:I(re75 == 0) + nodegree:I(re74 == 0)"
)


def simulate(law, n=800, seed=0, spread=2.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": spread * rng.normal(size=n), "z": rng.random(n), "g": rng.integers(40, size=n)})
    return data.assign(y=1 * (rng.random(n) < law.cdf(data["x"] - data["z"])))


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        ("logit", theirs.Logit()),
        ("probit", theirs.Probit()),
        ("cloglog", theirs.CLogLog()),
        ("loglog", theirs.LogLog()),
        ("cauchit", theirs.Cauchy()),
        (ivs.links.Gosset(2.5), theirs.CDFLink(stats.t(2.5))),
        (ivs.links.Pregibon(-0.3, 0), theirs.CDFLink(stats.tukeylambda(-0.3))),
    ],
)
def test_fixed_links_against_statsmodels(ours, reference):
    data = simulate(stats.logistic, 300, spread=1.0)
    res = ivs.binary("y ~ x + z", data, ours).fit("ml")
    model = smf.glm("y ~ x + z", data, family=sm.families.Binomial(reference))
    expected = model.fit(tol=1e-12)
    assert res.llf == pytest.approx(expected.llf, abs=1e-8)
    assert res.aic == pytest.approx(expected.aic, abs=1e-7)
    assert_allclose(res.params, expected.params, atol=1e-5)
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-5)
    hessian = numdiff.approx_hess(expected.params.to_numpy(), model.loglike)
    assert_allclose(res.cov_params(), np.linalg.inv(-hessian), rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(("link", "llf"), [("logit", -18.715), ("probit", -18.159), ("cloglog", -14.822)])
def test_beetles(dataset, link, llf):
    assert ivs.binary("died + survived ~ dose", dataset("beetles"), link).fit("ml").llf == pytest.approx(
        llf, abs=5e-4
    )


@pytest.mark.parametrize(("link", "aic"), [("probit", 748.711), ("logit", 746.663), ("cauchit", 736.881)])
def test_weco_fixed(dataset, link, aic):
    assert ivs.binary(WECO, dataset("weco"), link).fit("ml").aic == pytest.approx(aic, abs=5e-4)


def test_weco_gosset(dataset):
    res = ivs.binary(WECO, dataset("weco"), "gosset").fit("ml")
    assert_allclose(res.params, [20.358, 1.675, -0.297, -1.729, 0.069, 0.4344], atol=5e-4, rtol=1e-4)
    assert res.llf == pytest.approx(-361.2046, abs=5e-5)
    assert res.aic == pytest.approx(2 * 361.2046 + 2 * 6, abs=1e-4)
    lower, upper = res.conf_int().loc["nu(kwit)"]
    assert 0.18 < lower < 0.2
    assert upper == pytest.approx(0.927, abs=5e-4)


@pytest.mark.parametrize(
    ("formula", "shape", "llf", "logit", "pvalue"),
    [
        (LINEAR, (-0.634, -0.311), -226.583, -233.810, 0.0007),
        (DEHEJIA, (-0.494, -0.244), -211.504, -216.576, 0.0063),
    ],
)
def test_nsw_pregibon(dataset, formula, shape, llf, logit, pvalue):
    res = ivs.binary(formula, dataset("nsw"), "pregibon").fit("ml")
    assert_allclose(res.params[["alpha(train)", "delta(train)"]], shape, atol=5e-4)
    assert res.llf == pytest.approx(llf, abs=5e-4)
    assert ivs.binary(formula, dataset("nsw")).fit("ml").llf == pytest.approx(logit, abs=5e-4)
    assert res.test_link().pvalue == pytest.approx(pvalue, abs=5e-5)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z - 1"])
def test_joint_estimate_and_its_covariances_against_a_direct_maximum(formula):
    data = simulate(stats.t(1), spread=4.0)
    x = sm.add_constant(data[["x", "z"]]).to_numpy()[:, int("- 1" in formula) :]
    sign = 2 * data["y"].to_numpy() - 1

    def rows(theta):
        return stats.t.logcdf(sign * (x @ theta[:-1]), theta[-1])

    start = np.array([0, 1, -1, 1.0])[-x.shape[1] - 1 :]
    best = optimize.minimize(lambda theta: -rows(theta).sum(), start, method="BFGS", jac="3-point").x
    bread = np.linalg.inv(-numdiff.approx_hess(best, lambda theta: rows(theta).sum()))
    scores = pd.DataFrame(numdiff.approx_fprime(best, rows, centered=True))
    totals = scores.groupby(data["g"]).sum().to_numpy() * np.sqrt(40 / 39)
    model = ivs.binary(formula, data, "gosset")
    for options, cov in (
        ({}, bread),
        ({"cov_type": "robust"}, bread @ (scores.T @ scores).to_numpy() @ bread),
        ({"cov_type": "cluster", "groups": "g"}, bread @ totals.T @ totals @ bread),
    ):
        res = model.fit("ml", **options)
        assert_allclose(res.params, best, atol=1e-4)
        assert_allclose(res.cov_params(), cov, rtol=2e-3, atol=1e-5)
    assert_allclose(
        res.conf_int().iloc[-1],
        best[-1] * np.exp(stats.norm.interval(0.95, 0, cov[-1, -1] ** 0.5 / best[-1])),
        rtol=2e-3,
    )


def test_shape_priors_do_not_bound_the_maximum():
    data, box = simulate(stats.t(1), spread=4.0), ivs.Priors(link=ivs.links.InverseUniform(0.2))
    free, bounded = (ivs.binary("y ~ x", data, "gosset", priors=priors).fit("ml") for priors in (None, box))
    assert_allclose(bounded.params, free.params, rtol=1e-5)
    assert_allclose(bounded.conf_int(), free.conf_int(), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}])
def test_likelihood_that_rises_to_the_probit(options):
    data = simulate(stats.uniform(-3, 6))
    with pytest.warns(ivs.BoundaryWarning, match=r"nu\(y\) grows without bound.*one-sided"):
        res = ivs.binary("y ~ x + z", data, "gosset").fit("ml", **options)
    probit = smf.probit("y ~ x + z", data).fit(disp=False, cov_type="HC0" if options else "nonrobust")
    assert_allclose(res.params[:3], probit.params, atol=1e-4)
    assert_allclose(res.bse[:3], probit.bse, rtol=1e-3)
    lower, upper = res.conf_int().loc["nu(y)"]
    assert upper == np.inf
    assert np.isnan(res.bse["nu(y)"])
    at_lower = smf.glm("y ~ x + z", data, family=sm.families.Binomial(theirs.CDFLink(stats.t(lower)))).fit()
    assert 2 * (probit.llf - at_lower.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)
    assert "one-sided" in str(res.summary())


def test_likelihood_that_is_flat_in_nu():
    x = np.arange(-3.0, 4)
    yes = np.round(100 * stats.t.cdf(x, 6))
    with pytest.warns(ivs.BoundaryWarning, match=r"flat in nu\(y\).*one-sided: above"):
        res = ivs.binary("y + no ~ x", {"x": x, "y": yes, "no": 100 - yes}, "gosset").fit("ml")
    assert res.conf_int().loc["nu(y)", 1] == np.inf > res.params["nu(y)"]


def test_likelihood_that_rises_as_nu_falls():
    x = np.tile([-8, -4, -2, -1, 1, 2, 4, 8.0], 2)
    data = {"x": x, "yes": np.where(x > 0, 60, 40), "no": np.where(x > 0, 40, 60)}
    with pytest.warns(ivs.BoundaryWarning, match="falls to its limit of 0.1.*one-sided: below"):
        res = ivs.binary("yes + no ~ x", data, "gosset").fit("ml")
    assert res.conf_int().loc["nu(yes)", 0] == 0


@pytest.mark.parametrize("link", ["gosset", "pregibon"])
def test_shape_that_the_data_cannot_show_is_never_reported_quietly(link):
    data = simulate(stats.logistic).assign(high=lambda frame: frame["x"] > 0)
    with pytest.warns(ivs.ConvergenceWarning):
        ivs.binary("y ~ high", data, link).fit("ml")


def test_rows_beyond_a_bounded_support():
    data = simulate(stats.uniform(-1, 2))
    with pytest.warns(ivs.BoundaryWarning, match="support is bounded"):
        res = ivs.binary("y ~ x + z", data, ivs.links.Pregibon(1, 0)).fit("ml")

    def loss(coefs):
        p = np.clip((1 + coefs[0] + coefs[1] * data["x"] + coefs[2] * data["z"]) / 2, 1e-300, 1)
        return -(special.xlogy(data["y"], p) + special.xlog1py(1 - data["y"], -p)).sum()

    assert res.llf == pytest.approx(-loss(res.params.to_numpy()))
    with np.errstate(all="ignore"):
        assert res.llf > -optimize.minimize(loss, [0, 0.9, -0.9], method="Nelder-Mead").fun - 0.01


@pytest.mark.parametrize("link", ["logit", "cauchit", "cloglog", "gosset", "pregibon"])
def test_separation_names_the_variable(link):
    data = simulate(stats.logistic, 300)
    data["tell"] = (data["y"] == 1) & (data["z"] > 0.8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ivs.binary("y ~ x + tell", data, link).fit("ml")
    assert [warning.category for warning in caught] == [ivs.SeparationWarning]
    assert "'tell' predicts 'y'" in str(caught[0].message)
    assert not res.converged


@pytest.mark.parametrize("link", ["cloglog", "gosset", "pregibon"])
def test_counts_are_their_rows_plus_binomial_coefficients(link):
    data = simulate(stats.t(1), 1500, spread=4.0).assign(x=lambda frame: frame["x"].round())
    counts = data.groupby("x")["y"].agg(yes="sum", n="size").reset_index()
    counts.loc[len(counts)] = [99.0, 0, 0]
    rows, grouped = (
        ivs.binary("y ~ x", data, link).fit("ml"),
        ivs.binary("yes + I(n - yes) ~ x", counts, link).fit("ml"),
    )
    assert_allclose(grouped.params, rows.params, atol=1e-5)
    assert_allclose(grouped.bse, rows.bse, rtol=1e-4)
    assert grouped.llf - rows.llf == pytest.approx(np.log(special.binom(counts["n"], counts["yes"])).sum())
    assert grouped.test_link().statistic == pytest.approx(rows.test_link().statistic, rel=1e-4)
