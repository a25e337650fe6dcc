"""A table says what a factor's levels are compared with, and keeps different contrasts apart."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ivsmooth as ivs

FITTERS = {
    "ours": lambda data: ivs.sur("y ~ x * C(kind)", data).fit("ols"),
    "statsmodels": lambda data: smf.ols("y ~ x * C(kind)", data).fit(),
}


def test_a_note_names_the_reference_of_the_factors_that_are_shown(frame):
    fits = [FITTERS["ours"](frame), FITTERS["ours"](frame.query("kind != 'c'"))]
    assert "Reference levels: a for kind." in str(ivs.table(fits))
    assert "Reference" not in str(ivs.table(fits, params=["x"]))
    assert "" not in ivs.table(fits).to_frame().loc["C(kind)[T.b]"].tolist()


@pytest.mark.parametrize("first", FITTERS)
@pytest.mark.parametrize("second", FITTERS)
def test_contrasts_with_different_references_never_share_a_row(frame, first, second):
    turned = frame.assign(kind=pd.Categorical(frame["kind"], ["c", "b", "a"]))
    fits = [FITTERS[first](frame), FITTERS[second](turned)]
    shown = ivs.table(fits).to_frame()
    for at, (reference, fit) in enumerate(zip("ac", fits, strict=True)):
        row = shown.loc[f"kind[b vs {reference}]"].tolist()
        assert (float(row[at]), row[1 - at]) == (pytest.approx(fit.params["C(kind)[T.b]"], abs=1e-3), "")
        assert f"x:kind[b vs {reference}]" in shown.index
