import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivsmooth as ivs
from ivsmooth.families.base import ResponseColumn
from ivsmooth.families.interval import Interval
from tests.support import simulate

DATA = simulate(400, seed=3)
DATA["lo"] = DATA["spend"].mask(DATA["spend"] == 0)
DATA["hi"] = DATA["spend"].mask(DATA["spend"] == 2, np.inf)
EDGES = np.array([-np.inf, 0, 0.5, 1.5, 2, np.inf])
DATA["floor"], DATA["ceiling"] = (EDGES[np.digitize(DATA["wage"], EDGES) - k] for k in (1, 0))
# Each row has its own cap, and every other one is rounded.
CAP, ROUNDED = 1 + DATA["w"].abs(), np.arange(400) % 2 == 0
DATA["least"] = np.minimum(DATA["wage"].mask(ROUNDED, np.floor), CAP)
DATA["most"] = DATA["wage"].mask(ROUNDED, np.ceil).mask(DATA["least"] == CAP)


@pytest.mark.parametrize(
    ("build", "rest", "options"),
    [
        (ivs.iv, "d + x | d ~ z + x", {}),
        (ivs.iv, "dose + x | dose ~ z + x", {"errors": ivs.StudentT(6), "weights": 1 + DATA["region"]}),
        (ivs.selection, "x | d ~ z + x", {}),
        (ivs.switching, "x | d ~ z + x", {}),
    ],
)
def test_interval_is_censored_where_both_apply(build, rest, options):
    ours, theirs = (
        build(f"{left} ~ {rest}", DATA, **options).fit("ml")
        for left in ("interval(lo, hi)", "censored(spend, 0, 2)")
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7) and ours.nobs == 400
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=2e-4)
    assert list(ours.params.index) == [name.replace("spend", "lo") for name in theirs.params.index]
    np.testing.assert_allclose(ours.predict(), theirs.predict(which="linear"), atol=1e-4)


def test_likelihood_and_residuals_with_limits_by_row():
    res = ivs.sur("interval(least, most) ~ x + d", DATA).fit("ml")
    law = stats.norm(res.predict(), res.params["sigma(least)"])
    lower, upper = DATA["least"], DATA["most"].fillna(np.inf)
    rows = np.where(lower == upper, law.pdf(lower), law.cdf(upper) - law.cdf(lower))
    assert res.llf == pytest.approx(np.log(rows).sum(), abs=1e-8)
    # The residuals are the scores of the coefficients, times the variance.
    np.testing.assert_allclose(res.resid @ DATA[["x", "d"]], 0, atol=1e-4)
    with pytest.raises(ivs.IVSmoothError, match="differ from row to row"):
        res.plot_ppc(2)


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
@pytest.mark.parametrize("method", ["mcmc", "gibbs"])
def test_samplers_agree_with_the_maximum(method, tmp_path):
    model = ivs.iv("interval(floor, ceiling) ~ dose + x | dose ~ z + x", DATA)
    best, res = model.fit("ml"), model.fit(method, draws=400, warmup=100, chains=1, seed=1)
    assert (abs(res.params - best.params) < 0.2 * best.bse + 4 * res.diagnostics["mcse"]).all()
    assert res.loo().elpd == pytest.approx(best.llf - len(best.params), abs=2)
    assert res.marginal_effects("dose").loc["dose", "mean"] == pytest.approx(res.params["dose"])
    ax, shares = res.plot_ppc(10).axes[0], DATA["ceiling"].fillna(np.inf).value_counts(normalize=True)
    assert len(ax.get_xticks()) == 5
    np.testing.assert_allclose(ax.lines[0].get_ydata(), shares.sort_index())
    res.save(tmp_path / "fit.ivs")
    pd.testing.assert_series_equal(ivs.load(tmp_path / "fit.ivs").resid, res.resid)


def test_a_row_is_missing_only_if_both_ends_are():
    data = DATA.assign(floor=np.exp(DATA["floor"]), ceiling=np.exp(DATA["ceiling"]))
    data.iloc[:3, data.columns.get_indexer(["floor", "ceiling"])] = [
        [np.nan, np.nan],
        [0, np.inf],
        [np.nan, 1],
    ]
    formula = "interval(np.log(floor), np.log(ceiling)) ~ x"
    assert ivs.sur(formula, data).n_dropped == 2
    with pytest.raises(ivs.DataError, match="missing on 2 rows"):
        ivs.sur(formula, data, missing="raise")
    hidden = DATA.assign(lo=DATA["lo"].where(DATA["d"] == 1), hi=DATA["hi"].where(DATA["d"] == 1))
    assert ivs.selection("interval(lo, hi) ~ x | d ~ z + x", hidden).nobs == 400


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("interval(ceiling, floor) ~ x", "lower end above its upper"),
        ("interval(lo) ~ x", "two variables"),
        ("interval(kind, hi) ~ x", "must be numbers"),
        ("interval(np.log(least), most) ~ x", "not a number"),
        ("interval(np.where(d, 0, -np.inf), np.where(d, np.inf, 0)) ~ x", "as binary"),
        ("y ~ lo | interval(lo, hi) ~ z", "cannot be a regressor"),
    ],
)
def test_bad_ends_are_named(formula, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.sur(formula, DATA)


@pytest.mark.parametrize("method", ["2sls", "control", "moments", "twostep"])
def test_methods_that_need_the_value_refuse(method):
    with pytest.raises(ivs.IVSmoothError, match=method):
        ivs.iv("interval(lo, hi) ~ dose | dose ~ z", DATA).fit(method)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([-np.inf, -2, -1, 0, 1]), st.sampled_from([0, 1, 2, 4, np.inf])),
        max_size=20,
    )
)
def test_codes_keep_every_bracket_apart(rows):
    ends = np.array(
        [(0, 0), (-1, 1), *((a, a + b) if a > -np.inf else (a, min(b, 4)) for a, b in rows)], dtype=float
    ).T
    family = Interval.learn(ResponseColumn("y", ends, list, str))
    y = family.code(ends)
    np.testing.assert_array_equal(family.ends(y), ends)
    assert ((ends[0] <= y) & (y <= ends[1])).all()
