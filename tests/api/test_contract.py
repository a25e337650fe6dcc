"""What every model owes its users under every backend. A new model or backend adds a line to CASES."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from statsmodels.iolib.summary2 import summary_col

import ivsmooth as ivs
from tests.support import simulate

DATA = simulate(300, seed=1)
DATA.index = pd.Index(np.random.default_rng(0).integers(200, size=300), name="id")  # Unsorted, with repeats.
DROPPED = np.arange(300) % 60 == 5
DATA["x"] = DATA["x"].mask(DROPPED)
DATA["misses"] = DATA["region"] + 1

# The function in ivsmooth, the formula, the model's options and the method.
CASES = {
    "iv-smooth": ("iv", "y ~ s(dose, k=6) + x + (1|group) | dose ~ z + x", {}, "mcmc"),
    "iv-mixture": ("iv", "y ~ dose + x | dose ~ z + x", {"errors": "dpm"}, "mcmc"),
    "iv-treatment-gibbs": ("iv", "wage ~ d + x | d ~ z + x", {}, "gibbs"),
    "iv-treatment-hmc": ("iv", "wage ~ d + x | d ~ z + x", {}, "hmc"),
    "iv-probit-ml": ("iv", "works ~ d + x | d ~ z + x", {}, "ml"),
    "iv-2sls": ("iv", "works ~ d + x | d ~ z", {}, "2sls"),
    "iv-count-ml": ("iv", "count(I(grade - 10)) ~ dose + x | dose ~ z + x", {}, "ml"),
    "selection-scale": ("selection", "wage ~ x | d ~ x + z | sigma(wage) ~ x", {}, "mcmc"),
    "iv-liml": ("iv", "y ~ dose * x | dose ~ z * x + w", {}, "liml"),
    "sur-single-ml": ("sur", "y ~ x + kind", {}, "ml"),
    "sur-ordered": ("sur", "ordered(grade) ~ x | y ~ x", {"uncorrelated": True}, "mcmc"),
    "sur-censored-ml": ("sur", "censored(spend, lower=0, upper=2) ~ x", {"errors": ivs.StudentT(6)}, "ml"),
    "selection-t": ("selection", "wage ~ x | censored(hours, lower=0) ~ x + z", {"errors": "t"}, "mcmc"),
    "selection-ml": ("selection", "wage ~ x | d ~ x + z", {}, "ml"),
    "switching": ("switching", "wage ~ s(x, k=5) | d ~ x + z", {}, "mcmc"),
    "switching-ordered-ml": ("switching", "wage ~ x | level ~ x + z", {}, "ml"),
    "binary-gosset": ("binary", "works ~ s(x, k=5) + z + (1|group)", {"link": "gosset"}, "mcmc"),
    "binary-pregibon-ml": ("binary", "d ~ x + z", {"link": "pregibon"}, "ml"),
    "binary-fixed-ml": ("binary", "works ~ x + kind", {"link": ivs.links.Gosset(2)}, "ml"),
    "binary-counts-ml": ("binary", "d + misses ~ x", {"link": "cloglog"}, "ml"),
}
SAMPLERS = ("mcmc", "gibbs", "hmc")


@pytest.fixture(scope="module", params=CASES)
def res(request):
    function, formula, options, method = CASES[request.param]
    run = {"draws": 100, "warmup": 60, "chains": 2, "seed": 1, "n_jobs": 1} if method in SAMPLERS else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.ConvergenceWarning if run else DeprecationWarning)
        return getattr(ivs, function)(formula, DATA, **options).fit(method, **run)


def assert_same_fit(one, other):
    assert type(one) is type(other)
    assert str(one.summary()) == str(other.summary())
    pd.testing.assert_frame_equal(one.cov_params(), other.cov_params())
    pd.testing.assert_series_equal(one.resid, other.resid)
    pd.testing.assert_frame_equal(*(fit.get_prediction(DATA[:9]).summary_frame() for fit in (one, other)))
    for name in getattr(one, "edf", {}).keys():  # noqa: SIM118 (a series iterates over its values)
        pd.testing.assert_frame_equal(one.smooth(name).to_frame(), other.smooth(name).to_frame())


def test_estimates_agree_with_each_other(res):
    names, cov = res.params.index, res.cov_params()
    assert names.is_unique and np.isfinite(res.params).all() and (res.bse > 0).all()
    for labelled in (res.bse, res.tvalues, res.pvalues, res.conf_int(), cov, cov.T):
        assert labelled.index.equals(names)
    np.testing.assert_allclose(np.diag(cov), res.bse**2)
    np.testing.assert_allclose(res.tvalues * res.bse, res.params)
    wide, narrow = res.conf_int(0.01), res.conf_int(0.5)
    assert (wide[0] < narrow[0]).all() and (narrow[1] < wide[1]).all()
    excludes_zero = (narrow[0] > 0) | (narrow[1] < 0)
    assert (excludes_zero == (res.pvalues < 0.5))[abs(res.pvalues - 0.5) > 0.02].all()


def test_backend_has_its_own_members_and_explains_the_others(res):
    if isinstance(res, ivs.MCMCResults):
        assert res.draws.index.names == ["chain", "draw"] and len(res.draws) == 200
        pd.testing.assert_series_equal(res.draws.mean(), res.params)
        pd.testing.assert_series_equal(res.draws.std(), res.bse)
        assert list(res.diagnostics) == ["ess_bulk", "ess_tail", "rhat", "mcse", "inefficiency"]
        assert res.diagnostics.index.equals(res.params.index) and np.isfinite(res.diagnostics).all(axis=None)
        absent = ["llf", "aic", "bic"]
    else:
        absent = ["draws", "diagnostics", "plot_trace", "to_arviz"]
    if isinstance(res, ivs.MLResults):
        assert res.aic == pytest.approx(2 * len(res.params) - 2 * res.llf)
        assert res.bic == pytest.approx(np.log(res.nobs) * len(res.params) - 2 * res.llf)
    for name in absent:
        assert not hasattr(res, name)
        with pytest.raises(ivs.IVSmoothError, match="method="):
            getattr(res, name)


def test_what_is_handed_out_is_a_copy(res):
    before = str(res.summary())
    for name in ("params", "bse", "error_cov", "draws", "diagnostics", "fittedvalues"):
        if hasattr(res, name):
            handed = getattr(res, name)
            handed.iloc[:] = 0
    assert str(res.summary()) == before


def test_equations_show_the_same_numbers_under_bare_names(res):
    with_errors = [name for name in res.equations if not name.startswith(("sigma(", "rho("))]
    assert with_errors == list(res.error_cov.index) == list(res.error_cov.columns)
    for equation in res.model.equations:
        view = res.equations[equation.name]
        for column in set(equation.column_names) & set(view.params.index):
            assert view.params[column] == pytest.approx(res.params[equation.prefix + column])
            assert view.bse[column] == pytest.approx(res.bse[equation.prefix + column])
        assert view.resid.notna().sum() == view.nobs
    assert "nonsense" not in res.equations
    with pytest.raises(ivs.IVSmoothError, match="no equation 'nonsense'"):
        res.equations["nonsense"]


@pytest.mark.filterwarnings("ignore::ivsmooth.ExtrapolationWarning")
def test_predictions_keep_the_callers_rows(res):
    fitted = res.fittedvalues
    assert res.nobs == (~DROPPED).sum()
    assert fitted.index.equals(DATA.index) and res.resid.index.equals(DATA.index)
    assert (fitted.isna() == DROPPED).all() and res.resid[DROPPED].isna().all()
    pd.testing.assert_series_equal(res.predict(DATA), fitted)
    pd.testing.assert_series_equal(res.predict(DATA.iloc[7:2:-1]), fitted.iloc[7:2:-1])
    assert res.predict(DATA[DROPPED]).isna().all() and res.predict(DATA[:0]).empty


def test_prediction_intervals_are_nested(res):
    table = res.get_prediction(DATA[:12]).summary_frame()
    np.testing.assert_allclose(table["mean"], res.predict(DATA[:12]))
    assert table.iloc[5].isna().all()
    order = ["obs_ci_lower", "mean_ci_lower", "mean", "mean_ci_upper", "obs_ci_upper"]
    assert (np.diff(table.filter(order).dropna()) >= 0).all() and len(table.dropna()) == 11


def test_summary_renders_in_every_format(res):
    summary = res.summary()
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_markdown()):
        assert "5 more dropped" in text and "nan" not in text.split()
    assert summary._repr_html_() == summary.as_html()
    assert all(equation in str(summary) for equation in res.equations)


def test_fit_stands_beside_ols(res):
    ols = smf.ols("wage ~ x", DATA.reset_index()).fit()
    beside = summary_col(
        [ols, res], stars=True, info_dict={"N": lambda fit: fit.nobs, "AIC": lambda fit: fit.aic}
    )
    name, value = res.params.index[0], res.params.iloc[0]
    assert beside.tables[0].loc[name].iloc[1].startswith(f"{value:.4f}")
    assert f"{value:.3f}" in str(ivs.table([ols, res]))


def test_plots_show_the_fit(res):
    figure = res.plot()
    assert isinstance(figure, Figure)
    ax = figure.axes[0]
    if len(getattr(res, "edf", ())):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), res.smooth(ax.get_ylabel()).to_frame()["mean"])
    else:
        names = [label.get_text() for label in ax.get_yticklabels()]
        np.testing.assert_allclose(ax.lines[0].get_xdata(), res.equations[ax.get_title()].params[names])
    if hasattr(res, "plot_trace"):
        density, paths = res.plot_trace().axes[:2]
        np.testing.assert_allclose(paths.lines[1].get_ydata(), res.draws.loc[1, density.get_title("left")])
    if res.model.kind != "binary":
        at, heights = res.plot_errors().axes[0].lines[0].get_data()
        mass = np.trapezoid(heights, at)
        assert mass == pytest.approx(1, abs=0.05)
        assert abs(np.trapezoid(at * heights, at)) < 0.15 * np.sqrt(res.error_cov.iloc[0, 0])


def test_saved_fit_is_the_same(res, tmp_path):
    res.save(tmp_path / "fit.ivs")
    loaded = ivs.load(tmp_path / "fit.ivs")
    assert_same_fit(res, loaded)
    pd.testing.assert_frame_equal(*(fit.marginal_effects(data=DATA[:5]) for fit in (res, loaded)))


def test_pickled_and_copied_fits_are_the_same(res):
    assert_same_fit(res, pickle.loads(pickle.dumps(res)))
    assert_same_fit(res, copy.deepcopy(res))
