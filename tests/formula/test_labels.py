"""Labels' spelling and order, stray codes, and wild values under a smooth."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue

import ivsmooth as ivs
from tests.formula.frames import equation, survey

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IVSmoothWarning")
DATA = survey()


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("Lima", "lima ", "case or spaces"),
        ("La Paz", "La  Paz", "case or spaces"),
        ("Gießen", "GIESSEN", "case or spaces"),
        ("Bogotá", unicodedata.normalize("NFD", "Bogotá"), "Unicode form"),
        ("Lima", "\ufeffLima", "invisible"),
        (1, "1", "type"),
    ],
)
def test_the_cure_for_labels_that_look_alike_works(first, second, cause):
    data = DATA.assign(city=[first, second, "Quito"] * 80)
    with pytest.raises(ivs.DataError, match=f"differ only by .*{cause}.* Merge") as caught:
        ivs.sur("y ~ C(city)", data)
    data["city"] = eval(re.search(r"Merge them with (.*), or, if", str(caught.value))[1])
    assert len(equation("y ~ C(city)", data).column_names) == 2


@pytest.mark.parametrize(
    ("formula", "labels", "order"),
    [
        ("ordered(c) ~ x", ["hot", "cold"] * 120, "'cold' < 'hot'"),
        ("c ~ x", ["low", "high"] * 120, "'high' < 'low'"),
        ("c ~ x", ["bajo", "alto"] * 120, "'alto' < 'bajo'"),
        ("ordered(c) ~ x", pd.Categorical(list("bca") * 80, list("bca")), "'b' < 'c' < 'a'"),
        ("ordered(c) ~ x", pd.Categorical([2, 3, 1] * 80, [2, 3, 1]), "2 < 3 < 1"),
        ("y ~ C(c, Poly)", ["low", "mid", "high"] * 80, "'high' < 'low' < 'mid'"),
    ],
)
def test_a_guessed_order_is_shown_and_a_stated_one_is_quiet(formula, labels, order):
    with pytest.warns(ivs.IVSmoothWarning, match=f"no stated order, and is taken as {order}"):
        ivs.sur(formula, DATA.assign(c=labels))
    assert ivs.sur(formula, DATA.assign(c=pd.Categorical(labels, ordered=True))).nobs == 240


def test_labels_that_show_their_order_are_quiet():
    assert equation("ordered(c) ~ x", DATA.assign(c=["yes", "no"] * 120)).response.categories == ["no", "yes"]
    assert equation("ordered(c) ~ x", DATA.assign(c=["10", "9"] * 120)).response.categories == ["9", "10"]


def test_a_guess_at_the_selected_level_is_shown_unless_the_gaps_confirm_it():
    data = DATA.assign(c=np.where(DATA.t, "work", "home"))
    with pytest.warns(ivs.IVSmoothWarning, match="selected where c is 'work'"):
        ivs.selection("y ~ x | c ~ x + z2", data)
    assert ivs.selection("y ~ x | I(c == 'work') ~ x + z2", data).nobs == 240
    assert ivs.selection("y ~ x | c ~ x + z2", data.assign(y=data.y.where(data.t == 1))).nobs == 240


@pytest.mark.parametrize("code", [-99, 9, 999])
def test_a_stray_code_in_a_binary_response_is_shown(code):
    data = DATA.assign(t=DATA.t.mask(DATA.index < 4, code))
    for model, formula in [
        (ivs.binary, "t ~ x"),
        (ivs.switching, "y ~ x | t ~ z"),
        (ivs.selection, "y ~ x | t ~ z"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=f"Besides 0 and 1, it is {code} on 4 rows"):
            model(formula, data)
    for formula in ("y ~ t | t ~ z2", "ordered(t) ~ d | d ~ z"):
        with pytest.warns(ivs.IVSmoothWarning, match=f"from 0 to 1, but is {code} on 4 rows"):
            ivs.iv(formula, data)


def test_statas_own_missing_values_are_missing():
    x = DATA.x.astype(object).mask(DATA.index < 5, StataMissingValue(102))
    np.testing.assert_array_equal(ivs.sur("y ~ x", DATA.assign(x=x)).data["x"], DATA.x[5:])


@pytest.mark.parametrize(
    "term", ["s(c)", "s(c, bs='rw2')", "te(w, c)", "s(c, by=h)", "s(c, by=w)", "s(w, by=c)"]
)
@pytest.mark.parametrize("wild", [[99_999], [-99_999] * 20, [-99_999, 99_999]])
def test_a_wild_value_under_a_smooth_is_shown(term, wild):
    data = DATA.assign(c=np.r_[wild, DATA.x[len(wild) :]])
    with pytest.raises(ivs.IVSmoothWarning, match=r"outliers on .*\(-?99999"):
        ivs.sur(f"y ~ {term}", data)


def test_a_markov_smooth_bears_a_value_that_would_flatten_a_spline():
    data = DATA.assign(c=np.r_[999, DATA.x[1:]])
    assert ivs.sur("y ~ s(c, bs='rw2')", data).nobs == 240
    with pytest.warns(ivs.IVSmoothWarning, match=r"on 1 row \(999\)"):
        ivs.sur("y ~ s(c)", data)


@pytest.mark.parametrize("term", ["s(c)", "te(w, c)", "s(c, by=h)"])
def test_a_value_that_leaves_the_others_no_room_is_refused(term):
    with (
        pytest.warns(ivs.IVSmoothWarning),
        pytest.raises(ivs.DataError, match=r"outliers on 1 row \(1e\+12\)"),
    ):
        ivs.sur(f"y ~ {term}", DATA.assign(c=np.r_[1e12, DATA.x[1:]]))


@pytest.mark.parametrize("size", [100, 20_000])
def test_ordinary_tails_and_designs_are_quiet_and_a_wild_value_among_many_is_not(size):
    rng = np.random.default_rng(0)
    y = rng.normal(size=size)
    doses = np.resize([0, 1, 10, 100, 1000], size)
    for x in (rng.exponential(size=size), rng.standard_t(5, size), rng.lognormal(0, 0.7, size), doses):
        assert ivs.sur("y ~ s(x)", {"y": y, "x": x}).nobs == size
    with pytest.warns(ivs.IVSmoothWarning, match="on 1 row"):
        ivs.sur("y ~ s(x)", {"y": y, "x": np.r_[rng.normal(size=size - 1), 99]})
