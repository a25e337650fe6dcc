import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs
from ivsmooth.analysis.checks import replicates
from ivsmooth.analysis.checks.replicates import Replicator, draw_errors
from ivsmooth.system.parameters import Mixture, Parameters
from tests.support import assert_mean_of, fit_by_hand, simulate

COV = [[1.0, 0.6], [0.6, 1.0]]


def pooled(res, j, count=60):
    return np.concatenate(
        [each[j].y for each in Replicator(res.record, np.random.default_rng(0)).replicates(count)]
    )


@pytest.fixture(scope="module")
def data():
    return simulate(500).assign(size=lambda f: np.exp(f["dose"]), units=lambda f: 1 + f["w"] ** 2)


def test_simulated_regressor_feeds_the_outcome(data):
    res = fit_by_hand(ivs.iv("y ~ dose | dose ~ z", data), [[1, 2], [0.5, 1]], COV)
    y = pooled(res, 0)
    noise = y - np.tile(2 + 2 * data["z"], 60)  # e1 + 2 e2
    assert_mean_of(0, noise)
    assert_mean_of(1 + 4 + 4 * 0.6, noise**2)


def test_labelled_treatment_feeds_the_outcome(data):
    res = fit_by_hand(ivs.iv("y ~ works | works ~ z", data), [[0, 3], [0.2, 1]], COV)
    y, treated = pooled(res, 0), pooled(res, 1)
    assert_mean_of(stats.norm.cdf(0.2 + data["z"]).mean(), treated)
    assert_mean_of(0.6 * stats.norm.pdf(0.2 + data["z"]).mean(), (y - 3 * treated) * treated)


def test_transformed_response_feeds_the_outcome(data):
    res = fit_by_hand(ivs.iv("y ~ np.log(size) | np.log(size) ~ z", data), [[0, 1], [0.3, 0.5]], COV)
    assert np.std(pooled(res, 0) - pooled(res, 1)) == pytest.approx(1, abs=0.03)
    unlogged = fit_by_hand(ivs.iv("y ~ np.log(size) | size ~ z", data), [[0, 1], [0.3, 0.5]], COV)
    assert np.isfinite(pooled(unlogged, 0, 3)).all() and pooled(unlogged, 1, 3).min() < 0


@pytest.mark.parametrize("df", [None, 5.0])
def test_limited_responses_have_their_laws(data, df):
    model = ivs.sur("ordered(grade) ~ x | censored(spend, lower=0, upper=2) ~ 1", data)
    res, law = fit_by_hand(model, [[0.5], [0.4]], COV, [[-0.3, 1], []], df), stats.t(df or np.inf)
    assert_mean_of(law.sf(1 - 0.5 * data["x"]).mean(), pooled(res, 0) == 2)
    assert_mean_of(law.cdf(-0.4), pooled(res, 1) == 0)
    assert_mean_of(law.sf(1.6), pooled(res, 1) == 2)


@pytest.mark.parametrize("covariate_missing", [False, True])
def test_outcome_is_seen_where_selected(data, covariate_missing):
    frame = data.assign(x=data["x"].where(data["d"] == 1)) if covariate_missing else data
    res = fit_by_hand(ivs.selection("wage ~ x | d ~ z", frame), [[0, 1], [0.3, 1]], COV)
    index = 0.3 + data["z"]
    given = data["x"] + 0.6 * stats.norm.pdf(index) / stats.norm.cdf(index)
    weights = data["d"] if covariate_missing else stats.norm.cdf(index)
    y = pooled(res, 0)
    assert_mean_of(np.average(given, weights=weights), y)
    assert len(y) / 60 == pytest.approx(weights.sum(), rel=0.02)


def test_each_arm_is_seen_where_it_is_chosen(data):
    cov = [[1, np.nan, -0.9], [np.nan, 4, 1.8], [-0.9, 1.8, 1]]
    res = fit_by_hand(ivs.switching("wage ~ 1 | d ~ z", data), [[0], [5], [0, 1]], cov)
    height, chance = stats.norm.pdf(data["z"]).mean(), stats.norm.cdf(data["z"]).mean()
    assert_mean_of(0.9 * height / (1 - chance), pooled(res, 0))
    assert_mean_of(5 + 1.8 * height / chance, pooled(res, 1))


def test_mixture_errors_come_from_their_clusters():
    means, covs = np.array([[[-1.0, 3], [3, -9], [0, 0]]]), np.array([[COV, 0.01 * np.eye(2), np.eye(2)]])
    mixture = Mixture(np.array([[0.75, 0.25, 0]]), means, covs, np.ones(1))
    errors = draw_errors(
        Parameters((), (), np.eye(2)[None], mixture=mixture), 20_000, np.random.default_rng(0)
    )
    assert_mean_of(0.25, errors[:, 1] < -5)
    assert_mean_of(0.6, (errors[errors[:, 1] > -5] - means[0, 0]).prod(axis=1))


def test_counts_follow_the_link():
    frame = pd.DataFrame({"x": [-2.0, -1, 0, 1, 2], "dead": [3, 9, 20, 41, 49]}).assign(
        alive=lambda f: 50 - f["dead"]
    )
    res = ivs.binary("dead + alive ~ x", frame, "cloglog").fit("ml")
    chances = 1 - np.exp(-np.exp(res.params["Intercept"] + res.params["x"] * frame["x"]))
    for column, chance in zip(pooled(res, 0, 400).reshape(400, 5).T, chances, strict=True):
        assert_mean_of(50 * chance, column)
    np.testing.assert_allclose(res.plot_ppc().axes[0].lines[0].get_ydata(), frame["dead"] / 50)


def test_plot_has_a_panel_for_each_equation_and_samples_many_rows(data, monkeypatch):
    monkeypatch.setattr(replicates, "MOST_ROWS", 200)
    formula = "wage ~ level + x | level ~ z | censored(hours, lower=0) ~ w + x"
    res = fit_by_hand(ivs.selection(formula, data), [[0, 1, 1], [1], [0, 1, 1]], np.eye(3), [[], [0, 1], []])
    figure = res.plot_ppc(5)
    assert [ax.get_xlabel() for ax in figure.axes] == ["wage, selected rows", "level", "hours"]
    shares = data["level"].value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), shares, atol=4 * np.sqrt(0.25 / 200))
    assert figure.get_suptitle().startswith("A random")
    with pytest.raises(ivs.IVSmoothError, match="replicates must be"):
        res.plot_ppc(1)
