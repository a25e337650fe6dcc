"""Whether two models are laws for the same observations, which is what makes their likelihoods comparable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model

_ABSENT, _DENSITY, _PROBABILITY = 0, 1, 2


@dataclass(frozen=True)
class _Observed:
    """One response on all of a model's rows.

    Attributes
    ----------
    measure : (n,)
        Whether a row has no likelihood, a density or a probability.
    values, trials : (n,)
    is_label : bool
        Whether the values only tell categories apart, so that their coding does not matter.
    """

    name: str
    measure: Array
    values: Array
    trials: Array
    is_label: bool

    @classmethod
    def of(cls, name: str, equations: list[Equation], n_rows: int) -> _Observed:
        measure, values, trials = np.full(n_rows, _ABSENT), np.zeros(n_rows), np.ones(n_rows)
        for equation in equations:
            response, y, rows = equation.response, equation.y, equation.rows
            measure[rows] = np.where(response.intervals(y) < 0, _DENSITY, _PROBABILITY)
            values[rows] = y if response.unit_variance else response.observe(y, np.empty(0))
            trials[rows] = 1 if equation.trials is None else equation.trials
        return cls(name, measure, values, trials, equations[0].response.unit_variance and (trials == 1).all())

    def take(self, rows: Array) -> _Observed:
        return _Observed(self.name, self.measure[rows], self.values[rows], self.trials[rows], self.is_label)

    def difference(self, other: _Observed) -> str | None:
        """Say how another response differs from this one, if it does."""
        present = self.measure != _ABSENT
        if (present != (other.measure != _ABSENT)).any():
            return "counts on different rows"
        if (self.measure != other.measure).any() or self.is_label != other.is_label:
            return "has different types or limits, and a density cannot be set against a probability"
        mine, theirs = self.values[present], other.values[present]
        if self.is_label:
            mine, theirs = pd.factorize(mine)[0], pd.factorize(theirs)[0]
        elif (self.trials != 1).any() and np.array_equal(mine, other.trials[present] - theirs):
            theirs = mine  # Successes and failures have changed places.
        same = (
            np.allclose(mine, theirs, rtol=0, atol=1e-9 * np.ptp(mine))
            and (self.trials == other.trials).all()
        )
        return None if same else "has different values"


def _responses(model: Model) -> list[_Observed]:
    equations = list(model.equations)
    if model.kind != "switching":
        return [_Observed.of(equation.name, [equation], model.nobs) for equation in equations]
    *arms, treatment = equations
    outcome = arms[0].name[: arms[0].name.rindex("[")]
    return [_Observed.of(outcome, arms, model.nobs), _Observed.of(treatment.name, [treatment], model.nobs)]


def _mismatch(mine: list[_Observed], theirs: list[_Observed]) -> str | None:
    left = list(theirs)
    for response in mine:
        match = next((at for at, other in enumerate(left) if response.difference(other) is None), None)
        if match is None:
            rival = next((other for other in left if other.name == response.name), None)
            if rival is not None:
                return f"the response {response.name!r} {response.difference(rival)}"
            return f"nothing in the second matches the response {response.name!r}"
        del left[match]
    return None


def matching_rows(names: tuple[str, str], first: Model, second: Model) -> Array:
    """Return the position in the second model of each of the first's rows, or refuse to compare the two."""
    start = f"{names[0]!r} and {names[1]!r} cannot be compared"
    if first.nobs != second.nobs:
        raise DataError(
            f"{start}: they were fitted to {first.nobs:,} and {second.nobs:,} rows. If missing values made "
            "the difference, drop the incomplete rows first and fit both to the same frame."
        )
    mine, theirs = _responses(first), _responses(second)
    if len(mine) != len(theirs):
        listed = [", ".join(response.name for response in side) for side in (mine, theirs)]
        raise DataError(
            f"{start}: one explains {listed[0]} and the other {listed[1]}. For a rival without "
            "confounding, keep every equation and pass uncorrelated=True."
        )
    orders, has_same_labels = [np.arange(first.nobs)], first.index.equals(second.index)
    if not has_same_labels and first.index.is_unique and second.index.is_unique:
        by_label = second.index.get_indexer(first.index)
        if has_same_labels := bool((by_label >= 0).all()):
            orders.insert(0, by_label)
    faults = []
    for order in orders:
        faults.append(_mismatch(mine, [response.take(order) for response in theirs]))
        if faults[-1] is None:
            return order
    if not has_same_labels:
        raise DataError(f"{start}: they were fitted to different rows. Fit both to the same frame.")
    raise DataError(
        f"{start}: {faults[0]}. Give both the same responses, in the same units and of the same types."
    )
