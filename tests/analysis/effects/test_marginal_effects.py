"""Average partial effects, against statsmodels, closed forms and differences of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ivsmooth as ivs
from tests.analysis.effects.worlds import by_hand
from tests.support import fit_by_hand


def slope(predict, data, column):
    up, down = (predict(data.assign(**{column: data[column] + step})) for step in (1e-5, -1e-5))
    return (up - down).mean() / 2e-5


@pytest.mark.parametrize("link", ["system", "probit", "logit"])
def test_against_statsmodels(dataset, link):
    mroz = dataset("mroz")
    formula = "inlf ~ nwifeinc + educ + age + city"
    model = ivs.sur(formula, mroz) if link == "system" else ivs.binary(formula, mroz, link=link)
    theirs = (smf.logit if link == "logit" else smf.probit)(formula, mroz).fit(disp=0).get_margeff(dummy=True)
    ours = model.fit("ml").marginal_effects()
    assert list(ours.index) == ["nwifeinc", "educ", "age", "city"]
    assert list(ours.columns) == ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(ours["mean"], theirs.margeff, rtol=1e-5)
    np.testing.assert_allclose(ours["sd"], theirs.margeff_se, rtol=1e-4)


def test_grouped_counts_weigh_as_their_trials():
    groups = pd.DataFrame({"dose": [1, 2, 3, 4], "died": [2, 9, 4, 30], "lived": [40, 21, 3, 5]})
    single = (
        groups.melt("dose").loc[lambda long: long.index.repeat(long["value"])].eval("y = variable == 'died'")
    )
    grouped = ivs.binary("died + lived ~ dose", groups).fit("ml").marginal_effects()
    pd.testing.assert_frame_equal(
        grouped, ivs.binary("y ~ dose", single).fit("ml").marginal_effects(), rtol=1e-5
    )


def test_transforms_and_interactions_have_their_closed_form(frame):
    data = frame.assign(size=np.exp(4 * frame["w"]), year=2000 + frame["group"])
    res = by_hand(ivs.sur, "y ~ x * d + I(x**2) + np.log(size) + year", data)
    b = res.draws.set_axis(res.draws.columns.str.replace(" ", ""), axis=1)
    expected = {
        "x": b["x"] + b["x:d"] * data["d"].mean() + 2 * b["I(x**2)"] * data["x"].mean(),
        "d": b["d"] + b["x:d"] * data["x"].mean(),
        "size": b["np.log(size)"] * (1 / data["size"]).mean(),
        "year": b["year"],
    }
    table = res.marginal_effects()
    assert set(table.index) == set(expected)
    for name, draws in expected.items():
        assert tuple(table.loc[name, ["mean", "sd"]]) == pytest.approx((draws.mean(), draws.std()), rel=1e-5)


@pytest.mark.filterwarnings("ignore::ivsmooth.ExtrapolationWarning")
@pytest.mark.parametrize(
    "left", ["y", "works", "ordered(grade)", "censored(spend, upper=2)", "censored(hours)"]
)
@pytest.mark.parametrize("df", [None, 5])
def test_every_response_and_term_agrees_with_predictions(frame, left, df):
    model = ivs.sur(
        f"{left} ~ kind + s(x, by=kind, k=5) + te(w, z, k=4) + s(z, by=d, k=5) + (1|group)", frame
    )
    (equation,) = model.equations
    coefs = 0.3 * np.random.default_rng(1).normal(size=(3, equation.size))
    variance = 1 if equation.response.has_levels else 1.7
    res = fit_by_hand(model, [coefs], [[variance]], [np.arange(equation.response.n_cuts)], df)
    table = res.marginal_effects()["mean"]
    assert set(table.index) == {"kind[b vs a]", "kind[c vs a]", "x", "w", "z", "d"}
    for column in "xwz":
        assert table[column] == pytest.approx(slope(res.predict, frame, column), abs=1e-6)
    for label, column, before, after in (("d", "d", 0, 1), ("kind[c vs a]", "kind", "a", "c")):
        low, high = (res.predict(frame.assign(**{column: value})) for value in (before, after))
        assert table[label] == pytest.approx((high - low).mean())


def test_average_derivative_of_a_smooth(frame, smooth_fit):
    slopes = smooth_fit.smooth("s(x)", grid=frame["x"]).derivative().draws.mean(axis=1)
    row = smooth_fit.marginal_effects("x", alpha=0.2).loc["x"]
    expected = [slopes.mean(), slopes.std(ddof=1), *np.quantile(slopes, [0.1, 0.9])]
    np.testing.assert_allclose(row, expected, rtol=1e-5)
    assert list(smooth_fit.marginal_effects(equation="dose").index) == ["z", "x"]
    assert len(smooth_fit.marginal_effects("group")) == 11


def test_categories_follow_the_formulas_reference(frame):
    res = by_hand(ivs.sur, "y ~ C(kind, Treatment('b')) + C(grade)", frame)
    table = res.marginal_effects()["mean"]
    assert list(table.index) == ["kind[a vs b]", "kind[c vs b]", "grade[12 vs 10]", "grade[16 vs 10]"]
    np.testing.assert_allclose(table, res.params.iloc[1:5])


@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("I(x > 0.5)", "x"),
        ("x + I(x > 0.5)", "x"),
        ("I(x + 3 * (x > 0.5))", "x"),
        ("C(x > 0.5)", "x"),
        ("group + I(group >= 6)", "group"),
        ("np.sqrt(hours)", "hours"),
    ],
)
def test_a_number_without_a_derivative_gets_one_more_unit(frame, terms, column):
    res = by_hand(ivs.sur, f"y ~ {terms}", frame)
    gap = res.predict(frame.assign(**{column: frame[column] + 1})) - res.predict(frame)
    assert res.marginal_effects()["mean"].to_dict() == pytest.approx({f"{column}[+1]": gap.mean()})


@pytest.mark.parametrize("terms", ["bs(x, df=5)", "poly(x, 3)", "np.abs(x)", "np.exp(2 * x)", "center(x)"])
def test_continuous_transforms_keep_their_derivative(frame, terms):
    res = by_hand(ivs.sur, f"y ~ {terms}", frame)
    inner = frame[frame["x"].abs() < 2]
    value = res.marginal_effects(subset="abs(x) < 2").loc["x", "mean"]
    assert value == pytest.approx(slope(res.predict, inner, "x"), abs=1e-6)
    assert np.isfinite(res.marginal_effects().loc["x", "mean"])


def test_a_term_that_cannot_follow_a_change_spoils_only_its_own_row(frame):
    res = by_hand(ivs.sur, "y ~ I(x.rank()) + w", frame)
    with pytest.warns(ivs.IVSmoothWarning, match="effect of x is reported as NaN"):
        table = res.marginal_effects()["mean"]
    assert np.isnan(table["x"])
    assert table["w"] == pytest.approx(res.params["w"])


@pytest.mark.parametrize("formula", ["wage ~ x + w | d ~ x + z", "works ~ x + w | censored(hours) ~ x + z"])
def test_selection(frame, formula):
    res = by_hand(ivs.selection, formula, frame)
    plain, given = res.marginal_effects()["mean"], res.marginal_effects(given_selection=True)["mean"]
    assert (list(plain.index), list(given.index)) == (["x", "w"], ["x", "w", "z"])
    assert plain["x"] == pytest.approx(slope(res.predict, frame, "x"))
    for column in given.index:
        expected = slope(lambda data: res.predict(data, given_selection=True), frame[frame["d"] == 1], column)
        assert given[column] == pytest.approx(expected)


def test_switching(card, card_fit):
    table = card_fit.marginal_effects()
    np.testing.assert_allclose(table["mean"], card_fit.params[table.index])
    np.testing.assert_allclose(table["sd"], card_fit.bse[table.index], rtol=1e-6)
    assert len(table) == 8
    given = card_fit.marginal_effects("exper", equation="lwage[0]", given_selection=True)
    expected = slope(
        lambda data: card_fit.predict(data, given_selection=True), card.query("college == 0"), "exper"
    )
    assert given.loc["exper", "mean"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "z"}, "no variable"),
        ({"variables": []}, "no variable"),
        ({"equation": "wages"}, "Did you mean 'wage'"),
        ({"given_selection": True}, "selection or switching"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_bad_requests(ml_fit, options, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ml_fit.marginal_effects(**options)
