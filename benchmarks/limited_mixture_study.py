"""Mixture errors under a binary treatment or selection, beside the normal model and the usual estimators.

    python -m benchmarks.limited_mixture_study [--replications 100] [--store FILE] [--write FILE]

Every world has 2,000 rows and a valid instrument. Each mixture has one short chain. With `--store`, finished samples
are kept in that file and not run again.
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ivsmooth as ivs
from benchmarks.command import command_line

ROWS, TRUTH, DRAWS, WARMUP = 2000, 0.5, 300, 100


def _errors(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    u, v = rng.standard_normal((2, ROWS))
    return u, 0.6 * u + 0.8 * v


def _log_normal(e: np.ndarray) -> np.ndarray:
    return np.exp(0.8 * e) - np.exp(0.32)


def _treated(rng: np.random.Generator, u: np.ndarray, error: np.ndarray) -> pd.DataFrame:
    z, x = rng.integers(2, size=ROWS), rng.standard_normal(ROWS)
    d = (0.8 * (z - 1) + 0.5 * x + u > 0).astype(int)
    return pd.DataFrame({"y": TRUTH * d + 0.5 * x + error, "d": d, "z": z, "x": x})


def normal(rng: np.random.Generator) -> pd.DataFrame:
    """Return a binary treatment under jointly normal errors."""
    return _treated(rng, *_errors(rng))


def skewed(rng: np.random.Generator) -> pd.DataFrame:
    """Return a binary treatment whose outcome has a log-normal error."""
    u, e = _errors(rng)
    return _treated(rng, u, _log_normal(e))


def unequal(rng: np.random.Generator) -> pd.DataFrame:
    """Return a binary treatment whose outcome is four times as spread among those most inclined to it."""
    u, noise = rng.standard_normal((2, ROWS))
    return _treated(rng, u, 0.3 * u + noise * np.where(u > 0.5, 2.0, 0.5))


def selected(rng: np.random.Generator) -> pd.DataFrame:
    """Return an outcome with a log-normal error that is seen on about 55% of the rows."""
    (u, e), (z, x) = _errors(rng), rng.standard_normal((2, ROWS))
    s = 0.2 + 0.8 * z + 0.5 * x + u > 0
    return pd.DataFrame(
        {"y": np.where(s, TRUTH * x + _log_normal(e), np.nan), "s": s.astype(int), "z": z, "x": x}
    )


@dataclass(frozen=True)
class World:
    """A source of data, its model, the true values of what is reported, and the rivals' options for `fit`."""

    simulate: Callable[[np.random.Generator], pd.DataFrame]
    build: Callable[..., Any]
    formula: str
    truths: dict[str, float]
    rivals: dict[str, dict[str, str]]


_IV = (
    ivs.iv,
    "y ~ d + x | d ~ z + x",
    {"d": TRUTH},
    {"Normal, ML": {"method": "ml"}, "2SLS": {"method": "2sls", "cov_type": "robust"}},
)
WORLDS = {
    "Skewed": World(skewed, *_IV),
    "Unequal variance": World(unequal, *_IV),
    "Normal": World(normal, *_IV),
    "Selection, skewed": World(
        selected,
        ivs.selection,
        "y ~ x | s ~ z + x",
        {"x": TRUTH, "Intercept": 0.0},
        {"Heckman, ML": {"method": "ml"}, "Heckman, two steps": {"method": "twostep"}},
    ),
}


def replicate(name: str, replication: int) -> list[dict[str, Any]]:
    """Return each fit's estimate and interval for each quantity, on one sample."""
    world, rng = WORLDS[name], np.random.default_rng([list(WORLDS).index(name), replication])
    data = world.simulate(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        mixture, plain = (world.build(world.formula, data, errors=errors) for errors in ("dpm", "normal"))
        fits = {"Mixture": mixture.fit(draws=DRAWS, warmup=WARMUP, chains=1, seed=rng, check=False)}
        fits |= {label: plain.fit(**options, check=False) for label, options in world.rivals.items()}
    return [
        {"world": name, "replication": replication, "quantity": quantity, "fit": label}
        | dict(
            zip(
                ("error", "lower", "upper"),
                np.r_[fit.params[quantity], fit.conf_int().loc[quantity]] - truth,
                strict=True,
            )
        )
        for quantity, truth in world.truths.items()
        for label, fit in fits.items()
    ]


def table(records: pd.DataFrame) -> str:
    """Tabulate each fit's bias, r.m.s. error with its standard error, coverage and median width."""
    lines = [
        "| World | Quantity | Fit | Samples | Bias | R.m.s. error | Covers | Width |",
        "|---|---|---|" + "--:|" * 5,
    ]
    for name in WORLDS:
        for (quantity, label), own in records[records["world"] == name].groupby(
            ["quantity", "fit"], sort=False
        ):
            squares, covers = own["error"] ** 2, (own["lower"] < 0) & (own["upper"] > 0)
            rmse, width = np.sqrt(squares.mean()), (own["upper"] - own["lower"]).median()
            lines.append(
                f"| {name} | `{quantity}` | {label} | {len(own)} | {own['error'].mean():.3f} | {rmse:.3f} "
                f"({squares.sem() / (2 * rmse):.3f}) | {covers.mean():.0%} | {width:.2f} |"
            )
    return "\n".join(lines) + "\n"


def main() -> None:
    """Run the worlds, and print the table."""
    parser = command_line(__doc__, writes=True)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS))
    parser.add_argument("--store", type=Path)
    options = parser.parse_args()
    stored = options.store is not None and options.store.exists()
    records = json.loads(options.store.read_text()) if stored else []
    done = {(record["world"], record["replication"]) for record in records}
    for replication in range(options.replications):
        for name in options.worlds:
            if (name, replication) not in done:
                records += replicate(name, replication)
                if options.store:
                    options.store.write_text(json.dumps(records))
    print(text := table(pd.DataFrame(records)))
    if options.write:
        options.write.write_text(text)


if __name__ == "__main__":
    main()
