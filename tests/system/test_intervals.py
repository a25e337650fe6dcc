import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ivsmooth.estimators.mcmc.gibbs.latent import truncated_pair
from ivsmooth.kernels.normal import FAR, antithetic_normal, truncated_normal
from ivsmooth.system.intervals import bivariate_t_cdf, interval, rectangle

quick = settings(derandomize=True, deadline=None, max_examples=60)


def test_log_phi_is_accurate_from_tail_to_tail():
    x = np.concatenate([np.linspace(-40, 12, 20_001), [-1e3, -1e6, -16.0, 9.0, np.nextafter(9, 0)]])
    value, _, slope = interval(np.full(len(x), -FAR), x, np.inf)
    np.testing.assert_allclose(value, special.log_ndtr(x), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(
        slope, np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), rtol=1e-10, atol=1e-10
    )


def by_quadrature(h, k, rho, df):
    def integrand(x):
        if np.isinf(df):
            return np.exp(-x * x / 2) / np.sqrt(2 * np.pi) * special.ndtr((k - rho * x) / np.sqrt(1 - rho**2))
        spread = np.sqrt((1 - rho**2) * (df + x * x) / (df + 1))
        density = (1 + x * x / df) ** (-(df + 1) / 2) / (np.sqrt(df) * special.beta(0.5, df / 2))
        return density * special.stdtr(df + 1, (k - rho * x) / spread)

    ends = sorted({min(h, -30), h, h - 1, min(h, max(k / (rho or 1), -30))})
    pieces = zip([-np.inf, *ends], ends, strict=False)
    return sum(
        integrate.quad(integrand, *piece, epsabs=1e-15, epsrel=1e-10, limit=200)[0] for piece in pieces
    )


@quick
@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-0.995, 0.995), st.sampled_from([np.inf, 1.5, 7.3, 200]))
def test_bivariate_probabilities_match_quadrature(h, k, rho, df):
    expected = by_quadrature(h, k, rho, df)
    assert bivariate_t_cdf(h, k, rho, df) == pytest.approx(expected, rel=1e-7, abs=1e-12)
    found = rectangle(np.full((2, 1), -FAR), np.array([[h], [k]]), rho, df)[0]
    assert np.exp(found[0]) == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_a_tiny_bivariate_probability_keeps_its_digits():
    found = rectangle(np.full((2, 1), -FAR), np.array([[-3.0], [-3.5]]), -0.6, np.inf)[0]
    assert found[0] == pytest.approx(np.log(by_quadrature(-3, -3.5, -0.6, np.inf)), abs=1e-3)


BOUNDS = [(-FAR, 0.5), (8.0, FAR), (-40.0, -39.9), (-0.3, 1.2)]


@pytest.mark.parametrize(("low", "high"), BOUNDS)
def test_truncated_draws_and_their_mirror_images_have_the_right_law(low, high):
    lower, upper, law = np.full(4000, low), np.full(4000, high), stats.truncnorm(low, high)
    draws = truncated_normal(lower, upper, np.random.default_rng(0))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(law.cdf(antithetic_normal(lower, upper, draws)), law.sf(draws), atol=1e-8)


@pytest.mark.parametrize("rho", [-0.97, 0.0, 0.8])
def test_truncated_pairs_match_plain_rejection(rho):
    rng, lower, upper = np.random.default_rng(0), np.array([0.2, -0.9]), np.array([FAR, 0.1])
    found = truncated_pair(lower[:, None].repeat(4000, 1), upper[:, None].repeat(4000, 1), rho, rng)
    free = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 100_000)
    kept = free[((lower < free) & (free < upper)).all(axis=1)].T
    for weights in ([1, 0], [0, 1], [1, 1]):
        assert stats.ks_2samp(np.dot(weights, found), np.dot(weights, kept)).pvalue > 1e-3
