"""The priors that users can give, and the table of those in force."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._options import set_number, strict_fields
from ivsmooth.exceptions import IVSmoothError

Matrix = float | tuple[tuple[float, ...], ...]


def set_matrix(owner: object, name: str) -> None:
    """Check that a frozen object's field is a positive number or matrix, and store it immutably."""
    value = getattr(owner, name)
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return set_number(owner, name)
    try:
        matrix = np.array(value, dtype=float)
        valid = matrix.ndim == 2 and np.allclose(matrix, matrix.T, atol=0)
        valid = valid and bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise IVSmoothError(
            f"{type(owner).__name__}: {name} must be a positive number or a symmetric, positive definite matrix."
        )
    object.__setattr__(owner, name, tuple(map(tuple, matrix.tolist())))


def as_matrix(value: Matrix, size: int, what: str) -> Array:
    """Expand a number to a multiple of the identity, or check a matrix's size."""
    if isinstance(value, float):
        return value * np.eye(size)
    if np.shape(value) != (size, size):
        raise IVSmoothError(
            f"{what} has shape {np.shape(value)}, and this model needs {(size, size)}: one row and column "
            "for each equation, in the formula's order."
        )
    return np.array(value)


@strict_fields
@dataclass(frozen=True)
class Normal:
    """A normal prior.

    Parameters
    ----------
    mean : float
    sd : float
        The standard deviation.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        set_number(self, "mean", -math.inf)
        set_number(self, "sd")


@strict_fields
@dataclass(frozen=True)
class InverseGamma:
    """An inverse gamma prior, with density proportional to ``x ** (-shape - 1) * exp(-scale / x)``.

    Parameters
    ----------
    shape, scale : float
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        set_number(self, "shape")
        set_number(self, "scale")


@strict_fields
@dataclass(frozen=True)
class Gamma:
    """A gamma prior, with density proportional to ``x ** (shape - 1) * exp(-rate * x)``.

    Parameters
    ----------
    shape, rate : float
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        set_number(self, "shape")
        set_number(self, "rate")


@strict_fields
@dataclass(frozen=True)
class InverseWishart:
    """An inverse Wishart prior on the error covariance, with mean ``scale / (df - equations - 1)``.

    A binary or ordered equation's variance stays one, and its slopes on the other errors keep their prior.

    Parameters
    ----------
    df : float
        More than the number of equations less one.
    scale : float or matrix
        A number means that multiple of the identity. A matrix follows the formula's order.
    """

    df: float
    scale: Matrix

    def __post_init__(self) -> None:
        set_number(self, "df")
        set_matrix(self, "scale")


@strict_fields
@dataclass(frozen=True)
class ConditionalCov:
    """A prior on each error's regression on the later equations' errors.

    Parameters
    ----------
    variance : InverseGamma
        The prior of the regression's variance ``v``. A binary or ordered equation takes the ``v`` that
        makes its whole variance one.
    slope_sd : float
        The slopes are ``N(0, v * slope_sd ** 2)``.
    """

    variance: InverseGamma
    slope_sd: float

    def __post_init__(self) -> None:
        if not isinstance(self.variance, InverseGamma):
            raise IVSmoothError(f"ConditionalCov: variance must be an InverseGamma, not {self.variance!r}.")
        set_number(self, "slope_sd")


@strict_fields
@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the data's own scale. Whatever is left out keeps its default, which is scaled to the data.

    `coef`, `tau2` and `first_step` take one value, or a dict by parameter or term name in which ``"*"``
    covers the rest. Names are those of ``params``: ``"Intercept"`` is the first equation's, and
    ``"educ~Intercept"`` another's. In a switching model a bare name covers every arm.

    Parameters
    ----------
    coef : Normal or dict, optional
        The linear coefficients.
    cov : InverseWishart or ConditionalCov, optional
        The error covariance.
    tau2 : InverseGamma or dict, optional
        The smoothing variances.
    first_step : float, InverseGamma or dict, optional
        For ``bs="rw2"``: the second ordinate is ``N(0, tau2 * first_step)``.
    link : optional
        For `ivsmooth.binary`: the prior of the link's shape, from `ivsmooth.links`.

    Examples
    --------
    >>> Priors(coef={"*": Normal(0, 10)}, tau2=InverseGamma(3, 0.02))  # doctest: +SKIP
    """

    coef: Normal | Mapping[str, Normal] | None = None
    cov: InverseWishart | ConditionalCov | None = None
    tau2: InverseGamma | Mapping[str, InverseGamma] | None = None
    first_step: float | InverseGamma | Mapping[str, float | InverseGamma] | None = None
    link: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.cov, InverseWishart | ConditionalCov | None):
            raise IVSmoothError(
                f"Priors: cov must be an InverseWishart or a ConditionalCov, not {self.cov!r}."
            )
        for name, kind in (("coef", Normal), ("tau2", InverseGamma), ("first_step", InverseGamma)):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                if not all(isinstance(key, str) for key in given):
                    raise IVSmoothError(f"Priors: the keys of {name} must be names, not {list(given)}.")
                given = {key: _checked(name, kind, value) for key, value in given.items()}
            elif given is not None:
                given = _checked(name, kind, given)
            object.__setattr__(self, name, given)


def _checked(name: str, kind: type, value: Any) -> Any:
    if isinstance(value, kind):
        return value
    number_allowed = name == "first_step"
    if (
        number_allowed
        and isinstance(value, Real)
        and not isinstance(value, bool)
        and 0 < float(value) < math.inf
    ):
        return float(value)
    wanted = f"ivsmooth.{kind.__name__}(...)" + (" or a positive number" if number_allowed else "")
    raise IVSmoothError(f"Priors: {name} takes {wanted}, or a dict of them by name, not {value!r}.")


class PriorTable(Mapping[str, str]):
    """The priors in force: a description for each parameter's name. Printing it gives a table."""

    def __init__(self, entries: Mapping[str, str]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> str:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        width = max(map(len, self._entries), default=0)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in self._entries.items())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'
        rows = (
            f"<tr>{cell.format(escape(name))}{cell.format(escape(text))}</tr>" for name, text in self.items()
        )
        return f"<table>{''.join(rows)}</table>"
