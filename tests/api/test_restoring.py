"""Rebuilding a model from its own data, under the allow-list for saved formulas."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.api.storage.fits import restore
from tests.formula.frames import assert_same_equations, on_new_data, survey

DATA = survey().assign(**{"net pay": lambda frame: frame.p**2, "code": lambda frame: frame.k.astype(str)})
DATA = DATA.assign(x=DATA.x.mask(DATA.index % 17 == 0), b=(DATA.w > 0).astype("boolean").mask(DATA.t == 0))
VALUES = {"K": 6, "cut": 0.5, "nb": {"north": ["west"], "west": ["north", "south"], "south": ["west"]}}


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("iv", "y ~ s(d, k=K) + scale(x) + C(g, contr.sum) + C(code) | d ~ np.tanh(z) + ."),
        ("iv", "log(`net pay`) ~ {x + np.pi} + np.where(w > cut, w, 0) + [t ~ Q('z2') + lag(z)]"),
        ("sur", "ordered(k) ~ bs(x, df=4) + s(g, bs='mrf', neighbors=nb) + C(h, Treatment('b')) + extra - z"),
        ("sur", "y ~ . - code - b - `net pay`"),
        ("selection", "y ~ C(b) + center(x) + d | d ~ z | t ~ z2 + poly(p, 2)"),
        ("switching", "y ~ standardize(x) + s(w, by=h) + (1|g) | t ~ z2 + ."),
    ],
)
def test_a_model_rebuilt_from_its_data_is_the_same(kind, formula):
    extra = {"extra": DATA.z2.to_numpy()} if "extra" in formula else {}
    model = getattr(ivs, kind)(formula, DATA, context=VALUES | extra)
    rebuilt = restore(kind, formula, model.data, model.options, saved=model.context_used)
    assert_same_equations(rebuilt, model)
    pd.testing.assert_frame_equal(rebuilt.data, model.data)
    new = DATA.iloc[::-1].assign(**extra)
    np.testing.assert_array_equal(on_new_data(rebuilt, new)[0], on_new_data(model, new)[0])


@pytest.mark.parametrize(
    "template",
    [
        "y ~ {}", "y ~ I(x + {})", "y ~ {{x + {}}}", "y ~ s({})", "y ~ s(x, k={})", "y ~ s(x, by={})",
        "y ~ Q({})", "y ~ lag({})", "y ~ lag(x, {})", "y ~ C(g, levels=[{}])", "censored(y, lower={}) ~ x",
        "y ~ (1|{})", "{} ~ z", "y ~ x - {}",
    ],
)  # fmt: skip
@pytest.mark.parametrize(
    "call", ["np.save({path!r}, 1)", "open({path!r}, 'w')", "x.to_csv({path!r})", "touch(1)"]
)
def test_no_place_in_a_saved_formula_runs_other_code(template, call, tmp_path):
    def touch(value):
        (tmp_path / "file").touch()

    with pytest.raises(ivs.FormulaError):
        restore("sur", template.format(call.format(path=str(tmp_path / "file"))), DATA, {})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "I(x.values)",
        "I(x.__class__)",
        "I(x[0] + x)",
        "I((lambda v: v)(x))",
        "I([v for v in x])",
        "I(f'{x}')",
        "I(x + __import__('math').pi)",
        "I(x + len(x))",
        "np.add.accumulate(x)",
        "np.cumsum(x)",
        "np.log(p, x)",
        "log(p, out=x)",
        "np.clip(x, 0, 1, w)",
        "log(*[p, x])",
        "scale(x, **{'_state': {}})",
        "scale(x, _state={})",
        "C(g, contr.mro)",
        "I(np)(x)",
        "I(`np`.save)",
    ],
)
def test_what_is_not_on_the_list_is_refused(term):
    with pytest.raises(ivs.FormulaError, match=r"may not run code|no column"):
        restore("sur", f"y ~ {term}", DATA, {}, context={"np": np})


def test_the_caller_can_vouch_for_functions_one_by_one():
    formula = "y ~ cube(x) + np.sinc(w) + I(z - z.mean())"
    context = {"cube": lambda values: values**3, "np.sinc": np.sinc, ".mean": pd.Series.mean}
    model = ivs.sur(formula, DATA, context=context)
    assert_same_equations(restore("sur", formula, model.data, model.options, context=context), model)
    for name in context:
        others = {key: value for key, value in context.items() if key != name}
        with pytest.raises(ivs.FormulaError) as caught:
            restore("sur", formula, model.data, model.options, context=others)
        assert f"context={{{name!r}: ...}}" in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "options", "saved"),
    [("os", {}, {}), ("sur", {"context": None}, {}), ("sur", {}, {"f": print}), ("sur", {}, {"np": [1]})],
)
def test_the_rest_of_the_file_cannot_lift_the_restriction(kind, options, saved):
    with pytest.raises(ivs.IVSmoothError):
        restore(kind, "y ~ x", DATA, options, saved=saved)
