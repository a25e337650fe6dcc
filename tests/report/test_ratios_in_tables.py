"""Exponentiated coefficients in tables and plots."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ivsmooth as ivs

FORMULA = "inlf ~ educ + kidslt6"


@pytest.fixture(scope="module")
def logits(dataset):
    mroz = dataset("mroz")
    return ivs.binary(FORMULA, mroz).fit("ml"), smf.logit(FORMULA, mroz).fit(disp=False)


def test_odds_ratios_and_their_intervals_are_those_of_statsmodels(logits):
    table = ivs.table(logits, exponentiate=True, intervals=True, stars=True)
    reference = logits[1]
    ratio, (lower, upper) = np.exp(reference.params["kidslt6"]), np.exp(reference.conf_int().loc["kidslt6"])
    assert table.to_frame().loc["kidslt6"].tolist() == [f"{ratio:.3f}***"] * 2
    assert str(table).count(f"[{lower:.3f}, {upper:.3f}]") == 2
    assert "or for a ratio one" in " ".join(str(table).split())


def test_each_fit_can_be_exponentiated_or_not(logits):
    frame = ivs.table(logits, exponentiate=[False, True]).to_frame()
    assert frame.loc["Scale"].tolist() == ["latent", "ratio"]
    with pytest.raises(ivs.IVSmoothError, match="for each fit"):
        ivs.table(logits, exponentiate=[True])


def test_first_stages_and_error_parameters_stay_as_they_are(dataset):
    res = ivs.iv("lwage ~ exper + [educ ~ meduc]", dataset("wage2")).fit("ml")
    shown = ivs.table([res], exponentiate=True).to_frame().iloc[:, 0]
    expected = {"educ": np.exp(res.params["educ"]), **res.params[["educ~meduc", "sigma(lwage)"]]}
    assert {name: float(shown[name]) for name in expected} == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ivs.IVSmoothError, match="cannot share an axis"):
        ivs.plot_coefficients([res], ["educ", "educ~meduc"], exponentiate=True)


def test_what_gives_no_ratio_is_pointed_out(dataset, logits):
    probit = ivs.binary(FORMULA, dataset("mroz"), link="probit").fit("ml")
    with pytest.warns(ivs.IVSmoothWarning, match="not odds, risk or hazard ratios"):
        ivs.table([probit], exponentiate=True)
    with pytest.raises(ivs.IVSmoothError, match="differences"):
        ivs.table(logits[:1], exponentiate=True, scale="observed")


def test_ratios_are_drawn_on_a_log_axis_about_one(logits):
    (ax,) = ivs.plot_coefficients(logits[:1], exponentiate=True).axes
    drawn = [float(line.get_xdata()[0]) for line in ax.lines if len(line.get_xdata())]
    assert ax.get_xscale() == "log"
    assert drawn == pytest.approx([*np.exp(logits[1].params[["educ", "kidslt6"]]), 1], rel=1e-4)
