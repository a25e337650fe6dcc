"""Columns that no formula has, and new data, are cleaned and checked as the formula's are."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivsmooth as ivs
from ivsmooth.analysis.effects.subsets import subset_mask
from tests.formula.frames import survey

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IVSmoothWarning")
DATA = survey()
CODES = np.arange(240) % 60
TEXT = [f"s{code}" for code in CODES]
MESSY = {
    "case or spaces": ["S0 ", *TEXT[1:]],
    "type": ["0", *CODES[1:].tolist()],
    r"'\.', which looks like a missing": [".", ".", *TEXT[2:]],
    "'NA', which looks like a missing": ["NA", "NA", *CODES[2:].tolist()],
    "-99, which looks like a missing": np.r_[-99, -99, CODES[2:]],
}
LONG = [
    2**63 + CODES.astype(np.uint64),
    [10**20 + int(code) for code in CODES],
    [decimal.Decimal(10**18 + int(code)) for code in CODES],
    pl.Series(CODES + 2**62).cast(pl.Int128),
    pa.array(TEXT, pa.string_view()),
]


def clustered(groups):
    return ivs.sur("y ~ x", DATA).fit("ols", cov_type="cluster", groups=groups).bse["x"]


@pytest.mark.parametrize("cause", MESSY)
def test_messy_clusters_are_named(cause):
    with pytest.warns(ivs.IVSmoothWarning, match=cause):
        clustered(MESSY[cause])


@pytest.mark.parametrize("term", ["fe(c)", "(1|c)"])
@pytest.mark.parametrize("cause", MESSY)
def test_messy_groups_of_effects_are_named(term, cause):
    with pytest.raises((ivs.IVSmoothWarning, ivs.DataError), match=cause):
        ivs.sur(f"y ~ x + {term}", DATA.assign(c=MESSY[cause]))


@pytest.mark.parametrize("labels", LONG)
def test_long_identifiers_stay_apart(labels):
    assert clustered(labels) == pytest.approx(clustered(CODES))
    found, expected = (
        ivs.sur("y ~ x + fe(c)", {"y": DATA.y, "x": DATA.x, "c": each}).fit("ols") for each in (labels, CODES)
    )
    np.testing.assert_allclose(found.predict({"x": DATA.x, "c": labels}), expected.fittedvalues)


@pytest.mark.parametrize("keyword", ["weights", "freq_weights"])
def test_weights_are_cleaned(keyword):
    def slope(weights):
        return ivs.sur("y ~ x", DATA, **{keyword: weights}).fit("ols").params["x"]

    expected = np.polyfit(DATA.x, DATA.y, 1, w=np.sqrt(60 + CODES))[0]
    for weights in ((60 + CODES).astype("int8"), pl.Series(60 + CODES).cast(pl.Int128), pa.array(60 + CODES)):
        assert slope(weights) == pytest.approx(expected)
    with pytest.raises(ivs.DataError, match=r"na_values=\['\.'\]\.$"):
        slope([".", *map(str, CODES[1:])])


def test_times_are_cleaned():
    def error(time):
        return ivs.sur("y ~ x", DATA).fit("ols", cov_type="hac", time=time, lags=3).bse["x"]

    order = np.random.default_rng(0).permutation(240)
    labels = [f"t{k}" for k in range(240)]
    for time in ((order - 120).astype("int8"), pl.Series([labels[k] for k in order], dtype=pl.Enum(labels))):
        assert error(time) == pytest.approx(error(order))
    with pytest.raises(ivs.DataError, match="numbers as text"):
        error([".", *map(str, order[1:])])


@pytest.mark.parametrize("new", [False, True])
def test_a_subset_reads_cleaned_columns(new):
    data = DATA.assign(age=CODES.astype("int8"), pay=(CODES / 2).astype(str), flag=(CODES % 2).astype(str))
    data = data.assign(
        town=MESSY["case or spaces"], gap=np.where(CODES, CODES, np.nan), dot=[".", *map(str, CODES[1:])]
    )
    spec = ivs.sur("y ~ x", data).spec

    def chosen(subset):
        return subset_mask(spec, data if new else None, subset).tolist()

    assert chosen("age * age > 900") == chosen("pay > 15") == [*(CODES > 30)]
    assert chosen("flag") == chosen("flag == '1'") == chosen(pa.array(CODES % 2 == 1)) == [*(CODES % 2 == 1)]
    assert chosen("gap != 1 and gap.notna()") == [*(CODES > 1)]
    with pytest.warns(ivs.IVSmoothWarning, match="'S0 ', 's0'"):
        chosen("town == 's0'")
    with pytest.warns(ivs.IVSmoothWarning, match="missing on 4 rows, of which the condition chooses 4"):
        chosen("gap != 1")
    with pytest.raises((ivs.DataError, ivs.IVSmoothWarning), match="na_values"):
        chosen("dot < 30")
    with pytest.raises(ivs.DataError, match="holds -99"):
        chosen(np.r_[-99, CODES[1:] % 2])


def test_a_propensity_scores_columns_are_cleaned():
    data = DATA.assign(text=DATA.y.astype(str), dot=DATA.y.astype(str).mask(DATA.index < 2, "."))
    res = ivs.binary("t ~ w", data.assign(town=MESSY["case or spaces"])).fit("ml")
    assert res.treatment_effect(outcome="text").value == pytest.approx(
        res.treatment_effect(outcome="y").value
    )
    np.testing.assert_allclose(res.balance(covariates="text"), res.balance(covariates="y"))
    with pytest.raises(ivs.DataError, match="na_values"):
        res.treatment_effect(outcome="dot")
    for name, cause in (("dot", "na_values"), ("town", "case or spaces")):
        with pytest.warns(ivs.IVSmoothWarning, match=cause):
            res.balance(covariates=name)


@pytest.mark.parametrize("term", ["C(c)", "x + fe(c)", "0 + hashed(c, levels=3)"])
@pytest.mark.parametrize(
    ("fitted", "new"), [(str, int), (int, str), (int, float), (float, int), (str, float)]
)
def test_new_labels_may_have_another_type(term, fitted, new):
    res = ivs.sur(f"y ~ {term}", DATA.assign(c=DATA.k.astype(fitted))).fit("ols")
    np.testing.assert_allclose(res.predict(DATA.assign(c=DATA.k.astype(new))), res.fittedvalues)


@pytest.mark.parametrize(
    ("term", "label", "cause"),
    [
        ("I(g == 'west')", "West ", "case or spaces"),
        ("I(g == 'west')", ".", "missing"),
        ("I(o > 'a')", "0", "order"),
    ],
)
def test_a_new_label_that_would_be_misjudged_is_named(term, label, cause):
    res = ivs.sur(f"y ~ {term}", DATA.assign(o=pd.Categorical(DATA.h, ordered=True))).fit("ols")
    with pytest.warns(ivs.IVSmoothWarning, match=cause):
        res.predict({"g": [label], "o": [label]})


def test_a_misread_file_is_diagnosed_whichever_column_is_sought():
    with pytest.raises(ivs.DataError, match="wrong separator"):
        ivs.sur("y ~ x", {"y;x;p": ["1;2;3"]}, weights="p")
    with pytest.raises(ivs.DataError, match="Strip the names"):
        ivs.sur("y ~ x", DATA).fit("ols").predict({" x": [1.0]})
