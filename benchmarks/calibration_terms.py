"""More families for `calibration`: the other terms, responses and methods.

A smooth's straight line, fixed effects and the level of cut points have wide priors that cannot be set. The first two
only shift a continuous response, and under a flat prior the ranks are then uniform at any fixed value of them. The
last is drawn from a prior as wide as its own.
"""

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

import ivsmooth as ivs
from benchmarks.calibration_families import (
    COV,
    GROUP_TAU2,
    LINEAR,
    WISHART,
    Draw,
    Family,
    continuous_treatment,
)

SPLINE_TAU2, SURFACE_TAU2 = ivs.InverseGamma(3, 0.5), ivs.InverseGamma(3, 1)
SIZE, MARGIN, REGIONS = 8, 5, 9
RING = {k: [(k + 1) % REGIONS] for k in range(REGIONS)}


def _without(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    return columns - others @ np.linalg.lstsq(others, columns)[0]


def _spline(x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a constant with the standardised variable, and the curve that each second difference adds to those."""
    line = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])
    position = (x - x.min()) / np.ptp(x) * (size - 3)
    basis = BSpline(np.arange(-3.0, size + 1), np.eye(size), 3)(position)
    return line, _without(basis @ np.eye(size)[:, 2:].cumsum(axis=0).cumsum(axis=0), line)


def _penalised(draw: Draw, columns: np.ndarray, name: str, prior: ivs.InverseGamma) -> np.ndarray:
    tau2 = draw.truth[f"tau2({name})"] = draw.variance(prior)
    return columns @ draw.rng.normal(0, np.sqrt(tau2), columns.shape[1])


def _curve(draw: Draw, column: str, name: str) -> np.ndarray:
    x = draw.data[column].to_numpy()
    curve = _penalised(draw, _spline(x, SIZE)[1], name, SPLINE_TAU2)
    for row in np.argsort(x)[[len(x) // 2, -1]]:
        draw.ordinates[name, x[row]] = curve[row]
    return curve


def _p_spline(draw: Draw) -> None:
    continuous_treatment(draw, slopes=["w"])
    draw.data["y"] += _curve(draw, "d", "s(d)")


def _varying_coefficient(draw: Draw) -> None:
    continuous_treatment(draw)
    draw.data["v"] = draw.rng.random(draw.rows)
    draw.data["y"] += draw.data["d"] * _curve(draw, "v", "s(v):d")


def _surface(draw: Draw) -> None:
    continuous_treatment(draw)
    draw.data[["v", "q"]] = values = draw.rng.random((draw.rows, 2))
    first, second = (_spline(x, MARGIN) for x in values.T)

    def product(i: int, j: int) -> np.ndarray:
        return np.einsum("na,nb->nab", first[i], second[j]).reshape(draw.rows, -1)

    for label, pair in {"1": (1, 0), "2": (0, 1), "1:2": (1, 1)}.items():
        columns = _without(product(*pair), product(0, 0))
        draw.data["y"] += _penalised(draw, columns, f"te(v, q)[{label}]", SURFACE_TAU2)


def _field(draw: Draw) -> None:
    continuous_treatment(draw)
    draw.data["g"] = np.arange(draw.rows) % REGIONS
    steps = np.eye(REGIONS) - np.roll(np.eye(REGIONS), 1, axis=1)
    root = np.linalg.cholesky(np.linalg.inv(steps.T @ steps + np.eye(REGIONS) / REGIONS))
    effects = _penalised(draw, root, "s(g)", GROUP_TAU2)[draw.data["g"]]
    draw.data["y"] += effects
    draw.truth["Intercept"] += effects.mean()
    draw.ordinates["s(g)", 0] = effects[0] - effects.mean()


def _fixed_effects(draw: Draw) -> None:
    continuous_treatment(draw)
    draw.data["g"] = np.arange(draw.rows) % 15
    del draw.truth["Intercept"], draw.truth["d~Intercept"]


def _ordered(draw: Draw) -> None:
    while True:
        e = draw.error_given(draw.binary_treatment(), "y", "d", binary=True)
        index = draw.index("", "d", "w")
        cuts = draw.cut_points(index.mean())
        draw.data["y"] = np.digitize(index + e, cuts)
        if np.bincount(draw.data["y"], minlength=3).min() >= 5:
            break
    draw.truth |= dict(zip(["cut1(y)", "cut2(y)"], cuts - draw.truth.pop("Intercept"), strict=True))


def _censored(draw: Draw) -> None:
    continuous_treatment(draw)
    draw.data["y"] = np.maximum(draw.data["y"], 0)


def _unrelated(draw: Draw) -> None:
    continuous_treatment(draw, slopes=["w"])


def _binomial(draw: Draw) -> None:
    draw.data["y"] = draw.rng.binomial(4, special.expit(draw.index("", "w", "z")), draw.rows)
    draw.data["rest"] = 4 - draw.data["y"]


def _treated(draw: Draw) -> None:
    e = draw.error_given(draw.binary_treatment(), "y", "d")
    draw.data["y"] = draw.index("", "d", "w") + e


def _treated_with_curve(draw: Draw) -> None:
    _treated(draw)
    draw.data["v"] = draw.rng.random(draw.rows)
    draw.data["y"] += _curve(draw, "v", "s(v)")


def _with(term: str) -> str:
    return f"y ~ d + w + {term} | d ~ w + z"


_SPLINE = {"cov": WISHART, "tau2": SPLINE_TAU2}
TERMS = {
    "P-spline": Family(_p_spline, ivs.iv, f"y ~ s(d, k={SIZE}) + w | d ~ w + z", _SPLINE, thin=5),
    "varying coefficient": Family(
        _varying_coefficient, ivs.iv, _with(f"s(v, by=d, k={SIZE})"), _SPLINE, thin=5
    ),
    "surface": Family(
        _surface, ivs.iv, _with(f"te(v, q, k={MARGIN})"), {"cov": WISHART, "tau2": SURFACE_TAU2}, thin=5
    ),
    "spatial field": Family(
        _field,
        ivs.iv,
        _with("s(g, bs='mrf', neighbors=ring)"),
        {"cov": WISHART, "tau2": GROUP_TAU2},
        {"context": {"ring": RING}},
        thin=5,
    ),
    "fixed effects": Family(
        _fixed_effects, ivs.iv, "y ~ d + w + fe(g) | d ~ w + z + fe(g)", {"cov": WISHART}, rows=60, thin=5
    ),
    "ordered outcome": Family(_ordered, ivs.iv, "ordered(y) ~ d + w | d ~ w + z", {"cov": COV}, thin=5),
    "censored outcome": Family(
        _censored, ivs.iv, "censored(y) ~ d + w | d ~ w + z", {"cov": WISHART}, thin=6
    ),
    "unrelated regressions": Family(
        _unrelated, ivs.sur, "y ~ w | d ~ w + z", {"cov": WISHART}, rows=40, thin=4
    ),
    "binomial logit": Family(
        _binomial, ivs.binary, "y + rest ~ w + z", {}, {"link": "logit"}, rows=40, thin=5
    ),
    "Laplace proposals": Family(_treated, ivs.iv, LINEAR, {"cov": COV}, rows=600, thin=5),
    "Laplace fit": Family(
        _treated_with_curve,
        ivs.iv,
        _with(f"s(v, k={SIZE})"),
        {"cov": COV, "tau2": SPLINE_TAU2},
        rows=200,
        method="laplace",
    ),
}
