"""The cache of compiled kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ivsmooth
from ivsmooth.kernels import jit

KERNEL = "from ivsmooth.kernels.jit import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"
CALL = "from ivsmooth.kernels.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


def test_an_upgrade_of_an_inlined_kernel_is_not_hidden_by_a_warm_cache(tmp_path):
    package, source = tmp_path / "ivsmooth", Path(ivsmooth.__file__).parent
    kernels = package / "kernels"
    kernels.mkdir(parents=True)
    for name in ("_version.py", "kernels/__init__.py", "kernels/jit.py"):
        shutil.copy(source / name, package / name)
    (package / "__init__.py").touch()
    (kernels / "outer.py").write_text(KERNEL.format("from .inner import inner", "outer", "10 * inner(x)"))
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer_and_cache_hits(inner):
        (kernels / "inner.py").write_text(KERNEL.format("", "inner", inner))
        return subprocess.check_output([sys.executable, "-c", CALL], cwd=tmp_path, env=environment).split()

    assert answer_and_cache_hits("x + 1") == [b"20", b"0"]
    assert answer_and_cache_hits("x + 1") == [b"20", b"1"]
    assert answer_and_cache_hits("x + 2") == [b"30", b"0"]


def test_a_cache_that_cannot_be_read_is_not_used(monkeypatch):
    def double(x):
        return 2 * x

    def denied(folder):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(jit, "_is_readable", jit._is_readable.__wrapped__)
    with monkeypatch.context() as patch:
        patch.setattr(jit.os, "listdir", denied)
        compiled = jit.kernel(double)
    assert (compiled(2), compiled.stats.cache_path) == (4, None)
