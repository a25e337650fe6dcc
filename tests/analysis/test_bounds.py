"""Bounds against their definitions and published values, and their standard errors against the jackknife."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IdentificationWarning")


def trial(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    site, (u, e) = rng.integers(3, size=n), rng.standard_normal((2, n))
    offer = 1 * (rng.random(n) < 0.3 + 0.2 * site)
    seen, took = 0.3 + 0.5 * offer + u > 0, 1 * (1.6 * offer - 0.9 + u > 0)
    y = np.where(seen, 0.5 * offer + site + 0.6 * u + e, np.nan)
    data = {
        "offer": offer,
        "seen": seen,
        "y": y,
        "took": took,
        "won": 1 * (0.4 * took + 0.6 * u + e > site - 1),
    }
    return pd.DataFrame(data | {"site": site, "g": np.arange(n) % 50, "w": rng.uniform(0.5, 2, n)})


def lee(data, **options):
    return ivs.selection("y ~ offer | seen ~ offer", data, **options)


def balke_pearl(data, **options):
    return ivs.iv("won ~ [took ~ offer]", data, **options)


def trimmed_by_hand(data):
    """Return the two bounds and the rate of selection under control, which selects fewer."""
    rate = data.groupby("offer")["seen"].mean()
    treated, control = (np.sort(data.query(f"offer == {arm}")["y"].dropna()) for arm in (1, 0))
    weights = np.clip(len(treated) * rate[0] / rate[1] - np.arange(len(treated)), 0, 1)
    return *(np.average(each, weights=weights) - control.mean() for each in (treated, treated[::-1])), rate[0]


@pytest.mark.parametrize("digits", [9, 0])
def test_lees_bounds_are_the_trimmed_means_with_or_without_ties(digits):
    data = trial().round({"y": digits})
    found, flipped = (lee(each).bounds() for each in (data, data.assign(offer=1 - data["offer"])))
    assert (found.lower, found.upper) == pytest.approx(trimmed_by_hand(data)[:2])
    assert (-flipped.upper, -flipped.lower, flipped.upper_se) == pytest.approx(
        (found.lower, found.upper, found.lower_se)
    )


def test_cells_are_averaged_over_those_selected_either_way():
    data = trial()
    cells = np.array([[*trimmed_by_hand(cell), len(cell)] for _, cell in data.groupby("site")])
    found = lee(data).bounds(by="site")
    assert [found.lower, found.upper] == pytest.approx(np.average(cells[:, :2], 0, cells[:, 2] * cells[:, 3]))
    assert lee(data).bounds(by=[data["site"] > 0, data["site"] > 1]).lower == pytest.approx(found.lower)


def test_vitamin_a():
    """Sommer and Zeger's (1991) trial, whose bounds Balke and Pearl (1997) give."""
    counts = {"offer": [0, 0, 1, 1, 1, 1], "took": [0, 0, 0, 0, 1, 1], "won": [1, 0] * 3}
    found = balke_pearl(pd.DataFrame(counts), freq_weights=[11514, 74, 2385, 34, 9663, 12]).bounds()
    assert (found.lower, found.upper) == pytest.approx((-0.194623, 0.005394), abs=5e-7)
    assert "Balke and Pearl's bounds" in str(found)


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("model", [lee, balke_pearl])
def test_standard_errors_are_those_of_perturbing_the_clusters_weights(model, by):
    data = trial(600).assign(g=lambda data: data["g"] % 25)
    found = model(data, weights="w").bounds(by=by, cov_type="cluster", groups="g")
    moved = [model(data, weights=data["w"] * (1 + 1e-6 * (data["g"] == g))).bounds(by=by) for g in range(25)]
    slopes = 1e6 * np.array([[each.lower - found.lower, each.upper - found.upper] for each in moved])
    factor = 599 / (600 - (2 if by is None else 6)) * 25 / 24
    assert [found.lower_se, found.upper_se] == pytest.approx(
        np.sqrt(factor * np.square(slopes).sum(axis=0)), rel=1e-4
    )


@pytest.mark.parametrize("model", [lee, balke_pearl])
def test_frequencies_are_repeated_rows(model):
    data = trial(400).assign(copies=lambda data: 1 + data["site"])
    repeated = model(data.loc[data.index.repeat(data["copies"])]).bounds()
    pd.testing.assert_frame_equal(model(data, freq_weights="copies").bounds().to_frame(), repeated.to_frame())


def test_the_interval_is_one_sided_for_wide_bounds_and_two_sided_for_a_point():
    data = trial()
    for found, level in (
        (balke_pearl(data).bounds(), 0.95),
        (lee(data.assign(seen=data["g"] > 9, y=data["w"], offer=data.index // 750)).bounds(), 0.975),
    ):
        critical = stats.t.ppf(level, 1498)
        assert found.conf_int() == pytest.approx(
            (found.lower - critical * found.lower_se, found.upper + critical * found.upper_se)
        )


def test_data_that_no_valid_instrument_gives_are_refused():
    data = trial().assign(won=lambda data: data["offer"])
    with pytest.raises(ivs.IdentificationError, match="refute 'offer' as an instrument"):
        balke_pearl(data.assign(won=data["won"] ^ (data["g"] == 0))).bounds()


def test_one_assigned_cluster_is_warned_of():
    data = trial()
    with pytest.warns(ivs.ReliabilityWarning, match="effective clusters"):
        lee(data.assign(offer=1 * (data["g"] == 0))).bounds(cov_type="cluster", groups="g")


@pytest.mark.parametrize(
    ("build", "formula", "options", "cause"),
    [
        (ivs.selection, "y ~ offer + took | seen ~ offer", {}, "Say with treatment="),
        (
            ivs.selection,
            "y ~ offer + w | seen ~ offer",
            {"treatment": "w"},
            "no exogenous binary regressor 'w'",
        ),
        (ivs.selection, "y ~ w | seen ~ offer", {}, "there is none"),
        (ivs.selection, "y ~ offer | seen ~ offer", {"by": "w"}, "Use fewer cells"),
        (ivs.selection, "y ~ offer | seen ~ offer", {"by": "y"}, "on all rows, selected or not"),
        (ivs.selection, "y ~ offer | seen ~ offer", {"cov_type": "nonrobust"}, "cov_type must be"),
        (ivs.iv, "w ~ [took ~ offer]", {}, "w is continuous"),
        (ivs.iv, "won ~ [took ~ offer + w]", {}, "one binary instrument"),
        (ivs.iv, "won ~ [took ~ site]", {}, "two values of 'site'"),
    ],
)
def test_what_has_no_bounds_is_refused(build, formula, options, cause):
    with pytest.raises(ivs.IVSmoothError, match=cause):
        build(formula, trial()).bounds(**options)
