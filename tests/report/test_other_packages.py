"""Another package's column holds what that package states, or nothing."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM, IVLIML, BetweenOLS, FirstDifferenceOLS

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore")
IV = "y ~ 1 + x + [d ~ z1 + z2]"


@pytest.fixture(scope="module")
def pf():
    import pyfixest

    return pyfixest


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(5)
    unit, year = np.divmod(np.arange(240), 8)
    x, z1, z2, v, e = rng.normal(size=(5, 240))
    d = z1 + z2 + v
    y = 2 + x + d + v + 2 * e + 3 * rng.normal(size=30)[unit]
    visits = rng.poisson(np.exp(1 + 0.2 * x)) * (unit > 5)
    columns = {"unit": unit, "year": year, "x": x, "z1": z1, "z2": z2, "d": d, "y": y, "visits": visits}
    return pd.DataFrame(columns).assign(size=rng.integers(1, 5, 240), start=np.where(unit < 15, 4, 0))


def column(fit):
    return ivs.table([fit], stats="all").to_frame().iloc[:, 0].to_dict()


def numbers(fit, **options):
    return ivs.table([fit], stats=[], **options).to_frame(numeric=True).set_index("name")


def test_pyfixests_first_stage_has_errors_only_if_they_are_the_outcomes(pf, panel):
    def fit(**options):
        return pf.feols("y ~ x | d ~ z1", panel, **options)

    direct = pf.feols("d ~ x + z1", panel, vcov={"CRV1": "unit"})
    agreeing = fit(vcov={"CRV1": "unit"})
    assert numbers(agreeing).loc["d~z1", "se"] == pytest.approx(direct.se()["z1"])
    assert column(agreeing)["First-stage F"] == f"{direct.tstat()['z1'] ** 2:.1f}"
    diagnosed = fit(vcov="iid")
    diagnosed.IV_Diag()
    for each in (
        fit(vcov="iid").vcov("hetero"),
        fit(vcov={"CRV1": "unit"}).vcov({"CRV1": "year"}),
        fit(vcov={"CRV1": "unit+year"}),
        fit(vcov={"CRV1": "unit"}, ssc=pf.ssc(G_adj=False)),
        diagnosed,
    ):
        row = numbers(each).loc["d~z1"]
        assert row["estimate"] == pytest.approx(direct.coef()["z1"])
        assert row[["se", "lower", "upper", "pvalue"]].isna().all() and "First-stage F" not in column(each)
    assert "d~z1" not in numbers(fit(drop_intercept=True)).index


def test_pyfixests_mean_is_over_the_rows_that_it_fitted(pf, panel):
    kept = panel[panel["unit"] > 5]
    weighted = np.average(kept["visits"], weights=kept["size"])
    assert column(pf.fepois("visits ~ x | unit", panel, weights="size"))["Outcome mean"] == f"{weighted:.3f}"
    assert "Outcome mean" not in column(pf.fepois("visits ~ x | unit", panel, store_data=False))
    assert column(pf.feols("y ~ 1 | unit", panel))["Outcome mean"] == f"{panel['y'].mean():.3f}"


def test_pyfixests_event_studies_are_linear_and_keep_their_intervals(pf, panel):
    fits = {
        name: pf.event_study(panel, "y", "unit", "year", "start", estimator=name)
        for name in ("did2s", "saturated")
    }
    for fit in fits.values():
        shown = numbers(fit, alpha=0.1)
        np.testing.assert_allclose(shown[["lower", "upper"]], fit.tidy(0.1).iloc[:, 4:6])
        assert not shown["latent"].any() and column(fit)["Std. errors"] == "clustered"
    assert not {"Outcome", "Outcome mean"} & column(fits["did2s"]).keys()


def test_a_mixed_models_variances_are_on_the_outcomes_scale(panel):
    fit = sm.MixedLM(
        panel["y"].to_numpy(), sm.add_constant(panel["x"].to_numpy()), panel["unit"].to_numpy()
    ).fit()
    shown = numbers(fit)
    assert shown.loc["Group Var", "estimate"] == pytest.approx(fit.cov_re[0, 0])
    assert np.isnan(shown.loc["Group Var", "se"]) and shown.loc["x1", "se"] == fit.bse_fe[1]


def test_statsmodels_errors_are_named_for_what_they_are(panel):
    assert "Std. errors" not in column(smf.quantreg("y ~ x", panel).fit())
    gee = column(smf.gee("y ~ x", "unit", panel, weights=panel["size"]).fit())
    assert (gee["Std. errors"], gee["Clusters"], gee["Weights"]) == ("clustered", "30", "yes")
    assert gee["Outcome mean"] == f"{np.average(panel['y'], weights=panel['size']):.3f}"


def test_statsmodels_rows_describe_the_data_as_given(panel):
    ordinal = column(smf.ordinal_gee("size ~ 0 + x", "unit", panel).fit())
    assert not {"Outcome", "Outcome mean", "Observations"} & ordinal.keys()
    binomial = column(smf.glm("visits + size ~ x", panel, family=sm.families.Binomial()).fit())
    assert (
        binomial["Outcome mean"] == f"{panel['visits'].sum() / (panel['visits'] + panel['size']).sum():.3f}"
    )
    poisson = smf.glm("visits ~ x + d", panel, family=sm.families.Poisson(), freq_weights=np.full(240, 2))
    assert column(poisson.fit())["Weights"] == "yes"
    assert "Not converged" not in str(ivs.table([poisson.fit_constrained("d = 0")]))
    emptied = poisson.fit()
    emptied.remove_data()
    assert "Outcome mean" not in column(emptied)


def test_a_repeated_name_is_refused(panel):
    with pytest.raises(ivs.IVSmoothError, match="more than one parameter called 'x'"):
        ivs.table([sm.OLS(panel["y"], panel[["x", "d"]].set_axis(["x", "x"], axis=1)).fit()])


def test_linearmodels_overidentification_test_assumes_what_the_errors_do(panel):
    clustered = {"cov_type": "clustered", "clusters": panel["unit"]}
    gmm = IVGMM.from_formula(IV, panel)
    efficient = IVGMM.from_formula(IV, panel, weight_type="clustered", clusters=panel["unit"])
    for fit in (gmm.fit(), efficient.fit(**clustered)):
        assert column(fit)["Over-identification p"] == f"{fit.j_stat.pval:.3f}"
    for fit in (
        gmm.fit(**clustered),
        gmm.fit(iter_limit=1),
        efficient.fit(cov_type="clustered", clusters=panel["year"]),
        IVLIML.from_formula(IV, panel, kappa=0).fit(cov_type="unadjusted"),
    ):
        assert "Over-identification p" not in column(fit)


def test_linearmodels_f_needs_more_clusters_than_instruments(panel):
    model = IV2SLS.from_formula(
        "y ~ 1 + [d ~ " + " + ".join(f"I(1 * (year == {k}))" for k in range(1, 8)) + "]", panel
    )
    assert "First-stage F" in column(model.fit(cov_type="one-way", clusters=panel["unit"]))
    by_year = column(model.fit(cov_type="one-way", clusters=panel["year"]))
    assert by_year["Clusters"] == "8" and "First-stage F" not in by_year


@pytest.mark.parametrize("model", [BetweenOLS, FirstDifferenceOLS])
def test_a_fit_of_means_or_differences_shows_no_mean_of_the_rows(panel, model):
    assert "Outcome mean" not in column(model.from_formula("y ~ x", panel.set_index(["unit", "year"])).fit())
