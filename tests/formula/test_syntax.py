"""Equations, `.`, square brackets, errors that point at the place, and limits."""

import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivsmooth as ivs
from ivsmooth.formula import limits
from ivsmooth.formula.plan import read_formula
from ivsmooth.formula.scope import Scope
from tests.formula.frames import assert_same_equations, equation, survey

DATA = survey()


@pytest.mark.parametrize(
    ("short", "explicit"),
    [
        ("y ~ d + x + g | d ~ z + .", "y ~ d + x + g | d ~ z + x + g"),
        ("y ~ d*x + I(d**2) + s(w) | d ~ z + .", "y ~ d*x + I(d**2) + s(w) | d ~ z + x + s(w)"),
        ("y ~ d + x + w | d ~ z + . - w", "y ~ d + x + w | d ~ z + x"),
        ("y ~ d + x - 1 | d ~ z * .", "y ~ d + x - 1 | d ~ z + x + z:x"),
        ("y ~ s(d, by=h) | d ~ z + .", "y ~ s(d, by=h) | d ~ z + h"),
        ("y ~ x + [d ~ z]", "y ~ x + d | d ~ z + x"),
        ("y ~ 1 + [d ~ z]", "y ~ d | d ~ z"),
        ("y ~ x + [s(d) ~ s(z)]", "y ~ x + s(d) | d ~ s(z) + x"),
        ("y ~ x + [d + d2 ~ z + z2]", "y ~ x + d + d2 | d ~ z + z2 + x | d2 ~ z + z2 + x"),
        ("y ~ [d ~ z] + x + [t ~ z2]", "y ~ x + d + t | d ~ z + x | t ~ z2 + x"),
        ("y ~ x + [d + d:x + I(d**2) ~ z + z:x]", "y ~ x + d + d:x + I(d**2) | d ~ z + z:x + x"),
        ("y ~ x + d:x + [d ~ z]", "y ~ x + d:x + d | d ~ z + x"),
        ("y ~ x + [log(p) + I(log(p)**2) ~ z]", "y ~ x + log(p) + I(log(p)**2) | log(p) ~ z + x"),
        ("y ~ x + [continuous(t) ~ z2]", "y ~ x + t | continuous(t) ~ z2 + x"),
        ("y ~ x + [C(t) ~ z2]", "y ~ x + C(t) | t ~ z2 + x"),
        ("y ~ d + (1|g) | d ~ z + (1 | g)", "y ~ d + s(g, bs='re') | d ~ z + s(g, bs='re')"),
        ("\n  y ~ d\n\t+ I(x\n*2)\r\n| d ~ z\n", "y ~ d + I(x * 2) | d ~ z"),
    ],
)
def test_short_forms_equal_the_equations_written_out(short, explicit):
    assert_same_equations(ivs.iv(short, DATA), ivs.iv(explicit, DATA))


def test_a_bar_within_code_or_quotes_does_not_split():
    data = DATA.assign(**{"a|b": DATA.w, "g": DATA.g.replace("west", "w|~)")})
    eq = equation("y ~ `a|b` + I((x > 0) | (z > 0)) + I(g == 'w|~)')", data)
    assert eq.column_names == ["Intercept", "a|b", "I((x > 0) | (z > 0))", "I(g == 'w|~)')"]


def test_a_dot_in_the_first_equation_is_all_other_columns():
    model = ivs.iv("y ~ . - z | d ~ z + .", DATA[["x", "y", "z", "d"]])
    assert [eq.column_names[1:] for eq in model.equations] == [["x", "d"], ["z", "x"]]


@pytest.mark.parametrize(
    ("formula", "marked", "message"),
    [
        ("y ~ x + (w + z", "(", "never closed"),
        ("y ~ x + w)", ")", "closes nothing"),
        ("y ~ `x + w", "`", "never closed"),
        ("y ~ x +", "+", "term is missing"),
        ("y ~", "~", "term is missing"),
        ("y ~ x + * w", "*", "term is missing"),
        ("y ~ x w", "w", "operator such as"),
        ("y ~ x, w", ",", "joined by"),
        ("y = x", "=", "written with ~"),
        ("y ~ x ~ w", "~", "second ~"),
        ("~ x", "~", "response is missing"),
        ("y ~ x | g", "g", "no ~"),
        ("y ~ x || d ~ z", "|", "equation is missing"),
        ("y + d ~ x", "y + d", "one response"),
        ("y ~ x + Z2", "Z2", "Did you mean 'z2'"),
        ("y ~ x + log(pp)", "log(pp)", "no column 'pp'"),
        ("y ~ x + exp", "exp", "no column 'exp'"),
        ("y ~ x + log(exp)", "log(exp)", "no column"),
        ("y ~ x + ln(p)", "ln(p)", r"Write log\(\)"),
        ("y ~ x (w)", "x (w)", "column, not a function"),
        ("y ~ log(p +)", "log(p +)", "not valid Python"),
        ("y ~ x^2", "^", r"I\(x\*\*2\)"),
        ("y ~ x/100", "x/100", "not a term"),
        ("y ~ x + 2", "2", "not a term"),
        ("y ~ x + 'w'", "'", "Quoted text"),
        ("y ~ t:s(x)", ":", "by=g"),
        ("y ~ log(s(x))", "log(s(x))", "term of its own"),
        ("y ~ s(x, kk=5)", "s(x, kk=5)", "Did you mean 'k'"),
        ("y ~ s(x, bs='cr')", "s(x, bs='cr')", "no basis"),
        ("y ~ s(x, bs=rw2)", "s(x, bs=rw2)", "Put text in quotes"),
        ("y ~ s(x, w)", "s(x, w)", r"te\(x, z\)"),
        ("y ~ s(x, by='g')", "s(x, by='g')", "without quotes"),
        ("y ~ s(g, bs='mrf')", "s(g, bs='mrf')", "needs neighbors"),
        ("y ~ (x|g)", "|", "random slope"),
        ("y ~ (1|g/h)", "g", "one grouping variable"),
        ("y ~ binary(t)", "binary(t)", "belongs on the left"),
        ("s(y) ~ x", "s(y)", "cannot be a response"),
        ("censored(y, lower=2, upper=1) ~ x", "censored(y, lower=2, upper=1)", "must be below"),
        ("censored(y, low=2) ~ x", "censored(y, low=2)", "its limits"),
        ("y ~ x + [d]", "]", "need a ~"),
        ("y ~ x + (d ~ z)", "~", "square brackets"),
        ("y ~ x + [d ~ d]", "[d ~ d]", "instrument itself"),
        ("y ~ d | d ~ [x ~ z]", "[x ~ z]", "only in the first"),
        ("y ~ x.fillna(0)", "x.fillna(0)", "dropped first"),
        ("y ~ x\n  + w + nope\n  + z", "nope", "no column"),
    ],
)
def test_errors_point_at_the_place(formula, marked, message):
    with pytest.raises(ivs.FormulaError, match=message) as caught:
        ivs.iv(formula, DATA, context={})
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked


