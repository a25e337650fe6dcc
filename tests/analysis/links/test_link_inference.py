"""Profiles, tests, regions and distances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ivsmooth as ivs
from ivsmooth.analysis.links.shape import CredibleRegion

rng = np.random.default_rng(1)
DATA = pd.DataFrame({"x": 4 * rng.normal(size=700)})
TRUTH = stats.cauchy.cdf(DATA["x"])
DATA["y"] = 1 * (rng.random(700) < TRUTH)
X = sm.add_constant(DATA["x"]).to_numpy()


def glm(link, columns=X):
    return sm.GLM(DATA["y"].to_numpy(), columns, family=sm.families.Binomial(link)).fit(tol=1e-11)


@pytest.fixture(scope="module")
def fits():
    return {
        link: ivs.binary("y ~ x", DATA, link).fit("ml") for link in ("logit", "probit", "gosset", "pregibon")
    }


def test_profile_of_nu(fits):
    res = fits["gosset"]
    profile = res.profile()
    for end in profile.conf_int(0.1).iloc[0]:
        drop = res.llf - glm(sm.families.links.CDFLink(stats.t(end))).llf
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
        assert profile.pvalue(end) == pytest.approx(0.1, abs=1e-3)
    for nu, llf in profile.to_frame()["llf"].iloc[10::15].items():
        assert llf == pytest.approx(glm(sm.families.links.CDFLink(stats.t(nu))).llf, abs=1e-6)
    assert_allclose(res.conf_int().iloc[-1], profile.conf_int().iloc[0])


def test_profile_of_alpha_and_delta(fits):
    res = fits["pregibon"]
    profile = res.profile()
    upper = profile.conf_int().loc["alpha(y)", 1]
    best = optimize.minimize_scalar(
        lambda delta: -glm(ivs.links.Pregibon(upper, delta)).llf, bounds=(-0.4, 0.4)
    )
    assert 2 * (res.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    table = profile.to_frame()
    assert table["llf"].iloc[220] == pytest.approx(glm(ivs.links.Pregibon(*table.index[220])).llf, abs=1e-4)
    assert table["lr"].min() > -1e-6
    assert profile.pvalue((0, 0)) == pytest.approx(res.test_link().pvalue, rel=1e-6)


def test_likelihood_ratios(fits):
    table = fits["gosset"].test_link().table
    links = sm.families.links
    for name, link, share in (("probit", links.Probit(), 0.5), ("cauchit", links.Cauchy(), 1)):
        ratio = 2 * (fits["gosset"].llf - glm(link).llf)
        assert_allclose(table.loc[name].iloc[0], [ratio, 1, share * stats.chi2.sf(ratio, 1)], rtol=1e-4)
    assert "Rejected" in str(fits["gosset"].test_link())


def test_goodness_of_link_and_one_step_against_the_constructed_regressors(fits):
    logit = glm(sm.families.links.Logit())
    low, high = np.log(logit.fittedvalues) ** 2, np.log1p(-logit.fittedvalues) ** 2
    wider = np.column_stack([X, -(low - high) / 2, (low + high) / 2])
    model = sm.GLM(DATA["y"].to_numpy(), wider, family=sm.families.Binomial())
    start = np.r_[logit.params, 0, 0]
    cov = np.linalg.inv(-model.hessian(start))
    step = cov @ model.score(start)
    for name in ("logit", "pregibon"):
        statistic = fits[name].test_link().table.loc[("logit", "goodness of link"), "statistic"]
        assert statistic == pytest.approx(step @ model.score(start), rel=1e-4)
        assert_allclose(
            fits[name].one_step(refit=False), np.column_stack([step, np.sqrt(np.diag(cov))])[2:], rtol=1e-4
        )

        refitted = model.fit()
        assert_allclose(
            fits[name].one_step(), np.column_stack([refitted.params, refitted.bse])[2:], rtol=1e-4
        )


def test_goodness_of_link_has_its_size_under_another_link():
    rng, x = np.random.default_rng(2), np.linspace(-3, 1.2, 12)
    samples = rng.binomial(200, stats.gumbel_l.cdf(x), (100, 12))
    models = (ivs.binary("yes + no ~ x", {"x": x, "yes": yes, "no": 200 - yes}, "cloglog") for yes in samples)
    assert stats.kstest([model.fit("ml").test_link().pvalue for model in models], "uniform").pvalue > 0.001


def test_saturated_model_has_no_test():
    with pytest.raises(ivs.IVSmoothError, match="every link gives the same"):
        ivs.binary("y ~ I(x > 0)", DATA).fit("ml").test_link()


@pytest.mark.parametrize("refit", [True, False])
def test_copies_of_a_row_in_one_cluster_add_no_evidence_on_the_link(refit):
    once = ivs.binary("y ~ x", DATA).fit("ml", cov_type="cluster", groups=np.arange(700))
    copies = DATA.iloc[np.tile(np.arange(700), 3)].assign(x=lambda d: 5 + 100 * d["x"]).reset_index()
    thrice = ivs.binary("y ~ x", copies).fit("ml", cov_type="cluster", groups="index")
    assert thrice.test_link().statistic == pytest.approx(once.test_link().statistic, rel=1e-5)
    assert_allclose(thrice.one_step(refit=refit), once.one_step(refit=refit), rtol=1e-4)


def test_the_augmented_logit_has_statsmodels_sandwich():
    res = ivs.binary("y ~ x", DATA).fit("ml", cov_type="robust")
    logs = np.log([res.fittedvalues, 1 - res.fittedvalues]) ** 2 / 2
    columns = np.column_stack([X, logs[0] - logs[1], logs[0] + logs[1]])
    expected = sm.GLM(DATA["y"].to_numpy(), columns, family=sm.families.Binomial()).fit(cov_type="HC0")
    assert_allclose(res.one_step()["se"], expected.bse[2:], rtol=1e-4)


def test_clustered_fit_warns_that_likelihood_ratios_ignore_the_clusters():
    res = ivs.binary("y ~ x", DATA, "pregibon").fit("ml", cov_type="cluster", groups=np.arange(700) // 10)
    with pytest.warns(ivs.ReliabilityWarning, match="independent rows"):
        res.test_link()


def test_region_of_normal_draws_is_their_ellipse():
    cov = np.array([[0.09, 0.03], [0.03, 0.02]])
    region = CredibleRegion(np.random.default_rng(0).multivariate_normal([0, 0], cov, 3000), 0.1)
    outline = region.to_frame()[["alpha", "delta"]].to_numpy()
    squares = np.sum(outline @ np.linalg.inv(cov) * outline, axis=1)
    # The 90% quantile of 3,000 chi-squared values has a standard error of 0.11.
    assert squares.mean() == pytest.approx(stats.chi2.ppf(0.9, 2), abs=0.44)
    assert region.contains(0.8 * outline[0])
    assert not region.contains(1.2 * outline[0])
    assert region.pvalue(outline[0]) == pytest.approx(0.1, abs=0.01)


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
@pytest.mark.parametrize("link", ["gosset", "pregibon"])
def test_posterior_finds_the_heavy_tails(link):
    x = np.arange(-8.0, 9)
    yes = np.round(100 * stats.cauchy.cdf(x))
    model = ivs.binary("y + no ~ x", {"x": x, "y": yes, "no": 100 - yes}, link)
    res = model.fit(draws=300, warmup=100, chains=2, seed=1, n_jobs=1)
    test = res.test_link()
    assert test.pvalue < 0.05
    assert "not a frequentist" in str(test)
    if link == "gosset":
        below = (res.draws["nu(y)"] < 1).mean()
        assert test.table["pvalue"].iloc[1] == pytest.approx(2 * min(below, 1 - below))
    else:
        assert res.credible_region().contains(res.params[2:])
        (ax,) = res.credible_region().plot().axes
        *outlines, logit = (line.get_xydata() for line in ax.lines)
        dots = ax.collections[0].get_offsets()
        assert_allclose(dots, res.draws.iloc[:, 2:])
        inside = np.sum([Path(outline).contains_points(dots) for outline in outlines], axis=0) % 2
        assert inside.mean() == pytest.approx(0.95, abs=0.03) and not logit.any()


def test_distances(fits):
    gaps = np.abs(special.expit(X @ fits["logit"].params) - TRUTH)
    assert_allclose(fits["logit"].distance(TRUTH), [gaps.mean(), np.sqrt(np.mean(gaps**2)), gaps.max()])
    assert_allclose(
        fits["logit"].distance(fits["gosset"]), fits["gosset"].distance(fits["logit"].fittedvalues)
    )
    with pytest.raises(ivs.DataError, match="different rows"):
        fits["logit"].distance(ivs.binary("y ~ x", DATA[1:]).fit("ml"))
    with pytest.raises(ivs.DataError, match="between 0 and 1"):
        fits["logit"].distance(DATA["x"])


def test_plots(fits):
    points = fits["gosset"].plot_pp(fits["probit"]).axes[0].collections[0].get_offsets()
    assert_allclose(points, np.column_stack([fits["probit"].fittedvalues, fits["gosset"].fittedvalues]))

    profile = fits["gosset"].profile()
    curve, _, *ends, best = profile.plot().axes[0].lines
    assert_allclose(curve.get_ydata()[::10], [profile.loglike(nu) for nu in curve.get_xdata()[::10]])
    assert_allclose([end.get_xdata()[0] for end in ends], fits["gosset"].conf_int().iloc[-1])
    assert_allclose(best.get_xydata(), [[fits["gosset"].params.iloc[-1], fits["gosset"].llf]])

    profile = fits["pregibon"].profile()
    (ax,) = profile.plot().axes
    assert_allclose(ax.lines[0].get_xydata(), [profile.estimate])
    on_contour = ax.collections[0].get_paths()[2].vertices[0]
    assert 2 * (profile.llf - profile.loglike(on_contour)) == pytest.approx(stats.chi2(2).ppf(0.95), rel=0.15)

    index, arms = X @ fits["logit"].params, fits["logit"].plot_overlap(scale="logit").axes[0].patches
    for arm, sign, level in zip(arms, (1, -1), (1, 0), strict=True):
        shares, edges, _ = arm.get_data()
        counts = np.histogram(np.clip(index[DATA["y"] == level], *edges[[0, -1]]), edges)[0]
        assert_allclose(sign * shares, counts / counts.sum())


def test_members_that_need_a_shape_say_so(fits):
    for call in (fits["logit"].profile, fits["probit"].one_step):
        with pytest.raises(ivs.IVSmoothError, match="link="):
            call()
    with pytest.raises(ivs.IVSmoothError, match="positive number"):
        fits["gosset"].profile().pvalue(-1)


def test_marginal_effects_use_the_link_and_allow_for_its_shape(fits):
    res = fits["gosset"]

    def effect(theta):
        return theta[1] * stats.t.pdf(X @ theta[:2], theta[2]).mean()

    gradient = optimize.approx_fprime(res.params.to_numpy(), effect, 1e-7)
    expected = [effect(res.params.to_numpy()), np.sqrt(gradient @ res.cov_params() @ gradient)]
    assert_allclose(res.marginal_effects().iloc[0, :2], expected, rtol=1e-4)


def test_marginal_effects_of_counts_are_those_of_their_rows():
    rows = DATA.assign(x=DATA["x"].round())
    counts = rows.groupby("x")["y"].agg(y="sum", n="size").reset_index()
    fits = ivs.binary("y ~ x", rows, "cauchit"), ivs.binary("y + I(n - y) ~ x", counts, "cauchit")
    assert_allclose(*(model.fit("ml").marginal_effects() for model in fits), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning", "ignore::ivsmooth.ReliabilityWarning")
def test_evidence_ranks_links_and_agrees_with_quadrature():
    x = np.arange(-6.0, 7)
    yes = np.round(60 * stats.cauchy.cdf(x))
    data, run = {"x": x, "y": yes, "no": 60 - yes}, {"draws": 500, "chains": 2, "seed": 1, "n_jobs": 1}
    coef = ivs.Normal(0, 2)
    priors = {
        "probit": ivs.Priors(coef=coef),
        "gosset": ivs.Priors(coef=coef, link=ivs.links.InverseUniform(2)),
    }
    table = ivs.compare(
        {link: ivs.binary("y + no ~ x - 1", data, link, priors=priors[link]).fit(**run) for link in priors}
    )
    slopes, xi = np.arange(0.005, 8, 0.01), np.arange(0.02, 2, 0.04)
    index = np.outer(slopes, x)
    for link, p, width in (
        ("probit", stats.norm.cdf(index), 0.01),
        ("gosset", stats.t.cdf(index, 1 / xi[:, None, None]), 0.01 * 0.02),
    ):
        heights = stats.binom.logpmf(yes, 60, p).sum(axis=-1) + stats.norm.logpdf(slopes, 0, 2)
        error = table.loc[link, "log_evidence"] - special.logsumexp(heights) - np.log(width)
        assert abs(error) < 4 * table.loc[link, "log_evidence_se"] < 0.3
    assert table["loo"].idxmax() == table["probability"].idxmax() == "gosset"
