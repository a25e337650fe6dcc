"""The links' distribution, density and quantile functions, against SciPy and 400-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from ivsmooth.links import Gosset, Pregibon
from ivsmooth.links.families import LINK_FAMILIES

seeded = settings(derandomize=True, deadline=None, max_examples=200)
exponents = st.one_of(st.just(0.0), st.floats(-1e-7, 1e-7), st.floats(-3, 3))
degrees = st.floats(np.log(0.1), np.log(1e9)).map(np.exp)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("logit", stats.logistic),
        ("probit", stats.norm),
        ("cloglog", stats.gumbel_l),
        ("loglog", stats.gumbel_r),
        ("cauchit", stats.cauchy),
    ],
)
def test_fixed_families_are_scipys(name, law):
    x, p = np.linspace(-30, 30, 121), np.array([1e-200, 1e-9, 0.2, 0.5, 0.9, 1 - 1e-9])
    expected = [law.logcdf(x), law.logsf(x), law.logpdf(x)]
    assert_allclose(LINK_FAMILIES[name].log_terms(x), expected, rtol=1e-11, atol=1e-15)
    # Older releases of SciPy lose the Cauchy quantile in the tails, so that one is written out.
    cauchy = np.sign(p - 0.5) / np.tan(np.pi * np.minimum(p, 1 - p))
    quantiles = cauchy if name == "cauchit" else law.ppf(p)
    assert_allclose(LINK_FAMILIES[name].quantiles(p)[0], quantiles, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("nu", [0.1, 0.43, 2.0, 7.5, 18.0, 300.0, 1e7])
def test_gosset_is_students_t(nu):
    x = np.concatenate([-np.geomspace(1e-3, 30, 200), [0.0], np.geomspace(1e-3, 30, 200)])
    link = Gosset(nu)
    assert_allclose(link.cdf(x), stats.t.cdf(x, nu), rtol=1e-10)
    assert_allclose(link.sf(x), stats.t.sf(x, nu), rtol=1e-10)
    assert_allclose(link.pdf(x), stats.t.pdf(x, nu), rtol=1e-8)


@pytest.mark.parametrize(("nu", "x"), [(0.1, 1e150), (3.0, 1e120), (50.0, 1e8), (5000.0, 60.0)])
def test_gosset_where_the_tail_underflows_or_the_square_would_overflow(nu, x):
    def log_pdf(log_t):
        spread = np.logaddexp(0, 2 * log_t - np.log(nu))
        return -0.5 * np.log(nu) - special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * spread

    at = np.log(x)
    area = integrate.quad(lambda s: np.exp(log_pdf(at + s / nu) - log_pdf(at) + s / nu) / nu, 0, np.inf)[0]
    assert Gosset(nu).logcdf(-x) == pytest.approx(log_pdf(at) + at + np.log(area), rel=1e-10)
    assert Gosset(nu).logpdf(x) == pytest.approx(log_pdf(at), rel=1e-12)


def exact_pregibon(u, a, b):
    """The quantile and the log density at u."""
    with localcontext() as context:
        context.prec = 400
        u, a, b = Decimal(u), Decimal(a), Decimal(b)
        left, right = (a * u.ln()).exp(), (b * (1 - u).ln()).exp()
        quantile = ((left - 1) / a if a else u.ln()) - ((right - 1) / b if b else (1 - u).ln())
        return float(quantile), float(-(left / u + right / (1 - u)).ln())


@pytest.mark.parametrize(
    ("alpha", "delta"), [(0, 0), (-0.625, -0.25), (0.25, 0.25), (-1.25, 0.875), (1e-9, 0)]
)
def test_pregibon_against_exact_arithmetic(alpha, delta):
    p = np.array([1e-120, 1e-12, 1e-3, 0.3, 0.5, 0.8, 0.999])
    x, log_pdf = np.transpose([exact_pregibon(u, alpha - delta, alpha + delta) for u in p])
    link, mirror = Pregibon(alpha, delta), Pregibon(alpha, -delta)
    assert_allclose(link.ppf(p), x, rtol=1e-13, atol=1e-15)
    assert_allclose(link.cdf(x), p, rtol=1e-11)
    assert_allclose(link.logpdf(x), log_pdf, rtol=1e-11)
    assert_allclose(mirror.sf(-x), p, rtol=1e-11)
    assert_allclose(mirror.isf(p), -x, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("a", [0.25, 0.5, 1.0, 2.0, 4.0])
def test_pregibon_at_the_edge_of_its_support(a):
    link = Pregibon((a - 0.5) / 2, (-0.5 - a) / 2)
    assert link.support() == (-1 / a, np.inf)
    beyond = np.array([-np.inf, -1e300, -1 / a - 1e-9, -1 / a])
    assert (link.cdf(beyond) == 0).all()
    assert (link.logsf(beyond) == 0).all()
    assert (link.pdf(beyond) == 0).all()
    # The distance from the edge is exact in floating point, so it must come back to full relative accuracy.
    gaps = 2.0 ** -np.arange(10, 50, 5)
    u = link.cdf(gaps - 1 / a)
    assert_allclose(u**a / a + np.expm1(-0.5 * np.log1p(-u)) / 0.5, gaps, rtol=1e-11)


@seeded
@given(degrees, st.floats(-30, np.log(0.5)))
def test_gosset_round_trip(nu, log_p):
    link, p = Gosset(nu), np.exp(log_p)
    assert link.cdf(link.ppf(p)) == pytest.approx(p, rel=1e-10, abs=0)
    assert link.sf(link.isf(p)) == pytest.approx(p, rel=1e-10, abs=0)


@seeded
@given(degrees, st.floats(-30, -1e-3))
def test_gosset_round_trip_from_the_index(nu, x):
    assert Gosset(nu).ppf(Gosset(nu).cdf(x)) == pytest.approx(x, rel=1e-10)


@seeded
@given(exponents, exponents, st.floats(-200, -1e-3))
def test_pregibon_round_trip(a, b, log_p):
    link = Pregibon((a + b) / 2, (b - a) / 2)
    x = link.ppf(np.exp(log_p))
    assume(link.logpdf(x) > -np.inf)
    # Beside an edge many probabilities share one floating-point index.
    condition = 1 + max(abs(x), 1) * np.exp(link.logpdf(x) - link.logcdf(x))
    assert abs(link.logcdf(x) - log_p) < 1e-12 * condition
    assert link.ppf(link.cdf(x)) == pytest.approx(x, rel=1e-9, abs=1e-11)
    assert link.cdf(x) + link.sf(x) == pytest.approx(1, abs=1e-14)


@settings(seeded, max_examples=50)
@given(exponents, exponents)
def test_pregibon_is_the_same_for_one_value_and_for_many(a, b):
    link = Pregibon((a + b) / 2, (b - a) / 2)
    x = link.ppf(special.expit(np.linspace(-9, 9, 301)))
    together = link.logcdf(x)
    assert_allclose(together[::7], [link.logcdf(value) for value in x[::7]], rtol=1e-10)
    assert (np.diff(together) >= 0).all()


@pytest.mark.parametrize(
    ("name", "shape"),
    [("gosset", [nu]) for nu in (0.1, 1.0, 40.0)]
    + [("pregibon", shape) for shape in ([0, 0], [-0.6, -0.3], [0.3, 0.3], [0.7, -0.1])],
)
def test_derivatives_in_the_shape(name, shape):
    family, shape = LINK_FAMILIES[name], np.array(shape, dtype=float)
    p = special.expit(np.linspace(-7, 7, 200))
    x, *slopes = family.quantiles(p, shape)
    assert_allclose(family.log_terms(x, shape)[3:], slopes, rtol=1e-8, atol=1e-12)
    for slope, step in zip(slopes, 1e-6 * np.eye(len(shape)) * max(shape[0], 0.1), strict=True):
        change = family.quantiles(p, shape + step)[0] - family.quantiles(p, shape - step)[0]
        assert_allclose(slope, change / (2 * step.sum()), rtol=1e-4, atol=1e-7)


def test_each_point_may_have_its_own_shape():
    x, shapes = np.linspace(-3, 3, 12).reshape(3, 4), np.array([[0.5], [2.0], [9.0]])
    assert_allclose(LINK_FAMILIES["gosset"].cdf(x, shapes), stats.t.cdf(x, shapes))


@pytest.mark.parametrize("link", [Gosset(0.5), Pregibon(0, 0), Pregibon(-0.3, 0.1)])
def test_special_values_and_array_shapes(link):
    assert_allclose(link.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    assert_allclose(link.pdf([-np.inf, np.nan, np.inf]), [0, np.nan, 0])
    assert_allclose(link.ppf([-0.1, 0, np.nan, 1, 1.1]), [np.nan, -np.inf, np.nan, np.inf, np.nan])
    assert link.cdf(np.zeros((2, 3, 4), dtype=int)).shape == (2, 3, 4)
    assert link.cdf([]).shape == (0,)
    assert isinstance(link.cdf(1), float)


def test_pregibon_with_subnormal_exponents_is_the_logistic_law():
    x = np.linspace(-9, 9, 301)
    assert_allclose(Pregibon(5e-324, 5e-324).logcdf(x), stats.logistic.logcdf(x), rtol=1e-10)
