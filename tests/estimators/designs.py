"""A study with weights, groups and periods, and a model of each kind for it."""

import numpy as np
import pandas as pd

import ivsmooth as ivs


def study(seed=0, groups=30, periods=20):
    rng, n = np.random.default_rng(seed), groups * periods
    g, t = np.divmod(np.arange(n), periods)
    h = rng.integers(25, size=n)
    x, z, z2, z3, u, v = rng.standard_normal((6, n))
    a, e = 0.4 * rng.standard_normal(groups)[g], 0.5 * u + 0.85 * v
    d = 0.7 * z + 0.4 * z2 + 0.3 * z3 + 0.4 * x + a + u
    y = 1 + 0.5 * d + 0.3 * x + a + 0.2 * np.sin(h) + e
    took = 1 * (0.9 * z + 0.3 * x + 0.5 * a + u > 0)
    columns = {"y": y, "d": d, "x": x, "z": z, "z2": z2, "z3": z3, "g": g, "h": h, "t": t, "took": took}
    columns |= {"won": 1 * (y > 1), "grade": np.digitize(y, [0.3, 1.7]), "floored": np.maximum(y, 0)}
    columns |= {"pay": 0.3 * x + took + a + e, "noisy": y + rng.standard_normal(n) * np.abs(z)}
    spread = np.sqrt(4 / np.random.default_rng([seed, 1]).chisquare(4, n))
    dose = d + u * (spread - 1)
    columns |= {"dose": dose, "wild": 0.5 * dose + 0.3 * x + a + e * spread}
    return pd.DataFrame(columns | {"w": rng.lognormal(0, 0.5, n), "count": rng.integers(1, 4, n)})


# Each formula has a place for more terms in every equation.
MODELS = {
    "linear": (ivs.iv, "y ~ x {0} + [d ~ z + z2 + z3]", {}),
    "student": (ivs.iv, "wild ~ x {0} + [dose ~ z]", {"errors": "t"}),
    "treated": (ivs.iv, "pay ~ x {0} + [took ~ z]", {}),
    "probit": (ivs.iv, "won ~ x {0} + [d ~ z + z2]", {}),
    "ordered": (ivs.iv, "ordered(grade) ~ x {0} + [d ~ z]", {}),
    "tobit": (ivs.iv, "censored(floored, lower=0) ~ x {0} + [d ~ z]", {}),
    "sur": (ivs.sur, "y ~ x {0} | d ~ z {0}", {}),
    "selection": (ivs.selection, "pay ~ x {0} | took ~ z + x {0}", {}),
    "switching": (ivs.switching, "pay ~ x {0} | took ~ z + x {0}", {}),
    "logit": (ivs.binary, "took ~ x + z {0}", {"link": "logit"}),
}
LINEAR = ["ols", "2sls", "liml", "fuller", "gmm", "jive"]
POINT_FITS = [
    *(("linear", method) for method in LINEAR),
    *((name, "ml") for name in MODELS),
    *((name, "twostep") for name in ("treated", "probit", "selection", "switching")),
]
QUICK = {"draws": 1000, "warmup": 300, "chains": 2, "seed": 1, "n_jobs": 1}


def build(name, data, more="", **options):
    function, formula, own = MODELS[name]
    return function(formula.format(more), data, **own, **options)


def repeated(data):
    return data.loc[data.index.repeat(data["count"])].reset_index(drop=True)


def assert_same(first, second, names=None, rtol=1e-5):
    """Two fits without draws have the same estimates and standard errors."""
    names = first.params.index if names is None else names
    np.testing.assert_allclose((first.params - second.params)[names] / second.bse[names], 0, atol=10 * rtol)
    np.testing.assert_allclose(first.bse[names], second.bse[names], rtol=rtol)


def assert_near(sampled, other, names, shift=0.0, spread=0.0):
    """Agreement within four Monte Carlo errors, plus allowances in standard errors for a posterior's skew."""
    sizes = [
        fit.diagnostics["ess_bulk"][names] for fit in (sampled, other) if isinstance(fit, ivs.MCMCResults)
    ]
    error = np.sqrt(sum(1 / size for size in sizes))
    gaps = ((sampled.params - other.params) / other.bse)[names].abs()
    ratios = np.log(sampled.bse / other.bse)[names].abs()
    assert (gaps < 4 * error + shift).all(), gaps
    assert (ratios < 4 * error / np.sqrt(2) + spread).all(), ratios
