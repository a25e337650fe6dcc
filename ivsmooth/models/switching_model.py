"""Switching regression."""

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula.equation import Coding, Equation
from ivsmooth.formula.plan import Plan
from ivsmooth.models import structure
from ivsmooth.models.base import bind
from ivsmooth.models.joint import JointModel
from ivsmooth.system.responses import Binary, Ordered


class SwitchingModel(JointModel):
    """One outcome equation for each level of a binary or ordered treatment.

    Each arm has its own coefficients, smooths, error scale and correlation with the treatment's error.
    Transforms and levels are learned from all rows, so a column means the same in every arm.

    Parameters
    ----------
    formula : str
        The outcome's equation, without the treatment, and then the treatment's: ``y ~ x | d ~ x + z``.
    data : DataFrame or dict
        A pandas or Polars frame, or a dict of columns.
    uncorrelated : list of pairs of str, or True, optional
        As for `IVModel`. An arm is named as in ``"y[1]"``, and the bare outcome means every arm.
    priors, errors, missing, context
        As for `IVModel`.
    """

    kind = "switching"

    def _check_structure(self, plan: Plan) -> None:
        if len(plan.equations) != 2 or not plan.equations[1].right:
            raise FormulaError(
                "ivsmooth.switching takes two equations, the outcome's and then the treatment's: "
                "y ~ x | d ~ x + z."
            )
        structure.check_distinct_responses(plan)
        outcome, treatment = (spec.name for spec in plan.equations)
        if plan.regressors(0):
            raise FormulaError(
                f"The treatment {treatment!r} is constant within each arm, so it cannot be in the equation "
                f"for {outcome!r}. Remove it: every coefficient differs between the arms already."
            )
        if plan.regressors(1):
            raise FormulaError(
                f"The equation for the treatment {treatment!r} cannot use the outcome {outcome!r}."
            )

    def _bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        treatment = bind(plan, 1, frame, masks[1])
        if not isinstance(treatment.response, Binary | Ordered):
            raise FormulaError(
                f"The treatment {treatment.name!r} is {treatment.response.kind}, but it must be binary or "
                f"ordered. Write ordered({plan.equations[1].response.expression.spelling}) for one arm for "
                "each value, or use ivsmooth.iv."
            )
        spec = plan.equations[0]
        coding = Coding(spec, frame)
        self._outcome = spec.name
        arms = []
        for code, level in enumerate(treatment.response.levels):
            rows = np.flatnonzero(treatment.y == code)
            own, name = frame[sorted(spec.all_variables)].iloc[rows], f"{spec.name}[{level}]"
            _check_arm(
                coding, own, f"the arm where {treatment.name} is {level!r} ({count(len(rows), 'row')})"
            )
            arms.append(Equation(coding, own, rows, name=name, prefix=f"{name}~", explains=plan.explains[0]))
        return [*arms, treatment]

    def _equation_names(self) -> dict[str, list[int]]:
        return super()._equation_names() | {self._outcome: list(range(len(self.equations) - 1))}

    def _conditions_on(self, j: int) -> int | None:
        last = len(self.equations) - 1
        return None if j == last else last

    def _identify(self, plan: Plan) -> None:
        super()._identify(plan)
        last = len(self.equations) - 1
        # The arms are never seen together, so they have no correlation to fix.
        self.uncorrelated = frozenset(pair for pair in self.uncorrelated if last in pair)
        self.endogenous = {self.equations[last].name: last}
        self.instruments = {self.equations[last].name: self._excluded(last)}


def _check_arm(coding: Coding, frame: pd.DataFrame, arm: str) -> None:
    """Refuse an arm whose rows cannot show the coefficients that the pooled rows call for."""
    response, y = coding.outcome.response, coding.outcome.values(frame)
    if np.ptp(y) == 0:
        raise DataError(
            f"The response {coding.spec.name!r} is constant in {arm}, so that arm cannot be fitted."
        )
    if isinstance(response, Ordered) and len(seen := np.unique(y)) < len(response.levels):
        absent = [level for code, level in enumerate(response.levels) if code not in seen]
        raise DataError(
            f"The response {coding.spec.name!r} is never {listing(absent)} in {arm}. Merge levels."
        )
    for factor in coding.factors:
        if factor.levels is not None:
            rows = np.bincount(factor.codes(frame), minlength=len(factor.levels))
            if absent := [level for level, n_rows in zip(factor.levels, rows, strict=True) if not n_rows]:
                raise DataError(
                    f"{factor.where} is never {listing(absent)} in {arm}, so that arm has no coefficient for "
                    "it and its potential outcome is unknown there. Merge levels, or drop those rows."
                )
        elif coding.spec.intercept and np.ptp(values := factor.numbers(frame), axis=0).max() == 0:
            raise DataError(
                f"{factor.where} is constant (always {values.flat[0]:g}) in {arm}, so that arm has no "
                "coefficient for it. Remove it from the outcome's equation."
            )
