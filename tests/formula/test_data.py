"""Data as people have it: the clean result, or an error with the column, the values and the cure."""

import decimal
import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivsmooth as ivs
from tests.formula.frames import assert_same_equations, design, on_new_data, survey

FORMULA = "y ~ t * x + g + C(k) + I(k**2 * w) + s(p) | t ~ z2 + ."
DATA = survey().round(3)
GAPPY = DATA.astype({"k": float, "t": float})
for row, column in enumerate(["y", "t", "x", "g", "k"]):
    GAPPY.loc[3 * row, column] = None


def polars(frame, **types):
    columns = {name: [None if pd.isna(value) else value for value in frame[name]] for name in frame}
    return pl.DataFrame(columns).cast(types)


def from_stata(frame):
    file = io.BytesIO()
    labelled = frame.assign(g=pd.Categorical(frame.g, ["east", "north", "south", "west"]))
    labelled.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda frame: frame.astype(
        {"g": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "arrow table": lambda frame: pa.Table.from_pandas(frame),
    "string": lambda frame: frame.astype({"g": "string"}),
    "objects": lambda frame: frame.astype(object),
    "objects with pd.NA": lambda frame: frame.convert_dtypes().astype(object),
    "decimals": lambda frame: frame.assign(
        x=frame.x.map(lambda v: decimal.Decimal(str(v)), na_action="ignore")
    ),
    "numbers as plain text": lambda frame: frame.assign(x=frame.x.map(" {} ".format, na_action="ignore")),
    "blank text": lambda frame: frame.assign(g=frame.g.fillna(" ")),
    "sparse": lambda frame: frame.astype({"x": pd.SparseDtype(float)}),
    "polars": polars,
    "polars types": lambda frame: polars(frame, g=pl.Categorical, k=pl.UInt8, t=pl.Boolean),
    "polars enum": lambda frame: polars(frame, g=pl.Enum(["east", "north", "south", "west"])),
    "dict": lambda frame: {name: frame[name].tolist() for name in frame},
    "stata": from_stata,
    "unused levels": lambda frame: frame.assign(
        g=pd.Categorical(frame.g, ["a", "north", "south", "west", "z"])
    ),
    "booleans": lambda frame: frame.astype({"t": "boolean"}),
    "boolean objects": lambda frame: frame.astype({"t": "boolean"}).astype({"t": object}),
    "repeated index": lambda frame: frame.set_axis(np.arange(len(frame))[::-1] % 7),
    "multi-level index": lambda frame: frame.set_index(["h", "k"]),
    "empty rows": lambda frame: frame.reindex([-1, *frame.index, -2]),
}


@pytest.fixture(scope="module")
def clean():
    return {"whole": ivs.iv(FORMULA, DATA), "gappy": ivs.iv(FORMULA, DATA[GAPPY.notna().all(axis=1)])}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("state", ["whole", "gappy"])
def test_forms_that_give_the_clean_result(clean, form, state):
    data = FORMS[form](DATA if state == "whole" else GAPPY)
    assert_same_equations(ivs.iv(FORMULA, data), clean[state])
    matrix, _ = on_new_data(clean["whole"], data)
    np.testing.assert_array_equal(matrix, on_new_data(clean["whole"], DATA if state == "whole" else GAPPY)[0])


def test_yes_and_no_give_the_clean_design():
    ours = design("y ~ t", DATA.assign(t=DATA.t.map({0: "no", 1: "yes"})))
    np.testing.assert_array_equal(ours["t[T.yes]"], DATA.t)


@pytest.mark.parametrize(
    "name", ["a b", "a|b ~ c", "âge", "µ", "s", "C", "I", "np", "log", "class", "1st", "a.b", "it's"]
)
def test_awkward_names(name):
    data = DATA.assign(**{name: DATA.p, "a_b": DATA.w})
    ours = design(f"y ~ `{name}` + np.log(`{name}`) + I(log(Q({name!r})) * a_b) + C(h) + s(x)", data)
    expected = np.column_stack([DATA.p, np.log(DATA.p), np.log(DATA.p) * DATA.w])
    np.testing.assert_allclose(ours.iloc[:, 1:4], expected)


@pytest.mark.parametrize("name", ["âge", "µ", "s", "C", "a.b", "año"])
def test_names_that_need_no_backticks(name):
    data = DATA.assign(**{unicodedata.normalize("NFD", name): DATA.p})
    ours = design(f"y ~ {name} + log({name}) + C(h) + s({name}, by=w)", data)
    np.testing.assert_allclose(ours.iloc[:, 1:3], np.column_stack([DATA.p, np.log(DATA.p)]))


def test_long_identifiers_stay_distinct():
    ids = pd.array(2**60 + DATA.k, dtype="Int64")
    ids[0] = pd.NA
    assert design("y ~ C(id)", DATA.assign(id=ids)).shape[1] == 4


def spoiled(column, text):
    return column.astype(str).mask(column.index == 3, text)


INCOME = (DATA.p * 10_000).round()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (spoiled(DATA.x, "."), r"because of '\.'.*na_values=\['\.'\]"),
        (spoiled(DATA.t, "NA"), r"because of 'NA'.*na_values"),
        (spoiled(DATA.t, "refused"), r"because of 'refused'.*errors='coerce'"),
        (spoiled(DATA.x, "#DIV/0!"), "#DIV/0!"),
        (spoiled(DATA.k, ".").astype("category"), r"because of '\.'"),
        (DATA.x.astype(object).mask(DATA.index == 3, "n/a"), "because of 'n/a'"),
        (DATA.x.astype(object).mask(DATA.index == 3, pd.Timestamp("2020-03-01")), "because of '2020-03-01"),
        (DATA.p.map("{:.2f}".format).str.replace(".", ","), r"because of '\d,\d\d'.*decimal=','"),
        (INCOME.map("{:,.0f}".format), r"because of '\d\d,\d\d\d'.*thousands=','"),
        (INCOME.map("${:.0f}".format), r"because of '\$\d+'.*str.replace"),
        (INCOME.map("{:,.0f}".format).str.replace(",", "\u202f"), "str.replace"),
        (
            DATA.p.map("{:.1f}-".format),
            r"Rewrite negative numbers with a plain leading '-', using .str.replace\.",
        ),
        (DATA.p.map("\u2212{:.1f}".format), r"Rewrite negative numbers[^.]*\.str.replace\."),
        (DATA.p.map("(${:.1f})".format), "Rewrite negative numbers.*and remove the symbols"),
        (DATA.p.map("{:.1f}%".format), "str.replace"),
        (DATA.p.map("{:.1f} kg".format), "units"),
        (DATA.k.astype(str), "to_numeric"),
        (
            pd.Categorical.from_codes(DATA.k - 1, [1, 2, 3, "four or more"], ordered=True),
            "convert_categoricals=False",
        ),
        (DATA.k.map("2020-01-0{}".format), "dates as text.*to_datetime"),
        (DATA.k.map("0{}/12/2020".format), "dates as text"),
        (pd.to_datetime(DATA.k, unit="D"), r"holds dates \('1970-01.*dt.year"),
        (pd.to_datetime(DATA.k, unit="D").dt.date, "holds dates"),
        (pd.to_datetime(DATA.k, unit="D").dt.to_period("D"), "holds dates"),
        (pd.to_timedelta(DATA.k, unit="D"), "holds durations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("formula", ["y ~ bad", "bad ~ x", "y ~ s(bad)", "y ~ log(bad)", "y ~ I(bad * 2)"])
def test_columns_that_are_not_numbers(formula, column, message):
    with pytest.raises(ivs.DataError, match=message) as caught:
        ivs.sur(formula, DATA.assign(bad=column))
    assert "bad" in str(caught.value)


@pytest.mark.parametrize(
    "written", ["₩{:.0f}", "CHF {:.0f}", "{:.0f} km/h", '="{:.0f}"', "<{:.0f}", "{:.2f}**"]
)
def test_any_formatted_number_is_shown(written):
    column = INCOME.map(written.format)
    with pytest.raises(ivs.DataError, match="'bad' holds numbers as text") as caught:
        ivs.sur("y ~ bad", DATA.assign(bad=column))
    assert column[0] in str(caught.value)


@pytest.mark.parametrize(
    "labels",
    [
        ["18-24", "25-34", "65+"],
        ["1st", "2nd", "3rd"],
        ["(0, 1]", "(1, 2]", "(2, 3]"],
        ["2020-01", "2020-02", "2020-03"],
        ["2020Q1", "2020Q2", "2020Q3"],
        ["09:30:00", "10:30:00", "11:30:00"],
        ["4e492493924924", "inf", "NA"],
    ],
)
def test_labels_with_digits_are_categories(labels):
    assert design("y ~ c", DATA.assign(c=labels * 80)).shape[1] == 3


def test_a_transform_does_not_make_numbers_of_dates():
    with pytest.raises(ivs.DataError, match="holds dates"):
        ivs.sur("y ~ poly(day, 2)", DATA.assign(day=pd.to_datetime(DATA.k, unit="D")))


def test_text_that_is_still_numbers_after_a_function_is_not_coded():
    with pytest.raises(ivs.DataError, match="still text"):
        ivs.sur("y ~ bad.str.replace(',', '')", DATA.assign(bad=INCOME.map("{:,.0f}".format)))


def test_C_says_that_categories_are_meant():
    data = DATA.assign(
        code=DATA.k.map({1: "01", 2: "1.10", 3: "1.1", 4: "."}), day=pd.to_datetime(DATA.t, unit="D")
    )
    names = design("y ~ C(code) + C(day)", data).columns
    assert list(names[1:4]) == ["C(code)[T.01]", "C(code)[T.1.1]", "C(code)[T.1.10]"]
    assert len(names) == 5
    assert design("y ~ k", DATA.assign(k=DATA.k.astype(str).astype("category"))).shape[1] == 4


def test_a_marker_for_missing_among_labels_is_no_level():
    with pytest.raises(ivs.DataError, match="looks like a missing value"):
        ivs.sur("y ~ g", DATA.assign(g=spoiled(DATA.g, ".")))


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)", "y ~ (1|g)", "y ~ s(x, by=g)", "g ~ x"])
@pytest.mark.parametrize("variant", ["West", "west ", "west\u00a0", "\ufeffwest", "west\x7f"])
def test_levels_that_differ_by_case_or_spaces(formula, variant):
    with pytest.raises(ivs.DataError, match=r"differ only by case or spaces: .*'west'.*str\.strip"):
        ivs.sur(formula, DATA.assign(g=spoiled(DATA.g, variant)))


def test_listing_the_levels_says_that_they_differ():
    data = DATA.assign(h=DATA.h.replace("b", "A"))
    assert design("y ~ C(h, levels=['a', 'A'])", data).shape[1] == 2
    with pytest.raises(ivs.DataError, match="not in its levels"):
        design("y ~ C(g, levels=['north', 'south'])", data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([DATA, DATA.x], axis=1), "2 columns named 'x'"),
        (DATA.iloc[:0], "no rows"),
        (DATA.assign(x=np.nan), "No rows are left.*'x' on 240"),
        (DATA.assign(x=None), "No rows are left"),
        (DATA.assign(x=DATA.x.mask(DATA.index == 7, -np.inf)), r"infinite on 1 row \(index 7\)"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 7, np.inf)), "response 'y' is infinite"),
        (DATA.assign(x=DATA.x * 1j), "complex"),
        (DATA.assign(x=[[1]] * len(DATA)), "containers"),
        (DATA.assign(x="same"), "constant"),
        (DATA.rename(columns={"x": " x"}), "str.strip"),
        (pd.read_csv(io.StringIO("y;x\n1;2")), "separator"),
        (pd.read_csv(io.StringIO("Wages,,\ny,x,z\n1,2,3")), "title"),
        (pd.concat({"a": DATA}, axis=1), "levels of column names"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ("wages.csv", "Read the file"),
        (DATA.to_numpy(), "must be a pandas or Polars frame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tables_that_cannot_be_used(data, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.sur("y ~ x", data, context={})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(t)", r"log\(t\) .* is infinite on \d+ rows \(index 'r\d+'.*t is 0"),
        ("s(sqrt(x))", "is not a number on"),
        ("pd.cut(x, [0, 1, 2])", "has no level on"),
    ],
)
def test_transforms_that_are_undefined_on_some_rows(term, message):
    with pytest.raises(ivs.DataError, match=message):
        ivs.sur(f"y ~ {term}", DATA.rename(index="r{}".format))


