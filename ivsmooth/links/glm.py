"""Links of a fixed shape, which are also links in statsmodels' sense."""

import functools
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Logit

from ivsmooth._arrays import Array
from ivsmooth._options import set_number, strict_fields
from ivsmooth.links.families import GossetFamily, LinkFamily, PregibonFamily

Method = Callable[..., Array]


def _carries_complex_step(derivative: str) -> Callable[[Method], Method]:
    """Extend a method to ``f(x + ih) = f(x) + ih f'(x)``, by which statsmodels takes derivatives."""

    def extend(method: Method) -> Method:
        @functools.wraps(method)
        def extended(self: Any, *args: Any, **kwargs: Any) -> Array:
            (x,) = *args, *kwargs.values()
            if not np.iscomplexobj(x):
                return method(self, *args, **kwargs)
            x = np.asarray(x)
            return method(self, x.real) + 1j * x.imag * getattr(self, derivative)(x.real)

        return extended

    return extend


@dataclass(frozen=True)
class FixedLink(Logit):
    """One member of a family of links.

    statsmodels' binomial family accepts a link without complaint only if it descends from ``Logit``, as its
    own probit does. Every method of ``Logit`` is replaced, here or in the subclasses.
    """

    family: ClassVar[LinkFamily]

    def _log_terms(self, x: ArrayLike, row: int | slice) -> Any:
        return self.family.log_terms(np.asarray(x, dtype=float), astuple(self))[row]

    def logcdf(self, x: ArrayLike) -> Array:
        """Return the log of the distribution function, accurate where that underflows.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return self._log_terms(x, 0)

    def logsf(self, x: ArrayLike) -> Array:
        """Return the log of one minus the distribution function.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return self._log_terms(x, 1)

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return self._log_terms(x, 2)

    def cdf(self, x: ArrayLike) -> Array:
        """Return the distribution function: the probability at an index.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return np.exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """Return one minus the distribution function.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return np.exp(self.logsf(x))

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density.

        Parameters
        ----------
        x : array-like

        Returns
        -------
        numpy.ndarray
        """
        return np.exp(self.logpdf(x))

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile function: the index at a probability. It is NaN outside [0, 1].

        Parameters
        ----------
        p : array-like

        Returns
        -------
        numpy.ndarray
        """
        return self.family.quantiles(np.asarray(p, dtype=float), astuple(self))[0]

    def isf(self, p: ArrayLike) -> Array:
        """Return the quantile at ``1 - p``, accurate for small `p`.

        Parameters
        ----------
        p : array-like

        Returns
        -------
        numpy.ndarray
        """
        return -self._mirror().ppf(p)

    def support(self) -> tuple[float, float]:
        """Return the indices at which the probability reaches 0 and 1; they may be infinite.

        Returns
        -------
        tuple of float
        """
        return float(self.ppf(0.0)), float(self.ppf(1.0))

    def _mirror(self) -> "FixedLink":
        return self

    @_carries_complex_step("deriv")
    def __call__(self, p: ArrayLike) -> Array:
        """Return the link g(p), for statsmodels, which keeps p just inside (0, 1)."""
        return self.ppf(self._clean(p))

    @_carries_complex_step("inverse_deriv")
    def inverse(self, z: ArrayLike) -> Array:
        """Return the probability at an index, for statsmodels.

        It stays just inside (0, 1), because statsmodels divides by p(1 - p) beyond a bounded support too.
        """
        return self._clean(self.cdf(z))

    @_carries_complex_step("inverse_deriv2")
    def inverse_deriv(self, z: ArrayLike) -> Array:
        """Return the density, for statsmodels."""
        return self.pdf(z)


@strict_fields
@dataclass(frozen=True)
class Gosset(FixedLink):
    """The Gosset link: the quantile function of Student's t.

    Parameters
    ----------
    nu : float
        The degrees of freedom. 1 is the cauchit, 7 or 8 is near the logit, and the probit is the limit.

    Examples
    --------
    >>> float(Gosset(1).cdf(1.0).round(12))
    0.75
    """

    nu: float
    family = GossetFamily()

    def __post_init__(self) -> None:
        set_number(self, "nu")

    def _decay(self, z: Array) -> Array:
        return (self.nu + 1) * z / (self.nu + z * z)

    @_carries_complex_step("deriv2")
    def deriv(self, p: ArrayLike) -> Array:
        """Return g'(p), for statsmodels."""
        return np.exp(-self.logpdf(self(p)))

    def deriv2(self, p: ArrayLike) -> Array:
        """Return g''(p), for statsmodels."""
        z = self(p)
        return self._decay(z) * np.exp(-2 * self.logpdf(z))

    def inverse_deriv2(self, z: ArrayLike) -> Array:
        """Return the density's derivative, for statsmodels."""
        return -self._decay(np.asarray(z, dtype=float)) * self.pdf(z)


@strict_fields
@dataclass(frozen=True)
class Pregibon(FixedLink):
    """The Pregibon link: the quantile function of the generalised Tukey lambda distribution.

    With ``a = alpha - delta`` and ``b = alpha + delta``, ``g(p) = (p**a - 1) / a - ((1 - p)**b - 1) / b``.
    The probability is 0 below ``-1 / a`` if a is positive, and 1 above ``1 / b`` if b is.

    Parameters
    ----------
    alpha : float
        The tails' weight: they are heavier than the logit's where it is negative.
    delta : float
        The skewness: the lower tail is the heavier where it is positive. R's glmx has the opposite sign.

    Examples
    --------
    >>> Pregibon(0.5, 0.0).support()
    (-2.0, 2.0)
    """

    alpha: float
    delta: float
    family = PregibonFamily()

    def __post_init__(self) -> None:
        set_number(self, "alpha", -np.inf)
        set_number(self, "delta", -np.inf)

    def _mirror(self) -> "Pregibon":
        return Pregibon(self.alpha, -self.delta)

    @_carries_complex_step("deriv2")
    def deriv(self, p: ArrayLike) -> Array:
        """Return g'(p), for statsmodels."""
        u = self._clean(p)
        return u ** (self.alpha - self.delta - 1) + (1 - u) ** (self.alpha + self.delta - 1)

    def deriv2(self, p: ArrayLike) -> Array:
        """Return g''(p), for statsmodels."""
        u, a, b = self._clean(p), self.alpha - self.delta, self.alpha + self.delta
        return (a - 1) * u ** (a - 2) - (b - 1) * (1 - u) ** (b - 2)

    def inverse_deriv2(self, z: ArrayLike) -> Array:
        """Return the density's derivative, for statsmodels."""
        a, b = self.alpha - self.delta, self.alpha + self.delta
        log_cdf, log_sf, log_pdf = self._log_terms(z, slice(3))
        with np.errstate(invalid="ignore"):
            below, above = np.exp((a - 2) * log_cdf + 3 * log_pdf), np.exp((b - 2) * log_sf + 3 * log_pdf)
            return np.where(log_pdf == -np.inf, 0.0, (1 - a) * below - (1 - b) * above)
