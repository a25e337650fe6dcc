"""The random numbers behind a fit's independent draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from ivsmooth._arrays import Array
from ivsmooth._options import check_whole, resolve_seed
from ivsmooth.exceptions import IVSmoothError

_DEFAULT, _FEWEST, _MOST_CELLS = 4000, 2, 100_000_000


@dataclass(frozen=True)
class DrawOptions:
    """How many draws are wanted, and from which seed."""

    count: int
    seed: int

    @classmethod
    def read(cls, draws: Any, seed: Any) -> "DrawOptions":
        """Check the keywords of `fit`."""
        return cls(check_whole("draws", draws, _FEWEST) or _DEFAULT, resolve_seed(seed))

    def normals(self, width: int, df: int | None) -> Array:
        """Return (count, width) standard normals, or with `df` multivariate t values.

        They come in antithetic pairs and, if they are many enough, have exactly the identity as their covariance
        before the t's scaling. So a seed moves quantiles a little, and no linear model's mean or standard error.
        """
        if self.count * width > _MOST_CELLS:
            raise IVSmoothError(f"{self.count:,} draws of this model would fill the memory. Ask for fewer.")
        rng, pairs = np.random.default_rng(self.seed), self.count // 2
        half = rng.standard_normal((pairs, width))
        if pairs >= 2 * width:
            root = linalg.cholesky(2 * half.T @ half / (self.count - 1), lower=True)
            half = linalg.solve_triangular(root, half.T, lower=True).T
        if df is not None:
            half /= np.sqrt(special.chdtri(df, (rng.permutation(pairs) + 0.5) / pairs) / df)[:, None]
        normals = np.zeros((self.count, width))
        normals[0 : 2 * pairs : 2], normals[1 : 2 * pairs : 2] = half, -half
        return normals
