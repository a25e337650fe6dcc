import datetime
import decimal
import io
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ivsmooth as ivs
from ivsmooth.api.storage.codec import Encoder, decode

TIMES = pd.date_range("2020-03-28", periods=3, freq="D")
INDEXES = [
    pd.RangeIndex(3, 9, 2, name="r"),
    pd.Index([3, 3, 1], dtype="uint8"),
    pd.Index([0.5, np.nan, np.inf]),
    pd.Index(["b", None, "é\0"]),
    pd.Index(["b", None, "a"], dtype="string"),
    pd.Index(["b", "c", "a"], dtype=object),
    pd.Index([1, None, 3], dtype="Int32"),
    pd.Index([1, "a", (2, 3)], tupleize_cols=False, name=("a", 1)),
    pd.Index([datetime.date(2020, 1, 2), decimal.Decimal("1.10"), b"\x00"]),
    pd.Index([TIMES[0], pd.Period("2020Q1"), pd.Interval(0, 1), pd.Timedelta(1), pd.NA]),
    pd.CategoricalIndex(["x", "y", None], categories=["y", "x", "unused"], ordered=True),
    pd.CategoricalIndex(pd.cut([1, 5, 9], 2)),
    pd.MultiIndex.from_arrays([["a", "a", None], TIMES], names=["firm", "day"]),
    TIMES,
    TIMES.tz_localize("Europe/Berlin"),
    TIMES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    TIMES.tz_localize("UTC"),
    TIMES - TIMES[0],
    pd.period_range("2020Q1", periods=3, freq="Q"),
]
LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=5)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.frozensets(LEAVES) | st.dictionaries(LEAVES, inner),
    max_leaves=8,
)


def round_trip(value):
    encode = Encoder()
    return decode(json.loads(json.dumps(encode(value), allow_nan=False)), encode.arrays)


def rewrite(path, change=None, members=None):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["fit.json"]) | (change or {})
    with zipfile.ZipFile(path, "w") as archive:
        for name, raw in (content | {"fit.json": json.dumps(document)} | (members or {})).items():
            archive.writestr(name, raw)


@pytest.fixture
def path(tmp_path, ml_fit):
    ml_fit.save(tmp_path / "fit.ivs")
    return tmp_path / "fit.ivs"


@settings(derandomize=True, deadline=None, max_examples=60)
@given(VALUES)
def test_plain_values_come_back(value):
    assert round_trip(value) == value


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_every_kind_of_index_comes_back(index):
    back = round_trip(index)
    pd.testing.assert_series_equal(pd.Series(0, back), pd.Series(0, index), check_freq=False)


def test_priors_and_error_laws_come_back():
    options = [
        ivs.Priors(coef={"*": ivs.Normal(0, 10)}, tau2=ivs.InverseGamma(3, 0.02), first_step=100),
        ivs.Priors(cov=ivs.ConditionalCov(ivs.InverseGamma(2, 0.2), 3), link=ivs.links.LogNormal(2, 1)),
        ivs.Priors(cov=ivs.InverseWishart(7, np.eye(2))),
        ivs.DirichletProcess(concentration=ivs.ConleyPrior()),
        ivs.StudentT(15),
        ivs.links.Pregibon(0.1, -0.2),
    ]
    assert round_trip(options) == options


def test_a_new_process_gives_the_same_answers(terms_fit, tmp_path):
    terms_fit.save(tmp_path / "fit.ivs")
    show = "print(res.summary(), res.smooth('s(region)').to_frame().to_csv(), res.predict().to_csv())"
    script = f"import sys, ivsmooth; res = ivsmooth.load(sys.argv[1]); {show}"
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "fit.ivs"], capture_output=True, text=True)
    expected = (
        terms_fit.summary(),
        terms_fit.smooth("s(region)").to_frame().to_csv(),
        terms_fit.predict().to_csv(),
    )
    assert (run.stderr, run.stdout.split()) == ("", " ".join(map(str, expected)).split())


def test_failed_save_leaves_the_old_file_whole(path, smooth_fit, monkeypatch):
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        smooth_fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_truncated_file(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ivs.IVSmoothError, match="truncated or damaged"):
        ivs.load(path)


