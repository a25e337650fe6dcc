"""A loaded fit predicts as before, and its file holds nothing of removed rows."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.api.models import results_of
from ivsmooth.api.storage.fits import restore
from ivsmooth.estimators.table import refit
from tests.formula.frames import survey

DATA = survey().assign(when=pd.date_range("2001-01-01", periods=240, freq="401h", tz="dateutil/Asia/Tokyo"))
NEW = survey(20, seed=1).assign(when=pd.date_range("2030-01-01", periods=20, freq="99h", tz="UTC"))


def loaded_by_following_the_errors(path):
    context = {}
    for _ in range(5):
        try:
            return ivs.load(path, context=context)
        except ivs.FormulaError as error:
            key, code = re.search(r"context=\{'(.*?)': .*?\}(?:, with (.*)\.)?", str(error)).groups()
            context[key] = eval(code or key, {"np": np})
    pytest.fail(f"It is still refused with {list(context)}.")


@pytest.mark.parametrize(
    "term",
    [
        "I((x - x.mean()) / x.std())",
        "I(x > np.quantile(x, 0.3))",
        "I(x / max(x))",
        "I(log(p) - log(p).median())",
        "when.dt.year + C(when.dt.hour > 11)",
        "I((when - when.min()).dt.days)",
        "C(g.str.upper())",
        "I(x.values ** 2)",
        "k.astype(float)",
        "0 + hashed(k, levels=3)",
    ],
)
def test_what_a_formula_learned_comes_back(term, tmp_path):
    res = ivs.sur(f"y ~ {term}", DATA).fit("ols")
    res.save(tmp_path / "fit.ivs")
    pd.testing.assert_series_equal(
        loaded_by_following_the_errors(tmp_path / "fit.ivs").predict(NEW), res.predict(NEW)
    )


def test_saving_a_formula_that_cannot_be_loaded_warns(tmp_path):
    res = ivs.sur("y ~ x.map(lambda v: v**2)", DATA).fit("ols")
    with pytest.warns(ivs.IVSmoothWarning, match="load will refuse this file.*Lambda"):
        res.save(tmp_path / "fit.ivs")


@pytest.mark.parametrize("index", [["who"], ["who", "k"]])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_file_holds_no_label_of_a_removed_row(index, dtype, tmp_path):
    who = pd.Series([f"kept{row}" if row < 200 else f"gone{row}" for row in range(240)], dtype=dtype)
    data = DATA.assign(who=who, c=pd.Categorical(DATA.g.mask(DATA.index >= 200, "gone"))).set_index(index)
    res = ivs.sur("y ~ c", data.iloc[:200], weights=data.p).fit("ols")
    res.save(tmp_path / "fit.ivs")
    with zipfile.ZipFile(tmp_path / "fit.ivs") as archive:
        assert b"gone" not in b"".join(map(archive.read, archive.namelist())).replace(b"\0", b"")
    assert ivs.load(tmp_path / "fit.ivs").fittedvalues.to_dict() == res.fittedvalues.to_dict()


@pytest.mark.parametrize("formula", ["y ~ d + d:x | d ~ z + .", "y ~ 0 + x + [d ~ z]"])
@pytest.mark.filterwarnings("ignore::ivsmooth.IdentificationWarning")
def test_a_fit_made_under_the_first_releases_expansion_opens(formula, tmp_path):
    model = ivs.iv(formula, DATA)
    now = model.fit("ml")
    spec = restore("iv", formula, model.data, model.options, first_release=True)
    old = results_of(model, refit(now.record, spec))
    old.save(tmp_path / "fit.ivs")
    assert list(old.params.index) != list(now.params.index)
    pd.testing.assert_series_equal(ivs.load(tmp_path / "fit.ivs").params, old.params)


def test_a_file_that_may_not_be_touched_is_named(tmp_path, monkeypatch):
    def denied(path, *args, **kwargs):
        raise PermissionError(13, "Permission denied", str(path))

    res = ivs.sur("y ~ x", DATA).fit("ols")
    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "open", denied)
        for action in (res.save, ivs.load):
            with pytest.raises(ivs.IVSmoothError, match=r"fit\.ivs: .* not permitted") as caught:
                action(tmp_path / "fit.ivs")
            assert isinstance(caught.value, PermissionError)
