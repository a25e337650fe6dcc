import warnings

import matplotlib.pyplot as plt
import pytest

import ivsmooth as ivs
from tests.results.support import NEIGHBORS, simulate

SHORT = {"draws": 250, "warmup": 100, "chains": 2, "seed": 1, "n_jobs": 1}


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
