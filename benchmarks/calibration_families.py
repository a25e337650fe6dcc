"""Each model family as a joint law of parameters and data, written without the package's own code."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import ivsmooth as ivs

COEF = ivs.Normal(0, 0.5)
# An instrument that is rarely weak keeps the posterior of a small sample from being its prior.
INSTRUMENT = ivs.Normal(1, 0.3)
COV = ivs.ConditionalCov(variance=ivs.InverseGamma(4, 3), slope_sd=0.8)
WISHART = ivs.InverseWishart(7, 4)
DF = ivs.Gamma(4, 1)


class Draw:
    """One draw from the prior, and the data that it generates.

    `truth` holds the parameters by their public names, and `ordinates` some values of the smooths.
    """

    def __init__(self, rng: np.random.Generator, rows: int) -> None:
        self.rng, self.rows = rng, rows
        self.data = pd.DataFrame({"w": rng.normal(0.5, 1, rows), "z": rng.standard_normal(rows)})
        self.truth: dict[str, float] = {}
        self.ordinates: dict[tuple[str, float], float] = {}

    def index(self, prefix: str, *columns: str) -> np.ndarray:
        """Draw an equation's intercept and slopes, and return its linear index."""
        total = np.zeros(self.rows)
        for column in ("Intercept", *columns):
            prior = INSTRUMENT if column == "z" else COEF
            value = self.truth[prefix + column] = self.rng.normal(prior.mean, prior.sd)
            total += value * (1 if column == "Intercept" else self.data[column].to_numpy())
        return total

    def variance(self, prior: ivs.InverseGamma) -> float:
        """Draw from an inverse gamma law."""
        return prior.scale / self.rng.gamma(prior.shape)

    def error_given(self, u: np.ndarray, name: str, parent: str, binary: bool = False) -> np.ndarray:
        """Draw an error's law under `COV` given the standard normal error `u`, and then the error."""
        ratio = self.rng.normal(0, COV.slope_sd)
        residual = 1 / (1 + ratio**2) if binary else self.variance(COV.variance)
        self.truth[f"rho({name},{parent})"] = ratio / np.hypot(1, ratio)
        if not binary:
            self.truth[f"sigma({name})"] = np.sqrt(residual) * np.hypot(1, ratio)
        return np.sqrt(residual) * (ratio * u + self.rng.standard_normal(self.rows))

    def record_covariance(self, cov: np.ndarray, names: str) -> None:
        """Record a covariance matrix as scales and correlations."""
        sds = np.sqrt(np.diag(cov))
        for j, name in enumerate(names):
            self.truth[f"sigma({name})"] = sds[j]
            for k in range(j):
                self.truth[f"rho({names[k]},{name})"] = cov[j, k] / (sds[j] * sds[k])

    def wishart(self, size: int) -> np.ndarray:
        """Draw a covariance matrix from `WISHART`."""
        return stats.invwishart.rvs(WISHART.df, WISHART.scale * np.eye(size), random_state=self.rng)

    def normal_errors(self, names: str) -> np.ndarray:
        """Draw a covariance matrix, and then one row of errors for each equation."""
        cov = self.wishart(len(names))
        self.record_covariance(cov, names)
        return np.linalg.cholesky(cov) @ self.rng.standard_normal((len(names), self.rows))

    def markov_curve(self, column: str, prior: ivs.InverseGamma, first_step: float) -> np.ndarray:
        """Draw a second-order Markov process on a column's distinct values."""
        tau2 = self.truth[f"tau2(s({column}))"] = self.variance(prior)
        points, position = np.unique(self.data[column], return_inverse=True)
        gaps = np.diff(points)
        shocks = np.sqrt(tau2 * np.r_[first_step, gaps[1:]]) * self.rng.standard_normal(len(gaps))
        curve = np.r_[0, np.cumsum(gaps * np.cumsum(shocks / gaps))]
        for at in (len(points) // 2, -1):
            self.ordinates[f"s({column})", points[at]] = curve[at]
        return curve[position]

    def group_effects(self, groups: int, prior: ivs.InverseGamma) -> np.ndarray:
        """Draw random intercepts for groups of equal size."""
        self.data["g"] = np.arange(self.rows) % groups
        tau2 = self.truth["tau2(s(g))"] = self.variance(prior)
        effects = self.rng.normal(0, np.sqrt(tau2), groups)
        self.ordinates["s(g)", 0] = effects[0]
        return effects[self.data["g"]]

    def cut_points(self, level: float) -> np.ndarray:
        """Draw two cut points for an index whose mean is `level`."""
        return level + self.rng.normal(0, 5) + np.array([0, self.rng.lognormal(-0.5, 1.5)])

    def binary_treatment(self, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Draw the column d, and return its error before scaling."""
        u = self.rng.standard_normal(self.rows)
        self.data["d"] = (self.index("d~", "w", "z") + scale * u > 0).astype(int)
        return u


SMOOTH_TAU2, SMOOTH_STEP = ivs.InverseGamma(3, 2e-4), 500.0
COARSE_TAU2, COARSE_STEP = ivs.InverseGamma(3, 0.02), 5.0
GROUP_TAU2 = ivs.InverseGamma(3, 1)
MIXTURE = ivs.DirichletProcess(concentration=ivs.Gamma(3, 3), precision=ivs.Gamma(4, 8))
NU, SHAPE = ivs.links.LogNormal(3, 0.8), ivs.Normal(0, 0.25)


def continuous_treatment(draw: Draw, slopes: Sequence[str] = ("d", "w")) -> None:
    """Draw the columns d and y, with normal errors."""
    e, u = draw.normal_errors("yd")
    draw.data["d"] = draw.index("d~", "w", "z") + u
    draw.data["y"] = draw.index("", *slopes) + e


def _smooth_treatment(draw: Draw) -> None:
    e, u = draw.normal_errors("yd")
    draw.data["d"] = draw.index("d~", "w", "z") + u
    draw.data["y"] = draw.index("", "w") + draw.markov_curve("d", SMOOTH_TAU2, SMOOTH_STEP) + e


def _binary_treatment(draw: Draw) -> None:
    e = draw.error_given(draw.binary_treatment(), "y", "d")
    draw.data["y"] = draw.index("", "d", "w") + draw.group_effects(10, GROUP_TAU2) + e


def _binary_outcome(draw: Draw) -> None:
    e = draw.error_given(draw.binary_treatment(), "y", "d", binary=True)
    draw.data["v"] = np.arange(draw.rows) % 6
    curve = draw.markov_curve("v", COARSE_TAU2, COARSE_STEP)
    draw.data["y"] = (draw.index("", "d", "w") + curve + e > 0).astype(int)


def _selection(draw: Draw) -> None:
    e = draw.error_given(draw.binary_treatment(), "y", "d")
    draw.data["y"] = np.where(draw.data["d"], draw.index("", "w") + e, np.nan)


def _tobit_selection(draw: Draw) -> None:
    e, u, v = draw.normal_errors("ydh")
    draw.data["d"] = draw.index("d~", "w", "z") + u
    draw.data["h"] = np.maximum(draw.index("h~", "w", "z") + v, 0)
    draw.data["y"] = np.where(draw.data["h"] > 0, draw.index("", "d", "w") + e, np.nan)


def _switching(draw: Draw) -> None:
    u = draw.binary_treatment()
    arms = [draw.index(f"y[{arm}]~", "w") + draw.error_given(u, f"y[{arm}]", "d") for arm in (0, 1)]
    draw.data["y"] = np.choose(draw.data["d"].to_numpy(), arms)


def _t_errors(draw: Draw) -> None:
    df = draw.truth["nu(errors)"] = 1 + draw.rng.gamma(DF.shape) / DF.rate
    scale = np.sqrt(df / draw.rng.chisquare(df, draw.rows))
    e = scale * draw.error_given(draw.binary_treatment(scale), "y", "d")
    draw.data["y"] = draw.index("", "d", "w") + e


def _clusters(draw: Draw) -> tuple[Any, ...]:
    """Draw a mixture: the rows' labels, the clusters' means and covariances, two errors, and the means' precision."""
    rng = draw.rng
    concentration, precision = (
        rng.gamma(p.shape) / p.rate for p in (MIXTURE.concentration, MIXTURE.precision)
    )
    labels: list[int] = []
    for row in range(draw.rows):  # The Chinese restaurant: copy an earlier row's cluster, or open one.
        seat = rng.uniform(0, row + concentration)
        labels.append(labels[int(seat)] if seat < row else max(labels, default=-1) + 1)
    covs = np.array([draw.wishart(2) for _ in range(max(labels) + 1)])
    roots = np.linalg.cholesky(covs)
    means = (roots @ rng.standard_normal((len(covs), 2, 1)))[:, :, 0] / np.sqrt(precision)
    e, u = (means[labels] + (roots[labels] @ rng.standard_normal((draw.rows, 2, 1)))[:, :, 0]).T
    return np.array(labels), means, covs, e, u, precision


def _record_mixture(draw: Draw, weights: np.ndarray, means: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """Record the whole mixture's covariance, move the outcome's mean into its intercept, and return the means."""
    centre = weights @ means
    between = (means - centre).T * weights @ (means - centre)
    draw.record_covariance(np.tensordot(weights, covs, 1) + between, "yd")
    draw.truth["Intercept"] += centre[0]
    return centre


def _mixture(draw: Draw) -> None:
    labels, means, covs, e, u, _ = _clusters(draw)
    draw.data["d"] = draw.index("d~", "w", "z") + u
    draw.data["y"] = draw.index("", "d", "w") + e
    centre = _record_mixture(draw, draw.rng.dirichlet(np.bincount(labels)), means, covs)
    draw.truth["d~Intercept"] += centre[1]


def _censored_mixture(draw: Draw) -> None:
    _mixture(draw)
    draw.data["y"] = np.maximum(draw.data["y"], 0)
    del draw.truth["Intercept"]  # It is reported for an error of median zero.


def _anchored_clusters(draw: Draw) -> tuple[Any, ...]:
    """Draw clusters under the prior that holds a hidden error's variance near one, by a factor on each row."""
    while True:
        found = _clusters(draw)
        if draw.rng.exponential() > 3 * np.mean(found[4] ** 2) / 2:
            return found


def _ordered_mixture(draw: Draw) -> None:
    while True:
        *_, e, u, _ = _anchored_clusters(draw)
        index = draw.index("d~", "w", "z")
        draw.data["d"] = np.digitize(index + u, draw.cut_points(index.mean()))
        if np.bincount(draw.data["d"], minlength=3).min() >= 5:
            break
    draw.data["y"] = draw.index("", "d", "w") + e
    draw.truth = {
        name: draw.truth[name] for name in ("d", "w")
    }  # The others depend on how the scale is fixed.


def _other_arm(draw: Draw, labels: np.ndarray, u: np.ndarray, precision: float) -> np.ndarray:
    """Draw one more error, which in each cluster is its own regression on `u`."""
    count = labels.max() + 1
    sds = np.sqrt(WISHART.scale / draw.rng.chisquare(WISHART.df, count))
    levels, slopes = sds * draw.rng.standard_normal((2, count)) / np.sqrt([[precision], [WISHART.scale]])
    return levels[labels] + slopes[labels] * u + sds[labels] * draw.rng.standard_normal(draw.rows)


def _binary_mixture(draw: Draw, kind: str = "iv") -> None:
    (labels, means, covs, e, u, precision), anchor = _anchored_clusters(draw), 3 / draw.rows
    index = draw.index("d~", "w", "z")
    draw.data["d"] = (index + u > 0).astype(int)
    draw.data["y"] = draw.index("", *(["d"] if kind == "iv" else []), "w") + e
    if kind != "iv":
        other = (
            np.nan
            if kind == "selection"
            else draw.index("y[0]~", "w") + _other_arm(draw, labels, u, precision)
        )
        draw.data["y"] = draw.data["y"].where(draw.data["d"] == 1, other)
    weights = draw.rng.dirichlet(np.bincount(labels))
    weights *= stats.norm.pdf(means[:, 1], 0, np.sqrt(covs[:, 1, 1] + 1 / anchor))
    weights, narrowed = weights / weights.sum(), np.linalg.inv(np.linalg.inv(covs) + np.diag([0, anchor]))
    means = (narrowed @ np.linalg.solve(covs, means[:, :, None]))[:, :, 0]
    _record_mixture(draw, weights, means, narrowed)
    del draw.truth["sigma(d)"]
    # The coefficients are reported on the scale of the nearest probit. With 32 rows, every one counts in that.
    chances = stats.norm.cdf(index[:, None], -means[:, 1], np.sqrt(narrowed[:, 1, 1])) @ weights
    chances = np.clip(chances, 1e-12, 1 - 1e-12)
    scores = special.ndtri(chances)
    slope, level = np.polyfit(index, scores, 1, w=stats.norm.pdf(scores) / np.sqrt(chances * (1 - chances)))
    for name in ("d~Intercept", "d~w", "d~z"):
        draw.truth[name] *= slope
    draw.truth["d~Intercept"] += level


def _selection_mixture(draw: Draw) -> None:
    _binary_mixture(draw, "selection")


def _switching_mixture(draw: Draw) -> None:
    _binary_mixture(draw, "switching")
    del draw.truth["y[0]~Intercept"]
    names = {
        "Intercept": "y[1]~Intercept",
        "w": "y[1]~w",
        "sigma(y)": "sigma(y[1])",
        "rho(y,d)": "rho(y[1],d)",
    }
    draw.truth = {names.get(name, name): value for name, value in draw.truth.items()}


def _gosset(draw: Draw) -> None:
    nu = draw.truth["nu(y)"] = draw.rng.lognormal(np.log(NU.median), NU.log_sd)
    draw.data["z"] *= 2
    draw.data["y"] = (draw.index("", "w", "z") > draw.rng.standard_t(nu, draw.rows)).astype(int)


def _pregibon(draw: Draw) -> None:
    alpha, delta = draw.rng.normal(SHAPE.mean, SHAPE.sd, 2)
    draw.truth |= {"alpha(y)": alpha, "delta(y)": delta}
    p = draw.rng.random(draw.rows)
    threshold = special.boxcox(p, alpha - delta) - special.boxcox(1 - p, alpha + delta)
    draw.data["z"] *= 2
    draw.data["y"] = (draw.index("", "w", "z") > threshold).astype(int)


@dataclass(frozen=True)
class Family:
    """A simulator, and the model whose posterior should match it."""

    generate: Callable[[Draw], None]
    build: Callable[..., Any]
    formula: str
    priors: Mapping[str, Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    rows: int = 80
    thin: int = 12
    method: str = "mcmc"

    def simulate(self, rng: np.random.Generator) -> Draw:
        """Draw parameters and data until every discrete outcome has five rows.

        The condition involves the data alone, so it leaves their posterior as it is.
        """
        while True:
            draw = Draw(rng, self.rows)
            self.generate(draw)
            limited = [
                draw.data[name] > 0 for name in "ydh" if name in draw.data and draw.data[name].min() >= 0
            ]
            if all(5 <= positive.sum() <= self.rows - 5 for positive in limited):
                return draw

    def model(self, draw: Draw, data: pd.DataFrame) -> Any:
        """Build the model under the priors that the simulator drew from."""
        coef = (
            {"*": COEF}
            | {"d~z" if "d" in data else "z": INSTRUMENT}
            | {name: INSTRUMENT for name in draw.truth if name.endswith("~z")}
        )
        return self.build(self.formula, data, priors=ivs.Priors(coef=coef, **self.priors), **self.options)


def _limited_mixture(generate: Callable[[Draw], None], build: Callable[..., Any], formula: str) -> Family:
    return Family(generate, build, formula, {"cov": WISHART}, {"errors": MIXTURE}, rows=32, thin=6)


LINEAR = "y ~ d + w | d ~ w + z"
FAMILIES = {
    "continuous treatment": Family(continuous_treatment, ivs.iv, LINEAR, {"cov": WISHART}, rows=40, thin=6),
    "smooth treatment": Family(
        _smooth_treatment,
        ivs.iv,
        "y ~ s(d, bs='rw2') + w | d ~ w + z",
        {"cov": WISHART, "tau2": SMOOTH_TAU2, "first_step": SMOOTH_STEP},
        thin=6,
    ),
    "binary treatment": Family(
        _binary_treatment, ivs.iv, "y ~ d + w + (1|g) | d ~ w + z", {"cov": COV, "tau2": GROUP_TAU2}, thin=6
    ),
    "binary outcome": Family(
        _binary_outcome,
        ivs.iv,
        "y ~ d + w + s(v, bs='rw2') | d ~ w + z",
        {"cov": COV, "tau2": COARSE_TAU2, "first_step": COARSE_STEP},
        thin=7,
    ),
    "selection": Family(_selection, ivs.selection, "y ~ w | d ~ w + z", {"cov": COV}),
    "tobit selection": Family(
        _tobit_selection, ivs.selection, f"{LINEAR} | censored(h, lower=0) ~ w + z", {"cov": WISHART}
    ),
    "switching": Family(_switching, ivs.switching, "y ~ w | d ~ w + z", {"cov": COV}),
    "t errors": Family(
        _t_errors, ivs.iv, LINEAR, {"cov": COV}, {"errors": ivs.StudentT(df_prior=DF)}, thin=18
    ),
    "mixture": Family(_mixture, ivs.iv, LINEAR, {"cov": WISHART}, {"errors": MIXTURE}, rows=40),
    "gosset": Family(_gosset, ivs.binary, "y ~ w + z", {"link": NU}, {"link": "gosset"}, rows=200, thin=10),
    "pregibon": Family(
        _pregibon, ivs.binary, "y ~ w + z", {"link": SHAPE}, {"link": "pregibon"}, rows=200, thin=10
    ),
    "mixture, binary treatment": _limited_mixture(_binary_mixture, ivs.iv, LINEAR),
    "mixture, selection": _limited_mixture(_selection_mixture, ivs.selection, "y ~ w | d ~ w + z"),
    "mixture, switching": _limited_mixture(_switching_mixture, ivs.switching, "y ~ w | d ~ w + z"),
    "mixture, censored outcome": _limited_mixture(
        _censored_mixture, ivs.iv, "censored(y) ~ d + w | d ~ w + z"
    ),
    "mixture, ordered treatment": _limited_mixture(
        _ordered_mixture, ivs.iv, "y ~ d + w | ordered(d) ~ w + z"
    ),
}
