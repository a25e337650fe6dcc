"""Figures do not mix scales in silence."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings(
    "ignore::ivsmooth.AssumptionWarning", "ignore::ivsmooth.IdentificationWarning"
)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def data():
    z, v, e = np.random.default_rng(3).normal(size=(3, 600))
    return pd.DataFrame({"y": 1 * (np.sin(z + v) + 0.4 * v + e > 0), "d": z + v, "z": z})


@pytest.fixture(scope="module")
def curves(data):
    model = ivs.iv("y ~ [s(d, k=6) ~ z]", data)
    control, moments = (
        model.fit(method, draws=100, seed=1, check=False) for method in ("control", "moments")
    )
    return {"control": control, "moments": moments, "again": control}


def test_each_scale_gets_a_panel(curves):
    axes = ivs.plot_curves(curves, "s(d)").axes
    assert [ax.get_ylabel() for ax in axes] == ["s(d), probit scale", "s(d), observed scale"]
    assert [legend(ax) for ax in axes] == [["control", "again"], ["moments"]]
    (ax,) = ivs.plot_curves({name: curves[name] for name in ("control", "again")}, "s(d)").axes
    assert ax.get_ylabel() == "s(d)"


def test_the_callers_axes_get_a_warning_and_the_scales_in_the_legend(curves):
    _, ax = plt.subplots()
    with pytest.warns(ivs.IVSmoothWarning, match="different scales"):
        ivs.plot_curves(curves, "s(d)", derivative=True, ax=ax)
    assert legend(ax)[:2] == ["control (probit scale)", "moments (observed scale)"]


def test_coefficients_on_different_latent_scales_are_told_apart(data):
    probits = {"A": ivs.sur("y ~ d", data).fit("ml"), "B": ivs.binary("y ~ d", data, "probit").fit("ml")}
    probits |= {"C": smf.probit("y ~ d", data).fit(disp=0), "D": smf.ols("y ~ d", data).fit()}
    assert legend(ivs.plot_coefficients(probits).axes[0]) == list("ABCD")
    mixed = probits | {"E": ivs.binary("y ~ d", data).fit("ml")}
    expected = [*(f"{name} (probit scale)" for name in "ABC"), "D", "E (logit scale)"]
    assert legend(ivs.plot_coefficients(mixed).axes[0]) == expected
