"""Populations simulated from known parameters, in which every potential outcome is seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ivsmooth as ivs
from tests.support import draw_errors, fit_by_hand

SIZE = 150_000
OUTCOME_CUTS, SCORES = [-0.2, 0.9], np.array([10, 12, 16])
TREATMENT_CUTS = [-0.1, 0.5]
LEFT = {
    "continuous": "y",
    "binary": "y",
    "ordered": "ordered(y)",
    "censored": "censored(y, lower=0, upper=2)",
    "floored": "censored(y, lower=0)",
    "capped": "censored(y, lower=None, upper=1)",
}


def show(response, latent):
    return {
        "continuous": lambda: latent,
        "binary": lambda: 1.0 * (latent > 0),
        "ordered": lambda: SCORES[np.digitize(latent, OUTCOME_CUTS)],
        "censored": lambda: np.clip(latent, 0, 2),
        "floored": lambda: np.maximum(latent, 0),
        "capped": lambda: np.minimum(latent, 1),
    }[response]()


def by_name(equation, values):
    return [values[name] for name in equation.column_names]


@dataclass
class World:
    res: object
    data: pd.DataFrame
    outcomes: np.ndarray  # (levels, rows)
    treatments: np.ndarray  # (values of z, rows)
    fresh: np.ndarray  # the same, each from an error of its own
    error: np.ndarray  # the treatment's

    def members(self, kind, levels=(0, 1)):
        low, high = sorted(levels)
        chosen = self.fresh if kind == "predictive_complier" else self.treatments
        return {
            "ate": np.ones(len(self.data), dtype=bool),
            "att": self.data["d"].to_numpy() == levels[1],
            "atu": self.data["d"].to_numpy() == levels[0],
        }.get(kind, (chosen.min(axis=0) <= low) & (chosen.max(axis=0) >= high) & self.moves_up(chosen))

    def moves_up(self, chosen):
        """Two fresh errors can move a row against the instrument, which is not compliance."""
        return np.sign(chosen[1] - chosen[0]) == np.sign(np.mean(self.treatments[1] - self.treatments[0]))

    def pair(self, kind, levels=(0, 1)):
        return self.outcomes[list(levels)][:, self.members(kind, levels)]


def simulate(model, response, df=None, n_levels=2, push=1.1):
    """Confound a treatment whose effect varies with x and, if switching, with the errors."""
    rng = np.random.default_rng(11)
    x, z = rng.integers(-2, 4, SIZE) / 2, rng.integers(2, size=SIZE)
    unit, start = response in ("binary", "ordered"), 0.0 if response == "ordered" else 0.3
    if model == "iv":
        scales, rhos, arms = [0.8], [0.6], [0] * n_levels
        starts, slopes = start + 0.7 * np.arange(n_levels), 0.5 - 0.6 * np.arange(n_levels)
    else:
        scales, rhos, arms = [0.7, 1.3, 0.9][:n_levels], [0.6, -0.5, 0.2][:n_levels], range(n_levels)
        starts, slopes = start * np.array([1, 3, 2]), [0.5, -0.3, 0.9]
    scales, loadings = np.array([*([1.0] * len(scales) if unit else scales), 1.0]), np.array([*rhos, 1.0])
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    cov = correlation * np.outer(scales, scales)

    errors = draw_errors(cov, df, SIZE, seed=12)
    outcomes = np.array(
        [show(response, starts[k] + slopes[k] * x + errors[:, arm]) for k, arm in enumerate(arms)]
    )
    offset, cuts = (-0.4, [0.0]) if n_levels == 2 else (0.0, TREATMENT_CUTS)
    index = offset + 0.7 * x + push * np.array([[0], [1]])
    treatments = np.digitize(index + errors[:, -1], cuts)
    fresh = np.digitize(index + [draw_errors([[1.0]], df, SIZE, seed)[:, 0] for seed in (13, 14)], cuts)
    d = treatments[z, np.arange(SIZE)]
    data = pd.DataFrame({"y": outcomes[d, np.arange(SIZE)], "d": d, "x": x, "z": z})

    right = f"{'d' if n_levels == 2 else 'ordered(d)'} ~ x + z"
    errors_are = "normal" if df is None else ivs.StudentT(df=df)
    if model == "iv":
        built = ivs.iv(f"{LEFT[response]} ~ d * x | {right}", data, errors=errors_are)
        values = [{"Intercept": start, "x": 0.5, "d": 0.7, "d:x": -0.6}]
    else:
        built = ivs.switching(f"{LEFT[response]} ~ x | {right}", data, errors=errors_are)
        values = [{"Intercept": starts[k], "x": slopes[k]} for k in arms]
        cov[:-1, :-1] = np.where(np.eye(n_levels), cov[:-1, :-1], np.nan)
    all_cuts = [OUTCOME_CUTS if response == "ordered" else []] * len(values)
    values.append({"Intercept": offset, "x": 0.7, "z": push})
    coefs = [by_name(equation, own) for equation, own in zip(built.equations, values, strict=True)]
    res = fit_by_hand(built, coefs, cov, [*all_cuts, [] if n_levels == 2 else cuts], df)
    return World(res, data, outcomes, treatments, fresh, errors[:, -1])


def assert_quantile_effect(value, pair, q):
    """Compare with a simulation, whose error is measured by splitting it into 25."""
    parts = [np.diff(np.quantile(part, q, axis=1))[0] for part in np.array_split(pair, 25, axis=1)]
    assert abs(value - np.diff(np.quantile(pair, q, axis=1))[0]) <= 4.5 * np.std(parts, ddof=1) / 5 + 1e-9


def by_hand(build, formula, data, **options):
    """Return a fit with arbitrary coefficients, for questions that do not depend on them."""
    model = build(formula, data, **options)
    rng = np.random.default_rng(0)
    coefs = [0.3 + 0.05 * rng.normal(size=(5, equation.size)) for equation in model.equations]
    cuts = [np.arange(equation.response.n_cuts) for equation in model.equations]
    return fit_by_hand(model, coefs, 0.7 * np.eye(len(coefs)) + 0.3, cuts)
