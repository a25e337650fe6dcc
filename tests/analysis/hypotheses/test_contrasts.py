"""The difference of two levels' curves, against predictions and against the truth."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from tests.support import fit_by_hand

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
GRID = np.linspace(-0.4, 0.9, 7)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 4)), columns=["w", "z", "u", "e"])
    frame["unit"], frame["count"] = np.arange(600) % 30, rng.integers(1, 4, 600)
    frame["g"], frame["k"] = np.array(list("abc"))[frame["unit"] % 3], frame["unit"] % 2
    frame["x"] = rng.uniform(-1, 1, 600) + 0.5 * (frame["g"] == "a")
    frame["y"] = frame["w"] + (frame["g"] == "a") * (1 + np.sin(3 * frame["x"])) + 0.3 * frame["e"]
    return frame


def with_any_draws(formula, data, **options):
    model = ivs.sur(formula, data, **options)
    return fit_by_hand(model, [np.random.default_rng(1).normal(size=(20, model.equations[0].size))], [[1.0]])


@pytest.mark.parametrize("others", ["w", "g", "g * w", "(1|g) + s(w, by=g, k=5)", "g + fe(k)"])
def test_it_is_the_mean_gap_between_two_predictions(data, others):
    res = with_any_draws(f"y ~ {others} + s(x, by=g, k=6)", data, freq_weights="count")
    found = res.smooth_difference("a", "c", GRID[::3], term="s(x):g").to_frame()["mean"]
    for x, gap in found.items():
        first, second = (res.predict(data.assign(x=x, g=level)) for level in "ac")
        assert gap == pytest.approx(np.average(first - second, weights=data["count"]))


def test_names_slopes_grids_and_the_plain_difference(data):
    res = with_any_draws("y ~ g + s(x, by=g, k=6) + te(w, z, by=C(k), k=4)", data)
    first, second = (res.smooth(f"s(x):g[{level}]", GRID) for level in "ab")
    plain = res.smooth_difference("s(x):g[a]", "s(x):g[b]", GRID, main_effect=False)
    np.testing.assert_allclose(plain.draws, first.draws - second.draws, atol=1e-12)
    whole = res.smooth_difference("a", "b", GRID)
    np.testing.assert_allclose(whole.derivative().draws, first.derivative().draws - second.derivative().draws)
    ends = res.smooth_difference("b", "a").grid[[0, -1]]
    assert list(ends) == [data.query("g == 'a'")["x"].min(), data.query("g == 'b'")["x"].max()]
    surface = res.smooth_difference(1, 0)
    assert (whole.name, surface.name, surface.grid.names) == (
        "s(x):g[a - b]",
        "te(w, z):C(k)[1 - 0]",
        ["w", "z"],
    )


@pytest.mark.parametrize("others", ["g", "fe(unit)", "C(unit)"])
def test_the_band_holds_the_true_gap_or_its_centred_part(data, others):
    res = ivs.sur(f"y ~ w + {others} + s(x, by=g, k=8)", data).fit(draws=300, chains=1, seed=1, check=False)
    curve, truth = res.smooth_difference("a", "b", GRID), 1 + np.sin(3 * GRID)
    assert curve.name.endswith("centred") == (others != "g")
    if others != "g":
        ends = res.smooth_difference("a", "b").grid[[0, -1]]
        truth -= np.mean(1 + np.sin(3 * data.loc[(data["g"] != "c") & data["x"].between(*ends), "x"]))
    table = curve.to_frame(0.01)
    assert ((table["band_lower"] < truth) & (truth < table["band_upper"])).all()
    assert (table["sd"] < 0.15).all()


def test_what_has_no_difference_says_why(data):
    res = with_any_draws(
        "y ~ s(x, by=g, k=5) + s(w, by=g, k=5) + s(z, k=5) + s(u, by=C(unit > 9), k=5)", data
    )
    apart = with_any_draws("y ~ s(x, by=g, k=5)", data.assign(x=data["x"] + 5 * (data["g"] == "a")))
    for call, cause in [
        (lambda: res.smooth_difference("a", "b"), "Name one with term="),
        (lambda: res.smooth_difference("a", "d", term="s(x):g"), "no level of s.* called 'd'"),
        (lambda: res.smooth_difference("a", "a", term="s(x):g"), "same level"),
        (lambda: res.smooth_difference("s(x):g[a]", "s(w):g[b]"), "different smooths"),
        (lambda: res.smooth_difference("a", "b", term="s(z)"), "not a curve for each level"),
        (lambda: res.smooth_difference(True, False), "main_effect=False"),
        (lambda: apart.smooth_difference("a", "b"), "share no range"),
        (lambda: ivs.sur("y ~ x", data).fit("ols").smooth_difference("a", "b"), "has none"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=cause):
            call()
