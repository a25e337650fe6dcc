"""Reference values, the choice of rows and levels, and effects that a model does not define."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivsmooth as ivs
from ivsmooth.analysis.effects import population
from ivsmooth.analysis.predict import matrix
from tests.analysis.effects.conftest import CARD
from tests.analysis.effects.worlds import by_hand
from tests.conftest import short_fit
from tests.support import fit_by_hand, simulate


@pytest.mark.parametrize(
    ("kind", "value", "se"), [("ate", 0.2818, 0.0519), ("att", -0.2009, 0.0737), ("late", 0.2667, 0.0505)]
)
def test_card_reference_values(card_fit, kind, value, se):
    effect = card_fit.treatment_effect(kind)
    assert (effect.value, effect.se) == pytest.approx((value, se), abs=6e-5)


def test_card_reference_values_with_t_errors(card):
    effect = ivs.switching(CARD, card, errors=ivs.StudentT(df=15)).fit("ml").treatment_effect()
    assert (effect.value, effect.se) == pytest.approx((0.2665, 0.0475), abs=6e-5)


def test_posterior_agrees_with_the_delta_method(card, card_fit):
    posterior = short_fit(ivs.switching(CARD, card))
    for ask in (
        lambda res: res.quantile_effects([0.1, 0.9], "att"),
        lambda res: res.mte([0.2, 0.7]),
        lambda res: res.predictive_densities("late", grid=[6.2]),
    ):
        draws, delta = ask(posterior).to_frame(), ask(card_fit).to_frame()
        assert ((draws["mean"] - delta["mean"]).abs() < 0.5 * delta["sd"]).all()
        np.testing.assert_allclose(draws["sd"], delta["sd"], rtol=0.3)


def test_delta_method_of_quantile_effects_matches_the_closed_form(card):
    res = ivs.switching("lwage ~ 1 | college ~ nearc4 + exper", card).fit("ml")
    q, names = 0.9, ["lwage[1]~Intercept", "lwage[0]~Intercept", "sigma(lwage[1])", "sigma(lwage[0])"]
    gradient = np.array([1, -1, stats.norm.ppf(q), -stats.norm.ppf(q)])
    row = res.quantile_effects(q).to_frame().loc[q]
    assert row["mean"] == pytest.approx(gradient @ res.params[names])
    assert row["sd"] ** 2 == pytest.approx(gradient @ res.cov_params().loc[names, names] @ gradient, rel=1e-5)


def test_without_interactions_every_effect_is_the_coefficient(frame):
    res = by_hand(ivs.iv, "wage ~ d + x | d ~ z + x", frame)
    for effect in (res.treatment_effect("atu"), res.treatment_effect("late", instrument_values=(0, 1))):
        np.testing.assert_allclose(effect.draws, res.draws["d"])
    for curve in (res.mte(), res.quantile_effects()):
        np.testing.assert_allclose(curve.to_frame()["mean"], res.params["d"])


def test_smooths_are_evaluated_with_the_treatment_set(frame):
    alone = by_hand(ivs.iv, "y ~ s(dose, k=6) + x | dose ~ z + x", frame)
    ends = alone.smooth("s(dose)", grid=[-1, 1.5]).draws
    np.testing.assert_allclose(alone.treatment_effect(levels=(-1, 1.5)).draws, ends[:, 1] - ends[:, 0])

    res = by_hand(ivs.iv, "works ~ d + s(x, k=6) + s(w, by=d, k=5) | d ~ z + x", frame)
    gap = res.predict(frame.assign(d=1)) - res.predict(frame.assign(d=0))
    assert res.treatment_effect().value == pytest.approx(gap.mean())
    assert res.treatment_effect().name == "ATE of d on P(works = yes)"


def test_treatment_may_be_labels_or_an_expression(frame):
    data = frame.assign(arm=np.where(frame["d"] == 1, "on", "off"), flag=frame["d"] == 1)
    formulas = [
        "wage ~ d * x | d ~ z + x",
        "wage ~ arm * x | arm ~ z + x",
        "wage ~ flag * x | flag ~ z + x",
        "wage ~ I(dose > 0) * x | I(dose > 0) ~ z + x",
    ]
    fits = [ivs.iv(formula, data).fit("ml") for formula in formulas]
    for kind, options in (("att", {}), ("late", {"instrument_values": (-1, 1)})):
        values = [res.treatment_effect(kind, **options).value for res in fits]
        np.testing.assert_allclose(values, values[0], rtol=1e-5)
    assert fits[1].treatment_effect(levels=("on", "off")).value == pytest.approx(
        -fits[0].treatment_effect().value
    )


def test_ordered_treatment_defaults_to_its_first_step(frame):
    res = by_hand(ivs.iv, "wage ~ level + x | level ~ z + x", frame)
    assert res.treatment_effect().name == "ATE of level (mid vs low) on wage"
    assert res.treatment_effect().value == pytest.approx(res.params["level[T.mid]"])


def test_exogenous_treatment(frame):
    res = by_hand(ivs.sur, "works ~ d * x", frame)
    treated = frame[frame["d"] == 1]
    gap = res.predict(treated) - res.predict(treated.assign(d=0))
    assert res.treatment_effect("att", treatment="d").value == pytest.approx(gap.mean())


def test_every_way_to_choose_rows_agrees(card, card_fit):
    mask = (card["age"] < 28) & (card["black"] == 1)
    before = card.copy()
    for kind in ("ate", "att", "late"):
        expected = card_fit.treatment_effect(kind, data=card[mask])
        for options in (
            {"subset": mask},
            {"subset": mask.to_numpy()},
            {"subset": mask.iloc[::-1]},
            {"subset": "age < 28 and black == 1"},
            {"data": card.assign(young=mask), "subset": "young"},
            {"data": card[card["black"] == 1], "subset": "`age` < 28"},
        ):
            effect = card_fit.treatment_effect(kind, **options)
            assert (effect.value, effect.se) == pytest.approx((expected.value, expected.se))
        assert abs(expected.value - card_fit.treatment_effect(kind).value) > 1e-3
    pd.testing.assert_frame_equal(card, before)


def test_new_rows_need_only_what_the_effect_uses(card_fit):
    row = {"exper": [8], "black": [0], "smsa": [1], "south": [0]}
    gap = card_fit.predict(row, arm=1) - card_fit.predict(row, arm=0)
    assert card_fit.treatment_effect(data=row).value == pytest.approx(gap.iloc[0])
    assert np.isfinite(card_fit.treatment_effect("late", data=row).value)
    with pytest.raises(ivs.DataError, match=r"college|nearc4"):
        card_fit.treatment_effect("att", data=row)
    with pytest.warns(ivs.IVSmoothWarning, match="1 of 2 rows"):
        partly = card_fit.treatment_effect(data={name: [*x, np.nan] for name, x in row.items()})
    assert partly.value == pytest.approx(gap.iloc[0])


def test_subset_follows_the_callers_rows_when_some_were_dropped(frame):
    holed = frame.assign(x=frame["x"].where(np.arange(len(frame)) % 7 > 0))
    res = by_hand(ivs.iv, "wage ~ d * x | d ~ z + x", holed)
    expected = res.params["d"] + res.params["d:x"] * holed.loc[holed["kind"] == "a", "x"].mean()
    for subset in ("kind == 'a'", holed["kind"] == "a", list(holed["kind"] == "a")):
        assert res.treatment_effect(subset=subset).value == pytest.approx(expected)
    with pytest.raises(ivs.DataError, match="saved or pickled"):
        pickle.loads(pickle.dumps(res)).treatment_effect(subset="kind == 'a'")


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(1, 20), st.booleans())
def test_treated_and_untreated_average_to_everybody(most, shared):
    data = simulate(150)
    res = by_hand(ivs.iv, "wage ~ d * x | d ~ z + x" if shared else "wage ~ d * w | d ~ z + w", data)
    chosen = (data["group"] <= most).to_numpy()
    ate, att, atu = (res.treatment_effect(kind, subset=chosen).draws for kind in ("ate", "att", "atu"))
    share = data["d"][chosen].mean()
    np.testing.assert_allclose(ate, share * att + (1 - share) * atu)


def test_default_densities_hold_nearly_everything(card_fit):
    table = card_fit.predictive_densities("att").to_frame()["mean"]
    means = [np.trapezoid(table[level] * table[level].index, table[level].index) for level in (0, 1)]
    for level in (0, 1):
        assert 0.995 < np.trapezoid(table[level], table[level].index) < 1
    assert means[1] - means[0] == pytest.approx(card_fit.treatment_effect("att").value, abs=0.01)


def test_plots(card_fit):
    for curve, label in (
        (card_fit.mte(), "resistance"),
        (card_fit.quantile_effects(), "quantile"),
        (card_fit.predictive_densities(), "lwage"),
    ):
        (ax,), table = curve.plot().axes, curve.to_frame()
        assert ax.get_xlabel() == label
        lines = [line for line in ax.lines if len(line.get_xdata()) > 2]
        np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in lines]), table["mean"])
        np.testing.assert_allclose(
            np.concatenate([line.get_xdata() for line in lines]), table.index.get_level_values(-1)
        )


def test_a_discrete_outcome_is_drawn_as_bars(frame):
    curve = by_hand(ivs.iv, "level ~ works + x | works ~ z + x", frame).predictive_densities()
    (ax,) = curve.plot().axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["low", "mid", "top"]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], curve.to_frame()["mean"])


def test_fitted_mixture(mixture_fit):
    np.testing.assert_allclose(
        mixture_fit.treatment_effect(levels=(1, 3)).draws, 2 * mixture_fit.draws["dose"]
    )
    table = mixture_fit.predictive_densities(levels=(1, 3), grid=np.linspace(-6, 20, 60)).to_frame()["mean"]
    assert np.trapezoid(table[3], table[3].index) == pytest.approx(1, abs=0.005)


def test_sampled_rows_keep_the_estimate_and_nearly_its_error(monkeypatch):
    res = ivs.iv("works ~ d * x + w | d ~ z + x + w", simulate(8_000)).fit("ml")
    exact = res.treatment_effect("att"), res.marginal_effects()
    monkeypatch.setattr(population, "BUDGET", 1.0)
    monkeypatch.setattr(matrix, "_CHUNK_CELLS", 10_000)
    effect, table = res.treatment_effect("att"), res.marginal_effects()
    assert effect.value == pytest.approx(exact[0].value, rel=1e-10)
    assert effect.se != exact[0].se
    assert effect.se == pytest.approx(exact[0].se, rel=0.03)
    np.testing.assert_allclose(table["mean"], exact[1]["mean"], rtol=1e-8)
    np.testing.assert_allclose(table["sd"], exact[1]["sd"], rtol=0.03)


BINARY = (ivs.iv, "works ~ d + x | d ~ z + w + x")
DOSE = (ivs.iv, "y ~ np.log(dose + 9) + x | dose ~ z + x")
SELECTION = (ivs.selection, "wage ~ works + x | d ~ z + x")


@pytest.mark.parametrize(
    ("model", "method", "options", "message"),
    [
        (BINARY, "treatment_effect", {"kind": "lat"}, "Did you mean 'late'"),
        (BINARY, "treatment_effect", {"kind": "late"}, "instrument="),
        (BINARY, "treatment_effect", {"kind": "late", "instrument": "z"}, "instrument_values="),
        (BINARY, "treatment_effect", {"kind": "late", "instrument": "x"}, "no instrument"),
        (BINARY, "treatment_effect", {"instrument": "z"}, "only with kind='late'"),
        (BINARY, "treatment_effect", {"levels": (0, 2)}, "levels of 'd'"),
        (BINARY, "treatment_effect", {"levels": (1, 1)}, "two different values"),
        (BINARY, "treatment_effect", {"levels": 1}, "two different values"),
        (BINARY, "treatment_effect", {"treatment": "z"}, "no treatment 'z'"),
        (BINARY, "treatment_effect", {"treatment": "x", "levels": (0, 1)}, "also moves 'd'"),
        (BINARY, "treatment_effect", {"subset": "d == 1"}, "kind='att'"),
        (BINARY, "treatment_effect", {"subset": "x > 99"}, "chooses none"),
        (BINARY, "treatment_effect", {"subset": "x"}, "true or false"),
        (BINARY, "treatment_effect", {"subset": "nope > 1"}, "cannot be evaluated"),
        (BINARY, "treatment_effect", {"subset": [True, False]}, "subset"),
        (BINARY, "quantile_effects", {}, "only jump"),
        (BINARY, "quantile_effects", {"q": [0, 0.5]}, "strictly between"),
        (BINARY, "mte", {"u": "low"}, "strictly between"),
        (BINARY, "predictive_densities", {"grid": [0.5]}, "only grid"),
        (DOSE, "treatment_effect", {}, "levels=.*marginal_effects"),
        (DOSE, "treatment_effect", {"levels": (0, -20)}, "no value"),
        (DOSE, "treatment_effect", {"levels": ("a", "b")}, "finite numbers"),
        (DOSE, "treatment_effect", {"kind": "att", "levels": (0, 1)}, "binary or ordered.*marginal_effects"),
        (DOSE, "mte", {}, "binary or ordered"),
        (SELECTION, "treatment_effect", {}, "no endogenous regressor.*marginal_effects"),
        (SELECTION, "treatment_effect", {"kind": "att", "treatment": "works"}, "selection model"),
        ((ivs.sur, "y ~ d + x"), "mte", {"treatment": "d"}, "needs an equation"),
        ((ivs.iv, "y ~ d + hours | d ~ z | hours ~ w"), "treatment_effect", {}, "several endogenous"),
        (
            (ivs.switching, "y ~ x | level ~ z + x"),
            "treatment_effect",
            {"kind": "late", "levels": ("low", "top"), "instrument_values": (0, 0.1)},
            "nobody complies",
        ),
    ],
)
def test_undefined_effects_say_why(frame, model, method, options, message):
    res = by_hand(*model, frame)
    with pytest.raises(ivs.IVSmoothError, match=message):
        getattr(res, method)(**options)


def test_no_compliers_without_an_instrument(frame):
    with pytest.warns(ivs.IdentificationWarning):
        res = by_hand(ivs.iv, "y ~ d + x | d ~ x", frame)
    with pytest.raises(ivs.IVSmoothError, match="has none"):
        res.treatment_effect("late")


@pytest.fixture
def parallel_arms(frame):
    model = ivs.switching("y ~ x | level ~ z + x", frame, errors="t")
    cov = np.where(np.eye(4), 1.0, np.nan)
    cov[3, :3] = cov[:3, 3] = [0.3, -0.3, 0.1]
    return lambda df: fit_by_hand(model, [[0, 1], [1, 1], [2, 1], [1, 1]], cov, [[], [], [], [0, 1]], df)


def test_extreme_quantiles_of_heavy_tails(parallel_arms):
    effects = parallel_arms(1.1).quantile_effects([1e-4, 0.5, 0.999]).to_frame()["mean"]
    np.testing.assert_allclose(effects, 1, atol=1e-4)


def test_an_impossible_row_gives_nan_and_a_warning(parallel_arms):
    with pytest.warns(ivs.IVSmoothWarning, match="probability zero"):
        effect = parallel_arms(None).treatment_effect("att", data={"x": [0], "z": [90], "level": ["mid"]})
    assert np.isnan(effect.value)
