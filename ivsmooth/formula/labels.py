"""Checks on labels, wherever they come from: their spelling, their codes for a missing value, and their order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import listing
from ivsmooth.exceptions import IVSmoothWarning, warn
from ivsmooth.formula import text
from ivsmooth.formula.columns import label, level_index

_ORDERED_CONTRASTS = ("PolyContrasts", "DiffContrasts")
_STATE_IT = "State the order with pandas.Categorical(..., categories=[...], ordered=True)"


def warn_of_markers(levels: Sequence[Any], where: str) -> None:
    """Warn of a group whose label looks like a missing value."""
    if markers := text.missing_markers(levels):
        warn(
            f"{where} holds {listing(markers)}, which looks like a missing value but counts as a group. Replace it "
            "by NaN and drop those rows, or, if it is a group, rename it.",
            IVSmoothWarning,
        )


def warn_of_labels(levels: Sequence[Any], name: str) -> None:
    """Check labels that no formula has. They only warn, since identifiers may truly differ by case alone."""
    if fault := text.lookalike_fault(levels, f"data[{name!r}]"):
        warn(f"{name!r} has labels that count as different, but {fault}.", IVSmoothWarning)
    warn_of_markers(levels, repr(name))


def warn_of_text(levels: Sequence[Any], name: str) -> None:
    """Check text that may have been meant as numbers, or else as labels."""
    if not all(map(text.is_number, levels)) and (fault := text.misread(name, levels, in_formula=False)):
        warn(fault, IVSmoothWarning)
    else:
        warn_of_labels(levels, name)


def conformed(column: pd.Series, fitted: pd.CategoricalDtype, name: str) -> pd.Series:
    """Give new labels the fitted ones' type, and their order, which a comparison such as ``grade >= "B"`` needs."""
    known = fitted.categories.tolist()
    if column.dtype.kind in "mM" or not known:
        return column
    codes, found = pd.factorize(column)
    values, places = [label(value) for value in found.tolist()], {level: at for at, level in enumerate(known)}
    if any(value not in places for value in values):
        # A file's 1 is a number or text according to what else its column holds.
        retyped = {str(level): level for level in known}
        retyped |= {text.as_number(level): level for level in known if _spells_number(level)}  # type: ignore[misc]
        values = [
            value if value in places else retyped.get(value, retyped.get(str(value), value))
            for value in values
        ]
    unseen = list(dict.fromkeys(value for value in values if value not in places))
    if unseen and not isinstance(column.dtype, pd.CategoricalDtype) and all(map(_is_plain_number, known)):
        return column
    _warn_of_unseen(unseen, fitted, name)
    places |= {value: at for at, value in enumerate(unseen, len(known))}
    recode = np.array([*(places[value] for value in values), -1])
    return pd.Series(pd.Categorical.from_codes(recode[codes], level_index(known + unseen), fitted.ordered))


def _spells_number(level: Any) -> bool:
    return isinstance(level, str) and text.is_number(level)


def _is_plain_number(level: Any) -> bool:
    return not isinstance(level, str) and text.is_number(level)


def _warn_of_unseen(unseen: list[Any], fitted: pd.CategoricalDtype, name: str) -> None:
    known = {text.fold(str(level)): level for level in fitted.categories} if unseen else {}
    pairs = ((value, known[key]) for value in unseen if (key := text.fold(str(value))) in known)
    if pair := next(pairs, None):
        fault = str(text.lookalike_fault(pair, "")).partition(". Merge")[0]
        warn(
            f"In the new data, {name!r} has a label that counts as unseen, though it and a fitted one {fault}. "
            "Spell it as in the fitted data.",
            IVSmoothWarning,
        )
    elif markers := [value for value in text.missing_markers([*known.values(), *unseen]) if value in unseen]:
        warn(
            f"In the new data, {name!r} holds {listing(markers)}, which looks like a missing value. Replace it by NaN.",
            IVSmoothWarning,
        )
    elif unseen and fitted.ordered:
        warn(
            f"In the new data, {name!r} holds {listing(unseen)}, which has no place in the fitted order, so it counts "
            "as the highest level. Recode those rows.",
            IVSmoothWarning,
        )


def is_evident_order(levels: Sequence[Any]) -> bool:
    """Say whether labels show their own order: rising numbers or intervals, or a no and a yes."""
    if all(map(text.is_number, levels)):
        return bool((np.diff([float(level) for level in levels]) > 0).all())
    if all(isinstance(level, pd.Interval) for level in levels):
        return list(levels) == sorted(levels)
    return len(levels) == 2 and text.is_yes_then_no(levels[::-1])


def warn_of_guessed_order(levels: Sequence[Any], where: str) -> None:
    """Say which order was taken for levels that state none."""
    shown = " < ".join(map(repr, levels[:8])) + " < ..." * (len(levels) > 8)
    warn(f"{where} has no stated order, and is taken as {shown}. {_STATE_IT}.", IVSmoothWarning)


def warn_of_contrast_order(levels: Sequence[Any], contrasts: Any, where: str) -> None:
    """Warn if contrasts that need an order have only the alphabet's, or the order of appearance."""
    name = getattr(contrasts, "__name__", type(contrasts).__name__)
    if name in _ORDERED_CONTRASTS and len(levels) > 2 and not is_evident_order(levels):
        warn_of_guessed_order(levels, where)
