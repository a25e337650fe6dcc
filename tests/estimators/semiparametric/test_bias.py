"""Designs in which estimated weights, or curves that follow the clusters' errors, would bias the two estimators."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
BY_TOWN = {"cov_type": "cluster", "groups": "town"}


def assert_centred(gaps, allowed=0.0):
    assert abs(np.mean(gaps)) < allowed + 3.5 * np.std(gaps, ddof=1) / np.sqrt(len(gaps))


@pytest.mark.parametrize("formula", ["y ~ [s(d, k=10) ~ z]", "y ~ [d ~ C(band)]"])
def test_moments_agree_with_2sls_on_a_rare_event(formula):
    """Efficient weights would shrink the slope. The gaps are shares of its true value."""
    rng, gaps = np.random.default_rng(0), []
    for _ in range(12):
        z, u = rng.uniform(-1, 1, (2, 3000))
        d, band = z + 0.3 * u, np.digitize(z, np.linspace(-0.85, 0.85, 12))
        data = pd.DataFrame({"y": 1.0 * (rng.random(3000) < 0.009 + 0.006 * d), "d": d, "z": z, "band": band})
        slope = ivs.iv(formula, data).fit("moments", seed=0, draws=20).marginal_effects("d")["mean"].iloc[0]
        gaps.append((slope - ivs.iv("y ~ [d ~ z]", data).fit("2sls").params["d"]) / 0.006)
    assert_centred(gaps)


def towns(rng, shared=1.0):
    """The instrument is set for each of 50 towns, and so is some or all of the first stage's error."""
    town = np.repeat(np.arange(50), 20)
    z, common = rng.standard_normal((2, 50))[:, town]
    u = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.standard_normal(1000)
    return pd.DataFrame({"town": town, "z": z, "d": z + u, "y": z + 2 * u + rng.standard_normal(1000)})


@pytest.mark.parametrize(("method", "formula"), [("control", "y ~ [d ~ z]"), ("moments", "y ~ [d ~ s(z)]")])
@pytest.mark.parametrize("shared", [1.0, 0.6])
def test_a_first_stage_of_towns_is_not_overfitted(method, formula, shared):
    """Each spurious instrument adds a bias of about one over the number of towns, and three of them are allowed."""
    rng, gaps = np.random.default_rng(1), []
    for _ in range(12):
        data = towns(rng, shared)
        res = ivs.iv(formula, data).fit(method, seed=0, draws=20, **BY_TOWN)
        gaps.append(res.params["d"] - ivs.iv("y ~ [d ~ z]", data).fit("2sls").params["d"])
    assert np.median(gaps) < 3 * shared / 50


def test_copies_in_clusters_are_smoothed_as_the_rows_themselves(fits, data):
    copies = ivs.iv("y ~ x + [s(d) ~ z]", data.loc[data.index.repeat(5)])
    res = copies.fit("control", cov_type="cluster", groups="t", seed=1, draws=400)
    ours, theirs = (each.smooth("s(d)").to_frame() for each in (res, fits["control"]))
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.2 * theirs["sd"]).all()


def test_unclustered_towns_are_warned_of_and_the_advice_ends_that():
    model = ivs.iv("y ~ [d ~ z]", towns(np.random.default_rng(2)))
    with pytest.warns(ivs.IdentificationWarning, match="constant within 50 groups.*cov_type='cluster'"):
        model.fit("control", draws=20)
    assert "constant within" not in " ".join(model.fit("control", draws=20, **BY_TOWN).record.warnings)
