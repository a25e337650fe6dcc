"""The arms of a switching model."""

import numpy as np
import pytest

import ivsmooth as ivs
from tests.formula.frames import survey

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.exceptions.IVSmoothWarning")

DATA = survey()


def test_arms_divide_the_rows_and_share_the_meaning_of_their_columns():
    model = ivs.switching("y ~ center(x) + g + s(w) | t ~ z2 + .", DATA)
    assert [(eq.name, eq.prefix) for eq in model.equations] == [
        ("y[0]", "y[0]~"),
        ("y[1]", "y[1]~"),
        ("t", "t~"),
    ]
    assert (model.endogenous, model.instruments) == ({"t": 2}, {"t": ["z2"]})
    for level, arm in enumerate(model.equations[:2]):
        np.testing.assert_array_equal(arm.rows, np.flatnonzero(DATA.t == level))
        np.testing.assert_array_equal(arm.y, DATA.y[DATA.t == level])
        np.testing.assert_allclose(arm.linear(DATA)[:, 1], DATA.x - DATA.x.mean())
        own = DATA.w[DATA.t == level]
        np.testing.assert_allclose(arm.smooths[0].term.grid()[0][[0, -1]], [own.min(), own.max()])


def test_an_ordered_treatment_and_a_binary_outcome():
    model = ivs.switching("h ~ x | ordered(k) ~ z + x", DATA)
    assert [eq.name for eq in model.equations] == ["h[1]", "h[2]", "h[3]", "h[4]", "k"]
    assert {eq.response.levels for eq in model.equations[:-1]} == {("a", "b")}


def test_the_outcomes_type_comes_from_all_rows():
    data = DATA.assign(y=np.where(DATA.t == 1, DATA.y, DATA.w > 0))
    assert ivs.switching("y ~ x | t ~ z2", data).equations[0].response.kind == "continuous"


@pytest.mark.parametrize(
    ("given", "pairs"),
    [(True, [{0, 2}, {1, 2}]), ([("y", "t")], [{0, 2}, {1, 2}]), ([("t", "y[1]")], [{1, 2}])],
)
def test_uncorrelated_names_one_arm_or_all(given, pairs):
    assert ivs.switching("y ~ x | t ~ z2", DATA, uncorrelated=given).uncorrelated == set(
        map(frozenset, pairs)
    )


def test_no_instrument_gives_one_warning():
    with pytest.warns(ivs.IdentificationWarning, match="effect of 't'") as caught:
        ivs.switching("y ~ x | t ~ x", DATA)
    assert len(caught) == 1
    ivs.switching("y ~ x | t ~ x", DATA, uncorrelated=True)


def test_an_instrument_may_be_constant_in_one_arm():
    offered = (DATA.t == 1) | (DATA.z > 0)
    assert ivs.switching("y ~ x | t ~ offered", DATA.assign(offered=offered)).instruments == {
        "t": ["offered"]
    }


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ x", {}, "takes two equations"),
        ("y ~ d | d ~ z | t ~ z2", {}, "takes two equations"),
        ("y ~ x + [t ~ z2]", {}, "takes two equations"),
        ("y ~ t * x | t ~ z2", {}, "constant within each arm"),
        ("y ~ x | t ~ z2 + y", {}, "cannot use the outcome"),
        ("y ~ x | k ~ z2", {}, r"ordered\(k\)"),
        (
            "y ~ g | t ~ z2",
            {"g": DATA.g.where(DATA.t == 1, "west")},
            "never 'north', 'south' in the arm where t is 0",
        ),
        (
            "y ~ w | t ~ z2",
            {"w": DATA.w * DATA.t},
            r"w .* is constant \(always -?0\) in the arm where t is 0",
        ),
        ("h ~ x | t ~ z2", {"h": DATA.h.where(DATA.t == 0, "a")}, "'h' is constant in the arm where t is 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused(formula, changes, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.switching(formula, DATA.assign(**changes))


def test_a_cell_that_one_arm_lacks_is_refused():
    data = DATA.assign(h=DATA.h.mask((DATA.t == 1) & (DATA.g == "west"), "a"))
    with pytest.raises(ivs.IVSmoothError, match=r"y\[1\]"):
        ivs.switching("y ~ g * h | t ~ z2", data)
