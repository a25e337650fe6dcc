"""Convergence diagnostics, by ArviZ."""

import warnings

import numpy as np

from ivsmooth._typing import Array

COLUMNS = ("ess_bulk", "ess_tail", "rhat", "mcse", "inefficiency")


def diagnose(draws: Array, columns: tuple[str, ...] = COLUMNS) -> dict[str, Array]:
    """Return diagnostics for each parameter of (chains, draws, parameters) draws.

    R-hat is the rank-normalised split one (Vehtari and others, 2021), so one chain has it too. The
    inefficiency is the number of kept draws for each effective one.
    """
    from arviz_stats.base import array_stats

    chains, length, size = draws.shape
    if length < 8:
        return {name: np.full(size, np.nan) for name in columns}
    # ArviZ takes a parameter with a very small range for a constant.
    sd = draws.std(axis=(0, 1))
    scores = np.moveaxis((draws - draws.mean(axis=(0, 1))) / np.where(sd > 0, sd, 1), 2, 0)
    halves = scores[:, :, : length // 2 * 2].reshape(size, 2, -1) if chains == 1 else scores
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        bulk = np.asarray(array_stats.ess(scores, method="bulk"), dtype=float)
        recipes = {
            "ess_bulk": lambda: bulk,
            "ess_tail": lambda: array_stats.ess(scores, method="tail", prob=(0.05, 0.95)),
            "rhat": lambda: array_stats.rhat(halves),
            "mcse": lambda: array_stats.mcse(scores) * sd,
            "inefficiency": lambda: chains * length / bulk,
        }
        return {name: np.asarray(recipes[name](), dtype=float) for name in columns}
