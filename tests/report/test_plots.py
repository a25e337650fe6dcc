import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection

import ivsmooth as ivs
from tests.support import fit_by_hand


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_curve_plot_shows_the_mean_both_bands_and_the_rug(smooth_fit, frame):
    curve = smooth_fit.smooth("s(x)")
    figure, ax = plt.subplots()
    assert curve.plot(ax, alpha=0.2) is figure
    table = curve.to_frame(0.2)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["mean"])
    tops = [
        item.get_paths()[0].vertices[:, 1].max()
        for item in ax.collections
        if isinstance(item, PolyCollection)
    ]
    assert tops == pytest.approx([table["upper"].max(), table["band_upper"].max()])
    (rug,) = (item for item in ax.collections if isinstance(item, LineCollection))
    np.testing.assert_allclose([tick[0, 0] for tick in rug.get_segments()], np.sort(frame["x"]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["80% pointwise", "80% simultaneous"]


def test_plot_has_a_panel_for_every_smooth(smooth_fit, terms_fit):
    assert [ax.get_ylabel() for ax in smooth_fit.plot().axes] == [
        "s(x)",
        "s(group)",
        "dose~s(z)",
        "dose~s(x)",
    ]
    assert [ax.get_ylabel() for ax in smooth_fit.plot("z").axes] == ["dose~s(z)"]
    assert {"s(x):kind", "te(w, z)", "s(region)"} <= {ax.get_ylabel() for ax in render(terms_fit.plot()).axes}


def test_surface_is_drawn_with_its_first_variable_across(terms_fit):
    curve = terms_fit.smooth("te(w, z)", (np.linspace(-1, 1, 5), np.linspace(-2, 2, 9)))
    ax = curve.plot().axes[0]
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("w", (-1, 1), (-2, 2))
    highest = ax.collections[0].get_paths()[-1].vertices
    assert np.isclose(highest, curve.to_frame()["mean"].idxmax()).all(axis=1).any()


def test_caterpillar_labels_follow_the_ranking(smooth_fit):
    curve = smooth_fit.smooth("s(group)")
    labels = [int(label.get_text()) for label in curve.plot().axes[0].get_xticklabels()]
    assert labels == list(curve.to_frame()["mean"].sort_values().index)


def test_without_smooths_the_coefficients_are_drawn(ml_fit):
    outcome, _ = ml_fit.plot().axes
    np.testing.assert_allclose(outcome.lines[0].get_xdata(), ml_fit.params[["d", "x"]])


def test_trace_shows_each_chain(smooth_fit):
    _, paths = smooth_fit.plot_trace("dose").axes
    np.testing.assert_allclose(paths.lines[1].get_ydata(), smooth_fit.draws.loc[1, "dose"])
    with pytest.raises(ivs.IVSmoothError, match="Did you mean 'dose'"):
        smooth_fit.plot_trace("dos")


def test_error_plot_sets_the_mixture_against_the_normal_law(mixture_fit):
    figure = render(mixture_fit.plot_errors())
    assert len(figure.axes) == 3
    for line in figure.axes[1].lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.02)
    assert [line.get_label() for line in figure.axes[1].lines] == [
        "fitted mixture",
        "normal, same covariance",
    ]


def test_dollar_signs_stay_text(frame):
    # As mathematics, this name would not parse.
    name = r"$ \bad_ $"
    data = frame.rename(columns={"x": name, "w": "w" + name, "y": "y" + name}).assign(
        kind=frame["kind"] + name
    )
    model = ivs.sur(
        f"`y{name}` ~ dose + s(`{name}`, k=5, by=kind) + te(`w{name}`, z, k=4) + (1|kind)",
        data,
    )
    res = fit_by_hand(model, [np.random.default_rng(0).normal(size=(50, model.equations[0].size))], [[1.0]])
    shown = name.replace("$", r"\$")
    assert render(res.plot()).axes[0].get_xlabel() == shown
    assert render(res.plot_errors()).axes[0].get_xlabel() == f"error of y{shown}"
    linear = fit_by_hand(
        ivs.sur(f"`y{name}` ~ `{name}`", data), [np.random.default_rng(0).normal(size=(50, 2))], [[1.0]]
    )
    assert [label.get_text() for label in render(linear.plot()).axes[0].get_yticklabels()] == [shown]
    assert render(linear.plot_trace()).axes[2].get_title("left") == shown


def test_plotting_changes_no_global_setting(smooth_fit):
    before = dict(plt.rcParams)
    smooth_fit.plot()
    assert dict(plt.rcParams) == before