def test_new_rows_that_cannot_be_predicted_are_marked():
    model = ivs.sur("y ~ log(p) + g", DATA)
    new = pd.DataFrame({"p": [2, -1, np.nan, np.inf, 2], "g": [*["west"] * 4, None]}, index=[9, 9, 1, 1, 0])
    frame, complete, index = model.prepare(new, ["p", "g"])
    assert (complete.tolist(), index.tolist(), len(frame)) == ([True] + [False] * 4, [9, 9, 1, 1, 0], 5)
    assert on_new_data(model, new.iloc[:0])[0].shape == (0, 4)
    assert on_new_data(model, {"p": 1, "g": "south"})[0].tolist() == [[1, 0, 1, 0]]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1], "g": ["east"], "k": [1]}, "no coefficient for 'east'.*'north', 'south', 'west'"),
        ({"x": [1], "g": ["west"], "k": [9]}, r"C\(k\).* no coefficient for 9"),
        ({"x": ["1,5"], "g": ["west"], "k": [1]}, "decimal=','"),
        ({"X": [1], "g": ["west"], "k": [1]}, "no column 'x'. Did you mean 'X'"),
    ],
)
def test_new_data_get_the_same_checks(new, message):
    with pytest.raises(ivs.DataError, match=message):
        on_new_data(ivs.sur("y ~ x + g + C(k)", DATA), new)


def test_new_text_is_compared_in_the_fitted_order():
    data = DATA.assign(g=pd.Categorical(DATA.g, ["west", "south", "north"], ordered=True))
    matrix, _ = on_new_data(ivs.sur("y ~ I(g > 'south')", data), {"g": ["north", "west"]})
    assert matrix[:, 1].tolist() == [1, 0]
