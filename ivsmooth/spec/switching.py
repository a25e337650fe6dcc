"""Switching regression: ``y[d] = x'b[d] + e[d]`` is seen for the level d that ``d* = z'g + u`` picks.

Each arm's error is correlated with u, and the arms' joint distribution is left open (Chib, 2007).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import count, listing
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.families.base import Family
from ivsmooth.formula.equation import Equation, EquationCoding, complete_rows
from ivsmooth.formula.outcome import Outcome
from ivsmooth.formula.plan import EquationSpec, Plan
from ivsmooth.formula.text import are_numbers
from ivsmooth.spec.builder import Builder, bind_equation, with_endogenous
from ivsmooth.spec.missing_codes import stray_values
from ivsmooth.spec.spec import Spec
from ivsmooth.spec.structure import check_distinct_responses


class SwitchingBuilder(Builder):
    """One outcome equation for each level of a binary or ordered treatment."""

    kind = "switching"
    takes_arms = True

    def check_structure(self, plan: Plan) -> None:
        *arms, last = plan.equations
        labels = [spec.response.arm for spec in arms]
        if (
            not (labels == [None] or (arms and all(labels)))
            or last.response.arm
            or not all(spec.right for spec in plan.equations)
        ):
            raise FormulaError(
                "ivsmooth.switching takes two equations, the outcome's and then the treatment's: "
                "y ~ x | d ~ x + z. For arms with their own terms, write y[0] ~ x | y[1] ~ x + w | d ~ x + w + z."
            )
        if len({replace(spec.response, arm=None) for spec in arms}) > 1:
            raise FormulaError(
                f"The arms must have one response, of one type, and these are {listing(spec.left for spec in arms)}."
            )
        check_distinct_responses(Plan((arms[0], last), (plan.explains[0], plan.explains[-1])))
        if plan.users(len(arms)):
            raise FormulaError(
                f"The treatment {last.name!r} is constant within each arm, so it cannot be in the equation "
                f"for {arms[0].name!r}. Remove it: every coefficient differs between the arms already."
            )
        if plan.regressors(len(arms)):
            raise FormulaError(
                f"The equation for the treatment {last.name!r} cannot use the outcome {arms[0].name!r}."
            )

    def masks(self, plan: Plan, frame: pd.DataFrame) -> list[Array]:
        *arms, last = plan.equations
        masks, known = super().masks(plan, frame), complete_rows(frame, last.response.variables)
        if not (arms[0].response.arm and known.any()):
            return masks
        own, codes = frame.loc[known, sorted(last.response.variables)], np.full(len(frame), np.nan)
        treatment = Outcome(last.response, own)
        codes[known] = treatment.values(own)
        _check_treatment(last, treatment.response, codes[known])
        return [
            *(codes == code for code in _arm_codes(arms, last.name, treatment.response.categories)),
            masks[-1],
        ]

    def bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        *specs, last = plan.equations
        treatment = bind_equation(plan, len(specs), frame, masks[-1])
        _check_treatment(last, treatment.response, treatment.y)
        levels, shared = (
            treatment.response.categories,
            None if specs[0].response.arm else EquationCoding(specs[0], frame),
        )
        outcome = shared.outcome if shared else Outcome(specs[0].response, frame)
        self._arms = (
            specs * len(levels)
            if shared
            else [specs[at] for at in np.argsort(_arm_codes(specs, last.name, levels))]
        )
        arms = []
        for code, (spec, level) in enumerate(zip(self._arms, levels, strict=True)):
            rows = np.flatnonzero(treatment.y == code)
            own, name = frame[sorted(spec.all_variables)].iloc[rows], f"{spec.name}[{level}]"
            coding = shared or EquationCoding(spec, own, outcome)
            _check_arm(
                coding, own, f"the arm where {treatment.name} is {level!r} ({count(len(rows), 'row')})"
            )
            arms.append(coding.bind(own, rows, name=name, prefix=f"{name}~", explains=plan.explains[0]))
        family = outcome.response.shared_by([(arm.name, arm.y) for arm in arms])
        return [*(replace(arm, response=family) for arm in arms), treatment]

    def written(self, plan: Plan) -> list[EquationSpec]:
        return [*self._arms, plan.equations[-1]]

    def find(self, plan: Plan, equations: Sequence[Equation], name: str, arm: str | None) -> list[int]:
        found, treatment = super().find(plan, equations, name, arm), equations[-1]
        if arm is None:
            return found
        if (code := arm_code(arm, treatment.response.categories)) is None or code not in found:
            raise FormulaError(
                f"There is no arm {name}[{arm}]. The arms are {listing((each.name for each in equations[:-1]), 10)}."
            )
        return [code]

    def conditions_on(self, spec: Spec, j: int) -> int | None:
        last = len(spec.equations) - 1
        return None if j == last else last

    def identify(self, spec: Spec) -> Spec:
        spec, last = super().identify(spec), len(spec.equations) - 1
        # The arms are never seen together, so they have no correlation to fix.
        pairs = frozenset(pair for pair in spec.uncorrelated if last in pair)
        return with_endogenous(replace(spec, uncorrelated=pairs), [last])


def _check_treatment(spec: EquationSpec, response: Family, y: Array) -> None:
    if not response.has_levels:
        raise FormulaError(
            f"The treatment {spec.name!r} is {response.kind}, but it must be binary or "
            f"ordered.{stray_values(response, y)} "
            f"Write ordered({spec.response.expression.spelling}) for one arm for "
            "each value, or use ivsmooth.iv."
        )


def arm_code(label: str, levels: Sequence[Any]) -> int | None:
    """Return the position of the level that a label in square brackets spells, if there is one."""
    spelled = [str(level) for level in levels]
    if label in spelled:
        return spelled.index(label)
    number = float(label) if are_numbers([label])[0] else {"False": 0, "True": 1}.get(label)
    return list(levels).index(number) if number in levels else None


def _arm_codes(arms: Sequence[EquationSpec], treatment: str, levels: Sequence[Any]) -> list[int]:
    """Match the equations that name their arm with the treatment's levels, one to one."""
    codes = [arm_code(str(spec.response.arm), levels) for spec in arms]
    known = f"The levels of {treatment!r} are {listing(levels, 10)}, and each needs one equation."
    for spec, code in zip(arms, codes, strict=True):
        if code is None or codes.count(code) > 1:
            fault = "There is no arm" if code is None else "Several equations are for the arm"
            raise FormulaError(f"{fault} {spec.left}. {known}")
    if absent := [level for code, level in enumerate(levels) if code not in codes]:
        raise FormulaError(
            f"The equation for {arms[0].name}[{absent[0]}] is missing. {known} For the same terms in every arm, "
            f"write {arms[0].name} ~ ... once."
        )
    return cast(list[int], codes)


def _check_arm(coding: EquationCoding, frame: pd.DataFrame, arm: str) -> None:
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
