"""Marginal likelihoods against integrals that are done here by dense algebra and quadrature."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ivsmooth as ivs
from ivsmooth.analysis.evidence.annealing import AnnealingSchedule
from tests.analysis.evidence.support import METHODS, assert_near, fit

COEF, NOISE, TAU2, FIRST_STEP = stats.norm(0.5, 3), (3, 2), (4, 1), 2.0
PRIORS = {
    "coef": ivs.Normal(0.5, 3),
    "cov": ivs.ConditionalCov(variance=ivs.InverseGamma(*NOISE), slope_sd=1),
}


def grid(law, low, high, points):
    """Return variances, and their log weights for the trapezoid rule in the logarithm."""
    logs, step = np.linspace(np.log(low), np.log(high), points, retstep=True)
    return np.exp(logs), stats.invgamma(law[0], scale=law[1]).logpdf(np.exp(logs)) + logs + np.log(step)


def normal_evidence(y, design, kernels):
    """Integrate N(y; X m, X S X' + sum of tau2 K + sigma2 I) over the variances."""
    noise, noise_weights = grid(NOISE, 0.1, 10, 200)
    terms = []
    for nodes in itertools.product(zip(*grid(TAU2, 0.03, 4, 22), strict=True), repeat=len(kernels)):
        cov = COEF.var() * design @ design.T + sum(
            tau2 * k for (tau2, _), k in zip(nodes, kernels, strict=True)
        )
        values, vectors = np.linalg.eigh(cov)
        rotated = (y - COEF.mean() * design.sum(axis=1)) @ vectors
        fits = stats.norm.logpdf(rotated, scale=np.sqrt(values + noise[:, None])).sum(axis=1)
        terms.append(fits + noise_weights + sum(weight for _, weight in nodes))
    return special.logsumexp(terms)


def same_group(labels):
    return (labels[:, None] == labels).astype(float)


def markov_kernel(x):
    """Write each ordinate as a sum of the process's shocks."""
    points, level = np.unique(x, return_inverse=True)
    gaps, shocks = np.diff(points), np.zeros((len(points), len(points)))
    shocks[1, 1] = np.sqrt(FIRST_STEP)
    for t in range(2, len(points)):
        shocks[t] = shocks[t - 1] + gaps[t - 1] / gaps[t - 2] * (shocks[t - 1] - shocks[t - 2])
        shocks[t, t] = np.sqrt(gaps[t - 1])
    return (shocks @ shocks.T)[np.ix_(level, level)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    x, v, many = rng.normal(size=150), rng.uniform(0, 1, 150), np.arange(150) // 2
    y = 4 + x + np.sin(5 * v) + 0.5 * rng.normal(size=75)[many] + rng.normal(size=150)
    return pd.DataFrame({"y": y, "x": x, "v": v, "coarse": v.round(1), "few": many % 8, "many": many})


@pytest.mark.parametrize("terms", [[], ["few", "coarse"], ["many"], ["many", "v"]], ids=str)
def test_normal_regression(data, terms):
    curves = [name for name in terms if name in ("v", "coarse")]
    formula = " + ".join(["y ~ x", *(f"s({t}, bs='rw2')" if t in curves else f"(1|{t})" for t in terms)])
    priors = PRIORS | ({"tau2": ivs.InverseGamma(*TAU2)} if terms else {})
    model = ivs.sur(formula, data, priors=ivs.Priors(**priors, first_step=FIRST_STEP if curves else None))
    assert len(model.system.large) == len({"many", "v"} & set(terms))
    kernels = [(markov_kernel if t in curves else same_group)(data[t].to_numpy()) for t in terms]
    truth = normal_evidence(data["y"].to_numpy(), np.column_stack([np.ones(150), data["x"]]), kernels)
    res = fit(model)
    for method in METHODS:
        assert_near(res.log_marginal_likelihood(method, draws=400), truth, slack=0.005, largest=0.1)


def test_t_errors():
    y = 2 + np.random.default_rng(4).standard_t(3, 40)
    means, step = np.linspace(0, 4, 200, retstep=True)
    variances, weights = grid(NOISE, 0.05, 10, 200)
    fits = stats.t.logpdf(y[:, None, None], 3, means[:, None], np.sqrt(variances)).sum(axis=0)
    truth = special.logsumexp(fits + weights + COEF.logpdf(means)[:, None]) + np.log(step)
    res = fit(ivs.sur("y ~ 1", {"y": y}, errors=ivs.StudentT(df=3), priors=ivs.Priors(**PRIORS)))
    for method in METHODS:
        assert_near(res.log_marginal_likelihood(method, draws=400), truth, largest=0.1)


@pytest.mark.filterwarnings("ignore:.*mix badly:ivsmooth.ReliabilityWarning")
@pytest.mark.parametrize(("kind", "method"), [("sur", "bridge"), ("sur", "chib"), ("binary", "bridge")])
def test_binary_responses_with_many_random_intercepts(kind, method, monkeypatch):
    """These intercepts' posteriors are far from normal, so the weights are annealed."""
    rng = np.random.default_rng(5)
    groups, size = 600, 2
    y = (0.3 + 1.5 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size)) > 0).astype(int)
    means, step = np.linspace(-0.3, 1, 80, retstep=True)
    variances, weights = grid(TAU2, 0.5, 8, 80)
    nodes, masses = special.roots_hermitenorm(120)
    chance = special.ndtr(means[:, None, None] + np.sqrt(variances)[:, None] * nodes)
    fits = sum(
        count * np.log((chance**ones * (1 - chance) ** (size - ones)) @ masses / masses.sum())
        for ones, count in enumerate(np.bincount(y.sum(axis=1)))
    )
    truth = special.logsumexp(fits + weights + COEF.logpdf(means)[:, None]) + np.log(step)
    data = {"y": y.ravel(), "g": np.arange(groups).repeat(size)}
    priors = ivs.Priors(coef=PRIORS["coef"], tau2=ivs.InverseGamma(*TAU2))
    link = {"link": "probit"} if kind == "binary" else {}
    res = fit(getattr(ivs, kind)("y ~ (1|g)", data, priors=priors, **link))
    schedules, plan = [], AnnealingSchedule.plan
    monkeypatch.setattr(
        AnnealingSchedule, "plan", lambda schedule, draws: schedules.append(schedule) or plan(schedule, draws)
    )
    assert_near(found := res.log_marginal_likelihood(method, draws=600), truth, largest=0.3)
    print("SE", found, schedules)
    assert schedules[0].temperatures > 1


def test_an_estimated_link_with_priors_on_its_own_scale():
    dose, trials, died = np.array([-2.0, -1, 0, 1, 2]), 30, np.array([3, 6, 16, 25, 26])
    a, b = np.linspace(-2, 2.5, 70), np.linspace(0.05, 9, 260)
    shapes = np.exp(np.log(2) + 0.4 * np.linspace(-4.5, 4.5, 31))
    chances = stats.t.cdf(a[:, None, None] + b[:, None] * dose, shapes[:, None, None, None])
    fits = stats.binom.logpmf(died, trials, chances).sum(axis=-1) + COEF.logpdf(a)[:, None] + COEF.logpdf(b)
    fits += stats.norm.logpdf(np.linspace(-4.5, 4.5, 31))[:, None, None]
    truth = special.logsumexp(fits) + np.log((a[1] - a[0]) * (b[1] - b[0]) * 0.3)
    priors = ivs.Priors(coef=PRIORS["coef"], link=ivs.links.LogNormal(2, 0.4))
    data = {"died": died, "lived": trials - died, "dose": dose}
    res = fit(ivs.binary("died + lived ~ dose", data, link="gosset", priors=priors))
    assert_near(res.log_marginal_likelihood(), truth, slack=0.005, largest=0.1)
