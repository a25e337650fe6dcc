"""Each effect, against simulated potential outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs
from ivsmooth.system.parameters import Mixture
from tests.analysis.effects.worlds import SCORES, assert_quantile_effect, by_name, show, simulate
from tests.support import assert_mean_of, draw_errors, fit_by_hand

KINDS = ["ate", "att", "atu", "late", "predictive_complier"]
CASES = [
    ("iv", "continuous", None, 2, 1.1),
    ("iv", "continuous", 4, 3, 1.1),
    ("iv", "binary", None, 2, -1.1),
    ("iv", "ordered", 4, 2, 1.1),
    ("iv", "floored", None, 3, 1.1),
    ("switching", "continuous", None, 2, 1.1),
    ("switching", "continuous", 4, 3, -1.1),
    ("switching", "binary", 4, 2, 1.1),
    ("switching", "censored", 4, 2, 1.1),
    ("switching", "capped", None, 2, 1.1),
    ("switching", "ordered", None, 3, 1.1),
]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: "-".join(map(str, case)))
def case(request):
    _, response, df, n_levels, _ = request.param
    return simulate(*request.param), response, df, [(0, 1)] if n_levels == 2 else [(1, 2), (2, 0)]


def test_mean_effects(case):
    world, _, _, comparisons = case
    for levels in comparisons:
        for kind in KINDS:
            before, after = world.pair(kind, levels)
            assert_mean_of(world.res.treatment_effect(kind, levels=levels).value, after - before)


def test_subgroup(case):
    world = case[0]
    chosen = world.members("late") & (world.data["x"] > 0.2).to_numpy()
    value = world.res.treatment_effect("late", subset="x > 0.2").value
    assert_mean_of(value, (world.outcomes[1] - world.outcomes[0])[chosen])


def test_mte(case):
    world, _, df, comparisons = case
    resistance = stats.norm.sf(world.error) if df is None else stats.t.sf(world.error, df)
    levels = comparisons[0]
    curve = world.res.mte((np.arange(100) + 0.5) / 100, levels=levels).to_frame()["mean"].to_numpy()
    gain = world.outcomes[levels[1]] - world.outcomes[levels[0]]
    for start in (10, 40, 70):
        inside = (resistance > start / 100) & (resistance < start / 100 + 0.2)
        assert_mean_of(curve[start : start + 20].mean(), gain[inside])


def test_quantiles_and_densities(case):
    world, response, _, comparisons = case
    levels = comparisons[0]
    for kind in KINDS:
        pair = world.pair(kind, levels)
        if response in ("binary", "ordered"):
            table = world.res.predictive_densities(kind, levels=levels).to_frame()["mean"]
            for level, outcomes in zip(levels, pair, strict=True):
                for value in SCORES if response == "ordered" else (0, 1):
                    assert_mean_of(table[level, value], outcomes == value)
            continue
        for q, value in (
            world.res.quantile_effects([0.05, 0.5, 0.8], kind, levels=levels).to_frame()["mean"].items()
        ):
            assert_quantile_effect(value, pair, q)
        grid = np.linspace(0.1, 0.9, 17)
        table = world.res.predictive_densities(kind, grid=grid, levels=levels).to_frame()["mean"]
        for level, outcomes in zip(levels, pair, strict=True):
            assert_mean_of(np.trapezoid(table[level], grid), (outcomes > 0.1) & (outcomes < 0.9))


@pytest.mark.parametrize(
    ("other", "response", "df", "size"),
    [
        ("continuous", "binary", None, 40_000),
        ("continuous", "continuous", 4, 8_000),
        ("binary", "binary", 4, 150_000),
        ("binary", "continuous", None, 150_000),
        ("floored", "binary", None, 10_000),
    ],
)
def test_another_endogenous_regressor_keeps_its_link_to_the_errors(other, response, df, size):
    rng = np.random.default_rng(3)
    z, v = rng.integers(2, size=(2, size))
    cov = np.array([[1, 0.5, 0.75], [0.5, 1, 0.6], [0.75, 0.6, 1]])
    e, u, error = draw_errors(cov, df, size, seed=4).T
    w = show(other, -0.3 + 0.6 * v + error)
    treatments = 1 * (-0.6 + 1.2 * np.array([[0], [1]]) + u > 0)
    outcomes = np.array([show(response, -0.8 + 1.3 * w + level * (1.2 - 0.5 * w) + e) for level in (0, 1)])
    d = treatments[z, np.arange(size)]
    data = pd.DataFrame({"y": outcomes[d, np.arange(size)], "d": d, "w": w, "z": z, "v": v})
    left = "censored(w, lower=0)" if other == "floored" else "w"
    model = ivs.iv(f"y ~ d * w | d ~ z | {left} ~ v", data, errors="normal" if df is None else "t")
    res = fit_by_hand(model, [[-0.8, 1.2, 1.3, -0.5], [-0.6, 1.2], [-0.3, 0.6]], cov, df=df)

    members = {"ate": d >= 0, "att": d == 1, "late": treatments[1] > treatments[0]}
    gain = outcomes[1] - outcomes[0]
    for kind, chosen in members.items():
        assert_mean_of(res.treatment_effect(kind, treatment="d").value, gain[chosen])
    resistance = stats.norm.sf(u) if df is None else stats.t.sf(u, df)
    curve = res.mte([0.125, 0.175, 0.225, 0.275], treatment="d").to_frame()["mean"]
    assert_mean_of(curve.mean(), gain[(resistance > 0.1) & (resistance < 0.3)])
    if response == "continuous":
        for kind in ("ate", "att"):
            value = res.quantile_effects(0.2, kind, treatment="d").to_frame()["mean"].iloc[0]
            assert_quantile_effect(value, outcomes[:, members[kind]], 0.2)


@pytest.mark.parametrize("second", [False, True])
def test_two_doses_under_mixture_errors(second):
    rng, size = np.random.default_rng(5), 30_000
    x, z, v = rng.normal(size=(3, size))
    weights, means = np.array([0.8, 0.2]), np.array([[-1.0, -0.2, -0.5], [4.0, 0.8, 2.0]])
    covs = np.array([0.1 * np.eye(3) + 0.1, 0.7 * np.eye(3) + 0.3])
    cluster = 1 * (rng.random(size) < 0.2)
    e, u, error = np.where(
        cluster[:, None], *(draw_errors(covs[k], None, size, k) + means[k] for k in (1, 0))
    ).T
    x = v + error if second else x

    def outcome(dose):
        return 1 + 0.5 * dose**2 + 0.3 * x + 0.8 * dose * x + e

    data = pd.DataFrame({"y": outcome(z + u), "dose": z + u, "x": x, "z": z, "v": v})
    model = ivs.iv("y ~ I(dose**2) + x + dose:x | dose ~ z" + " | x ~ v" * second, data, errors="dpm")
    n = len(model.equations)
    values = {"Intercept": 1, "I(dose**2)": 0.5, "I(dose ** 2)": 0.5, "x": 0.3, "dose:x": 0.8}
    mixture = Mixture(weights[None], means[None, :, :n], covs[None, :, :n, :n], np.ones(1))
    res = fit_by_hand(
        model, [by_name(model.equations[0], values), *[[0, 1]] * (n - 1)], np.eye(n), mixture=mixture
    )

    options, pair = {"treatment": "dose", "levels": (-0.5, 2)}, np.array([outcome(-0.5), outcome(2)])
    assert res.treatment_effect(**options).value == pytest.approx(np.mean(pair[1] - pair[0]))
    for q, value in res.quantile_effects([0.1, 0.75, 0.9], **options).to_frame()["mean"].items():
        assert_quantile_effect(value, pair, q)


def test_selection_model_gives_the_effect_on_everybody():
    rng, size = np.random.default_rng(6), 100_000
    x, z, d = rng.integers(3, size=size), rng.integers(2, size=size), rng.integers(2, size=size)
    cov = [[1, 0.7], [0.7, 1]]
    e, u = draw_errors(cov, None, size, seed=7).T
    pair = 1.0 * (-1 + 0.6 * x + np.array([[0], [0.8]]) + e > 0)
    seen = 1 * (-1 + x + z - 0.5 * d + u > 0)
    data = {"y": np.where(seen, pair[d, np.arange(size)], np.nan), "d": d, "x": x, "z": z, "seen": seen}
    model = ivs.selection("y ~ d + x | seen ~ x + z + d", data)
    res = fit_by_hand(model, [[-1, 0.8, 0.6], [-1, 1, 1, -0.5]], cov)
    assert_mean_of(res.treatment_effect(treatment="d").value, pair[1] - pair[0])
