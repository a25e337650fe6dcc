"""Laplace fits where the joint mode of group effects and a correlation lies at a boundary that holds no mass."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.estimators.approximation import marginal_modes

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.WeakInstrumentWarning")
CONSENT = "y ~ x | agreed ~ x + (1|caller)"


def calls(seed, callers, rho=-0.3, sd=0.2, n=1000):
    """An answer that is seen on consent, which the caller alone moves, and only a little."""
    rng = np.random.default_rng(seed)
    caller, (x, u, v) = rng.integers(callers, size=n), rng.standard_normal((3, n))
    agreed = 0.8 + 0.1 * x + sd * rng.standard_normal(callers)[caller] + u > 0
    score = np.where(agreed, 0.4 * x - 0.8 + rho * u + np.sqrt(1 - rho**2) * v, np.nan)
    y = np.where(agreed, score > 0, np.nan)
    return pd.DataFrame({"y": y, "score": score, "agreed": 1 * agreed, "x": x, "caller": caller})


# 60 callers' effects are dense coefficients, and 100 callers' are a large term.
@pytest.mark.parametrize(("seed", "callers"), [(1, 60), (3, 60), (0, 100)])
def test_the_mass_near_no_correlation_is_what_the_nested_models_evidence_implies(seed, callers):
    data = calls(seed, callers)
    fit = ivs.selection(CONSENT, data).fit("laplace", seed=1, check=False)
    nested = ivs.selection(CONSENT, data, uncorrelated=True).fit("laplace", seed=1, check=False)
    whole, part = fit.log_marginal_likelihood(), nested.log_marginal_likelihood()
    # Savage and Dickey's ratio: the Bayes factor is the posterior's density at zero over the uniform prior's.
    expected = 0.15 * np.exp(part.value - whole.value)
    share = (fit.draws["rho(y,agreed)"].abs() < 0.15).mean()
    error = np.sqrt(2 / (expected * fit.accuracy["ess"]) + whole.se**2 + part.se**2)
    assert fit.converged
    assert abs(np.log(share / expected)) < 4 * error < 0.5


def test_a_search_that_gives_up_far_out_is_not_converged(monkeypatch):
    monkeypatch.setattr(marginal_modes, "_SETTLED", -1.0)  # No step is small enough.
    model = ivs.selection("score ~ x | agreed ~ x + (1|caller)", calls(0, 10, rho=0.98, sd=1.0))
    with pytest.warns(ivs.ConvergenceWarning, match="found no mode"):
        assert not model.fit("laplace", seed=1, check=False).converged
