"""A response that is known only up to brackets is never taken for a number."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ivsmooth as ivs
from benchmarks.check_worlds import EFFECT, Draw, dose, skewed, treated
from ivsmooth.analysis.checks.comparison import compare_effects
from ivsmooth.analysis.checks.residuals import response_residuals

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
IV = "interval(lo, hi) ~ x + [d ~ z]"


def bracketed(columns, kind):
    data = pd.DataFrame(columns)
    value = data["y"].to_numpy()
    if kind == "censored":  # At times that differ by row, and go with the instrument.
        limit = data["z"] + np.random.default_rng(1).normal(size=len(data))
        return data.assign(lo=np.minimum(value, limit), hi=np.where(value < limit, value, np.inf))
    edges = {"open": [-np.inf, -0.5, 0.5, np.inf], "wide": [-30, -0.5, 0.5, 9], "narrow": np.arange(-30, 30)}[
        kind
    ]
    at = np.searchsorted(edges, value)
    return data.assign(lo=np.take(edges, at - 1), hi=np.take(edges, at))


@pytest.mark.parametrize("kind", ["censored", "open", "wide", "narrow"])
@pytest.mark.parametrize(
    ("model", "formula", "world"),
    [
        (ivs.iv, IV, dose),
        (ivs.iv, IV, treated),
        (ivs.sur, "interval(lo, hi) ~ x", treated),
        (ivs.selection, "interval(lo, hi) ~ x | d ~ z + x", treated),
        (ivs.switching, "interval(lo, hi) ~ x | d ~ z + x", treated),
    ],
)
def test_a_true_model_passes_agreement_and_only_narrow_brackets_get_a_linear_estimate(
    model, formula, world, kind
):
    columns = world(Draw(0, rows=3000))
    if model is ivs.sur:
        columns["y"] = columns["y"] - EFFECT * columns["d"]
    res = model(formula, bracketed(columns, kind)).fit("ml")
    assert res.check().to_frame().loc["agreement", "passed"]
    assert all(bool(each.others) == (kind == "narrow") for each in compare_effects(res.record))


def test_a_brackets_residual_is_the_truncated_normals_mean():
    data = bracketed(dose(Draw(0, rows=200)), "open")
    res = ivs.sur("interval(lo, hi) ~ x", data).fit("ml")
    index, sd = res.predict(), np.sqrt(res.record.parameters.cov[0, 0, 0])
    expected = sd * stats.truncnorm.mean((data["lo"] - index) / sd, (data["hi"] - index) / sd)
    assert response_residuals(res.record, 0, []) == pytest.approx(expected, abs=1e-7)


def test_a_false_model_of_censored_times_fails_without_a_figure_or_advice_from_least_squares():
    s = Draw(0, rows=6000)
    report = ivs.iv(IV, bracketed(treated(s, skewed(s.e)), "censored")).fit("ml").check()
    text = " ".join(str(report).split())
    assert not report.to_frame().loc["errors' law", "passed"]
    assert "without that assumption" not in text
    assert "auto" not in text


def test_a_prior_that_overrules_the_instrument_fails_agreement():
    data = bracketed(dose(Draw(0)), "open")
    model = ivs.iv(IV, data, priors=ivs.Priors(coef={"d": ivs.Normal(-0.5, 0.01)}))
    assert not model.fit("laplace", seed=0, draws=400).check().to_frame().loc["agreement", "passed"]
