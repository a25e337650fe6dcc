"""Simulated data, and fits whose parameters are set by hand so that the right answers are known."""

import numpy as np
import pandas as pd

from ivsmooth.api.models import results_of
from ivsmooth.estimators.details import MCMCDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.uncertainty import Posterior
from ivsmooth.system.parameters import Parameters

NEIGHBORS = {k: [other for other in (k - 1, k + 1) if 0 <= other < 7] for k in range(7)}


def simulate(n=400, seed=0):
    """Return a frame with every kind of response, confounded through one error, on a text index."""
    rng = np.random.default_rng(seed)
    x, w, z, u, e = rng.normal(size=(5, n))
    e = 0.5 * u + np.sqrt(0.75) * e
    push = 0.3 + 0.4 * x + z + u
    group = rng.integers(12, size=n)
    frame = pd.DataFrame(
        {
            "x": x,
            "w": w,
            "z": z,
            "group": group,
            "region": rng.integers(6, size=n),
            "kind": rng.choice(["a", "b", "c"], size=n),
            "dose": push,
            "d": (push > 0).astype(int),
            "hours": np.maximum(push, 0),
            "capped": np.clip(push, 0, 2),
            "short": np.minimum(push, 1),
            "level": pd.Categorical.from_codes(np.digitize(push, [-0.4, 0.9]), ["low", "mid", "top"], True),
        }
    )
    frame["y"] = 1 + 0.5 * push + np.sin(1.5 * x) + 0.4 * rng.normal(size=12)[group] + e
    frame["wage"] = 0.5 + 0.6 * frame["d"] + 0.5 * x + e
    frame["works"] = np.where(frame["wage"] > 0.8, "yes", "no")
    frame["grade"] = np.array([10, 12, 16])[np.digitize(frame["wage"], [0.3, 1.5])]
    frame["spend"] = np.clip(frame["wage"], 0, 2)
    frame.index = pd.Index([f"r{k}" for k in rng.permutation(n)], name="id")
    return frame


def fit_by_hand(model, coefs, cov, cuts=None, df=None, mixture=None):
    """Wrap given values as a posterior: (size,) coefficients for one draw, or (S, size) for several."""
    coefs = tuple(np.atleast_2d(np.array(each, dtype=float)) for each in coefs)
    size = len(coefs[0])
    cuts = tuple(np.tile(np.array(each, dtype=float), (size, 1)) for each in cuts or [[]] * len(coefs))
    cov = np.broadcast_to(np.array(cov, dtype=float), (size, len(coefs), len(coefs)))
    parameters = Parameters(coefs, cuts, cov, None if df is None else np.full(size, df), {}, mixture)
    named = {
        equation.prefix + name: own[:, k]
        for equation, own in zip(model.equations, coefs, strict=True)
        for k, name in enumerate(equation.column_names)
    }
    return results_of(
        model,
        Fit(
            model.spec,
            "mcmc",
            parameters,
            named,
            Posterior(),
            converged=False,
            vcov=Vcov(),
            details=MCMCDetails(1, 0, 1, 0, "by hand"),
        ),
    )


def draw_errors(cov, df, size, seed=0):
    """Draw normal or t errors."""
    rng = np.random.default_rng(seed)
    errors = rng.multivariate_normal(np.zeros(len(cov)), cov, size)
    return errors if df is None else errors / np.sqrt(rng.chisquare(df, (size, 1)) / df)


def assert_mean_of(value, simulated):
    """Assert that a value is within Monte Carlo error of a simulation's mean."""
    assert abs(value - np.mean(simulated)) <= 4.5 * np.std(simulated) / np.sqrt(len(simulated)) + 1e-12
