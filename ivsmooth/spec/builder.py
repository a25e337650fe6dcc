"""The steps from a formula and data to a `Spec`, which every kind of model shares."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._options import check_choice
from ivsmooth._wording import count
from ivsmooth.exceptions import DataError
from ivsmooth.formula.columns import describe_rows
from ivsmooth.formula.equation import Coding, Equation
from ivsmooth.formula.plan import Plan, read_formula
from ivsmooth.formula.reader import Table, frame_of, read_fitted
from ivsmooth.formula.scope import Scope
from ivsmooth.spec.derived import warn_of_derived_columns
from ivsmooth.spec.identification import OrderCondition
from ivsmooth.spec.rows import Rows
from ivsmooth.spec.spec import Spec
from ivsmooth.spec.structure import uncorrelated_pairs
from ivsmooth.spec.supplied import settled
from ivsmooth.system.errors import resolve_errors

_DEFAULTS: dict[str, Any] = {"priors": None, "missing": "drop"}


class Builder:
    """Makes the `Spec` of one kind of model. Subclasses change the steps, not their order.

    Parameters
    ----------
    options : dict
        The model's keywords.
    """

    kind: ClassVar[str]
    takes_counts: ClassVar[bool] = False  # whether a response may be `successes + failures`

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = _DEFAULTS | {
            name: copy.deepcopy(value) if isinstance(value, list | set) else value
            for name, value in options.items()
        }
        check_choice("missing", self.options["missing"], ("drop", "raise"))

    def build(self, formula: str, data: Any, context: Mapping[str, Any] | None) -> Spec:
        """Run every step."""
        errors = resolve_errors(self.options.get("errors", "normal"))
        table = Table(data)
        scope = Scope(table.names, len(table), context, dot=table.columns)
        plan = read_formula(formula, scope, counts=self.takes_counts)
        self.check_structure(plan)
        cleaned, reader = read_fitted(table, plan, scope)
        frame, masks, kept = self._drop_incomplete(plan, cleaned, table.index)
        del cleaned
        equations = settled(plan, self.bind(plan, frame, masks), frame)
        rows = Rows(frame.reset_index(drop=True), table.index, kept, table)
        spec = self.identify(
            Spec(self.kind, formula, self.options, scope.used, rows, reader, equations, errors)
        )
        positions = range(len(equations))
        regressors, conditions = (
            [spec.regressors(j) for j in positions],
            [self.conditions_on(spec, j) for j in positions],
        )
        order = OrderCondition(equations, regressors, conditions, spec.uncorrelated)
        order.enforce()
        _ = (
            spec.system
        )  # It refuses collinear columns, which must go before the instruments' values are judged.
        order.enforce(spec.data)
        warn_of_derived_columns(spec)
        table.freeze()
        return spec

    def check_structure(self, plan: Plan) -> None:
        """Refuse equations that do not make this kind of model."""

    def masks(self, plan: Plan, frame: pd.DataFrame) -> list[Array]:
        """Mark the rows on which each equation counts. `frame` may still be incomplete."""
        return [np.ones(len(frame), dtype=bool)] * len(plan.equations)

    def bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        """Build the equations on complete data, indexed by the caller's labels."""
        return [bind_equation(plan, j, frame, mask) for j, mask in enumerate(masks)]

    def conditions_on(self, spec: Spec, j: int) -> int | None:
        """Return the equation that decides on which rows equation `j` is seen, if it needs an instrument."""
        return None

    def identify(self, spec: Spec) -> Spec:
        """Find the endogenous regressors, their instruments, and the correlations fixed at zero."""
        names = {equation.name: [j] for j, equation in enumerate(spec.equations)}
        names[spec.outcome_name] = list(range(len(spec.outcomes)))
        used = {k for j in range(len(spec.equations)) for k in spec.regressors(j)}
        pairs = uncorrelated_pairs(self.options.get("uncorrelated"), names)
        return with_endogenous(replace(spec, uncorrelated=pairs), sorted(used))

    def _drop_incomplete(
        self, plan: Plan, cleaned: dict[str, pd.Series], index: pd.Index
    ) -> tuple[pd.DataFrame, list[Array], Array]:
        """Drop rows until none is incomplete, so that a model built from the result is the same model."""
        if len(index) == 0:
            raise DataError("The data have no rows.")
        kept = np.ones(len(index), dtype=bool)
        while True:
            rows = None if kept.all() else np.flatnonzero(kept)
            frame = frame_of(cleaned, len(index), rows)
            frame.index = index if rows is None else index[rows]
            masks = self.masks(plan, frame)
            gaps = _gaps(plan, frame, masks)
            if not gaps:
                return frame, masks, kept
            incomplete = np.logical_or.reduce(list(gaps.values()))
            if self.options["missing"] == "raise":
                raise DataError(
                    f"Values are missing on {describe_rows(incomplete, frame.index)}: {describe_gaps(gaps)}. "
                    "Fill them in, or pass missing='drop' to leave these rows out."
                )
            self.check_what_is_left(incomplete, gaps)
            kept[np.flatnonzero(kept)[incomplete]] = False
            del frame

    def check_what_is_left(self, incomplete: Array, gaps: dict[str, Array]) -> None:
        """Refuse to drop the incomplete rows if no model could be fitted to the rest."""
        if incomplete.all():
            raise DataError(
                f"No rows are left, because each of the {len(incomplete):,} has a missing value: "
                f"{describe_gaps(gaps)}. Leave the emptiest columns out of the formula."
            )


def with_endogenous(spec: Spec, positions: Iterable[int]) -> Spec:
    """Declare some equations' responses endogenous. Their instruments are what the first equation excludes."""
    others = spec.equations[0].variables | spec.explained_by(range(len(spec.equations)))
    endogenous = {spec.equations[k].name: k for k in positions}
    instruments = {
        name: [column for column in spec.equations[k].variable_order if column not in others]
        for name, k in endogenous.items()
    }
    return replace(spec, endogenous=endogenous, instruments=instruments)


def bind_equation(plan: Plan, j: int, frame: pd.DataFrame, mask: Array) -> Equation:
    """Build equation `j` from the marked rows alone."""
    spec = plan.equations[j]
    own = frame if mask.all() else frame.loc[mask, sorted(spec.all_variables)]
    prefix = f"{spec.name}~" if j else ""
    return Coding(spec, own).bind(
        own, np.flatnonzero(mask), name=spec.name, prefix=prefix, explains=plan.explains[j]
    )


def describe_gaps(gaps: dict[str, Array], among: Array | None = None) -> str:
    """Count the missing values of each column, the emptiest first."""
    counts = {name: int((gap if among is None else gap & among).sum()) for name, gap in gaps.items()}
    ranked = sorted((name for name in counts if counts[name]), key=lambda name: (-counts[name], name))
    more = f", and {count(len(ranked) - 8, 'other column')}" if len(ranked) > 8 else ""
    return ", ".join(f"{name!r} on {counts[name]:,}" for name in ranked[:8]) + more


def _gaps(plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> dict[str, Array]:
    """For each column that has any, mark the missing values that an equation needs."""
    gaps: dict[str, Array] = {}
    for name in frame.columns:
        absent = frame[name].isna().to_numpy()
        if absent.any():
            needs = [
                mask for spec, mask in zip(plan.equations, masks, strict=True) if name in spec.all_variables
            ]
            if (gap := absent & np.logical_or.reduce(needs, initial=False)).any():
                gaps[name] = gap
    return gaps
