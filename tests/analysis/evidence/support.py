"""Short fits, simulated data and tolerances for the tests of model comparison."""

import warnings

import numpy as np
import pandas as pd

import ivsmooth as ivs

METHODS = ("bridge", "chib")


def fit(model, draws=2, **options):
    """Fit briefly: the marginal likelihood runs chains of its own."""
    options = {"warmup": 2 if draws == 2 else 200, "chains": 1, "seed": 1, "check": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.ConvergenceWarning)
        return model.fit(draws=draws, n_jobs=1, **options)


def assert_near(estimate, truth, slack=0.0, largest=0.25):
    """Allow four numerical errors, which must be small enough for that to mean something."""
    assert estimate.se < largest
    assert abs(estimate.value - truth) < 4 * estimate.se + slack, (estimate, truth)


def confounded(rows, groups=12, seed=0):
    rng = np.random.default_rng(seed)
    x, w, z = rng.normal(size=(3, rows))
    g, h = rng.integers(groups, size=(2, rows))
    errors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows)
    t = z + 0.5 * x + 0.5 * rng.normal(size=groups)[g] + errors[:, 1]
    d = (t > 0).astype(int)
    y = 1 + d + np.sin(2 * x) + 0.5 * w + 0.5 * rng.normal(size=groups)[g] + errors[:, 0]
    columns = {"y": y, "t": t, "d": d, "x": x, "w": w, "z": z, "g": g, "h": h}
    return pd.DataFrame(columns).assign(level=np.digitize(t, [-0.7, 0.7]), high=(y > 1.5).astype(int))
