"""The two methods against each other on every kind of model, and the method's manners."""

import math

import numpy as np
import pytest

import ivsmooth as ivs
from ivsmooth.analysis.evidence import runs
from tests.analysis.evidence.support import METHODS, assert_near, confounded, fit

SMALL, WIDE = confounded(200), confounded(240, groups=80)
RING = {size: {g: [(g - 1) % size, (g + 1) % size] for g in range(size)} for size in (12, 80)}
few, many = RING[12], RING[80]
MODELS = {
    "surface, by": lambda: ivs.sur("y ~ te(x, w, k=4) + s(z, by=d, k=6)", SMALL),
    "mrf, estimated df": lambda: ivs.sur("y ~ s(g, bs='mrf', neighbors=few) | t ~ z", SMALL, errors="t"),
    "large mrf, t": lambda: ivs.sur("y ~ s(g, bs='mrf', neighbors=many)", WIDE, errors=ivs.StudentT(df=5)),
    "tied large terms": lambda: ivs.iv("y ~ t + (1|g) | t ~ z + (1|g)", WIDE),
    "large rw2, first step": lambda: ivs.iv(
        "y ~ d + s(x, bs='rw2') | d ~ z", SMALL, priors=ivs.Priors(first_step=ivs.InverseGamma(3, 0.2))
    ),
    "two probits": lambda: ivs.iv("high ~ d + w | d ~ z + x", SMALL),
    "ordered switching, t": lambda: ivs.switching(
        "y ~ w | ordered(level) ~ z", SMALL, errors=ivs.StudentT(df=8)
    ),
    "selection": lambda: ivs.selection("y ~ w + (1|h) | d ~ z", SMALL),
    "one zero correlation": lambda: ivs.sur("y ~ w | t ~ z | x ~ 1", SMALL, uncorrelated=[("y", "x")]),
}


@pytest.mark.filterwarnings("ignore:.*mix badly:ivsmooth.ReliabilityWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_methods_agree(name):
    res = fit(MODELS[name]())
    bridge, chib = (res.log_marginal_likelihood(method, draws=300) for method in METHODS)
    assert_near(ivs.Estimate("gap", bridge.value - chib.value, math.hypot(bridge.se, chib.se)), 0)


@pytest.fixture(scope="module")
def linear():
    return fit(ivs.iv("y ~ t + w | t ~ z + w", SMALL))


def test_a_change_of_units_adds_only_its_jacobian(linear):
    res = fit(
        ivs.iv("y ~ t + w | t ~ z + w", SMALL.eval("y = 1000 * y + 7").eval("t = t / 50").eval("z = z * 9"))
    )
    before = linear.log_marginal_likelihood()
    assert_near(res.log_marginal_likelihood(), before.value - 200 * math.log(1000 / 50), slack=4 * before.se)


def test_the_value_is_remembered_and_survives_saving(linear, tmp_path, monkeypatch):
    value = linear.log_marginal_likelihood().value
    linear.save(tmp_path / "fit.ivs")
    assert ivs.load(tmp_path / "fit.ivs").log_marginal_likelihood().value == pytest.approx(value, abs=1e-6)
    assert linear.log_marginal_likelihood(seed=2).value != value
    monkeypatch.delattr(runs.EvidenceEstimator, "run")
    assert linear.log_marginal_likelihood("bridge").value == value


def test_more_draws_lower_the_error(linear):
    assert linear.log_marginal_likelihood(draws=3200).se < 0.5 * linear.log_marginal_likelihood(draws=200).se


def test_a_doubtful_value_warns_each_time(linear, monkeypatch):
    monkeypatch.setattr(runs, "_LARGEST_ERROR", 1e-4)
    for _ in range(2):
        with pytest.warns(ivs.ReliabilityWarning, match="numerical error.*draws=400"):
            linear.log_marginal_likelihood(draws=100)


@pytest.mark.parametrize(
    ("make", "method", "message"),
    [
        (lambda: fit(ivs.iv("y ~ t | t ~ z", SMALL, errors="dpm")), "auto", r"mixture.*loo\(\)"),
        (
            lambda: fit(ivs.sur("d ~ z | high ~ w | ordered(h) ~ x", SMALL)),
            "chib",
            "more than two.*test_term",
        ),
        (lambda: ivs.iv("y ~ t | t ~ z", SMALL).fit("ml"), "auto", "method='mcmc'.*aic"),
        (lambda: ivs.iv("y ~ t | t ~ z", SMALL).fit("2sls"), "auto", "method='mcmc'.*method='ml'"),
        (lambda: fit(ivs.binary("d ~ z", SMALL)), "chib", "method='bridge'"),
    ],
)
def test_what_is_not_available_points_to_what_is(make, method, message):
    with pytest.raises(ivs.IVSmoothError, match=message):
        make().log_marginal_likelihood(method)


@pytest.mark.parametrize(
    "options",
    [{"method": "chibb"}, {"method": None}, {"draws": 10}, {"draws": 1e3}, {"seed": -1}, {"seed": np.nan}],
)
def test_bad_options(linear, options):
    with pytest.raises(ivs.IVSmoothError, match=next(iter(options))):
        linear.log_marginal_likelihood(**options)
