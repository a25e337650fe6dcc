"""What is compared: a treatment, two of its levels and, for compliers, two values of an instrument."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._wording import change_in, listing
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results.effects.population import Setting, observed_values
from ivsmooth.results.names import not_found
from ivsmooth.system.responses import Binary, Ordered

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model

_SLOPES = "marginal_effects() gives the average effect of a small change"


@dataclass(frozen=True)
class Arm:
    """One potential outcome: the position of its equation, and the columns to set in it."""

    level: Any
    code: int | None
    equation: int
    setting: Setting


@dataclass(frozen=True)
class Contrast:
    """A treatment at two levels.

    Attributes
    ----------
    equation : int or None
        The position of the treatment's own equation, if it is endogenous.
    column : str or None
        Its column, unless it only chooses between the arms of a switching model.
    others : tuple of int
        The equations of the other endogenous regressors.
    """

    name: str
    outcome: str
    equation: int | None
    column: str | None
    arms: tuple[Arm, Arm]
    others: tuple[int, ...]

    @property
    def label(self) -> str:
        """The treatment's name, with its levels unless they are 0 and 1."""
        before, after = (arm.level for arm in self.arms)
        return change_in(self.name, before, after)


def find_contrast(model: Model, treatment: str | None, levels: Any, needs_levels: str | None) -> Contrast:
    """Check the caller's choice of treatment and levels, and fill in the defaults.

    `needs_levels` names the request, if a continuous treatment does not define it.
    """
    name = _choose_treatment(model, treatment)
    k, outcome = model.endogenous.get(name), model.equations[0]
    own = None if k is None else model.equations[k]
    if own is not None and model.kind == "switching":
        labels = list(own.response.levels)  # type: ignore[attr-defined]
        first, second = (Arm(labels[code], code, code, {}) for code in _codes(name, labels, levels))
        bare = outcome.name.removesuffix(f"[{labels[0]}]")
        return Contrast(name, bare, k, None, (first, second), ())

    column = name if own is None else _column_of(own)
    others = tuple(sorted(set(model.endogenous.values()) - {k}))
    for other in (model.equations[j] for j in others):
        if column in other.variables:
            raise IVSmoothError(
                f"{name!r} also moves {other.name!r}, so its total effect on {outcome.name!r} is not that of "
                f"the outcome's equation. marginal_effects() gives the direct effect, with {other.name!r} "
                f"held fixed; for the total, fit the model without {other.name!r}."
            )
    values = _discrete_values(model, column, own)
    if values is None and needs_levels:
        raise IVSmoothError(
            f"{needs_levels} needs a binary or ordered treatment, and {name!r} is neither: nobody is simply "
            f"treated, untreated or a complier. kind='ate' compares two levels=(from, to), and {_SLOPES}."
        )
    if values is None:
        first, second = (Arm(x, None, 0, {column: float(x)}) for x in _two_numbers(name, column, levels))
        _check_usable(model, column, (first, second))
    else:
        labels = list(values)
        codes = _codes(name, labels, levels)
        first, second = (Arm(labels[code], code, 0, {column: values[labels[code]]}) for code in codes)
    shown = column if values is None else name
    return Contrast(shown, outcome.name, k, column, (first, second), others)


def find_instrument(
    model: Model, equation: Equation, instrument: str | None, values: Any
) -> tuple[str, tuple[Setting, Setting]]:
    """Return words for the change in the instrument that defines compliers, and its two settings."""
    choices = model.instruments[equation.name]
    if not choices:
        raise IVSmoothError(
            f"Compliers are those whom an instrument moves, and {equation.name!r} has none: every variable "
            "in its equation is in the outcome's too. Use kind='ate', 'att' or 'atu'."
        )
    if instrument is None and len(choices) > 1:
        raise IVSmoothError(
            f"Each instrument has its own compliers. Choose one with instrument=, from {listing(choices)}."
        )
    name = choices[0] if instrument is None else instrument
    if not isinstance(name, str) or name not in choices:
        raise IVSmoothError(not_found(f"instrument of {equation.name!r} called", name, choices))
    column = model.data[name]
    if values is None and column.nunique() > 2:
        raise IVSmoothError(
            f"{name!r} has {column.nunique():,} values, and each change in it has its own compliers. Choose "
            "one with instrument_values=(from, to), or use mte() to see them all."
        )
    ends = list(observed_values(column)) if values is None else _pair("instrument_values", values)
    if _holds_numbers(column) and name not in equation.level_variables:
        settings: list[Setting] = [{name: float(x)} for x in _numbers("instrument_values", ends)]
    else:
        known = observed_values(column)
        codes = _positions("instrument_values", name, list(known), ends)
        settings = [{name: list(known.values())[code]} for code in codes]
    label = name if ends == [0, 1] else f"{name} from {ends[0]} to {ends[1]}"
    return label, (settings[0], settings[1])


