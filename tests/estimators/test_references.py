"""Published and independently computed values, and special cases that other libraries fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import ivsmooth as ivs

CARD_PRIORS = ivs.Priors(
    coef={"*": ivs.Normal(0, 10), "Intercept": ivs.Normal(5, 100)},
    cov=ivs.ConditionalCov(variance=ivs.InverseGamma(2, 0.2), slope_sd=3),
    tau2=ivs.InverseGamma(2.25, 0.0625),
    first_step=ivs.InverseGamma(3, 2),
)
MROZ_PRIORS = ivs.Priors(
    coef=ivs.Normal(0, 5**0.5), cov=ivs.InverseWishart(7, 1.2), tau2=ivs.InverseGamma(3, 0.02), first_step=100
)
MROZ_Z = "kidslt6 + kidsge6 + nwinc + motheduc + fatheduc + huseduc"
CLASS_SIZE = "reading ~ class_size + disadvantaged | class_size ~ predicted_size + disadvantaged"


@pytest.fixture(scope="module")
def card():
    return ivs.datasets.load("card")


@pytest.fixture(scope="module")
def mroz():
    return ivs.datasets.load("mroz")


def assert_posterior(fit, expected, means=0.1, sds=0.1):
    """Allow the references' own error, as shares of a standard deviation, and their rounding."""
    for name, (mean, sd) in expected.items():
        rounding = 0.005 if name.startswith("rho") else 0.0005
        assert fit.params[name] == pytest.approx(mean, abs=means * fit.bse[name] + rounding), name
        assert sd is None or fit.bse[name] == pytest.approx(sd, abs=sds * sd + rounding), name


def test_card_quadratic(card):
    formula = "lwage ~ college + exper + expersq + black + smsa + south | college ~ nearc4 + ."
    fit = ivs.iv(formula, card, priors=CARD_PRIORS).fit(seed=1)
    expected = {"college": (0.159, 0.112), "black": (-0.238, 0.026), "college~nearc4": (0.199, 0.063)}
    assert_posterior(fit, expected | {"sigma(lwage)": (0.393, None), "rho(lwage,college)": (0.11, 0.17)})
    assert fit.diagnostics.inefficiency["college"] <= 5


def test_card_smooth(card):
    formula = "lwage ~ college + s(exper, bs='rw2') + black + smsa + south | college ~ nearc4 + ."
    fit = ivs.iv(formula, card, priors=CARD_PRIORS).fit(seed=1)
    expected = {"college": (0.239, 0.106), "black": (-0.224, 0.025), "college~nearc4": (0.227, 0.066)}
    assert_posterior(fit, expected | {"sigma(lwage)": (0.391, None), "rho(lwage,college)": (0.0, 0.17)})
    assert fit.diagnostics.inefficiency["college"] <= 5


@pytest.mark.parametrize(
    ("errors", "llf", "rhos"),
    [("normal", -2920.933, (0.551, -0.629)), (ivs.StudentT(df=15), -2910.108, (0.571, -0.618))],
)
def test_card_switching(card, errors, llf, rhos):
    fit = ivs.switching(
        "lwage ~ exper + black + smsa + south | college ~ nearc4 + .", card, errors=errors
    ).fit("ml")
    assert fit.llf == pytest.approx(llf, abs=5e-4)
    np.testing.assert_allclose(
        fit.params[["rho(lwage[0],college)", "rho(lwage[1],college)"]], rhos, atol=5e-4
    )


def test_heckman(mroz):
    formula = (
        "lwage ~ educ + exper + expersq | inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
    )
    fit = ivs.selection(formula, mroz).fit("ml")
    assert fit.llf == pytest.approx(-832.8851, abs=5e-5)
    found = [fit.params["educ"], fit.bse["educ"], fit.params["sigma(lwage)"], fit.params["rho(lwage,inlf)"]]
    np.testing.assert_allclose(found, [0.108350, 0.014861, 0.663398, 0.026607], atol=1e-6)


def tobit_selection(mroz, outcome, rest):
    formula = (
        f"lwage ~ {outcome} | educ ~ {MROZ_Z} + {rest} | censored(root_hours, lower=0) ~ {MROZ_Z} + {rest}"
    )
    return ivs.selection(formula, mroz, priors=MROZ_PRIORS)


def test_mroz_linear(mroz):
    assert_posterior(
        tobit_selection(mroz, "educ + exper", "age + exper").fit(seed=1), {"educ": (0.086, 0.022)}
    )


