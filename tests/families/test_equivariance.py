"""Joint fits and their effects do not depend on the origin or the units of the outcome and the regressors."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

# Each response, and whether it is measured in the outcome's units.
RESPONSES = {
    "y": True,
    "censored(floored, lower={limit!r})": True,
    "interval(lo, hi)": True,
    "b": False,
    "ordered(o)": False,
    "count(k)": False,
}
METHODS = {
    "ml": {},
    "laplace": {"draws": 200, "seed": 1},
    "mcmc": {"draws": 20, "warmup": 20, "chains": 1, "seed": 1},
}


def effects(response, method, origin, y_unit, x_unit):
    """Return an average effect and a slope with their standard errors, in the original units."""
    rng = np.random.default_rng(0)
    x, z, u, e = rng.standard_normal((4, 200))
    y = 0.5 * (z + u) + 0.4 * x + 0.5 * u + e
    outcomes = {"y": y, "floored": np.maximum(y, -0.5), "lo": np.floor(y), "hi": np.floor(y) + 1}
    data = pd.DataFrame(
        {name: origin + y_unit * values for name, values in outcomes.items()}
        | {name: origin + x_unit * values for name, values in {"x": x, "z": z, "d": z + u}.items()}
        | {"b": 1 * (y > 0), "o": np.digitize(y, [-1, 0, 1]), "k": rng.poisson(np.exp(y / 2))}
    )
    formula = response.format(limit=origin - 0.5 * y_unit) + " ~ x + [d ~ z]"
    res = ivs.iv(formula, data).fit(method, check=False, **METHODS[method])
    effect, slope = res.treatment_effect(levels=(origin, origin + x_unit)), res.marginal_effects("x").iloc[0]
    values = np.array([effect.value, effect.se, x_unit * slope["mean"], x_unit * slope["sd"]])
    return values / y_unit if RESPONSES[response] else values


@pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("response", RESPONSES)
def test_origin_and_units(response, method):
    """Samplers move on a standardised scale, so one seed gives the same draws but for rounding."""
    plain = effects(response, method, 0.0, 1.0, 1.0)
    for change in ((1e6, 1.0, 1.0), (0.0, 1e-9, 1e9), (0.0, 1e12, 1e-9)):
        np.testing.assert_allclose(effects(response, method, *change), plain, rtol=1e-3)
