"""The samplers against quadrature and importance sampling, with laws and priors written out here."""

import arviz_stats.base as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
TINY = pd.DataFrame({"x": [-3.0, -1, 0, 1, 4], "yes": [2, 5, 8, 14, 17], "no": [18, 15, 12, 6, 3]})


def fit(formula, data, link, priors, draws=1500, **options):
    model = ivs.binary(formula, data, link, priors=priors, **options)
    return model.fit(draws=draws, warmup=200, chains=2, seed=1, n_jobs=1)


def assert_same_law(draws, values, log_weights, exact=True):
    """Compare the shares below three quantiles of weighted values, within four Monte Carlo errors."""
    weights = special.softmax(log_weights).ravel()
    values = np.broadcast_to(values, np.shape(log_weights)).ravel()
    unique, codes = np.unique(values, return_inverse=True)
    below = np.cumsum(np.bincount(codes, weights))
    for at in np.searchsorted(below, [0.1, 0.5, 0.85]):
        hits = 1.0 * (np.asarray(draws) < (unique[at] + unique[at + 1]) / 2).reshape(2, -1)
        size = min(az.array_stats.ess(hits, method="mean"), hits.size)
        assert size > 100
        assert exact or weights @ weights < 0.01
        error = np.sqrt(below[at] * (1 - below[at]) * (1 / size + (0 if exact else weights @ weights)))
        assert abs(hits.mean() - below[at]) < 4 * error


