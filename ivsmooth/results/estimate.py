"""One estimated number with its uncertainty."""

from dataclasses import dataclass

from scipy import special

from ivsmooth._typing import Array
from ivsmooth.results.formatting import number
from ivsmooth.results.uncertainty import Posterior, check_alpha


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One estimated number with its uncertainty.

    Attributes
    ----------
    name : str
        What is estimated.
    value : float
        The posterior mean, or the point estimate.
    se : float
        The posterior standard deviation, or the standard error.
    draws : ndarray or None
        The posterior draws, where there are any.
    """

    name: str
    value: float
    se: float
    draws: Array | None = None

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the equal-tailed interval of the draws or, without draws, the normal interval.

        Parameters
        ----------
        alpha : float
            One minus the interval's coverage.
        """
        check_alpha(alpha)
        if self.draws is not None:
            lower, upper = Posterior().interval(self.draws, alpha)
            return float(lower), float(upper)
        reach = -float(special.ndtri(alpha / 2)) * self.se
        return self.value - reach, self.value + reach

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        value, se, lower, upper = (number(x, spread=self.se) for x in (self.value, self.se, *self.conf_int()))
        spread = "s.e." if self.draws is None else "s.d."
        return f"{self.name}: {value} ({spread} {se}), 95% interval [{lower}, {upper}]"
