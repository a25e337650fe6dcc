"""What a Polars or Arrow column knows survives, whichever way it comes in."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import ivsmooth as ivs
from tests.formula.frames import design, equation, survey

DATA = survey(60)
CODES = np.arange(60) % 3
WORDS, LEVELS = [["low", "mid", "high"][code] for code in CODES], ["low", "mid", "high"]
TIMES = pd.Series(pd.date_range("2020-03-01", periods=60, freq="17h", tz="Asia/Tokyo"))


def ordered(values, kind=pa.string()):  # noqa: B008
    indices = pa.array([LEVELS.index(value) for value in values], pa.uint8())
    return pa.DictionaryArray.from_arrays(indices, pa.array(LEVELS, kind), ordered=True)


def holders(column):
    """Return the ways in which a column can reach a model."""
    y = DATA.y.to_numpy()
    if isinstance(column, pl.Series):
        return [pl.DataFrame({"y": y, "c": column}), {"y": y, "c": column}]
    table = pa.table({"y": y, "c": column})
    wrapped = pd.DataFrame({"y": y, "c": pd.arrays.ArrowExtensionArray(table["c"])})
    return [table, {"y": y, "c": column}, wrapped, *table.to_batches()[:1] * (table["c"].num_chunks == 1)]


@pytest.mark.parametrize(
    "column",
    [
        ordered(WORDS),
        ordered(WORDS, pa.string_view()),
        pa.chunked_array([ordered(WORDS[:7]), ordered(WORDS[7:])]),
        pl.Series(WORDS, dtype=pl.Enum(LEVELS)),
    ],
)
def test_an_order_survives(column):
    for data in holders(column):
        assert equation("c ~ y", data).response.categories == LEVELS
    assert equation("c ~ y", DATA, context={"c": pl.Series(WORDS, dtype=pl.Enum(LEVELS))}).y.tolist() == [
        *CODES
    ]


def test_a_pandas_categorical_keeps_its_levels_through_arrow():
    data = DATA.assign(a=pd.cut(DATA.x, 3), b=pd.Categorical(CODES, [2, 0, 1]))
    pd.testing.assert_frame_equal(design("y ~ a + b", pa.Table.from_pandas(data)), design("y ~ a + b", data))


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array(WORDS, kind) for kind in (pa.string_view(), pa.large_string())),
        pa.array([word.encode() for word in WORDS], pa.binary_view()),
        pc.run_end_encode(pa.array(WORDS)),
        pl.Series(WORDS, dtype=pl.Categorical),
    ],
)
def test_every_layout_of_text_is_read(column):
    for data in holders(column):
        pd.testing.assert_frame_equal(design("y ~ c", data), design("y ~ c", {"y": DATA.y, "c": WORDS}))


@pytest.mark.parametrize(
    "column",
    [
        *(pl.Series(100 + CODES).cast(kind) for kind in (pl.Int8, pl.Int128, pl.UInt64, pl.Decimal(10, 2))),
        *(pa.array((100 + CODES).astype(kind)) for kind in ("int8", "float16")),
        pa.array([decimal.Decimal(100 + int(code)) for code in CODES]),
    ],
)
def test_every_width_of_number_is_read(column):
    for data in holders(column):
        np.testing.assert_array_equal(design("y ~ 0 + I(c * c)", data).iloc[:, 0], (100 + CODES) ** 2)


@pytest.mark.parametrize("column", [pa.array(TIMES), pl.Series(pa.array(TIMES))])
def test_a_time_zone_survives(column):
    for data in holders(column):
        np.testing.assert_array_equal(design("y ~ 0 + c.dt.hour", data).iloc[:, 0], TIMES.dt.hour)


def test_new_times_are_read_in_the_fitted_zone():
    res = ivs.sur("y ~ c.dt.hour", DATA.assign(c=TIMES)).fit("ml")
    np.testing.assert_allclose(res.predict({"c": TIMES.dt.tz_convert("UTC")}), res.fittedvalues)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pl.DataFrame({"y": [1.0, 2], "c": [[1], [2]]}), "lists"),
        (pa.table({"y": [1.0, 2], "c": [{"a": 1}, {"a": 2}]}), "containers"),
        (pa.table([[1.0, 2], [1, 2], [3, 4]], names=["y", "c", "c"]), "one name"),
        ({"y": [1.0, 2], "c": [TIMES[0], TIMES[1].tz_convert("Europe/Paris")]}, "time zones"),
    ],
)
def test_what_cannot_be_read_is_named(data, cause):
    with pytest.raises(ivs.DataError, match=cause):
        ivs.sur("y ~ C(c)", data)
