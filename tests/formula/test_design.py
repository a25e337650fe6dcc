"""Linear designs, against patsy and against columns built by hand."""

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

import ivsmooth as ivs
from ivsmooth.formula import design as design_module
from ivsmooth.formula.plan import read_formula
from ivsmooth.formula.scope import Scope
from tests.formula.frames import design, equation, on_new_data, survey

DATA = survey().assign(**{"net income": lambda frame: frame.p * frame.w})


@pytest.mark.parametrize(
    "right",
    [
        "x + w",
        "1",
        "x - 1",
        "0 + g",
        "0 + g + h",
        "g * h",
        "g:h",
        "g + g:h",
        "x * g",
        "x:g",
        "g / x",
        "(g + h) / x",
        "(x + w + g)**2",
        "x * w * h - x:w:h",
        "x + (w - 1)",
        "0 + x + 1",
        "C(k) + x",
        "C(k, Treatment(3))",
        "C(g, Treatment(reference='west')) * x",
        "C(g, Sum) * C(h, Sum)",
        "C(g, levels=['west', 'north', 'south'])",
        "I(x**2) + np.log(p) + I(x / p)",
        "center(x) + standardize(w)",
        "Q('net income') + x",
        "np.where(x > 0, w, 0)",
        "g * h * C(k)",
        "C(x > 0)",
    ],
)
def test_names_and_values_agree_with_patsy(right):
    expected = patsy.dmatrix(right, DATA, return_type="dataframe")
    ours = design(f"y ~ {right}", DATA)
    assert sorted(ours.columns) == sorted(expected.columns)
    np.testing.assert_allclose(ours[expected.columns], expected, atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "bs(x, df=5)",
        "cr(x, df=4, constraints='center')",
        "0 + cr(x, df=4)",
        "0 + cc(x, df=4)",
        "C(k, Helmert)",
        "C(k, Diff)",
        "C(k, Poly)",
        "I(x > 0) * w",
    ],
)
def test_terms_that_patsy_labels_otherwise_have_its_values(right):
    np.testing.assert_allclose(design(f"y ~ {right}", DATA), patsy.dmatrix(right, DATA), atol=1e-10)


def test_scale_divides_by_n_minus_one_where_patsys_divides_by_n():
    np.testing.assert_allclose(design("y ~ scale(x)", DATA), patsy.dmatrix("scale(x, ddof=1)", DATA))


