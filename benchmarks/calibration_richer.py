"""More families for `calibration`: varying scales and correlations, counts, intervals, arms, shrinkage and survival."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

import ivsmooth as ivs
from benchmarks.calibration_families import COEF, COV, INSTRUMENT, WISHART, Draw, Family

SHRINK_TAU2 = ivs.InverseGamma(3, 0.1)
MANY = [f"v{k}" for k in range(8)]
_TRIES = 500
_PARTS = [f"{part}~{column}" for part in ("sigma(y)", "rho(y,d)") for column in ("Intercept", "d")]


def _varying(draw: Draw) -> None:
    u = draw.binary_treatment()
    scale, rho = np.exp(draw.index("sigma(y)~", "d")), np.tanh(draw.index("rho(y,d)~", "d"))
    e = scale * (rho * u + np.sqrt(1 - rho**2) * draw.rng.standard_normal(draw.rows))
    draw.data["y"] = draw.index("", "d", "w") + e


def _count(draw: Draw) -> None:
    u, loading, own = draw.binary_treatment(), draw.rng.standard_normal(), draw.rng.rayleigh()
    draw.truth |= {"sigma(y)": np.hypot(loading, own), "rho(y,d)": loading / np.hypot(loading, own)}
    draw.data["t"] = draw.rng.uniform(1, 4, draw.rows)
    index = draw.index("", "d", "w") + loading * u + own * draw.rng.standard_normal(draw.rows)
    draw.data["y"] = draw.rng.poisson(draw.data["t"] * np.exp(index))


def _interval(draw: Draw) -> None:
    e, u = draw.normal_errors("yd")
    draw.data["d"] = draw.index("d~", "w", "z") + u
    latent, width = draw.index("", "d", "w") + e, draw.rng.choice([0.5, 2.0], draw.rows)
    draw.data["y"] = np.floor(latent / width) * width
    draw.data["top"] = draw.data["y"] + width


def _own_arms(draw: Draw) -> None:
    u = draw.binary_treatment()
    arms = [draw.index(f"y[{arm}]~", *["w"] * arm) + draw.error_given(u, f"y[{arm}]", "d") for arm in (0, 1)]
    draw.data["y"] = np.choose(draw.data["d"].to_numpy(), arms)


def _shrinkage(draw: Draw) -> None:
    e, u = draw.normal_errors("yd")
    columns = draw.rng.standard_normal((draw.rows, len(MANY)))
    draw.data[MANY] = columns / columns.std(axis=0)
    tau2 = draw.truth[f"tau2(d~shrink({' + '.join(MANY)}))"] = draw.variance(SHRINK_TAU2)
    coefs = draw.rng.normal(0, np.sqrt(tau2), len(MANY))
    draw.truth["d~v0"] = coefs[0]
    draw.data["d"] = draw.index("d~", "w", "z") + draw.data[MANY].to_numpy() @ coefs + u
    draw.data["y"] = draw.index("", "d", "w") + e


def _survival(draw: Draw) -> None:
    """Draw times that are rounded up to 1 to 6. If each has an event, the knots do not depend on the data."""
    logs = np.log(np.arange(1.0, 7))
    knots, fine = np.quantile(logs, [0, 0.5, 1]), np.linspace(0, logs[-1], 2000)
    draw.data["start"] = draw.rng.integers(0, 3, draw.rows)
    while True:
        rho, steps = draw.rng.uniform(-1, 1), np.cumsum(np.r_[0, draw.rng.normal(0, 0.75, 2)])
        log_slopes = draw.rng.normal(0, 2) + steps - steps.mean()
        heights = integrate.cumulative_trapezoid(np.exp(np.interp(fine, knots, log_slopes)), fine, initial=0)
        cuts = np.interp(logs, fine, heights) - np.interp(knots[1], fine, heights)
        stage, (effect, slope) = draw.index("d~", "w", "z"), draw.rng.normal(COEF.mean, COEF.sd, 2)
        level = draw.rng.normal(0, 5)
        u, v = draw.rng.standard_normal((2, _TRIES, draw.rows))
        d = 1 * (stage + u > 0)
        index = level + effect * d + slope * draw.data["w"].to_numpy()
        times = 1 + np.digitize(index + rho * u + np.sqrt(1 - rho**2) * v, cuts)
        # Each row is the first of its tries that survives to its entry.
        survives = times > draw.data["start"].to_numpy()
        first = survives.argmax(axis=0), np.arange(draw.rows)
        if survives[first].all() and np.bincount(times[first], minlength=8)[1:].all():
            break
    draw.data["d"], draw.data["t"], draw.data["event"] = (
        d[first],
        np.minimum(times[first], 6),
        times[first] < 7,
    )
    draw.truth |= {"d": effect, "w": slope, "rho(t,d)": rho}
    draw.truth |= {f"slope{k + 1}(t)": np.exp(each) for k, each in enumerate(log_slopes)}


class _WithParts(Family):
    def model(self, draw: Draw, data: pd.DataFrame) -> Any:
        """Name the priors of the errors' equations, which ``"*"`` does not reach."""
        coef = dict.fromkeys(["*", *_PARTS], COEF) | {"d~z": INSTRUMENT}
        return self.build(self.formula, data, priors=ivs.Priors(coef=coef))


RICHER = {
    "scale and correlation": _WithParts(
        _varying,
        ivs.iv,
        "y ~ d + w | d ~ w + z | sigma(y) ~ d | rho(y,d) ~ d",
        {},
        thin=5,
    ),
    "count": Family(_count, ivs.iv, "count(y) ~ d + w + offset(np.log(t)) | d ~ w + z", {}, thin=5),
    "interval": Family(
        _interval, ivs.iv, "interval(y, top) ~ d + w | d ~ w + z", {"cov": WISHART}, rows=40, thin=5
    ),
    "own arms": Family(_own_arms, ivs.switching, "y[0] ~ 1 | y[1] ~ w | d ~ w + z", {"cov": COV}),
    "shrinkage": Family(
        _shrinkage,
        ivs.iv,
        f"y ~ d + w | d ~ w + z + shrink({' + '.join(MANY)})",
        {"cov": WISHART, "tau2": SHRINK_TAU2},
        rows=40,
        thin=4,
    ),
    "survival": Family(_survival, ivs.iv, "survival(t, event, entry=start) ~ d + w | d ~ w + z", {}, thin=5),
}
