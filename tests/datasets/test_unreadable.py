"""Files and folders that may not be read or written."""

import errno
from pathlib import Path

import pooch
import pytest

import ivsmooth as ivs


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.setenv("IVSMOOTH_DATA", str(tmp_path / "own"))
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(pooch, "retrieve", raising(ConnectionError()))


@pytest.mark.parametrize("folder", ["own", "cache"])
@pytest.mark.parametrize("step", ["is_file", "read_bytes"])
def test_an_unreadable_file_is_named(tmp_path, monkeypatch, folder, step):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "WECO.rda").touch()
    with monkeypatch.context() as patch:
        patch.setattr(Path, step, raising(PermissionError(errno.EACCES, "Permission denied")))
        with pytest.raises(ivs.DataError, match=r"WECO.rda cannot be read \(Permission denied\)"):
            ivs.datasets.load("weco")


@pytest.mark.parametrize("error", [PermissionError("no"), OSError(errno.EROFS, "Read-only file system")])
def test_a_cache_that_cannot_be_written_is_not_blamed_on_the_network(monkeypatch, error):
    monkeypatch.setattr(pooch, "retrieve", raising(error))
    with pytest.raises(ivs.DataError, match=r"could not be stored in the cache folder .* IVSMOOTH_DATA"):
        ivs.datasets.load("weco")
