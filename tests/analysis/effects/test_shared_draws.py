"""Effects of one fit are evaluated at the same draws, however much work each of them is."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ivsmooth as ivs
from ivsmooth.analysis.effects import population


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, x, u, e = rng.standard_normal((4, 1500))
    d = 1 * (z + u > 0)
    return pd.DataFrame({"y": 1 * (0.6 * d + 0.4 * x + 0.5 * u + e > 0.5), "d": d, "z": z, "x": x})


@pytest.fixture(scope="module")
def res(data):
    return ivs.iv("y ~ x + [d ~ z]", data).fit("laplace", seed=1, check=False)


@pytest.fixture(autouse=True)
def tight_budget(monkeypatch):
    monkeypatch.setattr(population, "BUDGET", 1e6)


@pytest.mark.parametrize("subset", ["x > 1.5", "x < 1.5"])
def test_a_subgroups_effect_is_aligned_with_the_fits_draws(res, data, subset):
    effect, draws = res.treatment_effect(subset=subset), res.draws
    index = draws[["Intercept"]].to_numpy() + np.outer(draws["x"], data.query(subset)["x"])
    exact = (special.ndtr(index + draws[["d"]].to_numpy()) - special.ndtr(index)).mean(axis=1)
    np.testing.assert_allclose(effect.draws, exact, atol=0.05 * exact.std())


def test_populations_and_marginal_effects_use_the_same_draws(res):
    ate, att = res.treatment_effect(), res.treatment_effect("att")
    assert np.corrcoef(ate.draws, att.draws)[0, 1] > 0.95
    # These rows are few enough to be used whole.
    marginal, average = res.marginal_effects("d", subset="x > 0.6"), res.treatment_effect(subset="x > 0.6")
    assert marginal["sd"].item() == pytest.approx(average.se, rel=1e-10)


def test_subgroups_curves_share_their_draws(res):
    few, many = (res.mte([0.5], subset=subset).draws for subset in ("x > 1.5", "x < 1.5"))
    assert np.corrcoef(np.ravel(few), np.ravel(many))[0, 1] > 0.9
