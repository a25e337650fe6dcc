"""What `ivsmooth.binary` accepts, what it refuses, and its log posterior."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools import numdiff

import ivsmooth as ivs
from ivsmooth.system.density import Density
from ivsmooth.system.parameters import Points

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": 4 * rng.normal(size=600), "z": rng.random(600), "g": rng.integers(8, size=600)})
DATA["y"] = 1 * (rng.random(600) < stats.cauchy.cdf(DATA["x"] + 0.5))
pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")


@pytest.mark.parametrize("coding", [{0: False, 1: True}, {0: "no", 1: "yes"}, {0: 1, 1: 2}])
def test_codings_of_the_response_agree(coding):
    coded = DATA.assign(y=DATA["y"].map(coding))
    assert_allclose(*(ivs.binary("y ~ x", data).fit("ml").params for data in (DATA, coded)))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x | x ~ z", {}, ivs.FormulaError, "one equation"),
        ("g ~ x", {}, ivs.DataError, "'g' is continuous, with 8"),
        ("I(0 * y) + y ~ x", {}, ivs.DataError, "no successes"),
        ("y ~ x", {"link": "robit"}, ivs.IVSmoothError, "'gosset'.*not 'robit'"),
        ("y ~ x", {"link": ivs.links.Gosset}, ivs.IVSmoothError, "link must be"),
        ("y ~ x", {"link": ivs.links.Gosset(1e-4)}, ivs.IVSmoothError, "too extreme"),
        ("y ~ x", {"errors": "t"}, (TypeError, ivs.IVSmoothError), "errors"),
        ("y ~ x", {"priors": ivs.Priors(cov=ivs.InverseWishart(3, 1))}, ivs.IVSmoothError, "cov"),
        ("y ~ x", {"priors": ivs.Priors(link=ivs.Normal(0, 1))}, ivs.IVSmoothError, "logit has none"),
        (
            "y ~ x",
            {"link": "gosset", "priors": ivs.Priors(link=ivs.Normal(0, 1))},
            ivs.IVSmoothError,
            "positive",
        ),
        ("y ~ x", {"link": "gosset", "priors": ivs.Priors(link=0)}, ivs.IVSmoothError, "positive"),
        (
            "y ~ x",
            {"link": "pregibon", "priors": ivs.Priors(link={"nu": 1})},
            ivs.IVSmoothError,
            "alpha, delta",
        ),
        (
            "y ~ x",
            {"link": "gosset", "priors": ivs.Priors(coef={"w": ivs.Normal(0, 1)})},
            ivs.IVSmoothError,
            "'w'",
        ),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        ivs.binary(formula, DATA, **options)


@pytest.mark.parametrize(("method", "message"), [("gibbs", "no Gibbs"), ("2sls", "'ml'"), ("ml", r"s\(x\)")])
def test_methods_that_do_not_apply(method, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.binary("y ~ s(x)", DATA, "gosset").fit(method)


def test_priors_in_force():
    given = ivs.Priors(coef={"x": ivs.Normal(1, 2)}, link={"delta": ivs.links.Uniform(-1, 1)})
    table = ivs.binary("y ~ x + z", DATA, "pregibon", priors=given).priors
    assert table["x"] == repr(ivs.Normal(1, 2))
    assert table["z"].startswith("default, in log odds")
    assert table["alpha(y)"] == "default: Normal(mean=0.0, sd=1.0)"
    assert table["delta(y)"] == "Uniform(lower=-1.0, upper=1.0)"


@pytest.mark.parametrize(
    ("link", "prior"),
    [("gosset", None), ("gosset", ivs.links.InverseUniform(2)), ("pregibon", ivs.links.Uniform(-2, 0.1))],
)
def test_gradient_of_the_log_posterior_with_given_priors(link, prior):
    priors = ivs.Priors(coef=ivs.Normal(0.5, 0.3), tau2=ivs.InverseGamma(2, 0.1), link=prior)
    system = ivs.binary("y ~ x + s(z, k=6)", DATA, link, priors=priors).system
    density = Density(system, np.array([-2.0]))
    x = np.concatenate([system.start, np.full(system.likelihood.n_aux, 0.2)]) + 0.03
    numeric = numdiff.approx_fprime(x, lambda at: density.value_and_gradient(at)[0], centered=True)
    assert_allclose(density.value_and_gradient(x)[1], numeric, rtol=1e-5, atol=1e-5)


def test_log_posterior_has_every_constant():
    priors = ivs.Priors(coef=ivs.Normal(0.5, 2), link=ivs.links.InverseUniform(1.4))
    system = ivs.binary("y ~ x", DATA, "gosset", priors=priors).system

    def reported(x):
        points = Points(x[None, :2], x[None, 2:], np.empty((1, 0)))
        return np.concatenate(list(system.named(system.parameters(points)).values()))

    x = np.array([0.1, 1.2, 0.4])
    a, b, nu = reported(x)
    expected = stats.t.logcdf((2 * DATA["y"] - 1) * (a + b * DATA["x"]), nu).sum()
    expected += stats.norm.logpdf([a, b], 0.5, 2).sum() - np.log(1.4 * nu**2)
    expected += np.linalg.slogdet(numdiff.approx_fprime(x, reported, centered=True))[1]
    assert Density(system, np.empty(0)).value_and_gradient(x)[0] == pytest.approx(expected, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.floats(-6, 6), st.floats(-100, 100), st.sampled_from(["gosset", "pregibon", "cloglog"]))
def test_units_and_origins_change_no_posterior(log_unit, origin, link):
    moved = DATA.assign(x=10**log_unit * (DATA["x"] + origin))
    run = {"draws": 10, "warmup": 0, "chains": 1, "seed": 1, "n_jobs": 1}
    one, other = (ivs.binary("y ~ x + z", data, link).fit(**run) for data in (DATA, moved))
    assert_allclose(one.fittedvalues, other.fittedvalues, atol=1e-4)


def test_swapping_the_labels_mirrors_the_pregibon_link():
    one, other = (ivs.binary(f"{y} ~ x", DATA, "pregibon").fit("ml").params for y in ("y", "I(1 - y)"))
    assert_allclose(other, one * [-1, -1, 1, -1], atol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, k=6)",
        "te(x, z, k=4)",
        "s(z, bs='rw2')",
        "s(z, by=x, k=5)",
        "s(x, by=C(g > 3), k=5)",
        "x - 1 + (1|g)",
    ],
)
def test_every_kind_of_term_gives_the_row_likelihoods_of_its_predictions(terms):
    res = ivs.binary(f"y ~ {terms}", DATA[:200], "gosset").fit(
        draws=15, warmup=15, chains=1, seed=1, n_jobs=1
    )
    ((_, values),) = res.model.system.row_log_likelihood(res.record.parameters)
    chances = np.where(DATA["y"][:200], res.fittedvalues, 1 - res.fittedvalues)
    assert_allclose(special.logsumexp(values, axis=0) - np.log(15), np.log(chances), rtol=1e-8)