def midpoints(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def tiny_likelihood(p):
    return stats.binom.logpmf(TINY["yes"], TINY["yes"] + TINY["no"], p).sum(axis=-1)


def test_gosset_against_quadrature_under_the_papers_prior():
    a, b, xi = np.meshgrid(midpoints(-2, 2, 40), midpoints(0, 8, 80), midpoints(0, 2, 30), sparse=True)
    p = stats.t.cdf(a[..., None] + b[..., None] * TINY["x"].to_numpy(), 1 / xi[..., None])
    log_posterior = tiny_likelihood(p) + stats.norm.logpdf(a, 0.3, 0.7) + stats.norm.logpdf(b, 0, 2)
    coef = {"Intercept": ivs.Normal(0.3, 0.7), "x": ivs.Normal(0, 2)}
    draws = fit("yes + no ~ x", TINY, "gosset", ivs.Priors(coef=coef, link=ivs.links.InverseUniform(2))).draws
    for found, grid in ((draws["Intercept"], a), (draws["x"], b), (1 / draws["nu(yes)"], xi)):
        assert_same_law(found, grid, log_posterior)


def test_pregibon_against_quadrature_on_the_papers_box():
    a, b = np.meshgrid(midpoints(-4, 4, 50), midpoints(0, 6, 60), sparse=True)
    alphas, deltas = midpoints(-1, 1, 20), midpoints(-1, 1, 21)
    u = special.expit(np.linspace(-25, 25, 3001))
    log_posterior = np.empty((20, 21, 60, 50))
    for i, j in np.ndindex(20, 21):
        index = special.boxcox(u, alphas[i] - deltas[j]) - special.boxcox(1 - u, alphas[i] + deltas[j])
        p = np.interp(a[..., None] + b[..., None] * TINY["x"].to_numpy(), index, u)
        log_posterior[i, j] = np.log(p) @ TINY["yes"].to_numpy() + np.log1p(-p) @ TINY["no"].to_numpy()
    log_posterior += stats.norm.logpdf(a, 0, 1.5) + stats.norm.logpdf(b, 0, 1.5)
    priors = ivs.Priors(coef=ivs.Normal(0, 1.5), link=ivs.links.Uniform(-1, 1))
    draws = fit("yes + no ~ x", TINY, "pregibon", priors, draws=2000).draws
    for name, grid in zip(draws, (a, b, alphas[:, None, None, None], deltas[:, None, None]), strict=True):
        assert_same_law(draws[name], grid, log_posterior)


def test_default_priors_are_those_of_the_link_matched_to_the_logit():
    res = fit("yes + no ~ x", TINY, "gosset", None)
    anchors, x = res.model.system.likelihood.anchors, TINY["x"].to_numpy()
    ends = anchors.centre + anchors.reach * np.array([-1, 1])
    level, slope, log_nu = np.meshgrid(
        midpoints(-3, 3, 40), midpoints(0, 16, 160), midpoints(-2.5, 7, 38), sparse=True
    )
    log_odds = level[..., None] + slope[..., None] * (x - x.mean()) / x.std()
    low, high = (stats.t.ppf(special.expit(end), np.exp(log_nu))[..., None] for end in ends)
    index = low + (high - low) * (log_odds - ends[0]) / (ends[1] - ends[0])
    log_posterior = tiny_likelihood(stats.t.cdf(index, np.exp(log_nu)[..., None]))
    log_posterior += stats.norm.logpdf(level, special.logit(0.46), 12.5) + stats.norm.logpdf(slope, 0, 6.25)
    log_posterior += stats.norm.logpdf(log_nu, np.log(3), 1.5)
    assert_same_law(np.log(res.draws["nu(yes)"]), log_nu, log_posterior)


SIZE, PRIOR_DRAWS = 70, 30_000


def prior_curves(kind, rng, at):
    """Draw a term at unit variance, and return its text, its curves and any first step's multiple."""
    noise = rng.standard_normal((PRIOR_DRAWS, SIZE))
    if kind == "mrf":
        ring = np.roll(np.eye(SIZE), 1, axis=0)
        precision = (2 + 1 / SIZE) * np.eye(SIZE) - ring - ring.T
        return "s(g, bs='mrf', neighbors=ring)", noise @ np.linalg.inv(np.linalg.cholesky(precision)), None
    first_step, gaps = stats.invgamma(3, scale=20).rvs(PRIOR_DRAWS, random_state=rng), np.diff(at)
    steps = noise[:, 1:] / np.sqrt(gaps)
    steps[:, 0] = noise[:, 0] * np.sqrt(first_step) / gaps[0]
    curves = np.cumsum(np.cumsum(steps, axis=1) * gaps, axis=1)
    return "s(at, bs='rw2')", np.pad(curves, ((0, 0), (1, 0))), first_step


@pytest.mark.parametrize(("kind", "size"), [("mrf", 0.2), ("rw2", 2e-5)])
def test_large_terms_against_importance_sampling_from_the_prior(kind, size):
    rng = np.random.default_rng(3)
    at = np.cumsum(rng.uniform(0.5, 1.5, SIZE))
    data = pd.DataFrame({"g": np.arange(SIZE), "at": at, "x": rng.normal(size=SIZE)})
    data["y"] = rng.random(SIZE) < special.expit(data["x"] + np.sin(data["at"] / 12))
    term, curves, first_step = prior_curves(kind, rng, at)
    tau2 = stats.invgamma(3, scale=size).rvs(PRIOR_DRAWS, random_state=rng)
    nu = np.exp(rng.normal(np.log(2), 0.6, PRIOR_DRAWS))
    intercept, slope = rng.normal(0.5, 0.6, (2, PRIOR_DRAWS))
    index = intercept[:, None] + np.outer(slope, data["x"]) + np.sqrt(tau2)[:, None] * curves
    log_weights = np.log(special.stdtr(nu[:, None], np.where(data["y"], index, -index))).sum(axis=1)

    priors = ivs.Priors(
        coef=ivs.Normal(0.5, 0.6),
        tau2=ivs.InverseGamma(3, size),
        first_step=None if first_step is None else ivs.InverseGamma(3, 20),
        link=ivs.links.LogNormal(2, 0.6),
    )
    ring = {k: [(k - 1) % SIZE, (k + 1) % SIZE] for k in range(SIZE)}
    res = fit(f"y ~ x + {term}", data, "gosset", priors, draws=1000, context={"ring": ring})
    assert res.model.system.large
    for name, values in zip(res.draws.columns[1:], (slope, nu, tau2, first_step), strict=False):
        assert_same_law(res.draws[name], values, log_weights, exact=False)
    (curve,) = (res.smooth(name).draws for name in res.edf.index)
    last = res.draws["Intercept"] + res.draws["x"] * data["x"].iloc[-1] + np.asarray(curve)[:, -1]
    assert_same_law(last, index[:, -1], log_weights, exact=False)


def test_random_intercepts_against_integrating_each_one_out():
    rng, size = np.random.default_rng(4), 20_000
    data = pd.DataFrame({"g": np.repeat(np.arange(SIZE), 4), "x": np.tile([-1.5, -0.5, 0.5, 1.5], SIZE)})
    data["y"] = rng.random(4 * SIZE) < special.expit(0.7 * data["x"] + rng.normal(size=SIZE)[data["g"]])
    tau2 = stats.invgamma(3, scale=1.5).rvs(size, random_state=rng)
    nu, (intercept, slope) = np.exp(rng.normal(np.log(2), 0.6, size)), rng.normal(0.3, 0.4, (2, size))
    nodes, masses = np.polynomial.hermite_e.hermegauss(21)
    index = intercept + np.outer(data["x"][:4], slope) + np.sqrt(tau2) * nodes[:, None, None]
    p, log_weights = special.stdtr(nu, index), np.zeros(size)
    for pattern, count in zip(
        *np.unique(data["y"].to_numpy().reshape(-1, 4), axis=0, return_counts=True), strict=True
    ):
        log_weights += count * np.log(masses @ np.where(pattern[:, None], p, 1 - p).prod(axis=1))

    priors = ivs.Priors(
        coef=ivs.Normal(0.3, 0.4), tau2=ivs.InverseGamma(3, 1.5), link=ivs.links.LogNormal(2, 0.6)
    )
    res = fit("y ~ x + (1|g)", data, "gosset", priors, draws=1000)
    assert res.model.system.large
    for name, values in zip(res.draws, (intercept, slope, nu, tau2), strict=True):
        assert_same_law(res.draws[name], values, log_weights, exact=False)


def test_two_large_terms_and_a_spline_against_the_same_terms_made_dense():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(260) % 65, "h": rng.permutation(260) % 65, "x": rng.random(260)})
    index = rng.normal(size=65)[data["g"]] + 0.5 * rng.normal(size=65)[data["h"]] + np.sin(5 * data["x"])
    data = data.assign(yes=rng.binomial(6, special.expit(index)), no=lambda frame: 6 - frame["yes"])
    # Rows without trials change no likelihood, and so many rows make dense algebra the cheaper.
    padded = pd.concat([data, *[data.assign(yes=0, no=0)] * 35])
    formula = "yes + no ~ s(x, k=6) + (1|g) + (1|h)"
    large, dense = (fit(formula, frame, "logit", None, draws=400) for frame in (data, padded))
    assert len(large.model.system.large) == 2
    assert not dense.model.system.large
    error = np.hypot(large.diagnostics["mcse"], dense.diagnostics["mcse"])
    assert (abs(large.params - dense.params) < 4 * error).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "formula", "link", "estimate"),
    [
        ("weco", "kwit ~ sex + dex + lex + I(lex**2)", "gosset", {"nu(kwit)": 0.4344}),
        (
            "nsw",
            "train ~ married + black + hisp + age + educ + nodegree + re74 + re75",
            "pregibon",
            {"alpha(train)": -0.634, "delta(train)": -0.311},
        ),
    ],
)
def test_default_fits_converge_and_cover_the_maximum(dataset, name, formula, link, estimate):
    res = ivs.binary(formula, dataset(name), link).fit(seed=1, n_jobs=1)
    assert res.converged
    for shape, value in estimate.items():
        lower, upper = res.conf_int(0.2).loc[shape]
        assert lower < value < upper


def test_given_priors_do_not_draw_the_chains_into_a_constant_probability(dataset):
    # The working density is highest near nu = 0.04, where the fit is 40 below the maximum and has no mass.
    weco, priors = dataset("weco"), ivs.Priors(coef=ivs.Normal(0, 10))
    res = fit("kwit ~ sex + dex + lex + I(lex**2)", weco, "gosset", priors, draws=50)
    fitted = np.where(weco["kwit"] == "yes", res.fittedvalues, 1 - res.fittedvalues)
    assert np.log(fitted).sum() > -361.2 - 10
