"""Starting values for maximum likelihood, and likelihoods with several maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ivsmooth as ivs
from ivsmooth.estimators.ml.starts import _nearest_point, named_at

RHO = "rho(y,d)"


def two_peaks(seed, rows=200):
    """Arms that nearly mirror each other, with a skewness that either sign of rho can mimic in one of them."""
    z, e = np.random.default_rng(seed).standard_normal((2, rows))
    treated = pd.DataFrame({"y": np.exp(0.7 * e), "d": 1.0, "z": z + 0.05})
    return pd.concat([treated, treated.assign(d=0.0, z=-treated.z)[2:]], ignore_index=True)


def by_hand(data, start):
    """Maximise the treatment-effects likelihood with SciPy."""

    def loss(p):
        error, rho = (data.y - p[0] - p[1] * data.d) / np.exp(p[4]), np.tanh(p[5])
        index = (p[2] + p[3] * data.z + rho * error) / np.sqrt(1 - rho**2)
        return -np.sum(stats.norm.logpdf(error) - p[4] + stats.norm.logcdf((2 * data.d - 1) * index))

    found = optimize.minimize(loss, [*start[:4], np.log(start[4]), np.arctanh(start[5])])
    return -found.fun, np.tanh(found.x[5])


@pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
def test_a_second_maximum_is_reported_and_a_start_leads_to_it(tmp_path):
    data = two_peaks(0)
    model = ivs.iv("y ~ d | d ~ z", data)
    with pytest.warns(ivs.ReliabilityWarning, match="more than one maximum.* lower by"):
        best = model.fit("ml")
    other = best.record.details.other_maxima[0]
    assert other["params"][RHO] * best.params[RHO] < -0.3
    assert by_hand(data, list(other["params"].values())) == pytest.approx(
        (other["llf"], other["params"][RHO]), abs=1e-4
    )
    for start in ({RHO: other["params"][RHO]}, {"d": other["params"]["d"]}, pd.Series(other["params"])):
        with pytest.warns(ivs.ReliabilityWarning, match="higher by .* start_params led to"):
            local = model.fit("ml", start_params=start)
        assert local.llf == pytest.approx(other["llf"]) and local.converged
        assert local.record.details.other_maxima[0]["llf"] == pytest.approx(best.llf)
    local.save(tmp_path / "fit.ivs")
    assert "more than one maximum" in str(ivs.load(tmp_path / "fit.ivs").summary())


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("iv", "wage ~ d + x | d ~ z + x", {"errors": ivs.StudentT(6)}),
        ("iv", "wage ~ d + x + fe(region) | d ~ z + .", {}),
        ("iv", "y ~ dose + fe(group) | dose ~ z + fe(group)", {}),
        ("switching", "wage ~ x | level ~ x + z", {}),
        ("binary", "d ~ x + z", {"link": "cloglog"}),
    ],
)
def test_any_start_ends_at_the_only_maximum(frame, kind, formula, options):
    model = getattr(ivs, kind)(formula, frame, **options)
    plain = model.fit("ml")
    assert plain.record.details.other_maxima == ()
    for start in (plain.params, (0.7 * plain.params).to_dict(), plain.params.iloc[-1:] / 2, {}):
        again = model.fit("ml", start_params=start)
        np.testing.assert_allclose(again.params, plain.params, atol=1e-4)
        assert again.record.details.other_maxima == ()


def test_the_start_has_the_values_that_were_given(frame):
    system = ivs.sur("ordered(grade) ~ x | y ~ w | d ~ z", frame, errors="t").spec.system
    given = {"cut2(grade)": 3.0, "y~w": -2.0, "sigma(y)": 40.0, "rho(grade,d)": -0.9, "nu(errors)": 3.0}
    x, _ = _nearest_point(system, np.r_[system.start, system.likelihood.starts()[0]], given)
    named = named_at(system, x[None])
    assert {name: named[name][0] for name in given} == pytest.approx(given, rel=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0.1, 0.2], "dict or a series .* not a list"),
        ({"y~W": 1}, "does not have.*'y~w'"),
        ({"x": "1"}, "x must be a finite number"),
        ({"x": np.nan}, "x must be a finite number"),
        (pd.Series([1, 2], ["x", "x"]), "twice"),
        ({"sigma(y)": 0}, "must be above 0"),
        ({"rho(y, d)": 1}, "strictly between -1 and 1"),
        ({"cut1(grade)": 1, "cut2(grade)": 0}, "impossible together"),
        ({"rho(y,d)": 0.9, "rho(grade,d)": 0.9, "rho(grade,y)": -0.9}, "impossible together"),
        ({"x": 1e200}, "zero at start_params|impossible"),
    ],
)
def test_bad_starts_are_refused_by_name(frame, start, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.sur("ordered(grade) ~ x | y ~ w | d ~ z", frame).fit("ml", start_params=start)


def test_other_methods_take_no_start(frame):
    with pytest.raises(ivs.IVSmoothError, match="belongs to method='ml'"):
        ivs.sur("y ~ x", frame).fit(start_params={"x": 1})
