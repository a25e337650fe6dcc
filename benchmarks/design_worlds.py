"""A world for each kind of standard error that follows a design, in which the nearest simpler kind fails.

In each, the instrument and the errors share the dependence, the instrument is valid and strong, and the effect is 0.5.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

EFFECT = 0.5
Variable = Callable[[], np.ndarray]


class Sample(NamedTuple):
    """The data, and the keywords of `fit` for the right standard errors and for the nearest others."""

    data: pd.DataFrame
    right: dict[str, Any]
    nearest: dict[str, Any]
    terms: str = ""


def _data(instrument: np.ndarray, error: Variable, rng: np.random.Generator, **design: Any) -> pd.DataFrame:
    """Return data with a confounded regressor, and the columns of a design."""
    u, v, x = error(), error(), rng.standard_normal(len(instrument))
    d = instrument / instrument.std() + 0.3 * x + 0.6 * u
    columns = {"z": instrument, "x": x, "d": d, "y": EFFECT * d + 0.3 * x + 0.5 * u + 0.87 * v}
    return pd.DataFrame(columns | design)


def _shared_within(groups: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    common = rng.standard_normal(groups.max() + 1)[groups]
    return np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal(len(groups))


def _clusters(sizes: list[int], rng: np.random.Generator, treated: int = 0) -> Sample:
    g = np.repeat(np.arange(len(sizes)), sizes)
    instrument = 1.0 * (g < treated) if treated else _shared_within(g, 0.7, rng)
    data = _data(instrument, lambda: _shared_within(g, 0.2, rng), rng, g=g)
    return Sample(data, {"cov_type": "jackknife", "groups": "g"}, {"cov_type": "cluster", "groups": "g"})


def survey(rng: np.random.Generator) -> Sample:
    """Draw 3 of the 6 units in each of 16 strata, with labels that repeat. The effect differs between the strata."""
    strata, units, size = 16, 6, 12
    stratum, unit = np.repeat(np.arange(strata), units * size), np.arange(strata * units * size) // size
    # The population is the same in every sample, and its own 2SLS estimate is made the true effect.
    fixed = np.random.default_rng(0)
    design = {"stratum": stratum, "psu": unit % units, "unit": unit, "population": units}
    data = _data(_shared_within(unit, 0.3, fixed), lambda: _shared_within(unit, 0.3, fixed), fixed, **design)
    data["y"] += np.linspace(-1, 1, strata)[stratum] * data["d"]
    instruments, regressors = (np.column_stack([np.ones(len(data)), data["x"], data[name]]) for name in "zd")
    data["y"] += (EFFECT - np.linalg.solve(instruments.T @ regressors, instruments.T @ data["y"])[-1]) * data[
        "d"
    ]
    drawn = rng.permuted(np.tile(np.arange(units) < 3, (strata, 1)), axis=1).ravel()
    right = {"cov_type": "survey", "strata": "stratum", "groups": "psu", "fpc": "population"}
    return Sample(data[drawn[unit]], right, {"cov_type": "cluster", "groups": "unit"})


def space(rng: np.random.Generator) -> Sample:
    """Scatter 1,500 points across the date line, where each shares the shocks of sources within 150 km."""
    from scipy.spatial import cKDTree

    lat, lon = rng.uniform(-25, 25, (2, 1500)) + np.array([[0], [180]])
    points, sources = (
        cKDTree(np.column_stack([lat, lon])),
        cKDTree(rng.uniform(-27, 27, (3000, 2)) + np.array([0, 180])),
    )
    reach = (points.sparse_distance_matrix(sources, 150 / 111, output_type="coo_matrix") > 0).astype(float)

    def field() -> np.ndarray:
        smooth = reach @ rng.standard_normal(sources.n)
        return np.asarray(0.95 * smooth / smooth.std() + 0.3 * rng.standard_normal(len(lat)))

    # Districts are squares of one degree.
    data = _data(
        field(), field, rng, lat=lat, lon=(lon + 180) % 360 - 180, district=100 * (lon // 1) + lat // 1
    )
    right = {"cov_type": "conley", "coords": ["lat", "lon"], "cutoff": 300}
    return Sample(data, right, {"cov_type": "cluster", "groups": "district"})


def panel(rng: np.random.Generator) -> Sample:
    """Follow 10 units for 300 periods, in which they share shocks that last."""
    units, periods = 10, 300
    unit, t = np.divmod(np.arange(units * periods), periods)

    def variable() -> np.ndarray:
        common = signal.lfilter([0.8], [1, -0.6], rng.standard_normal(periods))
        return np.asarray(0.7 * common[t] + 0.7 * rng.standard_normal(len(t)))

    right = {"cov_type": "driscoll_kraay", "time": "t", "lags": 8}
    nearest = {"cov_type": "hac", "time": "t", "lags": 8, "groups": "unit"}
    return Sample(_data(variable(), variable, rng, unit=unit, t=t), right, nearest, "+ fe(unit)")


def shift_share(rng: np.random.Generator, sectors: int = 200) -> Sample:
    """Give 1,000 regions in 50 states a few sectors each. The errors hold other shocks to the same sectors."""
    shares = rng.dirichlet(np.full(sectors, 2 / sectors), 1000)

    def exposure() -> np.ndarray:
        return np.asarray(shares @ rng.standard_normal(sectors))

    data = _data(
        exposure(),
        lambda: 1.4 * exposure() + 0.6 * rng.standard_normal(1000),
        rng,
        state=np.arange(1000) % 50,
    )
    return Sample(
        data, {"cov_type": "shift_share", "shares": shares}, {"cov_type": "cluster", "groups": "state"}
    )


DESIGN_WORLDS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "8 equal clusters": lambda rng: _clusters([60] * 8, rng),
    "16 clusters of 4 to 200 rows": lambda rng: _clusters(np.geomspace(4, 200, 16).astype(int).tolist(), rng),
    "One of 41 clusters has half the rows": lambda rng: _clusters([320] + [8] * 40, rng),
    "Three of 40 clusters are treated": lambda rng: _clusters([15] * 40, rng, treated=3),
    "Half the units of 16 strata": survey,
    "Shocks that reach 150 km": space,
    "10 units that share lasting shocks": panel,
    "200 sectors": shift_share,
    "15 sectors": lambda rng: shift_share(rng, 15),
}
