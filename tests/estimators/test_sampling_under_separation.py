"""Posteriors that the data bound on one side only, and models that report no parameter."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ivsmooth as ivs

SHORT = {"draws": 400, "warmup": 150, "chains": 2, "seed": 1, "n_jobs": 1, "check": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def trial(n=800):
    """Only those offered the treatment can take it. Its effect is one."""
    rng = np.random.default_rng(5)
    x, u, e = rng.standard_normal((3, n))
    offered = 1 * (rng.random(n) < 0.5)
    took = offered * (0.4 + 0.3 * x + u > 0)
    return pd.DataFrame({"y": took + x + 0.5 * u + 0.85 * e, "took": took, "offered": offered, "x": x})


@pytest.mark.parametrize("errors", ["normal", "t", "dpm"])
def test_gibbs_draws_mix_under_one_sided_noncompliance(errors):
    fit = ivs.iv("y ~ x + [took ~ offered]", trial(), errors=errors).fit("gibbs", **SHORT)
    assert abs(fit.params["took"] - 1) < 3 * fit.bse["took"] < 0.5
    # Data augmentation alone gives a handful of effective draws.
    assert fit.diagnostics.loc["took~offered", "ess_bulk"] > 80


@pytest.mark.parametrize(("response", "value"), [("y", 0), ("y", 1), ("censored(y, lower=0)", 0)])
def test_a_level_without_variation_has_the_posterior_that_a_grid_gives(response, value):
    rng, rows = np.random.default_rng(0), 200
    other = rng.standard_normal(4000)
    other = 1.0 * (other > 0) if response == "y" else np.maximum(other, 0)
    data = {"y": np.append(np.full(rows, value), other), "flat": np.arange(rows + len(other)) < rows}
    data |= {"a": 1.0 * data["flat"], "b": 1.0 - data["flat"]}
    priors = ivs.Priors(coef=ivs.Normal(1, 4))
    fit = ivs.sur(f"{response} ~ 0 + a + b", data, priors=priors).fit("gibbs", **SHORT)
    index, scale = np.linspace(-25, 25, 10_001), fit.params.get("sigma(y)", 1.0)
    mass = special.softmax(rows * special.log_ndtr((2 * value - 1) * index / scale) - (index - 1) ** 2 / 32)
    mean = mass @ index
    sd, size = np.sqrt(mass @ (index - mean) ** 2), fit.diagnostics.loc["a", "ess_bulk"]
    assert size > 300
    assert abs(fit.params["a"] - mean) < 4 * sd / np.sqrt(size)
    assert abs(fit.bse["a"] - sd) < 4 * sd / np.sqrt(size)


@pytest.mark.parametrize(
    ("build", "method", "options"),
    [
        (ivs.sur, "mcmc", {}),
        (ivs.sur, "gibbs", {"cov_type": "robust"}),
        (ivs.binary, "mcmc", {}),
        (lambda *given: ivs.sur(*given, errors="dpm"), "mcmc", {"cov_type": "robust"}),
    ],
)
def test_a_binary_response_on_fixed_effects_alone_predicts_each_groups_share(build, method, options):
    shares = np.repeat([0.2, 0.4, 0.5, 0.7], 100)
    data = {"g": np.arange(400) // 100, "y": np.tile(np.arange(100), 4) < 100 * shares}
    fit = build("y ~ fe(g)", data).fit(method, **SHORT, **options)
    np.testing.assert_allclose(fit.predict(), shares, atol=0.02)
    assert fit.params.empty
    assert fit.converged == (
        fit.diagnostics["ess_bulk"].item() >= 400 and fit.diagnostics["rhat"].item() <= 1.01
    )
