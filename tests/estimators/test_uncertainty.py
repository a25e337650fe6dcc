import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ivsmooth as ivs
from ivsmooth.estimators.uncertainty import DeltaMethod, Posterior


def neighbours(estimate, root, step=1e-4):
    return np.vstack([estimate, estimate + step * root, estimate - step * root])


def share_inside(curves, lower, upper):
    return np.all((curves >= lower) & (curves <= upper), axis=1).mean()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 1000), st.sampled_from([0.01, 0.05, 0.3]), st.integers(-12, 12), st.booleans())
def test_band_holds_the_stated_share_in_any_unit(seed, alpha, power, skewed):
    curves = np.random.default_rng(seed).normal(size=(500, 15)).cumsum(axis=1) / 4
    curves = (np.exp(curves) if skewed else curves) * 10.0**power
    curves[:, 0] = 0
    lower, upper = Posterior().band(curves, alpha)
    assert 1 - alpha <= share_inside(curves, lower, upper) <= 1 - alpha + 1.5 / 500
    assert lower[0] == upper[0] == 0


def test_band_is_the_pointwise_interval_scaled_about_the_mean():
    curves = np.random.default_rng(0).gamma(3, size=(2000, 8))
    lower, upper = Posterior().band(curves, 0.05)
    ends = np.percentile(curves, [2.5, 97.5], axis=0)
    scales = (np.array([lower, upper]) - curves.mean(axis=0)) / (ends - curves.mean(axis=0))
    np.testing.assert_allclose(scales, scales[0, 0])


def test_rounding_noise_at_a_pinned_point_does_not_widen_the_band():
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(1000, 1)) * np.ones(5)
    noisy = np.column_stack([1e-17 * rng.standard_cauchy(1000), curves])
    np.testing.assert_allclose(Posterior().band(noisy, 0.05)[1][1:], Posterior().band(curves, 0.05)[1])


def test_delta_method_matches_the_analytic_gradient():
    root = np.array([[0.2, 0.1], [0.0, 0.3]])
    points = neighbours(np.array([2.0, 4.0]), root)
    gradient = np.array([1 / 4, -2 / 16])
    ratio = points[:, 0] / points[:, 1]
    assert DeltaMethod(1e-4).sd(ratio) == pytest.approx(np.sqrt(gradient @ root.T @ root @ gradient))
    np.testing.assert_allclose(DeltaMethod(1e-4).cov(points), root.T @ root)


def test_delta_band_of_independent_points_is_sidaks():
    _, upper = DeltaMethod(1e-4).band(neighbours(np.zeros(6), np.eye(6)), 0.05)
    np.testing.assert_allclose(upper, stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2), atol=0.06)


def test_band_does_not_depend_on_the_chunks(monkeypatch):
    values = neighbours(np.zeros(9), np.random.default_rng(0).normal(size=(3, 9)))
    whole = DeltaMethod(1e-4).band(values, 0.05)
    monkeypatch.setattr("ivsmooth._arrays._CHUNK_CELLS", 20_000)
    np.testing.assert_allclose(DeltaMethod(1e-4).band(values, 0.05), whole)


def test_estimate_uses_its_draws_or_else_the_normal_law():
    draws = np.arange(1001.0)
    assert ivs.Estimate("a", 500, 289, draws).conf_int(0.1) == pytest.approx((50, 950))
    assert ivs.Estimate("a", 1.0, 2.0).conf_int() == pytest.approx(stats.norm(1, 2).interval(0.95))
    assert repr(ivs.Estimate("ate", 1.0, 0.5)) == "ate: 1.0000 (s.e. 0.5000), 95% interval [0.0200, 1.9800]"


@pytest.mark.parametrize("alpha", [0, 1, 95, -0.1, float("nan"), "0.05", None])
def test_bad_alpha_is_refused(alpha):
    with pytest.raises(ivs.IVSmoothError, match="between 0 and 1"):
        ivs.Estimate("a", 1.0, 2.0).conf_int(alpha)