def _choose_treatment(model: Model, treatment: str | None) -> str:
    outcome = model.equations[0]
    if model.kind == "switching":
        endogenous = choices = list(model.endogenous)
    else:
        explained = {
            column: name for name, k in model.endogenous.items() for column in model.equations[k].explains
        }
        choices = list(dict.fromkeys(explained.get(column, column) for column in outcome.variable_order))
        endogenous = [name for name in choices if name in model.endogenous]
        if isinstance(treatment, str):
            treatment = explained.get(treatment, treatment)
    if treatment is None and len(endogenous) == 1:
        return endogenous[0]
    if treatment is None:
        cause = "several endogenous regressors" if endogenous else "no endogenous regressor"
        raise IVSmoothError(
            f"The equation for {outcome.name!r} has {cause}, so no one treatment. Choose it with treatment=, "
            f"from {listing(endogenous or choices, 10)}, or use marginal_effects() for all regressors."
        )
    if not isinstance(treatment, str) or treatment not in choices:
        raise IVSmoothError(not_found("treatment", treatment, choices))
    return treatment


def _column_of(equation: Equation) -> str:
    if len(equation.response_variables) > 1:
        raise IVSmoothError(
            f"The treatment {equation.name} is made of several columns, so it cannot be set by itself. "
            "Compute it as one column of the data, and fit again."
        )
    return min(equation.response_variables)


def _discrete_values(model: Model, column: str, own: Equation | None) -> dict[Any, pd.Series] | None:
    """Map each level to a value of the column that gives it; None for a continuous treatment."""
    values = model.data[column]
    if own is None:
        categorical = not _holds_numbers(values) or column in model.equations[0].level_variables
        return observed_values(values) if categorical or values.nunique() == 2 else None
    if not isinstance(own.response, Binary | Ordered):
        return None
    first = own.rows[np.unique(own.y, return_index=True)[1]]
    return {level: values.iloc[[row]] for level, row in zip(own.response.levels, first, strict=True)}


def _check_usable(model: Model, column: str, arms: tuple[Arm, Arm]) -> None:
    outcome = model.equations[0]
    row = model.data.iloc[outcome.rows[:1]].copy()
    for arm in arms:
        row[column] = arm.setting[column]
        if not outcome.usable(row).all():
            raise IVSmoothError(
                f"The equation for {outcome.name!r} has no value where {column!r} is {arm.level}. "
                "Choose other levels=."
            )


def _codes(name: str, labels: list[Any], levels: Any) -> list[int]:
    return [0, 1] if levels is None else _positions("levels", name, labels, _pair("levels", levels))


def _positions(keyword: str, name: str, labels: list[Any], pair: list[Any]) -> list[int]:
    if unknown := [value for value in pair if value not in labels]:
        raise IVSmoothError(
            f"{keyword}= has {listing(unknown)}, but the levels of {name!r} are {listing(labels, 10)}."
        )
    return [labels.index(value) for value in pair]


def _two_numbers(name: str, column: str, levels: Any) -> list[Any]:
    if levels is None:
        raise IVSmoothError(
            f"{name!r} is not binary or ordered, so say which two values of {column!r} to compare, with "
            f"levels=(from, to). {_SLOPES}."
        )
    return _numbers("levels", _pair("levels", levels))


def _pair(keyword: str, values: Any) -> list[Any]:
    ordered = isinstance(values, list | tuple | range | pd.Series | pd.Index) or np.ndim(values) == 1
    pair = list(values) if ordered else []
    scalars = all(pd.api.types.is_scalar(value) and not pd.isna(value) for value in pair)
    if len(pair) != 2 or not scalars or pair[0] == pair[1]:
        raise IVSmoothError(f"{keyword}= takes two different values, (from, to), not {values!r}.")
    return pair


def _numbers(keyword: str, pair: list[Any]) -> list[Any]:
    if not all(isinstance(value, Real | np.bool_) and np.isfinite(float(value)) for value in pair):
        raise IVSmoothError(f"{keyword}= must be two finite numbers here, not {tuple(pair)!r}.")
    return pair


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"