def test_mroz_with_six_smooths_reproduces_table_3_and_mixes_better(mroz):
    """Chib, Greenberg and Jeliazkov (2009): mean, standard deviation and inefficiency factor."""
    names = ["Intercept", *MROZ_Z.split(" + ")]
    schooling = [(4.817, 0.395, 12.388), (0.229, 0.131, 3.762), (-0.084, 0.056, 2.172), (0.144, 0.059, 1.699)]
    schooling += [(0.134, 0.023, 1), (0.093, 0.021, 1), (0.347, 0.023, 1.421)]
    hours = [(-0.493, 2.101, 1.914), (-9.636, 1.586, 2.084), (-0.037, 0.760, 1.712), (-1.197, 0.924, 2.230)]
    hours += [(0.480, 0.354, 1.336), (0.164, 0.345, 1.262), (-0.028, 0.330, 4.104)]
    table = {f"educ~{name}": row for name, row in zip(names, schooling, strict=True)}
    table |= {f"root_hours~{name}": row for name, row in zip(names, hours, strict=True)}
    table |= {"tau2(s(educ))": (0.008, 0.005, 4.176), "tau2(root_hours~s(exper))": (0.029, 0.023, 15.585)}
    smooth = "s({}, bs='rw2') + s(exper, bs='rw2')"
    fit = tobit_selection(mroz, smooth.format("educ"), smooth.format("age")).fit(draws=2000, seed=1)
    assert_posterior(
        fit, {name: (mean, None if "tau2" in name else sd) for name, (mean, sd, _) in table.items()}
    )
    # The paper's intercept has an inefficiency of 44, so its own error is 0.04 standard deviations.
    assert_posterior(fit, {"Intercept": (0.113, 0.360)}, means=0.22, sds=0.15)
    sigmas = fit.draws[["sigma(lwage)", "sigma(educ)", "sigma(root_hours)"]] ** 2
    np.testing.assert_array_less(np.abs(sigmas.mean() - [0.441, 2.752, 632.96]), 0.1 * sigmas.std())
    assert fit.diagnostics.inefficiency.max() <= 3


@pytest.mark.parametrize(("grade", "classical", "mixture"), [(4, -0.110030, -0.103), (5, -0.158478, -0.108)])
def test_class_size(dataset, grade, classical, mixture):
    data = dataset("angrist_lavy").query("grade == @grade")
    assert ivs.iv(CLASS_SIZE, data).fit("2sls").params["class_size"] == pytest.approx(classical, abs=1e-6)
    fit = ivs.iv(CLASS_SIZE, data, errors="dpm").fit(seed=1)
    # The paper's chain mixed slowly, and its figure has an error of its own.
    assert_posterior(fit, {"class_size": (mixture, 0.025)}, means=0.2)
    assert fit.params["class_size~predicted_size"] == pytest.approx(0.99, abs=0.01)


def test_one_equation_is_least_squares_probit_or_ordered_probit(card):
    right = "exper + black + smsa"
    ours, theirs = (
        ivs.sur(f"lwage ~ {right}", card).fit("ml", cov_type="robust"),
        smf.ols(f"lwage ~ {right}", card).fit(cov_type="HC0"),
    )
    pairs = [(ours, theirs)]
    pairs.append(
        (
            ivs.sur(f"college ~ {right}", card).fit("ml"),
            smf.probit(f"college ~ {right}", card.astype({"college": int})).fit(disp=0),
        )
    )
    for ours, theirs in pairs:
        assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
        np.testing.assert_allclose(ours.params[theirs.params.index], theirs.params, rtol=1e-6)
        np.testing.assert_allclose(ours.bse[theirs.params.index], theirs.bse, rtol=1e-5)
    level = pd.Series(np.digitize(card.educ, [12, 13, 16]))
    ours = ivs.sur(f"ordered(level) ~ {right}", card.assign(level=level)).fit("ml")
    model = OrderedModel(level, card[right.split(" + ")], distr="probit")
    theirs = model.fit(method="newton", disp=0)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(
        ours.params, [*theirs.params[:3], *model.transform_threshold_params(theirs.params)[1:-1]], atol=1e-5
    )
    np.testing.assert_allclose(ours.bse[:4], theirs.bse[:4], rtol=1e-3)


def test_clustered_errors_match_statsmodels(card):
    data = card.astype({"college": int}).assign(g=card.age)
    ours = ivs.sur("college ~ exper + black", data).fit("ml", cov_type="cluster", groups="g")
    theirs = smf.probit("college ~ exper + black", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.g}
    )
    # statsmodels also multiplies by (n - 1) / (n - k).
    np.testing.assert_allclose(ours.bse, theirs.bse * np.sqrt((len(data) - 3) / (len(data) - 1)), rtol=1e-5)