def test_a_changed_byte_is_noticed_or_harmless(path, ml_fit):
    whole, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert str(ivs.load(path).summary()) == str(ml_fit.summary())
        except ivs.IVSmoothError:
            refused += 1
    assert refused > 30


def test_foreign_files(path):
    arrays = io.BytesIO()
    np.savez(arrays, a=np.zeros(2))
    for content in (b"x,y\n1,2\n", pickle.dumps([1]), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ivs.IVSmoothError, match="not a saved ivsmooth fit"):
            ivs.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99, "written_by": "9.0"}, r"ivsmooth 9\.0 in format 99.*Upgrade"),
        ({"options": {"type": "Path", "text": "a"}}, "no part of the format"),
        ({"record": None}, "damaged"),
        ({"formula": "wage ~ x + d | d ~ z + x"}, "columns was"),
    ],
)
def test_files_that_do_not_fit_this_release(path, change, message):
    rewrite(path, change)
    with pytest.raises(ivs.IVSmoothError, match=message):
        ivs.load(path)


def test_pickled_arrays_are_not_read(path):
    member = io.BytesIO()
    np.save(member, np.array([{}]), allow_pickle=True)
    rewrite(path, members={"arrays/0.npy": member.getvalue()})
    with pytest.raises(ivs.IVSmoothError, match="allow_pickle"):
        ivs.load(path)


def test_stored_formula_runs_no_code(path):
    mark = path.with_name("mark.npy")
    rewrite(path, {"formula": f"wage ~ d + I(np.save({str(mark)!r}, x)) | d ~ z + x"})
    with pytest.raises(ivs.FormulaError, match=r"np\.save"):
        ivs.load(path)
    assert not mark.exists()


def test_own_function_must_be_passed_and_must_be_the_same(frame, path):
    def bend(x):
        return np.abs(x) ** 1.5

    power = 2  # noqa: F841
    res = ivs.sur("y ~ bend(x) + I(z**power) + np.exp(w)", frame).fit("ml")
    res.save(path)
    with pytest.raises(ivs.FormulaError, match=r"context=\{'bend'"):
        ivs.load(path)
    pd.testing.assert_series_equal(ivs.load(path, context={"bend": bend}).predict(frame), res.predict(frame))
    with pytest.raises(ivs.IVSmoothError, match="no longer give the saved fitted values"):
        ivs.load(path, context={"bend": lambda x: np.minimum(bend(x), np.sort(bend(x))[-2])})


def test_a_frame_that_the_formula_mentions_is_not_stored(frame, path):
    names = {"other": frame.assign(secret=1.0), "shift": lambda x, other: x - other["w"].mean()}
    ivs.sur("y ~ shift(x, other)", frame, context=names).fit("ml").save(path)
    with zipfile.ZipFile(path) as archive:
        assert b"secret" not in archive.read("fit.json")
    assert ivs.load(path, context=names).nobs == 400


def test_opening_repeats_no_warning(frame, path, recwarn):
    ivs.iv("wage ~ d + z | d ~ z", frame).fit("ml").save(path)
    assert recwarn.pop(ivs.IdentificationWarning)
    recwarn.clear()
    ivs.load(path)
    assert not recwarn.list


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(x) + bs(w, df=4) + C(group, Treatment(3)) + band",
        "y ~ lag(x) + outside + I(level >= 'mid') + flag",
        "y ~ .",
    ],
)
def test_transforms_and_dropped_rows_survive(frame, path, formula):
    data = frame[["y", "x", "w", "group", "level"]].assign(
        band=pd.cut(frame["z"], [-9, 0, 9]), flag=frame["d"] > 0
    )
    data = data.assign(x=data["x"].mask(np.arange(400) % 50 == 3), outside=frame["dose"])
    res = ivs.sur(formula, data).fit("ml")
    res.save(path)
    loaded = ivs.load(path)
    pd.testing.assert_frame_equal(loaded.model.data, res.model.data)
    pd.testing.assert_series_equal(loaded.predict(data), res.predict(data))
    pd.testing.assert_series_equal(loaded.resid, res.resid)


def test_saving_into_a_missing_folder(ml_fit, tmp_path):
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        ml_fit.save(tmp_path / "absent" / "fit.ivs")
