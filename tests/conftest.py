"""Fixtures for all tests."""

import functools
import gc
import os
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth import datasets
from ivsmooth.datasets._files import FILES
from tests.support import NEIGHBORS, simulate

matplotlib.use("Agg")
SHORT = {"draws": 250, "warmup": 100, "chains": 2, "seed": 1, "n_jobs": 1}


def pytest_configure(config):
    # A check that crashes only warns a user, who keeps the fit. Here it must fail the test.
    os.environ["IVSMOOTH_RAISE_CHECK_ERRORS"] = "1"
    # Parallel tests keep the cores busy, so a fit's own threads and workers would only cost their start.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")


def pytest_collection_finish():
    # The libraries' objects live to the end, and the collector need not walk them again and again.
    gc.freeze()


@pytest.fixture(scope="session")
def dataset():
    """Load an example data set by name, or skip if it would have to be downloaded."""
    read = functools.cache(datasets.load)

    def load(name):
        for file in FILES.get(name, ()):
            if file.at_hand() is None:
                pytest.skip(f"{file.name} is not at hand: download {file.url} to the folder IVSMOOTH_DATA")
        return read(name).copy()

    return load


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def frame():
    return simulate()


def short_fit(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.ConvergenceWarning)
        return model.fit(**SHORT)


@pytest.fixture(scope="session")
def smooth_fit(frame):
    formula = "y ~ dose + s(x, k=10) + (1|group) | dose ~ s(z, bs='rw2') + s(x, k=6)"
    return short_fit(ivs.iv(formula, frame))


@pytest.fixture(scope="session")
def terms_fit(frame):
    formula = "y ~ kind + s(x, by=kind, k=6) + te(w, z, k=4) + s(region, bs='mrf', neighbors=nb)"
    return short_fit(ivs.sur(formula, frame, context={"nb": NEIGHBORS}))


@pytest.fixture(scope="session")
def mixture_fit(frame):
    spoiled = frame.assign(y=frame["y"] + 12.0 * (frame.index == "r7"))
    return short_fit(ivs.iv("y ~ dose + x | dose ~ z + x", spoiled, errors="dpm"))


@pytest.fixture(scope="session")
def ml_fit(frame):
    return ivs.iv("wage ~ d + x | d ~ z + x", frame).fit("ml")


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
