"""Sampling and frequency weights, in every model and estimator and in what follows a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ivsmooth as ivs
from tests.estimators.designs import (
    MODELS,
    POINT_FITS,
    QUICK,
    assert_near,
    assert_same,
    build,
    repeated,
    study,
)

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
DATA = study()
ERRORS = [{}, {"cov_type": "robust", "small": True}, {"cov_type": "cluster", "groups": ["g", "h"]}]


@pytest.mark.parametrize(("name", "method"), POINT_FITS)
def test_frequencies_equal_repeated_rows(name, method):
    short, long = build(name, DATA, freq_weights="count"), build(name, repeated(DATA))
    for errors in ERRORS:
        first, second = short.fit(method, **errors), long.fit(method, **errors)
        assert first.nobs == second.nobs == DATA["count"].sum()
        assert_same(first, second, rtol=1e-4)
    pd.testing.assert_frame_equal(first.marginal_effects(), second.marginal_effects(), rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_frequencies_equal_repeated_rows_in_a_posterior(name):
    first, second = (
        build(name, DATA, freq_weights="count").fit(**QUICK),
        build(name, repeated(DATA)).fit(**QUICK),
    )
    assert_near(first, second, [each for each in first.params.index if each != "nu(errors)"])


@pytest.mark.parametrize("errors", ["normal", "dpm"])
def test_frequencies_equal_repeated_rows_under_a_curve(errors):
    formula, grid = "y ~ s(d, k=8) + x | d ~ z + x", [-1.5, 0, 1.5]
    first = ivs.iv(formula, DATA, errors=errors, freq_weights="count").fit(**QUICK)
    second = ivs.iv(formula, repeated(DATA), errors=errors).fit(**QUICK)
    assert_near(first, second, ["Intercept", "x", "d~z"])
    own, other = (fit.smooth("s(d)", grid).to_frame() for fit in (first, second))
    np.testing.assert_allclose((own["mean"] - other["mean"]) / other["sd"], 0, atol=4 * np.sqrt(2 / 100))


@pytest.mark.parametrize(("name", "method"), POINT_FITS)
def test_sampling_weights_give_the_estimates_of_repeated_rows_each_a_cluster(name, method):
    data = DATA.assign(row=np.arange(len(DATA)))
    weighted = build(name, data, weights=data["count"] * 1e-3).fit(method)
    long = build(name, repeated(data)).fit(method, cov_type="cluster", groups="row")
    assert weighted.cov_type == "robust"
    assert weighted.nobs == len(data)
    # These two leave out, or count, a row and not an observation.
    assert_same(weighted, long, rtol=0.02 if method in ("jive", "fuller") else 2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_a_posterior_under_sampling_weights_follows_the_weighted_maximum(name):
    model = build(name, study(groups=100), weights="w")
    sampled = model.fit(**QUICK)
    names = [each for each in sampled.params.index if each != "nu(errors)"]
    assert_near(
        sampled,
        model.fit("ml"),
        names,
        shift=0.2,
        spread=0.08,
    )


@pytest.mark.parametrize("name", ["treated", "selection"])
def test_latent_draws_undo_sampling_on_the_outcome(name):
    population = study(groups=400)
    chance = np.where(population["pay"] > 0.5, 0.8, 0.3)
    data = population.assign(w=1 / chance)[np.random.default_rng(1).random(len(chance)) < chance]
    model, names = build(name, data, weights="w"), ["Intercept", "x", "took~z"]
    maximum = model.fit("ml")
    assert (
        abs(build(name, data).fit("ml").params["Intercept"] - maximum.params["Intercept"])
        > 4 * maximum.bse["Intercept"]
    )
    assert_near(model.fit("gibbs", **QUICK), maximum, names, shift=0.2, spread=0.08)


def test_weighted_least_squares_equals_statsmodels():
    ours = ivs.sur("y ~ x + z", DATA, weights="w")
    theirs = sm.WLS.from_formula("y ~ x + z", DATA, weights=DATA["w"])
    for options, kind in (
        ({}, "HC0"),
        ({"small": True}, "HC1"),
        ({"cov_type": "nonrobust", "small": True}, "nonrobust"),
    ):
        assert_same(ours.fit("ols", **options), theirs.fit(cov_type=kind), rtol=1e-8)


def test_what_follows_a_fit_counts_frequencies():
    def both(name, method):
        return build(name, DATA, freq_weights="count").fit(method), build(name, repeated(DATA)).fit(method)

    def assert_close(first, second):
        np.testing.assert_allclose([first.value, first.se], [second.value, second.se], rtol=1e-4)

    first, second = both("switching", "ml")
    for kind in ("ate", "att", "atu"):
        assert_close(first.treatment_effect(kind), second.treatment_effect(kind))
    np.testing.assert_allclose([first.llf, first.bic], [second.llf, second.bic])
    assert first.test_selection().statistic == pytest.approx(second.test_selection().statistic)

    first, second = both("linear", "2sls")
    assert str(first.test_instruments()) == str(second.test_instruments())
    assert first.test_endogeneity().statistic == pytest.approx(second.test_endogeneity().statistic)

    first, second = both("logit", "ml")
    assert first.test_link().statistic == pytest.approx(second.test_link().statistic, rel=1e-5)
    for method in ("ipw", "matching"):
        assert_close(*(fit.treatment_effect("att", outcome="pay", method=method) for fit in (first, second)))
        pd.testing.assert_frame_equal(first.balance(method=method), second.balance(method=method), rtol=1e-5)


def test_evidence_counts_frequencies():
    first, second = (
        model.fit(**QUICK)
        for model in (build("treated", DATA, freq_weights="count"), build("treated", repeated(DATA)))
    )
    assert first.loo().elpd == pytest.approx(second.loo().elpd, abs=1)
    assert first.loo().se == pytest.approx(second.loo().se, rel=0.01)
    own, other = first.log_marginal_likelihood(seed=1), second.log_marginal_likelihood(seed=1)
    assert abs(own.value - other.value) < 4 * np.hypot(own.se, other.se)


def test_what_a_formula_learns_is_weighted():
    formula = "y ~ scale(x) + bs(z, df=4) + I(z2 - z2.mean())"
    assert_same(
        ivs.sur(formula, DATA, freq_weights="count").fit("ols"), ivs.sur(formula, repeated(DATA)).fit("ols")
    )
    centred = ivs.sur("y ~ center(x)", DATA, weights="w").fit("ols")
    assert centred.params["Intercept"] == pytest.approx(np.average(DATA["y"], weights=DATA["w"]))


def test_weighting_by_a_score_keeps_the_sampling_weights():
    fit = build("logit", DATA, weights="w").fit("ml")
    score, took = fit.predict(), DATA["took"] == 1
    weights = DATA["w"] / np.where(took, score, 1 - score)
    means = [np.average(DATA["pay"][arm], weights=weights[arm]) for arm in (took, ~took)]
    effect = fit.treatment_effect(outcome="pay")
    assert effect.value == pytest.approx(means[0] - means[1])
    data = DATA.assign(row=np.arange(len(DATA)))
    long = (
        build("logit", repeated(data))
        .fit("ml", cov_type="cluster", groups="row")
        .treatment_effect(outcome="pay")
    )
    assert build("logit", data, weights="count").fit("ml").treatment_effect(
        outcome="pay"
    ).se == pytest.approx(long.se)
    with pytest.raises(ivs.IVSmoothError, match="sampling weights"):
        fit.treatment_effect(outcome="pay", method="matching")


def test_what_has_no_meaning_under_sampling_weights_is_refused():
    model = build("treated", DATA, weights="w")
    gosset = ivs.binary("took ~ x + z", DATA, link="gosset", weights="w").fit("ml")
    for refused in (model.fit(**QUICK).log_marginal_likelihood, lambda: model.fit("ml").aic, gosset.profile):
        with pytest.raises(ivs.IVSmoothError, match="sampling weights"):
            refused()
    assert list(gosset.test_link().table.index) == [("logit", "goodness of link")]
    assert "nu" in str(gosset.summary())


def test_a_zero_drops_its_row_and_a_missing_weight_follows_missing():
    data = DATA.assign(w=DATA["w"].mask(DATA.index < 5, 0).mask(DATA.index == 7))
    fit = build("linear", data, weights="w").fit("2sls")
    assert_same(fit, build("linear", data[data["w"] > 0], weights="w").fit("2sls"))
    assert fit.nobs == len(data) - 6
    with pytest.raises(ivs.DataError, match="missing"):
        build("linear", data, weights="w", missing="raise")


@pytest.mark.parametrize(
    ("keyword", "values", "cause"),
    [
        ("weights", DATA["w"] - 1, "negative"),
        ("weights", DATA["w"].mask(DATA.index == 3, np.inf), "infinite"),
        ("weights", 0 * DATA["w"], "zero or missing on every row"),
        ("weights", ["heavy"] * len(DATA), "needs numbers"),
        ("weights", np.ones(7), "7"),
        ("weights", "wt", "wt"),
        ("freq_weights", DATA["w"], "not a whole number"),
    ],
)
def test_bad_weights_are_refused_with_their_cause(keyword, values, cause):
    with pytest.raises(ivs.IVSmoothError, match=cause):
        build("linear", DATA, **{keyword: values})
