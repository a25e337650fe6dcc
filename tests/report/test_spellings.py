"""A parameter has one row, however each fit spells it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ivsmooth as ivs
from ivsmooth.report.spelling import canonical

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")


def rows(fits, stats=(), **options):
    table = ivs.table(fits, stats=stats, **options).to_frame()
    return table[table.index.get_level_values(-1) != ""]


def assert_merged(table):
    assert (table != "").all(axis=None), table
    assert (table.nunique(axis=1) == 1).all(), table


@pytest.fixture(scope="module")
def pair(linear):
    return [ivs.sur(f"y ~ {terms}", linear).fit("ols") for terms in ("x * w * C(kind)", "C(kind) * w * x")]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("d:x~z:w", "x:d~w:z", True),
        ("C(q)[T.(0, 5]]:x", "x:q[T.(0, 5]]", True),
        ("I(x ** 2):I(~b)", "I(~b):I(x**2)", True),
        ("a::1:b::2", "b::2:a::1", True),
        ("rho(y,d)", "rho(d,y)", True),
        ("a::1:b::2", "a::2:b::1", False),
        ("g[T.a:b]", "g[T.b:a]", False),
        ("g[T.a b]", "g[T.ab]", False),
        ("g[T.b]:x", "g[b]:x", False),
        ("d~x", "x~d", False),
        ("d~x:z", "x:z", False),
    ],
)
def test_which_names_are_one_parameter(one, other, same):
    assert (canonical(one) == canonical(other)) == same


def test_interactions_of_any_order_share_their_rows(pair):
    table = rows(pair)
    assert_merged(table)
    assert set(table.index) == set(pair[0].params.index)
    numbers = ivs.table(pair).to_frame(numeric=True)
    assert set(numbers.loc[numbers["fit"] == "(2)", "name"]) == set(pair[1].params.index)


@pytest.mark.parametrize("name", ["x:w", "w:x"])
def test_either_spelling_picks_and_labels_the_row(pair, name):
    for fits in (pair, pair[:1]):
        for options in ({"keep": name}, {"params": [name]}):
            assert list(rows(fits, **options).index) == ["x:w"]
            assert_merged(rows(fits, **options))
        assert not {"x:w", "w:x"} & set(rows(fits, drop=name).index)
        assert rows(fits, order=name).index[0] == "x:w"
        assert set(rows(fits, indicate={"Both": name}).loc["Both"]) == {"Yes"}
        renamed = rows(fits, rename={name: "Both"})
        assert_merged(renamed)
        assert "Both" in renamed.index


def test_terms_patterns_and_variables_labels_reach_every_spelling(pair):
    assert list(rows(pair, keep="kind:x").index) == ["x:C(kind)[T.b]", "x:C(kind)[T.c]"]
    assert_merged(rows(pair, keep="C(kind)*"))
    table = rows(pair, keep="w:x", rename={"x": "Age", "w": "Wealth"})
    assert list(table.index) == ["Age \N{MULTIPLICATION SIGN} Wealth"]
    assert_merged(table)


def test_first_stages_and_their_statistics_share_rows_and_panels(linear):
    formulas = ["y ~ x + fe(kind:t) + [d + d:x ~ z1 + z1:x]", "y ~ x + fe(t:kind) + [d + x:d ~ z1 + x:z1]"]
    fits = [ivs.iv(formula, linear).fit("2sls") for formula in formulas]
    stats = ["fixed_effects", "first_stage_f", "anderson_rubin"]
    for options in ({}, {"first_stage": True, "reduced_form": True}):
        assert_merged(rows(fits, stats, **options))


def test_a_control_written_in_another_order_is_no_instrument(linear):
    fit = ivs.iv("y ~ d + x:w | d ~ z1 + w:x", linear).fit("2sls")
    assert [name for name in rows([fit]).index if "~" in name] == ["d~z1"]
    assert dict(fit.summary().facts)["Instruments"] == "z1 for d"


def test_other_packages_spellings_share_our_rows(linear):
    import pyfixest

    ours = ivs.sur("y ~ x * C(kind) + I(w**2)", linear).fit("ols", small=True)
    theirs = [
        smf.ols("y ~ kind * x + I(w**2)", linear).fit(),
        pyfixest.feols("y ~ C(kind) * x + I(w**2)", linear),
    ]
    assert_merged(rows([ours, *theirs]))
    arrays = sm.OLS(linear["y"], sm.add_constant(linear[["x"]])).fit()
    assert_merged(rows([arrays, ivs.sur("y ~ x", linear).fit("ols")]))


def test_two_columns_of_one_fit_keep_their_own_rows(linear):
    fit = sm.OLS(linear["y"], pd.DataFrame({"a:b": linear["x"], "b:a": linear["w"]})).fit()
    assert list(rows([fit], rename={"a:b": "First"}).index) == ["First", "b:a"]
    assert list(rows([fit], keep="b:a").index) == ["b:a"]


def test_the_plot_draws_both_fits_in_one_row(pair):
    (ax,) = ivs.plot_coefficients(pair, keep="w:x").axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x:w"]
    points = [line.get_xdata()[0] for line in ax.lines if len(line.get_xdata()) == 1]
    np.testing.assert_allclose(points, [pair[0].params["x:w"]] * 2)
