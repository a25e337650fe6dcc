"""Everything that one chain carries from sweep to sweep."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivsmooth._typing import Array


@dataclass
class Partition:
    """A Dirichlet-process mixture's clusters and hyperparameters.

    Attributes
    ----------
    labels : (n,)
    slopes : (K, J, J + 1)
        Each error's regression on the errors and a constant.
    variances : (K, J)
    concentration, precision : float
    scale : (J, J)
    """

    labels: Array
    slopes: Array
    variances: Array
    concentration: float
    precision: float
    scale: Array


@dataclass
class State:
    """A chain's position on the working scale. It is small, and travels between processes.

    Steps keep nothing of their own between sweeps, so the draws do not depend on where a run is cut.

    Attributes
    ----------
    fields : one array for each large term
    latent : (J, n) or None
        The latent values, seen or drawn.
    scales : (n,) or None
        Under t errors, the factor of each row's precision.
    sweeps, warmup : int
        The sweeps done, and the number during which steps may tune themselves.
    tuning : dict
        What each step has learned, under a key of its own.
    """

    rng: np.random.Generator
    coefs: Array
    aux: Array
    log_variances: Array
    fields: list[Array]
    latent: Array | None = None
    scales: Array | None = None
    partition: Partition | None = None
    sweeps: int = 0
    warmup: int = 0
    tuning: dict[str, Any] = field(default_factory=dict)

    @property
    def is_warming(self) -> bool:
        """Whether this sweep is part of the warm-up."""
        return self.sweeps < self.warmup


Step = Callable[[State], None]
