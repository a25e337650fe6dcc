"""A variable's origin and units are not mistaken for a fault of the model."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IVSmoothWarning")

X, Z, U, E = np.random.default_rng(0).standard_normal((4, 400))
DATA = pd.DataFrame({"x": X, "z": Z, "d": Z + U, "y": 0.5 * (Z + U) + X + U + E, "k": np.arange(400) % 4})


def effect(formula, data=DATA):
    return ivs.iv(formula, data).fit("2sls", check=False).params["d"]


@pytest.mark.parametrize(
    "controls", ["x + C(k)", "x + fe(k)", "bs(x, df=4)", "poly(x, 3)", "center(x) * C(k)"]
)
@pytest.mark.parametrize("name", ["x", "z"])
@pytest.mark.parametrize("change", [lambda x: x + 1e9, lambda x: x * 1e-12])
def test_origin_and_units_change_nothing(controls, name, change):
    formula = f"y ~ {controls} + [d ~ z]"
    assert effect(formula, DATA.assign(**{name: change(DATA[name])})) == pytest.approx(
        effect(formula), rel=1e-5
    )


def test_dummies_stand_for_the_intercept():
    expected = effect("y ~ C(k) + [d ~ z]")
    assert effect("y ~ 0 + C(k) + [d ~ z]", DATA.assign(z=Z + 1e6)) == pytest.approx(expected)
    dummies = DATA.join(pd.get_dummies(DATA.k, prefix="k"))
    assert effect("y ~ 0 + k_0 + k_1 + k_2 + k_3 + [d ~ z]", dummies) == pytest.approx(expected)


@pytest.mark.parametrize(
    "controls", ["{0} * C(k)", "{0}:C(k) + fe(k)", "{0} + I({0} ** 2)", "0 + C(k) + {0}"]
)
def test_terms_that_rounding_confuses_are_refused_by_their_cause(controls):
    far = DATA.assign(x=X + 1e9)
    with pytest.raises(ivs.DataError, match=r"'x' has a mean of 1e\+09.*center\(x\)"):
        effect(f"y ~ {controls.format('x')} + [d ~ z]", far)
    cured = effect(f"y ~ {controls.format('center(x)')} + [d ~ z]", far)
    assert cured == pytest.approx(effect(f"y ~ {controls.format('x')} + [d ~ z]"), rel=1e-5)


def test_true_collinearity_is_not_blamed_on_the_origin():
    with pytest.raises(ivs.DataError, match="'w' is collinear with"):
        effect("y ~ x + w + [d ~ z]", DATA.assign(x=X + 1e4, w=2 * X))
