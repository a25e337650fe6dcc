import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from tests.support import fit_by_hand


def test_curve_recovers_the_truth_inside_its_band(smooth_fit, frame):
    table = smooth_fit.smooth("s(x)", np.linspace(-2, 2, 30)).to_frame(alpha=0.01)
    truth = np.sin(1.5 * table.index.to_numpy()) - np.sin(1.5 * frame["x"]).mean()
    assert ((table["band_lower"] < truth) & (truth < table["band_upper"])).all()
    assert (table["band_upper"] - table["band_lower"]).max() < np.ptp(truth)


def test_frame_summarises_the_draws(smooth_fit):
    curve = smooth_fit.smooth("s(x)")
    table, draws = curve.to_frame(0.1), curve.draws
    assert list(table.columns) == ["mean", "sd", "lower", "upper", "band_lower", "band_upper"]
    assert table.index.name == "x"
    np.testing.assert_allclose(table["sd"], draws.std(axis=0, ddof=1))
    np.testing.assert_allclose(table["upper"], np.percentile(draws, 95, axis=0))
    inside = (draws >= table["band_lower"].to_numpy()) & (draws <= table["band_upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.003)


@pytest.mark.filterwarnings("error")
def test_markov_curve_is_pinned_at_its_first_ordinate(smooth_fit):
    table = smooth_fit.smooth("dose~s(z)").to_frame()
    np.testing.assert_allclose(table.iloc[0], 0, atol=1e-12)
    assert (table["band_upper"] > table["upper"]).iloc[1:].all()


def test_curve_is_what_predictions_use(smooth_fit):
    grid = np.array([-1.0, 0.2, 1.5])
    predicted = smooth_fit.predict({"x": grid, "dose": np.zeros(3), "group": [1] * 3})
    np.testing.assert_allclose(
        np.diff(smooth_fit.smooth("s(x)", grid).to_frame()["mean"]), np.diff(predicted)
    )


def test_derivative_matches_differences(smooth_fit):
    grid = np.linspace(-2, 2, 7)
    above, below = (smooth_fit.smooth("s(x)", grid + step).draws for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        smooth_fit.smooth("s(x)", grid).derivative().draws, (above - below) / 2e-5, atol=1e-6
    )


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("s(x)", "s(x)"),
        (" s( x , k=10 )", "s(x)"),
        ("y ~ s(x)", "s(x)"),
        ("dose ~ s(x, k=6)", "dose~s(x)"),
        ("s(z, bs='rw2')", "dose~s(z)"),
        ("z", "dose~s(z)"),
        ("(1 | group)", "s(group)"),
        ("s(group, bs='re')", "s(group)"),
    ],
)
def test_names_are_read_leniently(smooth_fit, typed, name):
    assert smooth_fit.smooth(typed).name == name


def test_equation_view_finds_its_own_smooth(smooth_fit):
    assert smooth_fit.equations["dose"].smooth("s(x)").name == "dose~s(x)"


def test_unknown_and_ambiguous_names_are_explained(smooth_fit, ml_fit):
    with pytest.raises(ivs.IVSmoothError, match=r"Did you mean 's\(group\)'"):
        smooth_fit.smooth("s(grup)")
    with pytest.raises(ivs.IVSmoothError, match=r"could mean 's\(x\)' or 'dose~s\(x\)'"):
        smooth_fit.smooth("x")
    with pytest.raises(ivs.IVSmoothError, match="has no smooth terms"):
        ml_fit.smooth("s(x)")


def test_names_with_spaces_and_transforms(frame):
    data = frame.rename(columns={"x": "years ~ worked"})
    model = ivs.sur("y ~ s(`years ~ worked`, k=5) + s(np.exp(w / 3), k=5, by=z)", data)
    res = fit_by_hand(model, [np.zeros(model.equations[0].size)], [[1.0]])
    first, second = (smooth.name for smooth in model.equations[0].smooths)
    assert res.smooth("s(`years ~ worked`, k=5)").name == res.smooth("years ~ worked").name == first
    assert res.smooth("s(np.exp(w/3), by=z, k=5)").name == second


def test_by_curves_come_together_or_singly(terms_fit):
    together = terms_fit.smooth("s(x, by=kind)", [-1, 1])
    assert together.to_frame().index.names == ["kind", "x"]
    alone = terms_fit.smooth("s(x):kind[b]", [-1, 1])
    np.testing.assert_allclose(together.to_frame().loc["b", "mean"], alone.to_frame()["mean"])
    np.testing.assert_allclose(together.derivative().draws[:, 2:4], alone.derivative().draws)


def test_surface_takes_a_mesh_or_points(terms_fit):
    mesh = terms_fit.smooth("te(w,z)", ([-1, 0, 1], [0.5, 1])).to_frame()
    point = terms_fit.smooth("te(w, z)", pd.DataFrame({"z": [0.5], "w": [-1]})).to_frame()
    assert len(mesh) == 6
    assert point["mean"].item() == pytest.approx(mesh.loc[(-1, 0.5), "mean"])
    with pytest.raises(ivs.IVSmoothError, match="pair of sequences"):
        terms_fit.smooth("te(w, z)", [0, 1, 2])
    with pytest.raises(ivs.IVSmoothError, match="no derivative"):
        terms_fit.smooth("te(w, z)").derivative()


def test_groups_are_listed_by_label_with_regions_without_data(terms_fit):
    assert list(terms_fit.smooth("s(region)").to_frame().index) == list(range(7))
    assert list(terms_fit.smooth("s(region)", [4, 2]).to_frame().index) == [4, 2]
    with pytest.raises(ivs.IVSmoothError, match="called 9"):
        terms_fit.smooth("s(region)", [1, 9])


@pytest.mark.parametrize("grid", [[], [0, np.nan], ["a"], [[0, 1], [2, 3]]])
def test_bad_grids_are_refused(smooth_fit, grid):
    with pytest.raises(ivs.IVSmoothError, match="finite numbers"):
        smooth_fit.smooth("s(x)", grid)


def test_grid_beyond_the_data_warns(smooth_fit):
    with pytest.warns(ivs.ExtrapolationWarning, match="1 of the 2"):
        smooth_fit.smooth("s(x)", [0, 50])
