"""A family is one class and one line in the table: two that the package lacks, against likelihoods written by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ivsmooth as ivs
from ivsmooth.families.ancillary import AncillaryParameters
from ivsmooth.families.base import Family
from ivsmooth.families.kinds import FAMILIES


class Positive(AncillaryParameters):
    def values(self, coordinates, intercept):
        return np.exp(coordinates)


@dataclass(frozen=True)
class InverseSinh(Family):
    """``asinh(theta * y) / theta`` is the latent value (Burbidge, Magee and Robb, 1988)."""

    kind = "ihs"
    ancillary = Positive(("theta",))

    @classmethod
    def learn(cls, column, **options):
        return cls()

    def transform(self, y, theta):
        return np.arcsinh(theta * y) / theta

    def log_jacobian(self, y, theta):
        return -0.5 * np.log1p((theta * y) ** 2)

    def inverse_transform(self, latent, theta):
        return np.sinh(theta * latent) / theta

    def mean(self, latent):
        theta = latent.ancillary
        return (latent.exp_mean(theta) - latent.exp_mean(-theta)) / (2 * theta)

    def mean_slope(self, latent):
        return (latent.exp_mean(latent.ancillary) + latent.exp_mean(-latent.ancillary)) / 2


class LevelAndSlope(AncillaryParameters):
    size = 1

    def values(self, coordinates, intercept):
        return np.column_stack([-intercept, np.exp(coordinates)])


@dataclass(frozen=True)
class Duration(Family):
    """``level + slope * log(time)`` is a latent value of unit scale. A time with a minus sign is right-censored."""

    kind = "duration"
    ancillary = LevelAndSlope(("level", "slope"))
    has_unit_scale = absorbs_intercept = True

    @classmethod
    def learn(cls, column, **options):
        return cls()

    def intervals(self, y):
        return np.where(y > 0, -1, 0)

    def transform(self, y, ancillary):
        return ancillary[:, :1] + ancillary[:, 1:] * np.log(np.abs(y))

    def log_jacobian(self, y, ancillary):
        return np.log(ancillary[:, 1:] / np.abs(y))

    def bounds(self, y, ancillary):
        lower = self.transform(y, ancillary)
        return np.array([lower, np.where(y > 0, lower, np.inf)])

    def inverse_transform(self, latent, ancillary):
        return np.exp((latent - ancillary[:, :1]) / ancillary[:, 1:])

    def mean(self, latent):
        level, slope = latent.ancillary[:, :1], latent.ancillary[:, 1:]
        return latent.exp_mean(1 / slope) * np.exp(-level / slope)

    def mean_slope(self, latent):
        return self.mean(latent) / latent.ancillary[:, 1:]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for family in (InverseSinh, Duration):
        monkeypatch.setitem(FAMILIES, family.kind, family)


def simulate(n=600):
    rng = np.random.default_rng(0)
    z, u, e, w = rng.standard_normal((4, n))
    d = 1.0 * (z + u > 0)
    latent = 0.3 + 0.8 * d + 0.5 * u + 0.7 * e
    time, end = np.exp(latent), np.exp(1 + w)
    return pd.DataFrame({"y": np.sinh(latent), "t": np.where(time < end, time, -end), "d": d, "z": z})


DATA = simulate()
IHS = "ihs(y) ~ d | d ~ z"
NAMES = ["Intercept", "d", "d~Intercept", "d~z", "theta(y)", "sigma(y)", "rho(y,d)"]


def natural(x):
    """From unconstrained (..., 7) points to the parameters in `NAMES`."""
    return np.concatenate([x[..., :4], np.exp(x[..., 4:6]), np.tanh(x[..., 6:])], axis=-1)


def ihs_log_likelihood(x):
    a, b, c, g, theta, sigma, rho = np.moveaxis(natural(x), -1, 0)[..., None]
    y, d, z = DATA[["y", "d", "z"]].to_numpy().T
    e = (np.arcsinh(theta * y) / theta - a - b * d) / sigma
    choice = special.log_ndtr((2 * d - 1) * (c + g * z + rho * e) / np.sqrt(1 - rho**2))
    return (stats.norm.logpdf(e) - np.log(sigma) - 0.5 * np.log1p((theta * y) ** 2) + choice).sum(axis=-1)


def ihs_means(x):
    """The expected outcome without and with the treatment."""
    a, b, _, _, theta, sigma, _ = np.moveaxis(natural(x), -1, 0)
    return np.array([np.sinh(theta * (a + b * d)) * np.exp((theta * sigma) ** 2 / 2) / theta for d in (0, 1)])


@pytest.fixture(scope="module")
def maximum():
    """The hand-written likelihood's maximum, and the inverse of its Hessian there."""
    x = optimize.minimize(lambda x: -ihs_log_likelihood(x), np.zeros(7), jac="3-point", tol=1e-8).x
    h = 1e-3 * np.eye(7)
    hessian = sum(s * t * ihs_log_likelihood(x + s * h[:, None] + t * h) for s in (1, -1) for t in (1, -1))
    return x, np.linalg.inv(-hessian / 4e-6)


