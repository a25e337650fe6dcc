"""The refusal of a ratio names the real cause, and its advice works."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

rng = np.random.default_rng(0)
z, u, e = rng.standard_normal((3, 300))
d = 1 * (z + u > 0)
latent = 0.5 * d + 0.3 * u + 0.5 * e
DATA = pd.DataFrame(
    {
        "z": z,
        "d": d,
        "real": latent,
        "b": 1 * (latent > 0),
        "k": rng.poisson(np.exp(latent)),
        "wage": np.exp(latent),
    }
)


def ratio(response, method, of="treatment_effect", **options):
    res = ivs.iv(f"{response} ~ [d ~ z]", DATA).fit(method, check=False, **options)
    return getattr(res, of)(scale="ratio")


@pytest.mark.parametrize("of", ["treatment_effect", "marginal_effects"])
@pytest.mark.parametrize(
    ("response", "method", "advice"),
    [
        ("b", "2sls", "fits the binary response 'b' by a linear equation.*method='mcmc'"),
        ("b", "liml", "method='liml' fits the binary"),
        ("continuous(b)", "ml", r"write binary\(b\)"),
        ("k", "2sls", r"write count\(k\)"),
        ("wage", "2sls", "logarithm"),
        ("real", "ml", r"here\. Use scale='difference'"),
        ("ordered(k)", "ml", r"ordered here\. Use scale='difference'"),
    ],
)
def test_the_advice_fits_the_outcome(response, method, advice, of):
    with pytest.raises(ivs.IVSmoothError, match=advice):
        ratio(response, method, of)


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
@pytest.mark.parametrize("response", ["binary(b)", "count(k)"])
def test_the_advice_gives_a_ratio(response):
    assert ratio(response, "mcmc", draws=50, warmup=50, chains=1, seed=1).value > 1
