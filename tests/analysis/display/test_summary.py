"""What a summary says of the effects, and what it folds away."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")


def numbers(cells):
    return [float(cell.strip("()")) for cell in cells if cell]


def names(summary):
    return [row[0] for section in summary.sections for row in section.rows]


def test_the_first_table_sets_the_effect_beside_2sls_and_ols(ml_fit):
    section, fits = (
        ml_fit.summary(alpha=0.1).sections[0],
        [ml_fit.model.fit(method) for method in ("2sls", "ols")],
    )
    assert section.header[1:] == ["this fit", "5%", "95%", "2SLS", "OLS"]
    values, errors = section.rows
    expected = [ml_fit.params["d"], *ml_fit.conf_int(0.1).loc["d"], *(each.params["d"] for each in fits)]
    assert (values[0], numbers(values[1:])) == ("effect of d", pytest.approx(expected, abs=6e-5))
    assert numbers(errors[1:]) == pytest.approx([each.bse["d"] for each in (ml_fit, *fits)], abs=6e-5)


def test_a_model_with_nothing_endogenous_has_no_such_table(frame):
    assert ivs.sur("y ~ x", frame).fit("ml").summary().sections[0].title.startswith("Outcome")


def test_a_smooths_slope_is_its_average_derivative(smooth_fit):
    row = next(row for section in smooth_fit.summary().sections for row in section.rows if row[0] == "s(x)")
    expected = smooth_fit.marginal_effects("x").iloc[0][["mean", "lower", "upper"]]
    assert numbers(row[-3:]) == pytest.approx(expected.tolist(), abs=2e-4)


@pytest.mark.parametrize(
    "terms, label", [("C(group)", "C(group): 11 columns"), (None, "in_1 to in_11: 11 columns")]
)
def test_a_long_run_of_dummies_is_one_line(frame, terms, label):
    dummies = pd.get_dummies(frame["group"], prefix="in", drop_first=True, dtype=int)
    res = ivs.sur(f"y ~ kind + {terms or ' + '.join(dummies)} + x", frame.join(dummies)).fit("ml")
    shown = ["kind[T.b]", "kind[T.c]", label, "x"]
    assert sorted(names(res.summary())) == sorted(["Intercept", *shown, "sigma(y)"])
    assert names(res.summary(fold=False)) == list(res.params.index)
    (ax,) = res.plot().axes
    assert sorted(tick.get_text() for tick in ax.get_yticklabels()) == sorted(shown)
    assert np.isfinite(ax.lines[0].get_xdata()).sum() == 3
    assert len(res.plot(fold=False).axes[0].get_yticklabels()) == 14


def test_effects_by_group_and_numbered_measurements_are_not_folded(frame):
    scores = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 10)), frame.index).add_prefix("q")
    formula = f"y ~ dose:C(group) + {' + '.join(scores)} | dose ~ z + ."
    res = ivs.iv(formula, frame.join(scores)).fit("ml")
    assert [row[0] for row in res.summary().sections[1].rows] == list(res.equations["y"].params.index)
