"""What the reruns of published simulations share."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import ivsmooth as ivs
from benchmarks.command import command_line


def parser(description: str | None, replications: int, draws: int) -> argparse.ArgumentParser:
    """Return a parser of the common options."""
    found = command_line(description)
    found.add_argument("--replications", type=int, default=replications)
    found.add_argument("--draws", type=int, default=draws, help="of each replication's one chain")
    found.add_argument("--warmup", type=int, default=100)
    found.add_argument("--jobs", type=int, default=-1)
    return found


def fit(model: Any, options: argparse.Namespace, seed: Any, method: str = "mcmc") -> ivs.MCMCResults:
    """Run one chain. It is too short for the package's own standard, so the tables report its mixing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.IVSmoothWarning)
        return model.fit(method, draws=options.draws, warmup=options.warmup, chains=1, seed=seed, n_jobs=1)


def replicate(
    one: Callable[..., dict[str, float]], options: argparse.Namespace, *setting: Any
) -> pd.DataFrame:
    """Return one row of results for each replication."""
    jobs = (delayed(one)(options, replication, *setting) for replication in range(options.replications))
    return pd.DataFrame(Parallel(options.jobs)(jobs))


def print_header(*names: str) -> None:
    """Start a Markdown table."""
    print_row(names)
    print("|---|" + "--:|" * (len(names) - 1))


def print_row(cells: Iterable[Any]) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
