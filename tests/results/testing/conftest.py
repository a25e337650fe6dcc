import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def linear():
    """Two endogenous regressors, four instruments, and heteroskedastic errors that share a group's shock."""
    rng = np.random.default_rng(3)
    n = 600
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=["x", "w", "z1", "z2", "z3", "z4"])
    frame["g"], frame["kind"] = rng.integers(50, size=n), rng.choice(["a", "b", "c"], size=n)
    u, v, e = rng.normal(size=(3, n))
    frame["d"] = frame.eval("0.5 * z1 + 0.3 * z2 + 0.4 * x") + u
    frame["c"] = frame.eval("0.2 * z1 + 0.5 * z3 - 0.3 * z4 + 0.3 * w") + 0.4 * u + v
    shock = 0.4 * rng.normal(size=50)[frame["g"]]
    frame["y"] = frame.eval("1 + 0.6 * d + 0.3 * x") + 0.5 * u + shock + e * (0.5 + 0.5 * frame["z1"].abs())
    frame["t"], frame["high"] = (frame["d"] > 0).astype(int), np.where(frame["y"] > 1, "yes", "no")
    return frame
