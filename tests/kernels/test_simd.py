"""The mixtures' vector instructions against plain loops, and the fall-back on those loops."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from ivsmooth.estimators.mcmc.chains import advance
from ivsmooth.estimators.mcmc.mixture import collapsed, hamiltonian
from ivsmooth.estimators.mcmc.mixture.sampler import MixtureSampler
from ivsmooth.kernels import mixture, mixture_hmc, simd, simd_scalars
from ivsmooth.kernels.simd import exp, load, log, scaled_tail, store
from tests.estimators.designs import build, study

BROKEN = """
import llvmlite.ir, numba, numpy as np
{}
from ivsmooth.kernels.simd import LANES, exp, load, log, store
@numba.njit
def round_trip(values):
    for at in range(len(values)):
        store(values, at, log(exp(load(values, at))))
values = np.full((3, LANES), 1.5, np.float32)
round_trip(values)
print(LANES, round(float(values.sum()), 4))
"""


def use_plain_loops(monkeypatch):
    """Interpret the kernels one row at a time."""
    for module in (simd, mixture, mixture_hmc, collapsed):
        for name in ("LANES", "broadcast", "where", "total", "load", "store"):
            monkeypatch.setattr(module, name, getattr(simd_scalars, name), raising=False)
    for name in ("rounded", "rounded_log2", "power_of_two"):
        monkeypatch.setattr(simd, f"_{name}", getattr(simd_scalars, name))


def test_the_functions_have_single_precision():
    @simd.simd_kernel
    def fill(x, out):
        for at in range(len(x)):
            store(out, (0, at), exp(0 - load(x, at)))
            store(out, (1, at), log(load(x, at)))
            store(out, (2, at), scaled_tail(load(x, at)))

    assert simd.LANES > 1, "the vector instructions no longer compile"
    x = np.geomspace(1e-3, 9, 4 * simd.LANES, dtype=np.float32).reshape(4, -1)
    out = np.empty((3, *x.shape), np.float32)
    fill(x, out)
    np.testing.assert_allclose(out, [np.exp(-x), np.log(x), special.erfcx(x / np.sqrt(2)) / 2], rtol=3e-6)


@pytest.mark.parametrize("name", ["linear", "ordered", "selection"])
def test_a_hamiltonian_path_is_that_of_the_plain_loop(name, monkeypatch):
    sampler = MixtureSampler(build(name, study()[:90], errors="dpm").spec.system, uses_hmc=True)
    state = sampler.start(np.random.default_rng(0))
    state.warmup = 20
    advance(sampler, state, 20, 1)

    def path(leapfrog):
        """Return the end of three steps, the log of their Metropolis ratio, and the gradients at both ends."""
        found = []

        def three_steps(*given):
            position, forces = given[9].copy(), given[11]
            momentum = np.cos(np.arange(len(position)))
            ratio = leapfrog(*given[:7], 0.05, 3, position, momentum, *given[11:])
            found.extend([position, [ratio], forces.ravel()])
            raise StopIteration

        monkeypatch.setattr(hamiltonian, "leapfrog", three_steps)
        state.rng = np.random.default_rng(1)
        with pytest.raises(StopIteration):
            sampler.steps()[0](state)
        return np.concatenate(found)

    vectorised = path(mixture_hmc.leapfrog)
    use_plain_loops(monkeypatch)
    np.testing.assert_allclose(path(mixture_hmc.leapfrog.py_func), vectorised, atol=2e-3)


@pytest.mark.parametrize(
    "damage",
    [
        "del llvmlite.ir.VectorType",
        "del llvmlite.ir.IRBuilder.shuffle_vector",
        "llvmlite.ir.IRBuilder.shuffle_vector = lambda builder, first, second, mask: first",
    ],
    ids=["cannot be imported", "cannot be compiled", "gives wrong numbers"],
)
def test_plain_loops_take_over_with_a_warning(damage, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", BROKEN.format(damage)], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["1", "4.5"], done.stderr
    assert "SlowFitWarning" in done.stderr
    assert "plain loops" in done.stderr