@pytest.fixture(scope="module")
def posterior(maximum):
    """Importance draws and weights, under the default priors of log theta, log sigma and rho."""
    proposal = stats.multivariate_t(maximum[0], 1.2 * maximum[1], df=8, seed=1)
    x = proposal.rvs(8000)
    log_prior = (
        -0.5 * x[:, 4] ** 2 - 0.5 * ((x[:, 5] - maximum[0][5]) / 2) ** 2 - 2 * np.log(np.cosh(x[:, 6]))
    )
    return x, special.softmax(ihs_log_likelihood(x) + log_prior - proposal.logpdf(x))


def test_maximum_likelihood(maximum, tmp_path):
    x, cov = maximum
    res = ivs.iv(IHS, DATA).fit("ml", cov_type="nonrobust", small=False)
    assert res.llf == pytest.approx(ihs_log_likelihood(x), abs=1e-6)
    np.testing.assert_allclose(res.params[NAMES], natural(x), atol=1e-4)
    slopes = (natural(x + 1e-6) - natural(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(res.bse[NAMES], slopes * np.sqrt(cov.diagonal()), rtol=2e-3)
    np.testing.assert_allclose(res.predict(pd.DataFrame({"d": [0, 1]})), ihs_means(x), rtol=1e-4)
    assert res.treatment_effect().value == pytest.approx(np.diff(ihs_means(x))[0], rel=1e-3)
    assert "theta" in str(res.summary()) and "theta(y)" in str(res.model.priors)
    res.save(tmp_path / "fit")
    pd.testing.assert_series_equal(ivs.load(tmp_path / "fit").predict(), res.predict())


def test_quantiles_and_densities_are_on_the_scale_of_the_response():
    res = ivs.iv(IHS, DATA).fit("ml", check=False)
    a, b, theta, sigma = res.params[["Intercept", "d", "theta(y)", "sigma(y)"]]

    def quantile(p, d):
        return np.sinh(theta * (a + b * d + sigma * special.ndtri(p))) / theta

    q = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(
        res.quantile_effects(q).to_frame()["mean"], quantile(q, 1) - quantile(q, 0), rtol=1e-6
    )
    density = res.predictive_densities(grid=quantile(q, 1)).to_frame()["mean"][1]
    np.testing.assert_allclose(density, 2e-6 / (quantile(q + 1e-6, 1) - quantile(q - 1e-6, 1)), rtol=1e-5)
    # The parameters' own error widens the interval a little.
    ends = res.get_prediction(pd.DataFrame({"d": [1]})).conf_int(0.2, obs=True).iloc[0]
    assert (
        quantile(0.095, 1)
        < ends["lower"]
        < quantile(0.1, 1)
        < quantile(0.9, 1)
        < ends["upper"]
        < quantile(0.905, 1)
    )


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_posterior(method, posterior):
    x, weights = posterior
    options = {"chains": 2, "draws": 1000, "n_jobs": 1} if method == "mcmc" else {}
    res = ivs.iv(IHS, DATA).fit(method, seed=1, **options)
    values = np.column_stack([natural(x), ihs_means(x).T])
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    # Four Monte Carlo errors of 400 effective draws.
    found = np.r_[res.params[NAMES], res.predict(pd.DataFrame({"d": [0, 1]}))]
    np.testing.assert_allclose((found - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(res.bse[NAMES], sd[:7], rtol=0.15)


def test_a_censored_transformation_that_absorbs_the_intercept_and_the_scale():
    """It is an interval regression of the log time, with the coefficients divided by the error's scale."""
    logs, is_event = np.log(DATA["t"].abs()), DATA["t"] > 0
    data = DATA.assign(lo=logs, hi=logs.where(is_event), w=1 + np.arange(len(DATA)) % 3)
    res = ivs.iv("duration(t) ~ d | d ~ z", data, freq_weights="w").fit("ml", check=False)
    peer = ivs.iv("interval(lo, hi) ~ d | d ~ z", data, freq_weights="w").fit("ml", check=False)
    sigma = peer.params.filter(like="sigma").item()
    np.testing.assert_allclose(
        res.params[["level(t)", "d", "slope(t)"]],
        np.array([-peer.params["Intercept"], peer.params["d"], 1]) / sigma,
        atol=1e-5,
    )
    assert res.llf == pytest.approx(peer.llf - data["w"] @ (logs * is_event), abs=1e-6)
    np.testing.assert_allclose(res.predict(), np.exp(peer.predict() + sigma**2 / 2), rtol=1e-4)
    drawn = ivs.iv("duration(t) ~ d | d ~ z", data, freq_weights="w").fit("laplace", seed=1, check=False)
    assert ((drawn.params - res.params).abs() < 0.3 * res.bse).all()


def test_samplers_that_need_conjugacy_refuse_it_by_name():
    with pytest.raises(ivs.IVSmoothError, match="ihs"):
        ivs.iv(IHS, DATA, errors="dpm").fit()
    with pytest.raises(ivs.IVSmoothError, match="gibbs"):
        ivs.iv(IHS, DATA).fit("gibbs")