ALGEBRA = st.recursive(
    st.sampled_from(["x", "w", "z", "p", "log(p)"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from([" + ", " * ", ":", " + ", "/", " %in% "]), part).map("".join),
        part.map("({})".format),
        part.map("({} + d + k - k + t)**2".format),
    ),
    max_leaves=7,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(ALGEBRA)
def test_operators_expand_as_in_formulaic(right):
    (spec,) = read_formula(f"y ~ {right}", Scope(DATA.columns, len(DATA), {})).equations
    expected = {frozenset(map(str, term.factors)) for term in Formula(f"{right} - 1")}
    assert {frozenset(atom.name for atom in term) for term in spec.linear} == expected


def test_formulaic_only_syntax():
    ours = design("y ~ {x + w} + 2.5:z + `net income` + poly(p, 2)", DATA)
    np.testing.assert_allclose(ours["x + w"], DATA.x + DATA.w)
    np.testing.assert_allclose(ours["z"], 2.5 * DATA.z)
    np.testing.assert_allclose(ours["net income"], DATA["net income"])


def test_terms_and_variables_describe_the_columns():
    eq = equation("y ~ g * I(x / p)", DATA)
    assert eq.terms == {"Intercept": [0], "g": [1, 2], "I(x / p)": [3], "g:I(x / p)": [4, 5]}
    assert eq.column_variables == [set(), {"g"}, {"g"}, {"x", "p"}, {"g", "x", "p"}, {"g", "x", "p"}]


@pytest.mark.parametrize("right", ["g + x", "g + x - 1"])
def test_an_ordered_equation_is_coded_as_if_it_had_an_intercept(right):
    assert equation(f"ordered(k) ~ {right}", DATA).column_names == ["g[T.south]", "g[T.west]", "x"]


def test_chunks_do_not_change_the_design(monkeypatch):
    data = survey(2_500)
    whole = design("y ~ g * center(x)", data)
    monkeypatch.setattr(design_module, "_CHUNK_CELLS", 1)
    pd.testing.assert_frame_equal(design("y ~ g * center(x)", data), whole)


def test_a_level_with_leading_underscores_keeps_its_column():
    data = DATA.assign(g=DATA.g.replace({"north": "A", "west": "__other__"}))
    np.testing.assert_array_equal(design("y ~ g", data)["g[T.__other__]"], DATA.g == "west")


def test_operators_act_on_numbers_whatever_their_storage():
    data = DATA.assign(age=(30 * DATA.p // 2).astype("int8"), a=DATA.x > 0, b=DATA.w > 0, big=DATA.k * 10**10)
    ours = design(
        "y ~ I(age**2) + I(a + b) + I(a & ~b) + I((z > 0) + (d > 0)) + I(big * big) + exp10(x)", data
    )
    expected = [
        data.age.astype(float) ** 2,
        data.a.astype(int) + data.b.astype(int),
        data.a & ~data.b,
        (data.z > 0).astype(int) + (data.d > 0).astype(int),
        data.k**2 * 1e20,
        10**data.x,
    ]
    np.testing.assert_allclose(ours.iloc[:, 1:], np.column_stack(expected).astype(float))


@pytest.mark.parametrize("term", ["center(x)", "I(x - x.mean())", "I(x - np.mean(x))"])
def test_new_rows_are_centred_by_the_fitted_rows(term):
    data = DATA.assign(y=DATA.y.where(DATA.x < 1))
    matrix, _ = on_new_data(ivs.sur(f"y ~ {term}", data), {"x": [7.0, 9.0]})
    np.testing.assert_allclose(matrix[:, 1], np.array([7, 9]) - DATA.x[DATA.x < 1].mean())


def test_a_function_of_all_rows_keeps_its_fitted_values_and_refuses_new_ones():
    def zscore(values):
        return (values - values.mean()) / values.std()

    model = ivs.sur("y ~ zscore(x) + x.groupby(g).transform('mean')", DATA)
    matrix, _ = on_new_data(model, DATA.iloc[[5, 3]])
    expected = np.column_stack([zscore(DATA.x), DATA.groupby("g").x.transform("mean")])
    np.testing.assert_allclose(matrix[:, 1:], expected[[5, 3]])
    with pytest.raises(ivs.DataError, match=r"zscore\(x\).*depends on all the fitted rows"):
        on_new_data(model, {"x": [0.5], "g": ["west"]})


def test_a_function_that_stacks_columns_is_computed_afresh():
    matrix, _ = on_new_data(ivs.sur("y ~ np.vstack([x, w]).max(axis=0)", DATA), {"x": [7.0], "w": [9.0]})
    assert matrix.tolist() == [[1, 9]]


def test_a_function_of_the_order_of_rows_is_refused():
    with pytest.raises(ivs.FormulaError, match="order of the rows"):
        ivs.sur("y ~ np.cumsum(k)", DATA)


def test_a_lag_is_taken_before_rows_are_dropped():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 10))
    model = ivs.sur("y ~ lag(x, 2)", data)
    assert model.n_dropped == 3
    np.testing.assert_array_equal(model.equations[0].linear(model.data)[:, 1], DATA.x.shift(2)[model.index])
    matrix, complete = on_new_data(model, {"x": [1.0, 2.0, 3.0]})
    assert complete.tolist() == [False, False, True]
    assert matrix.tolist() == [[1, 1]]


def test_names_come_from_the_calling_code_or_from_context():
    def twice(values):
        return 2 * values

    cut, noise, s, C = 0.5, DATA.w.to_numpy(), "not a smooth", 3  # noqa: F841
    model = ivs.sur("y ~ twice(x) + I(z > cut) + noise + s(p) + C(h)", DATA)
    expected = np.column_stack([2 * DATA.x, DATA.z > 0.5, DATA.w, DATA.h == "b"])
    np.testing.assert_array_equal(model.equations[0].linear(model.data)[:, 1:], expected)
    assert model.context_used == {"twice": twice, "cut": 0.5}
    with pytest.raises(ivs.FormulaError, match="no function 'twice'"):
        ivs.sur("y ~ twice(x)", DATA, context={})


def test_namesakes_from_other_libraries_do_not_replace_transforms():
    import math

    ours = design(
        "y ~ log(p) + C(g, Treatment('west'))", DATA, context={"log": math.log, "Treatment": patsy.Treatment}
    )
    np.testing.assert_allclose(ours.iloc[:, 1:3], np.column_stack([np.log(DATA.p), DATA.g == "north"]))


def test_a_series_from_the_calling_code_is_matched_by_label():
    ours = design("y ~ extra", DATA, context={"extra": DATA.w.iloc[::-1]})
    np.testing.assert_array_equal(ours["extra"], DATA.w)


@pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
@pytest.mark.parametrize(
    "terms", ["C(g) * x + C(g):C(h)", "0 + C(g, Sum):x:z + 2:z + C(h, Poly)", "x:z + C(h):I(x > 0)"]
)
def test_many_rows_are_coded_as_a_few_are(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, 3)), columns=list("yxz")).assign(
        g=rng.integers(4, size=1500), h=rng.integers(3, size=1500)
    )
    equation = ivs.sur(f"y ~ {terms}", data).equations[0]
    np.testing.assert_allclose(
        equation.linear(data), np.vstack([equation.linear(data[:750]), equation.linear(data[750:])])
    )
