"""Chains follow `joblib.parallel_config`."""

import joblib
import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.ConvergenceWarning")


def draws(**options):
    x, e = np.random.default_rng(0).normal(size=(2, 50))
    return ivs.sur("y ~ x", {"x": x, "y": x + e}).fit(draws=30, warmup=30, chains=2, seed=1, **options).draws


@pytest.mark.parametrize(
    "config",
    [
        {"n_jobs": 1},
        {"backend": "loky", "n_jobs": 1},
        {"backend": "sequential"},
        {"n_jobs": -joblib.cpu_count()},
    ],
)
def test_one_job_starts_no_workers(config, monkeypatch):
    monkeypatch.setattr(joblib.Parallel, "__call__", lambda *args: pytest.fail("Workers were started."))
    with joblib.parallel_config(**config):
        assert len(draws()) == 60


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_every_backend_gives_the_same_draws(backend):
    expected = draws(n_jobs=1)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        pd.testing.assert_frame_equal(draws(), expected, check_exact=True)
