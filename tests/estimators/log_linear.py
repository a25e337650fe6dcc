"""Rows and an independent sandwich for the tests of counts and of Cox's model."""

import numpy as np
import pandas as pd

import ivsmooth as ivs

CLUSTERS = 24
BY_CLUSTER = {"cov_type": "cluster", "groups": "c", "small": False}


def confounded_rows(n, seed):
    """The confounder multiplies the mean and the hazard, and d and b each have a log rate ratio of 0.5."""
    rng = np.random.default_rng(seed)
    z, z2, x, u = rng.standard_normal((4, n))
    d, b = 0.7 * z + 0.3 * z2 + 0.3 * x + 0.7 * u, 1 * (z + 0.5 * x + u > 0)
    rest, exposure, censored = 0.3 * x + 0.5 * u, rng.uniform(1, 3, n), rng.exponential(2, n)
    rows = pd.DataFrame(
        {"z": z, "z2": z2, "x": x, "d": d, "b": b, "t": exposure, "w": rng.uniform(0.5, 2, n)}
    )
    for name, treatment in (("", d), ("_b", b)):
        rate = np.exp(0.5 * treatment + rest)
        time = rng.exponential(1 / rate)
        rows[f"y{name}"] = rng.poisson(exposure * rate)
        rows[f"time{name}"], rows[f"event{name}"] = np.minimum(time, censored), 1 * (time < censored)
    return rows.assign(c=np.arange(n) % CLUSTERS, g=rng.integers(5, size=n), h=rng.integers(3, size=n))


def perturbed_errors(formula, rows, method, statistics):
    """Return clustered standard errors from the statistics' derivatives in each cluster's weight."""

    def at(cluster):
        weights = rows["w"] * (1 + 1e-4 * (rows["c"] == cluster))
        options = {} if method == "twostep" else {"draws": 2, "seed": 0}
        model = ivs.iv(formula, rows.assign(w=weights), weights="w")
        return np.array(statistics(model.fit(method, **options)))

    centre = at(-1)
    return np.linalg.norm([(at(cluster) - centre) / 1e-4 for cluster in range(CLUSTERS)], axis=0)
