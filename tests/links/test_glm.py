"""The fixed links inside statsmodels, and as values."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from ivsmooth.exceptions import IVSmoothError
from ivsmooth.links import Gosset, InverseUniform, LogNormal, Pregibon, Uniform

theirs = sm.families.links


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("ours", "reference"),
    [(Pregibon(0, 0), theirs.Logit()), (Gosset(1), theirs.Cauchy()), (Gosset(3), theirs.CDFLink(stats.t(3)))],
)
def test_glm_fit_agrees_with_statsmodels_own_link(ours, reference):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(400, 2)))
    y = rng.random(400) < special.expit(x @ [0.3, 1, -1])
    mine, expected = (sm.GLM(y, x, family=sm.families.Binomial(link)).fit() for link in (ours, reference))
    assert_allclose(mine.params, expected.params, rtol=1e-7)
    assert_allclose(mine.bse, expected.bse, rtol=1e-7)
    assert_allclose(mine.model.hessian(mine.params), expected.model.hessian(mine.params), rtol=1e-5)
    assert type(ours).__name__ in str(mine.summary())


@pytest.mark.parametrize("link", [Gosset(0.4), Pregibon(-0.6, 0.3), Pregibon(0.3, 0.1)])
def test_second_derivatives(link):
    p, h = np.linspace(0.05, 0.95, 10), 1e-6
    z = link(p)
    assert_allclose(link.deriv(p), (link(p + h) - link(p - h)) / (2 * h), rtol=1e-6)
    assert_allclose(link.deriv2(p), (link.deriv(p + h) - link.deriv(p - h)) / (2 * h), rtol=1e-6)
    assert_allclose(link.inverse_deriv2(z), (link.pdf(z + h) - link.pdf(z - h)) / (2 * h), rtol=1e-5)


def test_links_are_frozen_values():
    link = Gosset(np.int64(2))
    assert pickle.loads(pickle.dumps(link)) == link == Gosset(2.0) != Gosset(3)
    assert repr(Pregibon(0, 1)) == "Pregibon(alpha=0.0, delta=1.0)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        link.nu = 3


@pytest.mark.parametrize(
    ("kind", "values", "named"),
    [
        (Gosset, [0], "nu"),
        (Gosset, [np.inf], "nu"),
        (Gosset, ["2"], "nu"),
        (Pregibon, [0, np.nan], "delta"),
        (LogNormal, [1, -1], "log_sd"),
        (InverseUniform, [0], "upper"),
        (Uniform, [1, -1], "lower"),
    ],
)
def test_bad_values_are_named(kind, values, named):
    with pytest.raises(IVSmoothError, match=named):
        kind(*values)


def test_statsmodels_is_imported_only_for_a_fixed_shape():
    code = "import sys, ivsmooth.links, ivsmooth.links.families; sys.exit('statsmodels' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("options", [{}, {"method": "eyex", "at": "mean"}, {"dummy": True}])
@pytest.mark.parametrize(
    ("link", "same"), [(Gosset(1), sm.families.links.Cauchy()), (Pregibon(0, 0), sm.families.links.Logit())]
)
def test_statsmodels_gets_the_errors_of_marginal_effects_by_its_complex_step(link, same, options):
    x, z, e = np.random.default_rng(1).normal(size=(3, 200))
    design = np.column_stack([np.ones(200), 1 + x, z > 0])
    found, expected = (
        sm.GLM(1.0 * (x + z + e > 0), design, sm.families.Binomial(each)).fit().get_margeff(**options)
        for each in (link, same)
    )
    np.testing.assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-5)


@pytest.mark.parametrize("link", [Gosset(3), Pregibon(-0.2, 0.1)])
@pytest.mark.parametrize("name", ["__call__", "deriv", "inverse", "inverse_deriv"])
def test_a_complex_step_gives_the_derivative(link, name):
    method, at = getattr(link, name), np.array([0.2, 0.7])
    expected = (method(at + 1e-6) - method(at - 1e-6)) / 2e-6
    np.testing.assert_allclose(method(at + 1e-20j).imag / 1e-20, expected, rtol=1e-5)
