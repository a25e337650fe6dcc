"""Switching regression: ``y[d] = x'b[d] + e[d]`` is seen for the level d that ``d* = z'g + u`` picks.

Each arm's error is correlated with u, and the arms' joint law is left open (Chib, 2007).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.formula.equation import Coding, Equation
from ivsmooth.formula.plan import Plan
from ivsmooth.spec.builder import Builder, bind_equation, with_endogenous
from ivsmooth.spec.codes import stray_values
from ivsmooth.spec.spec import Spec
from ivsmooth.spec.structure import check_distinct_responses


class SwitchingBuilder(Builder):
    """One outcome equation for each level of a binary or ordered treatment."""

    kind = "switching"

    def check_structure(self, plan: Plan) -> None:
        if len(plan.equations) != 2 or not plan.equations[1].right:
            raise FormulaError(
                "ivsmooth.switching takes two equations, the outcome's and then the treatment's: "
                "y ~ x | d ~ x + z."
            )
        check_distinct_responses(plan)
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

    def bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        treatment = bind_equation(plan, 1, frame, masks[1])
        if not treatment.response.has_levels:
            raise FormulaError(
                f"The treatment {treatment.name!r} is {treatment.response.kind}, but it must be binary or "
                f"ordered.{stray_values(treatment.response, treatment.y)} "
                f"Write ordered({plan.equations[1].response.expression.spelling}) for one arm for "
                "each value, or use ivsmooth.iv."
            )
        spec = plan.equations[0]
        coding = Coding(spec, frame)
        arms = []
        for code, level in enumerate(treatment.response.categories):
            rows = np.flatnonzero(treatment.y == code)
            own, name = frame[sorted(spec.all_variables)].iloc[rows], f"{spec.name}[{level}]"
            _check_arm(
                coding, own, f"the arm where {treatment.name} is {level!r} ({count(len(rows), 'row')})"
            )
            arms.append(coding.bind(own, rows, name=name, prefix=f"{name}~", explains=plan.explains[0]))
        return [*arms, treatment]

    def conditions_on(self, spec: Spec, j: int) -> int | None:
        last = len(spec.equations) - 1
        return None if j == last else last

    def identify(self, spec: Spec) -> Spec:
        spec, last = super().identify(spec), len(spec.equations) - 1
        # The arms are never seen together, so they have no correlation to fix.
        pairs = frozenset(pair for pair in spec.uncorrelated if last in pair)
        return with_endogenous(replace(spec, uncorrelated=pairs), [last])


def _check_arm(coding: Coding, frame: pd.DataFrame, arm: str) -> None:
    """Refuse an arm whose rows cannot show the coefficients that the pooled rows call for."""
    response, y = coding.outcome.response, coding.outcome.values(frame)
    if np.ptp(y) == 0:
        raise DataError(
            f"The response {coding.spec.name!r} is constant in {arm}, so that arm cannot be fitted."
        )
    if response.has_levels and len(seen := np.unique(y)) < len(response.categories):
        absent = [level for code, level in enumerate(response.categories) if code not in seen]
        raise DataError(
            f"The response {coding.spec.name!r} is never {listing(absent)} in {arm}. Merge levels."
        )
    for factor in [*coding.columns.factors, *filter(None, (inputs.by for inputs in coding.smooth_inputs))]:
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
