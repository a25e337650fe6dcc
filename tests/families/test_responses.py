"""Types of responses, stated and inferred."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.families.binary import Binary
from ivsmooth.families.censored import Censored
from ivsmooth.families.continuous import Continuous
from ivsmooth.families.ordered import Ordered
from tests.formula.frames import equation, survey

DATA = survey()
GRADES = ["low", "middle", "high", "top"]
GRADE = np.array(GRADES)[DATA.k - 1]
ANSWER = np.where(DATA.t == 1, "yes", "no")


@pytest.mark.parametrize(
    ("left", "column", "response", "y"),
    [
        ("r", DATA.k, Continuous(), DATA.k),
        ("r", DATA.t, Binary((0, 1)), DATA.t),
        ("r", DATA.t == 1, Binary((0, 1)), DATA.t),
        ("r", DATA.t + 1.0, Binary((1, 2)), DATA.t),
        ("r", ANSWER, Binary(("no", "yes")), DATA.t),
        ("r", np.where(DATA.t == 1, "Ja", "Nein"), Binary(("Nein", "Ja")), DATA.t),
        ("r", np.where(DATA.t == 1, "treated", "untreated"), Binary(("untreated", "treated")), DATA.t),
        ("r", np.where(DATA.t == 1, "Member", "Non-member"), Binary(("Non-member", "Member")), DATA.t),
        ("r", np.where(DATA.t == 1, "college", "no college"), Binary(("no college", "college")), DATA.t),
        ("r", np.where(DATA.t == 1, "unknown", "absent"), Binary(("absent", "unknown")), DATA.t),
        ("r", pd.Categorical(ANSWER, ["yes", "no", "refused"], ordered=True), Binary(("no", "yes")), DATA.t),
        ("r", pd.Categorical(DATA.h, ["b", "a"]), Binary(("b", "a")), DATA.h == "a"),
        ("r", pd.Categorical(GRADE, ["none", *GRADES], ordered=True), Ordered(tuple(GRADES)), DATA.k - 1),
        ("ordered(r)", pd.Categorical(GRADE, GRADES), Ordered(tuple(GRADES)), DATA.k - 1),
        ("ordered(r)", DATA.k * 5, Ordered((5, 10, 15, 20)), DATA.k - 1),
        ("ordered(r)", (DATA.k * 5).astype(str), Ordered(("5", "10", "15", "20")), DATA.k - 1),
        ("continuous(r)", DATA.t, Continuous(), DATA.t),
        ("I(r > 2)", DATA.k, Binary((0, 1)), DATA.k > 2),
        ("log(r)", DATA.p, Continuous(), np.log(DATA.p)),
        ("censored(r)", DATA.y.clip(0), Censored(0), DATA.y.clip(0)),
        ("censored(r, -1, 2)", DATA.y.clip(-1, 2), Censored(-1, 2), DATA.y.clip(-1, 2)),
        ("censored(r, lower=None, upper=2)", DATA.y.clip(None, 2), Censored(upper=2), DATA.y.clip(None, 2)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_type_and_coding(left, column, response, y):
    eq = equation(f"{left} ~ x", DATA.assign(r=column))
    assert eq.response == response
    np.testing.assert_array_equal(eq.y, y)


def test_an_equation_is_named_without_its_wrapper():
    model = ivs.iv("censored(log(p), lower=0) ~ t | binary(t) ~ z2", DATA)
    assert [(eq.name, eq.prefix, eq.response_column) for eq in model.equations] == [
        ("log(p)", "", None),
        ("t", "t~", "t"),
    ]


@pytest.mark.parametrize("limit", [0.1, 0.7])
def test_a_limit_stored_in_single_precision_still_censors(limit):
    eq = equation(f"censored(r, lower={limit}) ~ x", DATA.assign(r=DATA.y.clip(limit).astype("float32")))
    np.testing.assert_array_equal(eq.y == limit, DATA.y <= limit)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("g", "no stated order"),
        ("ordered(g)", "no stated order"),
        ("binary(k)", "4 distinct values"),
        ("continuous(h)", "needs numbers"),
        ("censored(y)", r"beyond its lower limit of 0 on \d+ rows"),
        ("censored(t, 0, 1)", "censored on every row"),
        ("ordered(y)", "limit for an ordered response"),
        ("I(p > 0)", "constant"),
        ("poly(y, 2)", "2 columns"),
    ],
)
def test_responses_that_do_not_fit_their_type(left, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        equation(f"{left} ~ x", DATA)


def test_other_rows_are_coded_as_the_fitted_ones():
    eq = equation("h ~ x", DATA)
    np.testing.assert_array_equal(eq.observed(pd.DataFrame({"h": ["b", None, "b"]})), [1, np.nan, 1])
    with pytest.raises(ivs.DataError, match="'c'"):
        eq.observed(pd.DataFrame({"h": ["c"]}))
