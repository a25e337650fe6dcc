"""Dose-response curves."""

import numpy as np
import pytest
from scipy import special

import ivsmooth as ivs
from ivsmooth.analysis.effects import dose_response
from tests.analysis.effects.means_world import DATA

GRID = np.linspace(-2, 2, 21)


def risks(res):
    draws = {name: values.to_numpy()[:, None] for name, values in res.draws.items()}
    slopes = draws["dose"] + draws.get("dose:x", 0.0) * DATA["x"].to_numpy()
    index = draws["Intercept"] + draws["x"] * DATA["x"].to_numpy()
    return np.column_stack([special.ndtr(index + slopes * dose).mean(axis=1) for dose in GRID])


@pytest.fixture(scope="module")
def res():
    return ivs.iv("dosed ~ x + [dose ~ w]", DATA).fit("laplace", seed=1, draws=200, check=False)


def test_each_scale_is_that_of_the_standardised_risks(res):
    exact = risks(res)
    middle = exact[:, [10]]
    np.testing.assert_allclose(res.dose_response(grid=GRID).draws, exact, 1e-5)
    np.testing.assert_allclose(res.dose_response("dose", GRID, 0).draws, exact - middle, atol=1e-6)
    odds = np.exp(special.logit(exact) - special.logit(middle))
    np.testing.assert_allclose(res.dose_response("dose", GRID, 0, "odds").draws, odds, 1e-5)


def test_a_ratios_band_holds_whole_curves_and_closes_at_the_reference(res):
    curve = res.dose_response(reference=0.0, scale="ratio")
    frame = curve.to_frame()
    inside = (curve.draws >= frame["band_lower"].to_numpy()) & (curve.draws <= frame["band_upper"].to_numpy())
    assert 0.95 <= inside.all(axis=1).mean() <= 0.97
    assert frame.loc[0.0].tolist() == pytest.approx([1, 0, 1, 1, 1, 1])
    assert any(set(line.get_ydata()) == {1} for line in curve.plot().axes[0].lines)


def test_a_dose_that_interacts_on_many_rows(monkeypatch):
    model = ivs.iv("dosed ~ x + dose + dose:x | dose ~ w + x", DATA)
    res = model.fit("laplace", seed=1, draws=200, check=False)
    exact = risks(res)
    np.testing.assert_allclose(res.dose_response(grid=GRID).draws, exact)
    monkeypatch.setattr(dose_response, "_SAMPLE_ROWS", 300)
    assert 0 < np.abs((res.dose_response(grid=GRID).draws - exact) / exact.std(axis=0)).max() < 0.05


def test_a_linear_fits_curve_is_its_terms():
    res = ivs.iv("spent ~ x + [dose + I(dose**2) ~ w + I(w**2)]", DATA).fit("2sls", check=False)
    row = res.dose_response("dose", [2.0], reference=1).to_frame().iloc[0]
    expected = res.estimate("dose + 3 * I(dose**2)")
    assert (row["mean"], row["sd"]) == pytest.approx((expected.value, expected.se))


def test_levels_are_their_own_grid():
    res = ivs.switching("spent ~ x | d ~ x + z", DATA).fit("ml", check=False)
    frame, effect = res.dose_response(scale="ratio").to_frame(), res.treatment_effect(scale="ratio")
    assert frame.loc[1, ["lower", "upper"]].tolist() == pytest.approx(effect.conf_int())


def test_doses_beyond_the_data_warn_and_those_without_a_value_are_refused(res):
    with pytest.warns(ivs.ExtrapolationWarning, match="1 of the 2 doses"):
        res.dose_response(grid=[0, 30])
    logged = ivs.sur("event ~ np.log(spent)", DATA).fit("ml", check=False)
    for asked in ({"grid": [-1, 1]}, {"reference": -1}):
        with pytest.raises(ivs.IVSmoothError, match="has no value"):
            logged.dose_response("spent", **asked)
