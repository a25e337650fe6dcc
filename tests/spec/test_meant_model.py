"""Formulas that run, but may not be the model that was meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import ivsmooth as ivs
from ivsmooth.spec.joint import check_joint
from tests.formula.frames import assert_same_equations

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IdentificationWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    w, idle, z, z2, u, v, e = rng.normal(size=(7, 600))
    frame = pd.DataFrame({"w": w, "idle": idle, "z": z + 0.6 * w + 1, "z2": z2, "x": np.arange(600) % 2})
    frame["g"], frame["age"] = rng.choice(list("abc"), 600), rng.integers(25, 45, 600)
    frame["d"] = 10 + frame["z"] + w + u
    frame["t"], frame["s"] = 1 * (frame["d"] > 11), 1 * (z2 + w + v > 0)
    frame["educ"], frame["hours"] = frame["d"].round(), np.maximum(frame["d"] - 11, 0)
    return frame.assign(y=0.5 * frame["d"] + w + 0.5 * u + 0.5 * v + e, female=1 - frame["x"], u=u)


@pytest.mark.parametrize(
    ("model", "formula", "named"),
    [
        (ivs.iv, "y ~ d + w | d ~ z", "'d' lacks 'w'"),
        (ivs.iv, "y ~ t + s(w) | t ~ z", r"'t' lacks 's\(w\)'"),
        (ivs.iv, "y ~ d + d:x | d ~ z", "'d' lacks 'x'"),
        (ivs.iv, "y ~ d + s + g | d ~ z + g | s ~ z2", "'s' lacks 'g'"),
        (ivs.iv, "y ~ d + w | d ~ z + I(w**2)", "'d' lacks 'w'"),
        (ivs.iv, "y ~ d + (1|s) | d ~ z2", r"'d' lacks 's\(s\)'"),
        (ivs.iv, "y ~ d + w + fe(g) | d ~ z + w", r"'d' lacks 'fe\(g\)'"),
        (ivs.selection, "y ~ w + idle | s ~ z2", "'s' lacks 'w', which"),
        (ivs.switching, "y ~ w + idle | t ~ z", "'t' lacks 'w', which"),
    ],
)
def test_a_joint_fit_warns_of_an_omitted_control(data, model, formula, named):
    spec = model(formula, data).spec
    with pytest.warns(ivs.IdentificationWarning, match=named):
        check_joint(spec)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (ivs.iv, "y ~ d + s(w) + (1|g) | d ~ z + w", {}),
        (ivs.iv, "y ~ d + x | d ~ z + female", {}),
        (ivs.iv, "y ~ t + w + I(w**2) | t ~ z + w", {}),
        (ivs.iv, "y ~ d + w | d ~ z", {"uncorrelated": True}),
        (ivs.selection, "y ~ w + idle + g | s ~ z2 + w", {}),
        (ivs.switching, "y ~ w + idle | t ~ z + w", {}),
        (ivs.sur, "y ~ w | d ~ z", {}),
        (ivs.iv, "y ~ d:x + d:female | d ~ z + .", {}),
        (ivs.iv, "y ~ d + female | d ~ z + fe(x)", {}),
        (ivs.iv, "y ~ 0 + d:female + fe(x) + [d ~ z]", {}),
    ],
)
def test_a_harmless_omission_is_quiet(data, model, formula, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_joint(model(formula, data, **options).spec)
    assert not caught


def test_only_the_joint_estimators_warn_of_an_omitted_control(data):
    model = ivs.iv("y ~ d + w | d ~ z", data)
    expected = IV2SLS.from_formula("y ~ 1 + w + [d ~ z]", data).fit().params["d"]
    assert model.fit("2sls").params["d"] == pytest.approx(expected)
    with pytest.warns(ivs.IdentificationWarning, match="lacks 'w'"):
        model.fit("ml")


@pytest.mark.parametrize(
    ("terms", "supplied"),
    [
        ("d:w", "w"),
        ("d:C(x):w", "C(x) + w"),
        ("I(d * w)", "w"),
        ("s(d, by=g)", "g"),
        ("s(w, by=d)", "w"),
        ("te(d, w)", "w"),
        ("s(g, bs='re', by=d)", "(1|g)"),
        ("d:w + s(w)", "s(w)"),
        ("d:x + d:female", "x"),
    ],
)
def test_a_dot_supplies_variables_that_enter_only_beside_an_endogenous_one(data, terms, supplied):
    expected = ivs.iv(f"y ~ {terms} | d ~ z + {supplied}", data)
    assert_same_equations(ivs.iv(f"y ~ {terms} | d ~ z + .", data), expected)


def test_a_bracket_supplies_them_too_and_an_equations_own_form_wins(data):
    assert ivs.iv("y ~ d:w + [d ~ z]", data).equations[1].column_names == ["Intercept", "z", "w"]
    assert ivs.iv("y ~ d:w | d ~ z + s(w) + .", data).equations[1].column_names == ["Intercept", "z"]


@pytest.mark.parametrize("formula", ["y ~ 0 + w + [d ~ z]", "y ~ w + [d ~ z] - 1", "y ~ 0 + g + [d ~ z]"])
@pytest.mark.parametrize("method", ["2sls", "ml"])
def test_a_bracket_does_not_make_a_dropped_intercept_an_instrument(data, formula, method):
    expected = IV2SLS.from_formula(formula, data).fit().params["d"]
    assert ivs.iv(formula, data).fit(method).params["d"] == pytest.approx(expected, rel=1e-4)


def test_a_written_first_stage_keeps_its_intercept_and_warns(data):
    with pytest.warns(ivs.IdentificationWarning, match="constant acts as an instrument"):
        ivs.iv("y ~ 0 + d + w | d ~ z + w", data).fit("2sls")
    assert "t~Intercept" in ivs.iv("y ~ 0 + w + [t ~ z]", data).fit("ml").params


MADE = {
    "square": ("d", lambda f: (f.d - 11) ** 2),
    "rounded log": ("d", lambda f: np.log(f.d).round(3)),
    "dummy": ("d", lambda f: f.d > 12),
    "bands": ("d", lambda f: pd.cut(f.d, [0, 10, 12, 99]).astype(str)),
    "one level": ("educ", lambda f: 1 * (f.educ == 12)),
    "product": ("d", lambda f: f.d * f.x),
    "single precision": ("d", lambda f: (f.d * f.w).astype("float32")),
    "centred product": ("d", lambda f: (f.d - 11) * (f.w - 1)),
    "binary product": ("t", lambda f: f.t * f.x),
    "product with a level": ("d", lambda f: f.d * (f.g == "b")),
    "product with an absent dummy": ("d", lambda f: f.d * (f.idle > 0)),
    "ratio": ("d", lambda f: f.d / f.age),
    "difference": ("educ", lambda f: f.age - f.educ - 6),
    "sum": ("d", lambda f: f.age + f.w - f.d),
}


@pytest.mark.parametrize("case", MADE)
def test_a_control_made_from_an_endogenous_variable_is_named_at_once(data, case):
    source, make = MADE[case]
    formula = f"y ~ {source} + x + w + g + made | {source} ~ z + age + x + w + g"
    with pytest.warns(
        ivs.IdentificationWarning, match=f"'made' is an exact function of the endogenous '{source}'"
    ):
        ivs.iv(formula, data.assign(made=make(data)))


def test_a_product_of_two_endogenous_variables_is_named(data):
    with pytest.warns(
        ivs.IdentificationWarning, match="'made' is an exact function of the endogenous 'd' and of 's'"
    ):
        ivs.iv("y ~ made + [d + s ~ z + z2]", data.assign(made=(data.d - 11) * data.s))


def test_a_dummy_for_a_censored_variables_limit_is_named(data):
    with pytest.warns(ivs.IdentificationWarning, match="'made' is an exact function"):
        ivs.iv("y ~ hours + made | censored(hours) ~ z", data.assign(made=data.hours > 0))


@pytest.mark.parametrize("x", ["x", "w", "age"])
def test_a_product_that_is_declared_endogenous_does_not_cast_doubt_on_its_control(data, x):
    data = data.assign(dx=data.d * data[x], zx=data.z * data[x])
    formula = f"y ~ 1 + {x} + [d + dx ~ z + zx]"
    expected = IV2SLS.from_formula(formula, data).fit().params["dx"]
    assert ivs.iv(formula, data).fit("2sls").params["dx"] == pytest.approx(expected)
    with pytest.warns(ivs.IdentificationWarning, match="no error of its own"):
        check_joint(ivs.iv(formula, data).spec)


def test_chance_and_design_are_not_taken_for_exact_functions(data):
    rng = np.random.default_rng(1)
    state = rng.integers(40, size=600)
    cases = [
        data.assign(d=10 * data.x + data.z + data.u, c=data.x),
        data.assign(c=1 * (data.index == data.d.idxmax())),
        data.assign(d=rng.normal(size=40)[state], c=rng.normal(size=40)[state]),
        data.assign(d=rng.normal(size=40)[state], c=state == 3),
        data.assign(d=data.x * data.d, z=data.x, c=data.w),
        data.assign(d=data.x * data.d, c=data.x),
        data.assign(d=data.x * data.t, z=data.x, c=data.w),
        data.assign(c=np.where(data.index == 0, 1e5, data.w), d=np.where(data.index == 0, 1e5, data.d)),
    ]
    assert [ivs.iv("y ~ c + idle + [d ~ z]", case).nobs for case in cases] == [600] * len(cases)


@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_first_stages_with_one_error_are_refused_by_joint_fits_alone(data, method):
    data = data.assign(exper=data.age - data.educ - 6)
    formula = "y ~ 1 + w + [educ + exper ~ z + age]"
    model = ivs.iv(formula, data)
    with pytest.raises(ivs.IdentificationError, match=r"'educ', 'exper' share one error.*'educ', 'age'\."):
        model.fit(method)
    expected = IV2SLS.from_formula(formula, data).fit().params["educ"]
    assert model.fit("2sls").params["educ"] == pytest.approx(expected)
    cured = ivs.iv("y ~ educ + I(age - educ - 6) + w | educ ~ z + .", data).fit("ml")
    assert cured.params["educ"] == pytest.approx(expected, rel=1e-4)


def test_shares_that_add_up_to_one_are_refused(data):
    with pytest.raises(ivs.IdentificationError, match="Leave out the equation for 'rest'"):
        ivs.sur("y ~ w | d ~ z | rest ~ w", data.assign(rest=1 - data.y - data.d)).fit("ml")


def test_a_product_with_an_equation_of_its_own_suits_2sls_alone(data):
    data = data.assign(tx=data.t * data.x, zx=data.z * data.x)
    formula = "y ~ 1 + x + [t + tx ~ z + zx]"
    with pytest.raises(ivs.IdentificationError, match=r"'tx' is an exact function .* t:x"):
        ivs.iv(formula, data).fit()
    expected = IV2SLS.from_formula(formula, data).fit().params["tx"]
    assert ivs.iv(formula, data).fit("2sls").params["tx"] == pytest.approx(expected)
