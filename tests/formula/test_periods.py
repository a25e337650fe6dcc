"""Periods are counted alike however the times are written, and a guess is never silent."""

import numpy as np
import pandas as pd
import pytest

import ivsmooth as ivs
from ivsmooth.formula.periods import periods_of_rows

pytestmark = pytest.mark.filterwarnings("error::ivsmooth.IVSmoothWarning")

EPOCH = pd.Timestamp("1960-01-01")
AS_NUMBERS = {
    "dates": lambda dates: dates,
    "zoned dates": lambda dates: dates.tz_localize("Europe/Paris"),
    "date objects": lambda dates: dates.date,
    "daily periods": lambda dates: dates.to_period("D"),
    "durations": lambda dates: dates - EPOCH,
    "days": lambda dates: (dates - EPOCH).days,
    "seconds": lambda dates: (dates - EPOCH).total_seconds(),
    "nanoseconds": lambda dates: dates.as_unit("ns").asi8,
    "digits": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "digits with a time": lambda dates: dates.strftime("%Y%m%d%H%M").astype("int64"),
    "year and day": lambda dates: dates.strftime("%Y%j").astype(int),
    "fractions of a year": lambda dates: dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year),
}
WITH_GAPS = np.delete(np.arange(60), [7, 20, 21, 22, 40])


def periods(times, units=None):
    times = pd.Series(times)
    return periods_of_rows(times, "when", times.index, units)


@pytest.mark.parametrize("written", AS_NUMBERS)
@pytest.mark.parametrize("step", ["D", "W", "MS", "ME", "BME", "QS", "QE", "YS", "2YE"])
def test_dates_keep_their_gaps_however_they_are_written(step, written):
    order = np.random.default_rng(0).permutation(WITH_GAPS)
    dates = pd.date_range("1899-11-20" if "Y" in step else "1999-11-20", periods=60, freq=step)[order]
    np.testing.assert_array_equal(periods(AS_NUMBERS[written](dates)), order)


@pytest.mark.parametrize("written", AS_NUMBERS)
def test_trading_days_follow_one_another(written):
    days = pd.bdate_range("2000-11-01", periods=200)
    np.testing.assert_array_equal(periods(AS_NUMBERS[written](days)), np.arange(200))
    np.testing.assert_array_equal(periods(AS_NUMBERS[written](days.delete([38, 43, 120]))), np.arange(197))
    closed_for_a_month = np.r_[0:80, 100:200]
    np.testing.assert_array_equal(periods(AS_NUMBERS[written](days[closed_for_a_month])), closed_for_a_month)


@pytest.mark.parametrize(
    ("per_year", "written"),
    [
        (12, lambda year, part: 100 * year + part),
        (12, lambda year, part: year + part / 100),
        (12, lambda year, part: (year + part / 100).astype("float32")),
        (12, lambda year, part: year + (part - 1) / 12),
        (12, lambda year, part: np.round(year + (part - 1) / 12, 2)),
        (12, lambda year, part: pd.PeriodIndex.from_fields(year=year, month=part, freq="M")),
        (4, lambda year, part: 10 * year + part),
        (4, lambda year, part: year + part / 10),
        (4, lambda year, part: year + part / 4),
        (4, lambda year, part: 100 * year + 3 * part),
    ],
)
def test_a_year_and_its_part(per_year, written):
    year, part = np.divmod(WITH_GAPS, per_year)
    np.testing.assert_array_equal(periods(written(1998 + year, part + 1)), WITH_GAPS)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1, 2, 4, 7], [0, 1, 3, 6]),
        ([1995, 1996, 1997, 1999, 2001, 2003], [0, 1, 2, 4, 6, 8]),
        ([1960, 1965, 1975], [0, 1, 3]),
        ([2001, 2002, 2011, 2012], [0, 1, 10, 11]),
        ([0.5, 1.0, 2.5], [0, 1, 4]),
        ([False, True], [0, 1]),
        (pd.Categorical(["b", "a", "d"], categories=list("abcd"), ordered=True), [1, 0, 3]),
        (pd.date_range("2021-03-27 22:00", periods=8, freq="h", tz="Europe/Paris").delete(6), [*range(6), 7]),
    ],
)
def test_plain_times_keep_their_gaps(times, expected):
    np.testing.assert_array_equal(periods(times), expected)


def test_rounding_error_makes_no_period():
    np.testing.assert_array_equal(periods([0.2, 0.3, 0.2, 0.1 + 0.2], np.array([0, 0, 1, 1])), [0, 1, 0, 1])


WEEKS = pd.date_range("2000-01-03", periods=120, freq="W-MON")
MONTHS = pd.date_range("1995-01-01", periods=40, freq="MS")
EVENTS = np.cumsum(np.random.default_rng(0).integers(1, 60, 50))


@pytest.mark.parametrize(
    "times",
    [
        EVENTS,
        EVENTS / 365,
        EPOCH + pd.to_timedelta(EVENTS, "D"),
        [1990, 1994, 1999, 2003],
        WEEKS.strftime("%G%V").astype(int),
        MONTHS.strftime("%y%m").astype(int),
        MONTHS.strftime("%m%Y").astype(int),
        [200001, 200002, 200003, 200004, 200101, 200102],
        [20001, 20002, 20011, 20012],
        pd.bdate_range("2000-01-03", periods=60)[WITH_GAPS],
    ],
)
def test_ambiguous_times_warn_and_the_cure_works(times):
    with pytest.warns(ivs.IVSmoothWarning, match=r"The time 'when' .* data\['when'\].rank\(method='dense'\)"):
        periods(times)
    ranks = pd.Series(times).rank(method="dense")
    np.testing.assert_array_equal(periods(ranks), ranks - 1)


def test_units_seen_monthly_on_different_days_warn_and_the_cure_works():
    dates = pd.Series(np.concatenate([MONTHS + pd.Timedelta(days=day) for day in range(28)]))
    units = np.repeat(np.arange(28), len(MONTHS))
    with pytest.warns(ivs.IVSmoothWarning, match="a median of 31 periods apart"):
        periods(dates, units)
    np.testing.assert_array_equal(periods(dates.dt.to_period("M"), units), np.tile(np.arange(40), 28))
