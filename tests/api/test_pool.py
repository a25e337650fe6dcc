"""Pooling the fits of imputed data sets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
# From benchmarks/peers/mice.R: x's estimate, error, degrees of freedom, missing information and p-value; and D1.
MICE_X = [0.255450846, 0.136491806, 19.6993543, 0.437377758, 0.0761955867]
MITML_F, MITML_DF = 8.00292118, 50.6496894


def imputed(m=5, n=120):
    """Return data sets that differ in 30% of x. benchmarks/peers/mice.R makes the same ones."""
    i = np.arange(1, n + 1)
    x, z, u, e = np.sin(i) * 2, np.cos(2.3 * i) * 2, np.sin(3.7 * i), np.cos(5.1 * i) * 2
    data = pd.DataFrame({"z": z, "d": z + u, "y": 0.5 * (z + u) + 0.4 * x + u + e, "g": i % 2})
    data["b"] = (data["y"] > 0).astype(int)
    return [
        data.assign(x=np.where(i % 10 < 3, x + 1.5 * np.sin(k * i * 1.9 + k), x)) for k in range(1, m + 1)
    ]


def fits(formula, method, model=ivs.iv, **options):
    return [model(formula, data).fit(method, **options) for data in imputed()]


def by_the_rules(estimates, errors):
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    return np.mean(estimates, axis=0), np.sqrt(total), (m - 1) * (total / np.maximum(between, 1e-30)) ** 2


def test_coefficients_and_the_joint_test_are_those_of_mice():
    pooled = ivs.pool(fits("y ~ x + z", "ols", ivs.sur, small=True))
    found = pd.concat([pooled.params, pooled.bse, pooled.df, pooled.fmi, pooled.pvalues], axis=1)
    np.testing.assert_allclose(found.loc["x"], MICE_X, rtol=1e-6)
    assert pooled.t_test("x = 0").pvalue == pytest.approx(MICE_X[-1], rel=1e-6)
    assert pooled.estimate("x").conf_int() == pytest.approx(tuple(pooled.conf_int().loc["x"]))
    test = pooled.wald_test("x = 0, z = 0")
    assert (test.statistic, test.df) == (pytest.approx(MITML_F, rel=1e-6), (2, pytest.approx(MITML_DF)))


@pytest.mark.parametrize("method", ["2sls", "ml", "control"])
def test_effects_means_and_contrasts_follow_the_rules(method):
    each = fits("y ~ x + g + [d ~ z]", method, **({"seed": 1} if method == "control" else {}))
    pooled = ivs.pool(each)
    for compute in (
        lambda res: res.average_prediction(at={"d": 1}),
        lambda res: res.treatment_effect(levels=(0, 1)),
        lambda res: res.average_prediction(by="g").contrast(1, 0),
        lambda res: res.estimate("d").contrast(res.estimate("x")),
    ):
        found, parts = compute(pooled), [compute(res) for res in each]
        value, se, df = by_the_rules([part.value for part in parts], [part.se for part in parts])
        assert (found.value, found.se, found.df) == pytest.approx((value, se, min(df, 1e9)), rel=1e-4)
    frames = [res.marginal_effects() for res in each]
    value, se, _ = by_the_rules([frame["mean"] for frame in frames], [frame["sd"] for frame in frames])
    np.testing.assert_allclose(pooled.marginal_effects()[["mean", "sd"]].T, [value, se], rtol=1e-6)


def test_a_ratio_is_pooled_as_its_logarithm():
    pooled = ivs.pool(fits("b ~ x + z", "ml", ivs.binary))
    odds = pooled.estimate("exp(x)")
    assert (odds.value, *odds.conf_int()) == pytest.approx(
        np.exp([pooled.params["x"], *pooled.conf_int().loc["x"]]), rel=1e-5
    )
    shown = ivs.table([pooled], exponentiate=True).to_frame().iloc[:, 0]
    assert (float(shown["x"]), shown["Method"]) == (pytest.approx(odds.value, abs=1e-3), "ML, 5 imputations")


def test_curves_are_pooled_on_a_common_grid_with_a_band():
    each = fits("y ~ s(x) + [d ~ z]", "control", seed=1, draws=500)
    curve = ivs.pool(each).smooth("s(x)")
    frame, frames = curve.to_frame(), [res.smooth("s(x)", curve.grid).to_frame() for res in each]
    value, se, df = by_the_rules([one["mean"] for one in frames], [one["sd"] for one in frames])
    np.testing.assert_allclose(frame["upper"], value + stats.t.ppf(0.975, df) * se, rtol=1e-5, atol=1e-7)
    bonferroni = value + stats.t.ppf(1 - 0.025 / len(frame), df) * se
    assert ((frame["upper"] < frame["band_upper"]) & (frame["band_upper"] < bonferroni)).all()
    slopes = [res.smooth("s(x)", curve.grid).derivative().to_frame()["mean"] for res in each]
    np.testing.assert_allclose(curve.derivative().to_frame()["mean"], np.mean(slopes, axis=0), atol=1e-8)


def test_posteriors_are_stacked_with_equal_weight(tmp_path):
    each = [
        ivs.iv("y ~ x + [d ~ z]", data).fit(seed=1, chains=1, draws=draws, check=False)
        for data, draws in zip(imputed(2), (200, 400), strict=True)
    ]
    pooled = ivs.pool(each)
    stacked = np.r_[each[0].draws["x"], each[1].draws["x"][::2]]
    np.testing.assert_array_equal(pooled.draws["x"], stacked)
    np.testing.assert_allclose(pooled.conf_int().loc["x"], np.quantile(stacked, [0.025, 0.975]))
    assert pooled.marginal_effects("x")["lower"].item() == pytest.approx(np.quantile(stacked, 0.025))
    assert "fewer than 20 imputations" in " ".join(str(pooled.summary()).split())
    with pytest.raises(AttributeError, match="Rubin's rules"):
        _ = pooled.fmi


def test_it_saves_and_opens_whole(tmp_path):
    pooled = ivs.pool(fits("y ~ x + [d ~ z]", "auto"))
    pooled.save(tmp_path / "pooled.ivs")
    again = ivs.load(tmp_path / "pooled.ivs")
    assert str(again.summary()) == str(pooled.summary())
    assert str(ivs.table([again], reduced_form=True)) == str(ivs.table([pooled], reduced_form=True))
    assert [res.params["x"] for res in again.fits] == [res.params["x"] for res in pooled.fits]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.floats(0.01, 0.5))
def test_identical_imputations_give_the_one_fit(m, alpha):
    res = ivs.iv("y ~ x + [d ~ z]", imputed(1)[0]).fit("2sls", cov_type="robust")
    pooled = ivs.pool([res] * m)
    np.testing.assert_allclose(pooled.conf_int(alpha), res.conf_int(alpha), atol=1e-8)
    assert pooled.pvalues["x"] == pytest.approx(2 * special.ndtr(-abs(res.tvalues["x"])), rel=1e-5)


def test_what_cannot_be_pooled_is_refused():
    first, second = imputed(2)
    model = ivs.iv("y ~ x + C(g) + [d ~ z]", first)
    res = model.fit("2sls")
    for others, cause in [
        ([], "at least two"),
        ([model], "Call its fit"),
        ([ivs.iv("y ~ x + [d ~ z]", second).fit("2sls")], "the formula is"),
        ([model.fit("liml")], "the method is"),
        ([model.fit("2sls", cov_type="robust")], "the cov_type is"),
        ([ivs.iv(model.formula, second.assign(g=np.arange(120) % 3)).fit("2sls")], "different parameters"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=cause):
            ivs.pool([res, *others])
    with pytest.raises(ivs.IVSmoothError, match="each of `fits`"):
        ivs.pool([res, res]).check()
