"""One generated sample that is at once a survey, a panel, a map and a shift-share design."""

import numpy as np
import pandas as pd

SECTORS = 30


def shares(n=600):
    return np.random.default_rng(1).dirichlet(np.full(SECTORS, 0.1), n)


def generated(n=600):
    rng = np.random.default_rng(0)
    unit = np.sort(rng.choice(24, n, p=np.arange(3, 27) / np.arange(3, 27).sum()))
    stratum, psu = np.repeat(range(7), [2, 2, 3, 3, 4, 5, 5]), np.r_[:2, :2, :3, :3, :4, :5, :5]
    x, z2, u, v = rng.standard_normal((4, n)) + 0.5 * rng.standard_normal((4, 24))[:, unit]
    z = shares(n) @ (2 * rng.standard_normal(SECTORS))
    d = z + 0.5 * z2 + 0.4 * x + u
    y = 0.5 * d + 0.3 * x + 0.5 * u + v
    data = pd.DataFrame(
        {"y": y, "d": d, "x": x, "z": z, "z2": z2, "won": 1 * (y > 0), "w": rng.lognormal(0, 0.4, n)}
    )
    data = data.assign(unit=unit, stratum=stratum[unit], psu=psu[unit], year=rng.integers(1990, 2020, n))
    data["population"] = 6 + 2 * data["stratum"]
    data["fraction"] = 0.1 + 0.1 * data["stratum"]
    # A whole unit has no outcome, and so have some other rows.
    data["gappy"] = data["y"].mask((unit == 5) | (rng.random(n) < 0.1))
    # The map straddles the date line.
    data["lat"], data["lon"] = rng.uniform(35, 65, n), rng.uniform(-25, 25, n) % 360 - 180
    return data
