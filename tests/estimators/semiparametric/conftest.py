"""One confounded data set with columns for every kind of term, and its two fits."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs


@pytest.fixture(scope="package")
def data():
    """The curve is sin(d), and the confounding is quadratic in the first stage's error."""
    rng, n = np.random.default_rng(13), 1200
    z, z2, x, u, u2, noise = rng.standard_normal((6, n))
    d = z + 0.5 * x + u
    y = np.sin(d) + 0.5 * x + 0.5 * u + 0.3 * (u**2 - 1) + 0.5 * noise
    columns = {"y": y, "d": d, "d2": z2 + u2, "z": z, "z2": z2, "x": x, "t": np.arange(n)}
    columns |= {"g": rng.integers(30, size=n), "h": rng.integers(25, size=n), "c": rng.choice(["a", "b"], n)}
    columns |= {"w": rng.uniform(0.5, 2, n), "f": rng.integers(1, 4, n)}
    columns |= {"coin": 1 * (z > 0), "three": np.digitize(z, [-0.5, 0.5]), "treated": 1 * (d > 0)}
    return pd.DataFrame(columns | {"above": 1 * (y > 0), "grade": np.digitize(y, [-1, 1])})


@pytest.fixture(scope="package")
def fits(data):
    model = ivs.iv("y ~ x + [s(d) ~ z]", data)
    return {method: model.fit(method, seed=1, draws=1000) for method in ("control", "moments")}
