"""Fits in several threads must not switch one another's warnings off, or the process's."""

import threading
import warnings

import numpy as np
import pytest
from arviz_stats.base import array_stats as theirs

import ivsmooth as ivs
from ivsmooth.estimators.array_stats import array_stats
from ivsmooth.exceptions import silenced, warn
from tests.estimators.designs import study


@pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
def test_a_fit_never_ignores_every_warning(monkeypatch):
    """Python keeps one list of filters, so such a filter can outlive its block if another thread copies it."""

    def work():
        model = ivs.iv("y ~ s(d, k=5) + np.exp(x) + C(h) | d ~ z + .", study(groups=10))
        model.fit(draws=100, warmup=50, chains=2, seed=1, n_jobs=1).summary()
        for method in ("laplace", "control"):
            model.fit(method, draws=100, seed=1).summary()

    work()  # Importing a library may set any filter.
    added, simplefilter = [], warnings.simplefilter

    def recorded(action, category=Warning, **options):
        added.append((action, category))
        simplefilter(action, category, **options)

    monkeypatch.setattr(warnings, "simplefilter", recorded)
    work()
    assert not [
        kind for action, kind in added if action == "ignore" and issubclass(ivs.IVSmoothWarning, kind)
    ]


def test_a_side_calculation_silences_its_own_thread_alone():
    other = threading.Thread(target=warn, args=("from the other thread", ivs.IVSmoothWarning))
    with pytest.warns(ivs.IVSmoothWarning) as caught, silenced():
        warn("from this thread", ivs.IVSmoothWarning)
        other.start()
        other.join()
    assert [str(each.message) for each in caught] == ["from the other thread"]


@pytest.mark.parametrize("axis", [1, -1])
def test_the_autocovariances_are_arvizs(axis):
    draws = np.random.default_rng(0).standard_normal((3, 101, 7)).cumsum(axis=1)
    np.testing.assert_allclose(array_stats.autocov(draws, axis), theirs.autocov(draws, axis), atol=1e-10)
