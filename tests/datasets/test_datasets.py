"""The example data sets. Downloads are tested against a server on this machine."""

import functools
import hashlib
import http.server
import re
import threading

import numpy as np
import pytest

import ivsmooth as ivs
from ivsmooth.datasets import _files

ROWS = {"wage2": 935, "card": 3010, "mroz": 753, "nsw": 2675, "angrist_lavy": 4068, "weco": 683, "beetles": 8}
ROWS |= {
    "airfare": 4596,
    "fish": 97,
    "fertil2": 4361,
    "china_shock": 1444,
    "quarter_of_birth": 329_509,
    "engel": 1655,
    "pensions": 9275,
    "job_corps": 9240,
    "bail": 331_971,
    "hiv": 6416,
    "vitamin_d": 2571,
}


@pytest.mark.parametrize("name", ROWS)
def test_the_codebook_lists_every_column(dataset, name):
    data = dataset(name)
    assert len(data) == ROWS[name]
    assert re.findall(r"^  (\w+)", ivs.datasets.describe(name), re.MULTILINE) == list(data.columns)


def test_added_columns(dataset):
    assert dataset("card").query("college == 1").educ.min() == 13
    assert dataset("nsw").query("nodegree == 0").educ.min() == 12
    mroz = dataset("mroz")
    np.testing.assert_allclose(mroz.root_hours**2, mroz.hours)
    np.testing.assert_allclose(mroz.nwinc * 10, mroz.nwifeinc)


def test_the_china_shares_line_up_with_the_study(dataset):
    shares, china = dataset("china_shares"), dataset("china_shock")
    assert shares.shape == (len(china), 770)
    shocks = np.linalg.lstsq(shares, china.IV)[0]
    np.testing.assert_allclose(shares @ shocks, china.IV, atol=1e-3)


def test_beetles(dataset):
    assert dataset("beetles")[["died", "survived"]].sum().tolist() == [291, 190]


@pytest.mark.parametrize(("grade", "rows", "estimate"), [(4, 2049, -0.110030), (5, 2019, -0.158478)])
def test_class_sizes_give_the_published_two_stage_estimates(dataset, grade, rows, estimate):
    data = dataset("angrist_lavy").query("grade == @grade").assign(one=1)
    regressors, instruments = (
        data[[name, "disadvantaged", "one"]] for name in ("class_size", "predicted_size")
    )
    coefficients = np.linalg.solve(instruments.T @ regressors, instruments.T @ data.reading)
    assert len(data) == rows
    assert coefficients[0] == pytest.approx(estimate, abs=1e-6)
    assert data[["reading", "math"]].max().max() <= 100


def test_each_call_returns_a_new_frame():
    first = ivs.datasets.load("wage2")
    first["educ"] = 0
    assert ivs.datasets.load("wage2").educ.min() > 0


@pytest.mark.parametrize("function", [ivs.datasets.load, ivs.datasets.describe])
def test_an_unknown_name(function):
    with pytest.raises(ivs.DataError, match="Did you mean 'mroz'"):
        function("Mroz87")


CONTENT = b"some data"
FILE = _files.RemoteFile("folder", "data.bin", hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a folder on loopback in place of the real host, with an empty cache; return the file's path."""
    path = tmp_path / "server" / FILE.folder / FILE.name
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "server")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setattr(_files, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(_files, "cache_folder", lambda: tmp_path / "cache")
        monkeypatch.delenv("IVSMOOTH_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path
        server.shutdown()
        thread.join()


def test_a_file_is_downloaded_once(served):
    assert FILE.at_hand() is None
    assert FILE.fetch().read_bytes() == CONTENT
    served.unlink()
    assert FILE.fetch().read_bytes() == CONTENT


def test_a_damaged_cache_is_replaced(served):
    FILE.fetch().write_bytes(b"some")
    assert FILE.fetch().read_bytes() == CONTENT


def test_a_download_with_the_wrong_hash_is_not_kept(served, tmp_path):
    served.write_bytes(b"other data")
    with pytest.raises(ivs.DataError, match="wrong hash"):
        FILE.fetch()
    assert not list((tmp_path / "cache").iterdir())


def test_a_failed_download_says_where_to_get_the_file(served):
    served.unlink()
    with pytest.raises(ivs.DataError, match=r"Get it from http://127.*/folder/data\.bin.*IVSMOOTH_DATA"):
        FILE.fetch()


def test_the_users_folder_comes_first_and_is_checked(served, tmp_path, monkeypatch):
    monkeypatch.setenv("IVSMOOTH_DATA", str(tmp_path))
    assert FILE.fetch().parent == tmp_path / "cache"
    (tmp_path / FILE.name).write_bytes(CONTENT)
    assert FILE.fetch() == tmp_path / FILE.name
    (tmp_path / FILE.name).write_bytes(b"other data")
    with pytest.raises(ivs.DataError, match="not the expected file"):
        FILE.fetch()
