"""A data-augmentation sampler for Chib and Greenberg's binary outcome that shares no code with the package.

Like theirs it draws one smooth at a time given latent responses, under the priors of their Table 2. It
differs in moving the effect and the correlation by a random walk, with only the outcome's latent values
integrated out.
"""

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

# Inverse gamma shapes and scales: mean 0.5 and standard deviation 0.1; mean 1 and standard deviation 1.
TAU2, FIRST_STEP = (27.0, 13.0), (3.0, 2.0)


class Smooth:
    """A second-order Markov process on a covariate's distinct values, zero at the smallest."""

    def __init__(self, covariate: pd.Series) -> None:
        points, self.position = np.unique(covariate, return_inverse=True)
        gaps = np.diff(points)
        slopes = np.diff(np.eye(len(points)), axis=0)[:, 1:] / gaps[:, None]
        self.shocks = np.diff(slopes, axis=0) * np.sqrt(gaps[1:, None])
        penalty = self.shocks.T @ self.shocks
        self.bands = np.array([np.pad(np.diag(penalty, k), (k, 0)) for k in (2, 1, 0)])
        self.counts = np.bincount(self.position)[1:]
        self.values, self.tau2, self.first_step = np.zeros(len(covariate)), 0.5, 1.0

    def draw(self, target: np.ndarray, variance: float, rng: np.random.Generator) -> None:
        """Draw the curve given noisy readings of it, and then its two variances."""
        precision = self.bands / self.tau2
        precision[2] += self.counts / variance
        precision[2, 0] += 1 / (self.tau2 * self.first_step)
        root = lapack.dpbtrf(precision)[0]
        half = lapack.dtbtrs(root, np.bincount(self.position, target)[1:] / variance, trans="T")[0]
        curve = lapack.dtbtrs(root, half + rng.standard_normal(len(half)))[0]
        self.values = np.concatenate(([0], curve))[self.position]
        shocks, lead = self.shocks @ curve, curve[0] ** 2
        squares = shocks @ shocks + lead / self.first_step
        self.tau2 = (TAU2[1] + squares / 2) / rng.gamma(TAU2[0] + len(curve) / 2)
        self.first_step = (FIRST_STEP[1] + lead / self.tau2 / 2) / rng.gamma(FIRST_STEP[0] + 0.5)


class Equation:
    """A probit equation's index, without the treatment's effect."""

    def __init__(self, data: pd.DataFrame, columns: list[str], intercept: tuple[float, float]) -> None:
        self.design = np.column_stack([np.ones(len(data)), data[columns]])
        self.gram = self.design.T @ self.design
        self.prior_mean = np.array([intercept[0]] + [0] * len(columns))
        self.prior_precision = 1 / np.array([intercept[1]] + [10] * len(columns))
        self.smooths = [Smooth(data[f"v{j}"]) for j in (1, 2, 3)]
        self.index = np.zeros(len(data))

    def draw(self, target: np.ndarray, variance: float, rng: np.random.Generator) -> None:
        """Draw each smooth in turn, and then the linear coefficients."""
        for smooth in self.smooths:
            rest = self.index - smooth.values
            smooth.draw(target - rest, variance, rng)
            self.index = rest + smooth.values
        curves = sum(smooth.values for smooth in self.smooths)
        precision = self.gram / variance + np.diag(self.prior_precision)
        total = (target - curves) @ self.design / variance + self.prior_precision * self.prior_mean
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(total))
        self.index = curves + self.design @ np.linalg.solve(precision, total + noise)


def latent(mean: np.ndarray, sd: float, sign: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw normal values with the given signs."""
    return mean - sign * sd * special.ndtri((1 - rng.random(len(mean))) * special.ndtr(sign * mean / sd))


def sample(data: pd.DataFrame, draws: int, warmup: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return draws of the effect and the correlation, from a chain that starts with every coefficient zero."""
    outcome, treatment = Equation(data, ["w"], (-2, 100)), Equation(data, ["w", "z"], (0, 10))
    d, y_sign, d_sign = data["d"].to_numpy(), 2.0 * data["y"].to_numpy() - 1, 2.0 * data["d"].to_numpy() - 1
    u, point, kept = latent(treatment.index, 1, d_sign, rng), np.zeros(2), []

    def log_density(effect: float, rho: float) -> float:
        if abs(rho) >= 1:
            return -np.inf
        scores = y_sign * (outcome.index + effect * d + rho * u) / np.sqrt(1 - rho**2)
        return special.log_ndtr(scores).sum() - effect**2 / 200 - (rho - 0.15) ** 2 / 2

    for _ in range(warmup + draws):
        current = log_density(*point)
        for step in rng.standard_normal((2, 2)) * [5, 1] / np.sqrt(len(d)):
            if (proposed := log_density(*point + step)) > current - rng.exponential():
                point, current = point + step, proposed
        effect, rho = point
        variance = 1 - rho**2
        y_star = latent(outcome.index + effect * d + rho * u, np.sqrt(variance), y_sign, rng) - effect * d
        d_star = latent(treatment.index + rho * (y_star - outcome.index), np.sqrt(variance), d_sign, rng)
        outcome.draw(y_star - rho * (d_star - treatment.index), variance, rng)
        treatment.draw(d_star - rho * (y_star - outcome.index), variance, rng)
        u = d_star - treatment.index
        kept.append(point)
    return pd.DataFrame(kept[warmup:], columns=["d", "rho(y,d)"])
