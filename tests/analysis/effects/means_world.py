"""One sample with a confounded treatment and dose, and outcomes of several kinds."""

import numpy as np
import pandas as pd


def simulate(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, u, e, w = rng.standard_normal((4, n))
    z = rng.integers(0, 2, n)
    d, dose = 1 * (1.5 * z - 0.7 + u > 0), w + u
    error = 0.5 * u + 0.87 * e
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "w": w,
            "d": d,
            "dose": dose,
            "g": rng.choice(list("abc"), n),
            "firm": rng.integers(0, 60, n),
            "weight": rng.uniform(0.5, 2, n),
            "event": 1 * (0.5 * d + 0.3 * x + error > 0.7),
            "dosed": 1 * (0.3 * dose + 0.3 * x + error > 0.7),
            "visits": rng.poisson(np.exp(0.4 * d + 0.2 * x + 0.4 * error)),
            "spent": np.exp(1 + 0.4 * d + 0.3 * x + 0.6 * error),
            "real": 0.5 * d + error,
        }
    )


DATA = simulate()
