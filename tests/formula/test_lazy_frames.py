"""Lazy frames give the fit of the same rows in memory."""

import pickle
import warnings

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client

import ivsmooth as ivs
from ivsmooth.formula import lazy

pytestmark = pytest.mark.filterwarnings("ignore::ivsmooth.IVSmoothWarning")
ENGINES = {
    "polars": lambda data: pl.from_pandas(data).lazy(),
    "duckdb": duckdb.from_df,
    "dask": lambda data: dd.from_pandas(data, npartitions=3),
}


@pytest.fixture(scope="module")
def census():
    rng, n = np.random.default_rng(0), 6000
    u, e = rng.standard_normal((2, n))
    data = pd.DataFrame({"z": rng.integers(2, size=n), "age": rng.integers(20, 32, size=n).astype(float)})
    data["region"], data["state"] = rng.choice(["north", "south", "east"], n), rng.integers(25, size=n)
    data["d"] = (data["z"] + u > 0.5).astype(int)
    data["y"] = np.round(0.5 * data["d"] + data["age"] / 10 + 0.5 * u + e)
    data["w"], data["unused"] = rng.integers(1, 3, size=n), rng.random(n)
    data.loc[::50, "age"], data.loc[::70, "region"] = np.nan, None
    return data


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-5)
    pd.testing.assert_series_equal(found.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("method", "weights", "errors"),
    [
        ("ml", {}, {}),
        ("2sls", {"weights": "w"}, {"cov_type": "cluster", "groups": "state"}),
        ("2sls", {"freq_weights": "w"}, {"cov_type": "robust"}),
    ],
)
def test_the_fit_is_that_of_the_rows_in_memory(census, engine, method, weights, errors):
    formula = "y ~ bs(age, df=4) + region + [d ~ z]"
    model = ivs.iv(formula, ENGINES[engine](census), **weights)
    assert len(model.data) < len(census) / 3
    assert_same(model.fit(method, **errors), ivs.iv(formula, census, **weights).fit(method, **errors))


def test_a_dask_cluster_counts_the_rows(census):
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        parts = client.persist(ENGINES["dask"](census))
        found = ivs.iv("y ~ age + [d ~ z]", parts).fit("auto", cov_type="cluster", groups="state")
    expected = ivs.iv("y ~ age + [d ~ z]", census).fit("auto", cov_type="cluster", groups="state")
    assert found.method == expected.method
    assert found.params["d"] == pytest.approx(expected.params["d"], abs=0.1 * expected.bse["d"])
    assert_same(found.model.fit("2sls"), expected.model.fit("2sls"))


def test_every_engine_gives_the_same_draws_and_a_fit_that_can_be_kept(census, tmp_path):
    fits = [
        ivs.sur("y ~ age + region", wrap(census)).fit(seed=1, draws=100, chains=1, check=False)
        for wrap in ENGINES.values()
    ]
    fits[1].save(tmp_path / "fit.ivs")
    for other in (*fits[1:], ivs.load(tmp_path / "fit.ivs"), pickle.loads(pickle.dumps(fits[1]))):
        np.testing.assert_allclose(other.draws, fits[0].draws)
    assert len(fits[0].predict()) == len(census[["y", "age", "region"]].drop_duplicates())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_too_many_distinct_rows_are_refused_with_the_column_to_round(census, engine, is_sorted, monkeypatch):
    monkeypatch.setattr(lazy, "MOST_CELLS", 5000)
    data = census.assign(unused=census["unused"].where(census.index >= 2000 * is_sorted, 0))
    with pytest.raises(ivs.DataError, match=r"more than 1,000 distinct rows.*Round or bin 'unused' in"):
        ivs.iv("y ~ unused + [d ~ z]", ENGINES[engine](data))
    assert ivs.iv("y ~ unused + [d ~ z]", ENGINES[engine](data.round({"unused": 1}))).nobs == len(data)


def test_what_needs_the_rows_themselves_is_refused(census):
    frame, outside = ENGINES["polars"](census), np.arange(len(census))
    for call, cause in [
        (lambda: ivs.sur("y ~ lag(age, 1)", frame), "needs the rows in their order"),
        (
            lambda: ivs.sur("y ~ outside", frame, context={"outside": outside}),
            "needs the rows in their order",
        ),
        (lambda: ivs.sur("y ~ age", frame, weights=outside), "name of one of its columns"),
        (lambda: ivs.sur("y ~ age", frame, weights="ww"), "Did you mean 'w'"),
        (lambda: ivs.sur("y ~ age", frame).fit("ols").average_prediction(by="state"), "were collected"),
        (lambda: ivs.sur("y ~ age", frame).fit("ols").predict(frame), "collect the rows first"),
        (lambda: ivs.sur("y ~ age", frame.head(0)), "no rows"),
    ]:
        with pytest.raises(ivs.IVSmoothError, match=cause):
            call()


def test_a_term_that_ranks_the_rows_is_pointed_out_and_a_mean_is_right(census):
    frame = ENGINES["polars"](census.dropna())
    with pytest.warns(ivs.IVSmoothWarning, match="depends on the other rows"):
        ivs.sur("y ~ I(age.rank())", frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = ivs.sur("y ~ I(age - age.mean()) + C(np.round(age / 5))", frame).fit("ols")
    assert_same(found, ivs.sur(found.model.formula, census.dropna()).fit("ols"))
