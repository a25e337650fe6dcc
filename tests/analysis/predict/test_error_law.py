import numpy as np
import pytest
from scipy import stats

import ivsmooth as ivs
from ivsmooth.analysis.predict.error_distribution import error_density, region_heights
from ivsmooth.system.parameters import Mixture
from tests.support import assert_mean_of, fit_by_hand

COV = np.array([[2.0, 0.9], [0.9, 3.0]])
MIXTURE = Mixture(
    np.array([[0.75, 0.25, 0.0]]),
    np.array([[[-0.5, -0.4], [1.5, 1.2], [0.0, 0.0]]]),
    np.array([[[[1, 0.6], [0.6, 0.8]], [[0.5, -0.4], [-0.4, 1.5]], np.eye(2)]]),
    np.ones(1),
)
PLACES = np.array([[0.0, 0.0], [1.0, -2.0], [4.0, 3.0]])


@pytest.fixture(scope="module")
def by_hand(frame):
    model = ivs.iv("y ~ dose | dose ~ z", frame)
    return lambda **law: fit_by_hand(model, [[0, 0], [0, 1]], COV, **law)


def test_densities_match_scipy(by_hand):
    parts = [stats.multivariate_normal(MIXTURE.means[0, k], MIXTURE.covs[0, k]).pdf(PLACES) for k in (0, 1)]
    for law, expected in [
        ({}, stats.multivariate_normal(cov=COV).pdf(PLACES)),
        ({"df": 3.5}, stats.multivariate_t(shape=COV, df=3.5).pdf(PLACES)),
        ({"mixture": MIXTURE}, 0.75 * parts[0] + 0.25 * parts[1]),
    ]:
        np.testing.assert_allclose(error_density(by_hand(**law).record.parameters, [0, 1], PLACES), expected)
    single = error_density(by_hand(df=3.5).record.parameters, [1], PLACES[:, :1])
    np.testing.assert_allclose(single, stats.t(3.5, scale=np.sqrt(3)).pdf(PLACES[:, 0]))


def test_contours_hold_their_share_of_the_errors(by_hand):
    (height,) = region_heights(by_hand(df=3.5).record.parameters, [0, 1], [0.8])
    law = stats.multivariate_t(shape=COV, df=3.5, seed=0)
    assert np.mean(law.pdf(law.rvs(100_000)) > height) == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 4000))


@pytest.mark.parametrize("df", [None, 4.0])
def test_control_function_is_covariance_over_variance(by_hand, df):
    curve = by_hand(df=df).control_function(grid=[-1, 2])
    np.testing.assert_allclose(curve.to_frame()["mean"], [-0.3, 0.6])
    np.testing.assert_allclose(curve.derivative().to_frame()["mean"], 0.3)


def test_mixture_control_function_matches_simulation(by_hand):
    rng = np.random.default_rng(0)
    clusters = zip(MIXTURE.means[0], MIXTURE.covs[0], (750_000, 250_000), strict=False)
    errors = np.vstack([rng.multivariate_normal(*cluster) for cluster in clusters])
    res, grid = by_hand(mixture=MIXTURE), np.array([-1.5, 0.3, 2.0])
    for at, value in res.control_function("dose", grid).to_frame()["mean"].items():
        assert_mean_of(value, errors[abs(errors[:, 1] - at) < 0.03, 0])
    above, below = (res.control_function(grid=grid + step).draws for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        res.control_function(grid=grid).derivative().draws, (above - below) / 2e-5, rtol=1e-6
    )
    assert np.isfinite(res.control_function(grid=[1e3]).draws).all()


def test_control_function_asks_for_the_arm(frame):
    res = ivs.switching("wage ~ x | d ~ x + z", frame).fit("ml")
    with pytest.raises(ivs.IVSmoothError, match="outcome="):
        res.control_function()
    with pytest.raises(ivs.IVSmoothError, match="seen together"):
        res.control_function("wage[0]", outcome="wage[1]")
    slope = res.control_function(grid=[1.0], outcome="wage[1]").to_frame()["mean"].item()
    assert slope == pytest.approx(res.params["rho(wage[1],d)"] * res.params["sigma(wage[1])"])


def test_number_of_clusters_counts_the_occupied_ones(by_hand, mixture_fit):
    assert by_hand(mixture=MIXTURE).n_clusters.to_dict() == {2: 1.0}
    assert mixture_fit.n_clusters.sum() == pytest.approx(1)


def test_row_weights_find_the_outlier(frame):
    data = frame.assign(y=frame["y"] + 12.0 * (frame.index == "r7"), x=frame["x"].mask(frame.index == "r9"))
    with pytest.warns(ivs.ConvergenceWarning):
        res = ivs.sur("y ~ x", data, errors="t").fit(draws=100, warmup=50, chains=1, seed=1)
    assert res.row_weights.idxmin() == "r7"
    assert list(data.index[res.row_weights.isna()]) == ["r9"]


@pytest.mark.parametrize("name", ["n_clusters", "row_weights"])
def test_normal_errors_have_no_clusters_or_weights(smooth_fit, name):
    with pytest.raises(ivs.IVSmoothError, match="errors='dpm'"):
        getattr(smooth_fit, name)
