"""What the two estimators of a marginal likelihood share: their result, and how long they run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivsmooth.backends.chains import one_thread
from ivsmooth.backends.samplers import Sampler

# Posterior draws to which proposals are fitted. They are not used again, which would bias the estimate.
TRAINING_DRAWS = 400
_FIRST_DRAWS, _MOST_DRAWS = 600, 6000
# An automatic run goes on while its error is above the first figure, and aims at the second.
_GOOD_ERROR, _AIM = 0.1, 0.08
_LARGEST_ERROR, _LEAST_SUPPORT, _LEAST_MIXING = 0.3, 15.0, 25.0


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood.

    Attributes
    ----------
    value, se : float
    support : float
        The fewest draws that carry the weight of any of its averages.
    mixing : float
        The smallest effective sample size of an error parameter or smoothing variance.
    draws : int
    """

    value: float
    se: float
    support: float
    mixing: float
    draws: int

    @property
    def doubt(self) -> str | None:
        """Why the value or its error is not to be trusted, if there is a reason."""
        if not math.isfinite(self.value + self.se):
            return "the proposals missed the posterior altogether"
        if not self.mixing >= _LEAST_MIXING:
            return f"the chains mix badly (effective size {self.mixing:.0f}), so its error may be understated"
        if not self.support >= _LEAST_SUPPORT:
            return f"about {self.support:.0f} draws carry its weight, so its error may be understated"
        if self.se > _LARGEST_ERROR:
            return f"its numerical error is {self.se:.2f}"
        return None


class Estimator(ABC):
    """An estimate that more draws improve."""

    @abstractmethod
    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        """Warm chains up, and fit the proposals."""

    @abstractmethod
    def extend(self, draws: int) -> None:
        """Add this many draws to each run."""

    @abstractmethod
    def evidence(self, draws: int) -> Evidence:
        """Return the estimate from the `draws` so far."""

    @classmethod
    def run(
        cls, make_sampler: Callable[[], Sampler], rng: np.random.Generator, draws: int | None = None
    ) -> Evidence:
        """Estimate with a number of draws or, without one, until the error is small or a cap is reached."""
        with one_thread(), np.errstate(all="ignore"):
            estimator, done, wanted = cls(make_sampler(), rng), 0, draws or _FIRST_DRAWS
            while True:
                estimator.extend(wanted - done)
                done, found = wanted, estimator.evidence(wanted)
                if draws or done >= _MOST_DRAWS or (found.se <= _GOOD_ERROR and not found.doubt):
                    return found
                growth = min(max(np.nan_to_num(found.se / _AIM) ** 2, 2.0), 4.0)
                wanted = min(int(growth * done), _MOST_DRAWS)
