"""What every penalised term provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.terms.fields import Field

Inputs = Sequence[Array]


@dataclass(frozen=True)
class Penalty:
    """Independent normal coefficients that share one smoothing variance.

    Attributes
    ----------
    root : (size, k)
        Maps them to the term's coefficients.
    label : str
        Tells a term's several variances apart.
    """

    root: Array
    label: str = ""


@dataclass(frozen=True)
class TermPrior:
    """A term's prior, as maps into its coefficients.

    Attributes
    ----------
    trend : (size, k)
        The directions that no variance penalises.
    penalties : tuple of Penalty
    field : Field or None
        In place of `penalties`, for a term with one value for each of many levels.
    level : (rows,) or None
        Each row's level of the field.
    kept : (size,) or None
        The levels whose values are the term's coefficients, if not all.
    centred : bool
        Whether the field's mean over the rows is reported as part of the intercept.
    """

    trend: Array
    penalties: tuple[Penalty, ...] = ()
    field: Field | None = None
    level: Array | None = None
    kept: Array | None = None
    centred: bool = False


class Term(ABC):
    """A basis, a penalty, and a way to evaluate both on new data.

    A term is built from its inputs on the fitted rows: one array for each variable.

    Attributes
    ----------
    kind : str
        ``"ps"``, ``"rw2"``, ``"te"``, ``"re"`` or ``"mrf"``.
    size : int
        The number of coefficients.
    absorbs_main_effect : bool
        Whether the term, when multiplied by another variable, takes that variable's main effect if the
        equation lacks it.
    by_group : bool
        Whether its input is a label, with one value for each.
    resolution : float
        The share of its input's range within which it is nearly linear.
    """

    kind: ClassVar[str]
    absorbs_main_effect: ClassVar[bool] = True
    by_group: ClassVar[bool] = False
    resolution: float = 0.0
    size: int

    @abstractmethod
    def basis(self, inputs: Inputs) -> sparse.csr_array:
        """Return the (rows, size) matrix that maps coefficients to the term's values."""

    @abstractmethod
    def shape(self, inputs: Inputs, weights: Array | None = None) -> TermPrior:
        """Return the prior's structure, given the inputs on the fitted rows and their weights."""

    @abstractmethod
    def grid(self) -> Inputs:
        """Return the inputs at which the term is shown by default."""

    def slope(self, inputs: Inputs) -> sparse.csr_array:
        """Return the basis of the first derivative, for a term of one number."""
        raise NotImplementedError

    def sort_key(self, inputs: Inputs) -> Array | None:
        """Return values by which to sort the rows, if visiting its many levels in order saves time."""
        return None

    def outside(self, inputs: Inputs) -> Array:
        """Mark the rows beyond the fitted range, or in a group that the fit has not seen."""
        return np.zeros(len(inputs[0]), dtype=bool)


def whole_number(name: str, option: str, value: object, lowest: int, highest: int) -> int:
    """Check a term's integer option."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not lowest <= value <= highest:
        raise FormulaError(
            f"In {name}, {option} must be a whole number from {lowest} to {highest}, not {value!r}."
        )
    return int(value)


def require_distinct(name: str, found: int, needed: int) -> None:
    """Refuse a smooth of a variable with too few values to show a nonlinearity."""
    if found < needed:
        raise DataError(
            f"{name} needs at least {needed} distinct values, and its variable has {found} on the rows used. "
            "Enter the variable linearly, or as a category with C()."
        )
