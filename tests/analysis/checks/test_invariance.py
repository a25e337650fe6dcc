"""The checks do not depend on how the same model and data are written down."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from benchmarks.check_worlds import Draw, skewed, treated
from ivsmooth.analysis.checks import subsample

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
MANY = [f"w{k}" for k in range(10)]


@pytest.fixture(scope="module")
def data():
    s = Draw(0, rows=1200)
    frame = pd.DataFrame(treated(s, 3 * skewed(s.e, 0.3)))
    frame[MANY] = s.rng.normal(size=(len(frame), len(MANY)))
    frame["kind"], frame["g"] = s.rng.choice(["a", "b", "c"], len(frame)), s.rng.integers(30, size=len(frame))
    return frame.assign(y=frame.eval("y + w9 + 0.1 * w9**2"), n=1 + np.arange(len(frame)) % 2)


def checks(formula, data, model=ivs.iv, **options):
    frame = model(formula, data, **options).fit("ml", small=False).check().to_frame()
    return frame[["statistic", "pvalue", "passed"]]


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize(("model", "rest"), [(ivs.iv, "+ [d ~ z]"), (ivs.selection, "| d ~ z + .")])
def test_the_order_of_many_terms(data, model, rest):
    first, second = (
        checks(f"y ~ x + {' + '.join(terms)} {rest}", data, model) for terms in (MANY, MANY[::-1])
    )
    assert_same(first, second)


def test_the_reference_level(data):
    data = data.assign(y=data["y"] * np.where(data["kind"] == "a", 2, 1))
    other = data.assign(kind=data["kind"].replace("a", "z"))
    assert_same(checks("y ~ x + kind", data, ivs.sur), checks("y ~ x + kind", other, ivs.sur))


def test_the_origins_of_interacted_variables_and_of_the_outcome(data):
    formula = "y ~ w9 + x + d | d ~ w9 + z * x"
    assert_same(
        checks(formula, data), checks(formula, data.assign(x=data.x + 50, z=1 - data.z, y=data.y + 1e7))
    )


def test_dummies_for_fixed_effects(data):
    assert_same(*(checks(f"y ~ x + {groups} + [d ~ z]", data) for groups in ("fe(g)", "C(g)")))


@pytest.mark.parametrize("groups", ["", "+ fe(g)"])
def test_the_subsample_of_many_rows(data, monkeypatch, groups):
    monkeypatch.setattr(subsample, "_MIN_ROWS", 900)
    monkeypatch.setattr(subsample, "_MAX_ROWS", 900)
    monkeypatch.setattr(subsample, "_MANY_GROUPS", 10)
    formula = f"y ~ x + kind {groups} + [d ~ z]"
    repeated = data.loc[data.index.repeat(data["n"])].sample(frac=1, random_state=0)
    repeated = repeated.assign(
        x=5 - 100 * repeated["x"], kind=repeated["kind"].replace("a", "z"), g=-repeated["g"]
    )
    assert_same(checks(formula, data, freq_weights="n"), checks(formula, repeated))


def test_the_subsample_of_very_many_rows(data, monkeypatch):
    for name in ("_MIN_ROWS", "_MAX_ROWS", "_SORTED_ROWS"):
        monkeypatch.setattr(subsample, name, 600)
    monkeypatch.setattr(subsample, "_sort_key", None)  # It must not be needed.
    moved = data.assign(y=7 - 100 * data["y"]).sample(frac=1, random_state=0)
    first, second = (checks("y ~ x + [d ~ z]", each)["pvalue"] for each in (data, moved))
    pd.testing.assert_series_equal(first, second, rtol=5e-3, atol=1e-3)
