"""Linear quantities are given only where least squares can estimate them."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from tests.estimators.designs import study

DATA = study(groups=100)


def bracketed(ends):
    at = np.searchsorted(ends, DATA["y"])
    return ivs.iv("interval(lo, hi) ~ x + [d ~ z + z2]", DATA.assign(lo=ends[at - 1], hi=ends[at]))


def test_open_brackets_have_a_reduced_form_by_interval_regression(tmp_path):
    reduced = bracketed(np.array([-np.inf, 0, 1, 2, np.inf])).fit("ml", check=False).reduced_form()
    exact = ivs.sur("y ~ x + z + z2", DATA).fit("ols")
    assert (((reduced.params - exact.params) / reduced.bse)[["x", "z", "z2"]].abs() < 2).all()
    reduced.save(tmp_path / "fit.ivs")
    assert str(ivs.load(tmp_path / "fit.ivs").summary()) == str(reduced.summary())


@pytest.mark.parametrize(
    ("ends", "has_sets"),
    [
        (np.arange(-9.0, 12), True),
        (np.array([-np.inf, 0, 1, 2, np.inf]), False),
        (np.array([-50.0, 0, 1, 50]), False),
    ],
)
def test_confidence_sets_need_narrow_brackets(ends, has_sets):
    res = bracketed(ends).fit("ml", check=False)
    tests = res.test_instruments()
    assert tests.anderson_rubin.pvalue < 1e-6
    assert (
        (tests.overidentification is not None)
        == bool(tests.confidence_sets)
        == bool(tests.clr_sets)
        == has_sets
    )
    assert all(res.params["d"] in found for found in tests.clr_sets.values())


def test_a_censored_outcomes_reduced_form_says_its_scale():
    res = ivs.iv("censored(floored) ~ x + [d ~ z]", DATA).fit("ml", check=False)
    with pytest.warns(ivs.ReliabilityWarning, match="not on the latent scale"):
        res.reduced_form()


def judges():
    """Forty judges in eight courts, and ten more who have one case each."""
    rng = np.random.default_rng(1)
    judge = np.r_[rng.integers(40, size=400), np.arange(40, 50)]
    u, e, x = rng.standard_normal((3, len(judge)))
    d = rng.standard_normal(50)[judge] + u
    return pd.DataFrame(
        {"y": 1000 + 0.5 * d + x + 0.6 * u + e, "d": d, "x": x, "judge": judge, "court": judge % 8}
    )


@pytest.mark.parametrize("courts", ["C(court)", "fe(court)"])
def test_jive_leaves_out_the_rows_that_the_instruments_fit_exactly(courts):
    data, formula = judges(), f"y ~ x + {courts} + [d ~ C(judge)]"
    kept = data.iloc[:400]
    controls = np.column_stack([kept["x"], pd.get_dummies(kept["court"])]).astype(float)
    exogenous, d = np.column_stack([controls, pd.get_dummies(kept["judge"])]), kept["d"].to_numpy()
    short, long = (each @ np.linalg.pinv(each, 1e-10) for each in (controls, exogenous))
    instrument = (long - short) @ d - np.diag(long - short) / (1 - np.diag(long)) * (d - long @ d)
    instrument -= short @ instrument
    expected = instrument @ kept["y"] / (instrument @ d)
    assert ivs.iv(formula, data).fit("jive").params["d"] == pytest.approx(expected, rel=1e-7)


def test_liml_says_when_its_standard_error_leaves_out_many_instruments_noise():
    rng = np.random.default_rng(0)
    z, (u, e) = rng.standard_normal((20_100, 20)), rng.standard_normal((2, 20_100))
    d = 0.007 * z.sum(axis=1) + u
    data = pd.DataFrame(z).add_prefix("z").assign(d=d, y=0.5 * d + 0.3 * u + e)
    model = ivs.iv(f"y ~ [d ~ {' + '.join(data.columns[:20])}]", data)
    with pytest.warns(ivs.WeakInstrumentWarning, match="leaves out their noise.*cov_type='robust'"):
        textbook = model.fit("liml")
    assert model.fit("liml", cov_type="robust").bse["d"] > 1.12 * textbook.bse["d"]


@pytest.mark.parametrize("method", ["2sls", "liml", "fuller", "jive"])
@pytest.mark.parametrize("errors", [{}, {"cov_type": "cluster", "groups": "g"}])
def test_an_endogenous_offset_leaves_least_squares(method, errors):
    res = ivs.iv("y ~ x + offset(d) | d ~ x + z", DATA).fit(method, **errors)
    expected = ivs.sur("y ~ x + offset(d)", DATA).fit("ols", **{"cov_type": res.cov_type} | errors)
    pd.testing.assert_series_equal(res.params, expected.params)
    pd.testing.assert_series_equal(res.bse, expected.bse)
    assert "offset" in str(res.summary())


@pytest.mark.parametrize("origin", [0, 1e9, 1e10])
def test_an_exact_combination_is_found_beside_a_column_far_from_zero(origin):
    data = DATA.assign(both=DATA["x"] + DATA["z3"], x=DATA["x"] + origin)
    with pytest.raises(ivs.IdentificationError, match=r"both|far from zero"):
        ivs.sur("y ~ x + z3 + both", data).fit("ols")
    assert (
        ivs.iv("y ~ x + [d ~ z + z3]", data).fit("2sls").test_instruments().first_stage["instruments"]["d"]
        == 2
    )
