"""Weighting and matching against plain loops, stacked estimating equations, and repeated samples."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools import numdiff

import ivsmooth as ivs
from ivsmooth.analysis.propensity.adjustment import matching_effect, matching_weights

KINDS = ["ate", "att", "atu"]


def simulate(n, rng):
    x, z, w = rng.uniform(-1.7, 1.7, (3, n))
    d = rng.random(n) < special.expit(-0.3 + 0.7 * x + 0.3 * z)
    gain = 1 + x - 2 * z
    return {"x": x, "z": z, "w": w, "d": d, "gain": gain, "y": x - z + 2 * w + d * gain + rng.normal(size=n)}


def dense_root(matrix):
    return SimpleNamespace(between=lambda left, right: (matrix @ left).T @ (matrix @ right))


DATA = pd.DataFrame(simulate(600, np.random.default_rng(0)), index=np.arange(600)[::-1] * 2)


@pytest.fixture(scope="module")
def logit():
    return ivs.binary("d ~ x + z + w", DATA).fit("ml")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("trim", "groups"), [(0, None), (0.25, None), (0, np.arange(600) % 30)])
def test_ipw_against_the_stacked_sandwich(logit, kind, trim, groups):
    x, d, y = np.c_[np.ones(600), DATA[["x", "z", "w"]]], DATA["d"].to_numpy(), DATA["y"].to_numpy()
    kept = logit.fittedvalues.between(trim, 1 - trim).to_numpy()

    def moments(theta):
        p = special.expit(x @ theta[:4])
        tilt = kept * {"ate": 1, "att": p, "atu": 1 - p}[kind]
        return np.c_[
            x * (d - p)[:, None], d * tilt / p * (y - theta[4]), ~d * tilt / (1 - p) * (y - theta[5])
        ]

    at_zero, at_one = (moments(np.r_[logit.params, mean, mean]).sum(axis=0)[4:] for mean in (0, 1))
    theta = np.r_[logit.params, at_zero / (at_zero - at_one)]
    slope = numdiff.approx_fprime(theta, lambda at: moments(at).sum(axis=0), centered=True)
    influence = moments(theta) @ np.linalg.inv(slope).T @ [0, 0, 0, 0, 1, -1]
    influence = influence if groups is None else np.bincount(groups, influence)
    effect = logit.treatment_effect(kind, outcome="y", trim=trim, groups=groups)
    assert effect.value == pytest.approx(theta[4] - theta[5])
    if groups is not None:
        clustered = logit.model.fit("ml", cov_type="cluster", groups=groups)
        assert clustered.treatment_effect(kind, outcome="y").se == pytest.approx(effect.se, rel=1e-4)
    assert effect.se == pytest.approx(np.sqrt(len(influence)) * influence.std(ddof=1), rel=1e-4)


@pytest.mark.parametrize("method", ["ipw", "matching"])
def test_error_is_the_same_whatever_covariance_or_backend_the_score_has(logit, method):
    expected = logit.treatment_effect("att", outcome="y", method=method)
    robust = logit.model.fit("ml", cov_type="robust").treatment_effect("att", outcome="y", method=method)
    assert robust.se == pytest.approx(expected.se, rel=1e-4)
    if method == "ipw":
        sampled = logit.model.fit(draws=1000, chains=2, seed=1, n_jobs=1).treatment_effect("att", outcome="y")
        # The draws give the score's covariance to about 4%, and it explains half of the variance.
        assert sampled.se == pytest.approx(expected.se, rel=0.08)
        assert sampled.value == pytest.approx(expected.value, abs=0.15 * expected.se)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 4), st.sampled_from([8, 64, 2**20]))
def test_matching_against_a_loop_with_ties(seed, kind, neighbors, levels):
    rng = np.random.default_rng(seed)
    score, y, d = rng.integers(1, levels, 40) / levels, rng.normal(size=40), rng.permutation(40) < 15
    gains = []
    for i in np.flatnonzero({"ate": d | ~d, "att": d, "atu": ~d}[kind]):
        gaps = np.where(d != d[i], abs(score - score[i]), np.inf)
        gains.append((2 * d[i] - 1) * (y[i] - y[gaps <= np.sort(gaps)[neighbors - 1]].mean()))
    root = dense_root(np.zeros((1, 40)))
    assert matching_effect(y, d, score, kind, neighbors, root)[0] == pytest.approx(np.mean(gains))
    weights = matching_weights(d, score, kind, neighbors)
    assert weights @ np.where(d, y, -y) / len(gains) == pytest.approx(np.mean(gains))


@pytest.mark.parametrize("kind", ["ate", "att"])
def test_matching_variance_in_repeated_samples(kind):
    rng, repeats = np.random.default_rng(1), 300
    population = simulate(10**6, rng)
    truth = population["gain"][population["d"] | (kind == "ate")].mean()
    found = []
    for _ in range(repeats):
        sample, coefs = simulate(600, rng), np.zeros(4)
        x = np.column_stack([np.ones(600), sample["x"], sample["z"], sample["w"]])
        for _ in range(5):
            p = special.expit(x @ coefs)
            slopes = x.T * p * (1 - p)
            coefs += np.linalg.solve(slopes @ x, x.T @ (sample["d"] - p))
        root = dense_root(np.linalg.solve(np.linalg.cholesky(slopes @ x), slopes))
        found.append(matching_effect(sample["y"], sample["d"], p, kind, 1, root))
    effects, known, added = np.transpose(found)
    low, high = np.array(stats.chi2.interval(0.999, repeats)) / repeats
    error = np.mean((effects - truth) ** 2)
    assert low < error / np.mean(known + added) < high
    assert error / known.mean() < low  # So the correction matters here.


@pytest.mark.parametrize("method", ["ipw", "matching"])
def test_balance_and_weights(logit, method):
    table = logit.balance("att", method=method, covariates=["x", "y"])
    treated, controls = DATA[DATA["d"]], DATA[~DATA["d"]]
    weights = logit.propensity_weights("att", method=method)[controls.index]
    for stage, w in (("before", None), ("after", weights)):
        mean = np.average(controls["x"], weights=w)
        smd, ratio = (
            (treated["x"].mean() - mean) / treated["x"].std(),
            treated["x"].var() / np.cov(controls["x"], aweights=w),
        )
        assert_allclose(table.loc["x", stage], [treated["x"].mean(), mean, smd, ratio])
    gap = table.loc["y", ("after", "treated")] - table.loc["y", ("after", "control")]
    assert gap == pytest.approx(logit.treatment_effect("att", outcome="y", method=method).value)
    assert set(logit.balance().index) == {"x", "z", "w"}


def test_outcome_is_aligned_with_the_rows_that_were_kept():
    holed = DATA.assign(x=DATA["x"].mask(DATA.index % 50 == 0), sign=np.where(DATA["z"] > 0, "up", "down"))
    expected = ivs.binary("d ~ x + sign", holed.dropna()).fit("ml").treatment_effect(outcome="y").value
    res = ivs.binary("d ~ x + sign", holed).fit("ml")
    for outcome in ("y", holed["y"].sort_index(), holed["y"].to_numpy()):
        assert res.treatment_effect(outcome=outcome).value == pytest.approx(expected)
    assert set(res.balance().index) == {"x", "sign[down]", "sign[up]"}


def test_poor_overlap_warns(dataset):
    res = ivs.binary("train ~ married + black + age + re74 + re75", dataset("nsw")).fit("ml")
    with pytest.warns(ivs.ReliabilityWarning, match="overlap poorly for the ATE"):
        res.treatment_effect("ate", outcome="re78")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "outcome="),
        ({"outcome": "y", "kind": "late"}, "'atu'"),
        ({"outcome": "y", "method": "aipw"}, "'matching'"),
        ({"outcome": "y", "neighbors": 2}, "method='matching'"),
        ({"outcome": "y", "method": "matching", "neighbors": 0}, "neighbors"),
        ({"outcome": "y", "method": "matching", "neighbors": 500}, "at least 500"),
        ({"outcome": "y", "method": "matching", "groups": "d"}, "clustered"),
        ({"outcome": "y", "trim": 0.5}, "trim"),
        ({"outcome": DATA["y"].mask(DATA["x"] > 1)}, "missing"),
        ({"outcome": DATA["y"].astype(str) + " kg"}, "numbers"),
        ({"outcome": "income"}, "income"),
    ],
)
def test_refusals(logit, options, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        logit.treatment_effect(**options)


def test_counts_have_no_propensity_score():
    res = ivs.binary("a + b ~ x", {"a": [1, 3, 6], "b": [5, 4, 2], "x": [0, 1, 2]}).fit("ml")
    with pytest.raises(ivs.DataError, match="grouped counts"):
        res.balance()


def test_an_effect_says_which_label_counts_as_treated(logit):
    labelled = ivs.binary("d ~ x + z + w", DATA.assign(d=np.where(DATA["d"], "drug", "placebo"))).fit("ml")
    effect = labelled.treatment_effect("att", outcome="y")
    assert "ATT of d (placebo vs drug) on y" in str(effect)
    assert effect.value == pytest.approx(-logit.treatment_effect("atu", outcome="y").value)
    assert "ATT of d on y" in str(logit.treatment_effect("att", outcome="y"))
