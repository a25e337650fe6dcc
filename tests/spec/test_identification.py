"""The structure of a system, and its order condition."""

import numpy as np
import pytest

import ivsmooth as ivs
from ivsmooth.spec import identification
from tests.formula.frames import survey

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.exceptions.IVSmoothWarning")

DATA = survey().assign(copy=lambda frame: 3 - 2 * frame.x, sales=lambda frame: np.exp(frame.d))


@pytest.mark.parametrize(
    ("kind", "formula", "message"),
    [
        ("iv", "y ~ d | d ~ z + y", "cycle: (y -> d -> y|d -> y -> d)"),
        ("iv", "y ~ d | d ~ z + d2 | d2 ~ z2 + s(d)", "cycle"),
        ("iv", "y ~ d + I(y**2) | d ~ z", "'y' on both sides"),
        ("iv", "y ~ d | d ~ z | I(d**2) ~ z2", "Two equations explain 'd'"),
        ("iv", "y ~ d + x", "use ivsmooth.sur"),
        ("iv", "d ~ z | y ~ d + x", r"comes first:\n    y ~ d \+ x \| d ~ z$"),
        ("iv", "y ~ k | I(k > 2) ~ z", r"uses k, but only I\(k > 2\) has an equation"),
        ("sur", "y ~ log(p) | p ~ x", "'p', which is another equation's response"),
        ("sur", "y ~ x | y ~ w", "Two equations explain 'y'"),
    ],
)
def test_structures_that_are_refused(kind, formula, message):
    with pytest.raises(ivs.FormulaError, match=message):
        getattr(ivs, kind)(formula, DATA)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ x + g | d ~ z", "y ~ d + x + g | d ~ z + ."),
        ("y ~ 1 | log(sales) ~ z", "y ~ log(sales) | log(sales) ~ z"),
        ("y ~ x | binary(t) ~ z2 + x", "y ~ t + x | binary(t) ~ z2 + x"),
    ],
)
def test_a_fixest_formula_is_answered_with_one_that_works(typed, meant):
    with pytest.raises(ivs.FormulaError, match="probably meant") as caught:
        ivs.iv(typed, DATA)
    assert str(caught.value).splitlines()[1].strip() == meant
    assert len(ivs.iv(meant, DATA).endogenous) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(d) + d:x + x | d ~ z + x",
        "y ~ d + x | d ~ z:x + x",
        "y ~ d + d2 | d ~ z + z2 | d2 ~ z",  # the first must give up z
        "y ~ d + d2 | d ~ g | d2 ~ g",
        "y ~ d + d2 | d ~ s(z) | d2 ~ s(z)",
        "y ~ d + d2 | d ~ z + d2 | d2 ~ z2",
        "y ~ d | d ~ d2 | d2 ~ z",
        "y ~ d | d ~ (1|g)",
        "y ~ d + t | d ~ z | t ~ z2",
        "y ~ I(k > 2) * x | I(k > 2) ~ z",
        "I(y / p) ~ I(d / p) + log(p) | I(d / p) ~ z + .",
        "I(y - w) ~ d | d ~ z + w",
    ],
)
def test_identified(formula):
    assert len(ivs.iv(formula, DATA).endogenous) == formula.count("| ")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d + x | d ~ x", r"1 continuous endogenous regressor \('d'\) and 0 excluded instruments"),
        ("y ~ d + x | d ~ x + I(x**2)", "function of an included variable"),
        ("y ~ d + x | d ~ s(x)", "0 excluded"),
        ("y ~ d + x + w | d ~ x * w", "0 excluded"),
        ("y ~ d + x | d ~ copy", "'copy' is only a linear combination"),
        (
            "y ~ x + [d + d2 ~ z]",
            r"2 continuous endogenous regressors \('d', 'd2'\) and 1 excluded instrument ",
        ),
        ("y ~ d + d2 | d ~ h | d2 ~ h", "1 excluded instrument "),
        ("y ~ d + d2 | d ~ z | d2 ~ center(z)", "1 excluded instrument "),
        ("y ~ d + d2 + x | d ~ z + z2 | d2 ~ x", "none is left for 'd2'"),
        ("y ~ d + d2 | d ~ d2 | d2 ~ z + z2", "none is left"),
        ("y ~ d + d2 | d ~ p | d2 ~ p | p ~ z + z2", "0 excluded"),  # both pass through one equation
        ("y ~ d | d ~ z + d2 | d2 ~ z", "The equation for 'd' has 1"),
    ],
)
def test_not_identified(formula, message):
    with pytest.raises(ivs.IdentificationError, match=message):
        ivs.iv(formula, DATA)


def test_an_instrument_that_a_sample_of_rows_misses_still_counts(monkeypatch):
    monkeypatch.setattr(identification, "_SAMPLE_ROWS", 20)
    rare = DATA.index.isin([1, 2]).astype(int)
    assert ivs.iv("y ~ d + x | d ~ rare", DATA.assign(rare=rare)).instruments == {"d": ["rare"]}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + x | t ~ x", "effect of 't' is identified by functional form alone"),
        ("y ~ t + d | t ~ z | d ~ z", "other regressors need its instruments"),
    ],
)
def test_a_discrete_regressor_without_an_instrument_warns_at_the_callers_line(formula, message):
    with pytest.warns(ivs.IdentificationWarning, match=message) as caught:
        ivs.iv(formula, DATA)
    assert [warning.filename for warning in caught] == [__file__]


def test_uncorrelated_errors_need_no_instrument():
    assert ivs.iv("y ~ t + x | t ~ x", DATA, uncorrelated=True).uncorrelated == {frozenset({0, 1})}
    formula = "y ~ d + d2 + x | d ~ z | d2 ~ x"
    assert ivs.iv(formula, DATA, uncorrelated=[("d2", "y")]).uncorrelated == {frozenset({0, 2})}
    with pytest.raises(ivs.IdentificationError):
        ivs.iv(formula, DATA, uncorrelated=[("d", "d2")])


def test_endogenous_regressors_and_their_instruments():
    model = ivs.iv("y ~ log(sales) + t + x | log(sales) ~ z + g + I(x * w) + t | t ~ z2 + x", DATA)
    assert model.endogenous == {"log(sales)": 1, "t": 2}
    assert model.instruments == {"log(sales)": ["z", "g", "w"], "t": ["z2"]}