def test_a_caret_in_python_is_explained():
    with pytest.raises(ivs.FormulaError, match=r"written \*\*, not \^"):
        ivs.sur("y ~ I(x^2)", DATA)


WIDE = {f"x{i}": [0.0] for i in range(80)} | {"y": [0.0]}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1" + " + x1" * limits.MAX_LENGTH, "characters"),
        ("y ~ " + "(" * 500 + "x1" + ")" * 500, "nested"),
        ("y ~ I(" + "x1+" * 200 + "x1)", "operations"),
        ("y ~ I(" + "x1+" * 15_000 + "x1)", "operations"),
        ("y ~ I(" + "-" * 15_000 + "x1)", "operations"),
        ("y ~ .**40", "terms in one equation"),
        ("y ~ " + ":".join(f"x{i}" for i in range(9)), "interaction"),
        ("y ~ x1" + " - ." * 10_000, "Expanding"),
        (" | ".join(f"x{i} ~ y" for i in range(60)), "at most 50 equations"),
    ],
    ids=lambda value: value[:20],
)
def test_limits(formula, message):
    with pytest.raises(ivs.FormulaError, match=message):
        ivs.sur(formula, WIDE, context={})


def test_a_formula_just_within_the_limits_works():
    total = "+".join(["x"] * (limits.MAX_EXPRESSION_DEPTH - 5))
    depth = limits.MAX_NESTING - 1
    assert len(equation(f"y ~ {'(' * depth}I({total}){')' * depth}", DATA).column_names) == 2


@pytest.mark.parametrize(
    "term",
    [
        "I(x * 9**9**9)",
        "I(x * len('a' * 10**12))",
        "I(x + (1 << 10**12))",
        "poly(x, 10**9)",
        "bs(x, df=10**9)",
    ],
)
def test_constants_cannot_run_for_ever(term):
    with pytest.raises(ivs.FormulaError):
        ivs.sur(f"y ~ {term}", DATA)


def test_too_many_levels_are_refused_before_they_are_coded():
    with pytest.raises(ivs.FormulaError, match=r"limit is 5,000.*\(1\|x\)"):
        ivs.sur("y ~ C(x)", survey(6_000))


WORDS = "** %in% s( te( C( I( Q( log( (1| binary( censored( ordered( by= k= bs= 're' lag( np. lambda None"
PIECES = st.sampled_from([*"ydxzgtkp~|+-*/:^().,[]{}`'\"=102 \né\0", *WORDS.split()])
NAME = st.sampled_from([*"ydxzgtkph", "1", "0", "2", "'g'", "None", "nope"])
FUNCTION = st.sampled_from(
    [
        "s",
        "te",
        "C",
        "I",
        "Q",
        "log",
        "center",
        "poly",
        "bs",
        "lag",
        "binary",
        "ordered",
        "censored",
        "hashed",
        "",
    ]
)
OPTION = st.sampled_from(
    ["", "", "", ", 2", ", x", ", by=h", ", by=x", ", k=5", ", k=g", ", bs='re'", ", levels=3"]
)
TERMS = st.recursive(
    NAME,
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from([" + ", " + ", "*", ":", "-", "/", "**"]), part).map("".join),
        st.builds("{}({}{})".format, FUNCTION, part, OPTION),
        st.builds("[{} ~ {}]".format, part, part),
        part.map("{} + .".format),
    ),
    max_leaves=5,
)
LEFT = st.one_of(st.sampled_from([*"ydtk"]), st.builds("{}({})".format, FUNCTION, NAME))
SYSTEMS = st.lists(st.builds("{} ~ {}".format, LEFT, TERMS), min_size=1, max_size=2).map(" | ".join)


@settings(derandomize=True, deadline=None, max_examples=500)
@given(
    st.one_of(st.text(), st.lists(PIECES, max_size=16).map("".join), SYSTEMS), st.sampled_from(["", "y ~ "])
)
def test_any_text_is_read_or_gives_a_formula_error(text, start):
    with contextlib.suppress(ivs.FormulaError):
        assert read_formula(start + text, Scope(DATA.columns, len(DATA), {}, DATA.columns)).equations


@settings(derandomize=True, deadline=None, max_examples=400)
@given(SYSTEMS, st.sampled_from(["iv", "sur", "sur", "selection", "switching"]))
def test_any_formula_gives_a_model_or_one_of_our_errors(formula, kind):
    with contextlib.suppress(ivs.IVSmoothError), warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        assert getattr(ivs, kind)(formula, DATA, context={}).nobs > 0
