"""The table of the kinds of model, and the rules of those that need no rows of their own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.exceptions import DataError, FormulaError
from ivsmooth.families.binomial import Binomial
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.plan import Plan
from ivsmooth.links.link import resolve_link
from ivsmooth.spec.builder import Builder
from ivsmooth.spec.missing_codes import stray_values
from ivsmooth.spec.selection import SelectionBuilder
from ivsmooth.spec.structure import check_distinct_responses, check_recursive, check_used
from ivsmooth.spec.switching import SwitchingBuilder


class IVBuilder(Builder):
    """A recursive system: the outcome's equation, then one for each endogenous regressor."""

    kind = "iv"

    def check_structure(self, plan: Plan) -> None:
        if len(plan.equations) == 1:
            raise FormulaError(
                "ivsmooth.iv needs an equation for each endogenous regressor, as in y ~ d + x | d ~ z + x. "
                "To fit one equation on its own, use ivsmooth.sur."
            )
        check_distinct_responses(plan)
        check_recursive(plan)
        check_used(plan, range(1, len(plan.equations)))


class SURBuilder(Builder):
    """Equations with correlated errors and no endogenous regressor."""

    kind = "sur"

    def check_structure(self, plan: Plan) -> None:
        check_distinct_responses(plan)
        for j, spec in enumerate(plan.equations):
            for k in plan.regressors(j):
                raise FormulaError(
                    f"The equation for {spec.name!r} uses {plan.equations[k].name!r}, which is another "
                    "equation's response and so is endogenous. Use ivsmooth.iv, or remove it."
                )


class BinaryBuilder(Builder):
    """One binary or binomial response with a link."""

    kind = "binary"
    takes_counts = True

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._link = resolve_link(options["link"])
        super().__init__(options)

    def check_structure(self, plan: Plan) -> None:
        for part, _ in plan.error_parts:
            raise part.place.error(
                "ivsmooth.binary has a link in place of an error. For a probit whose scale varies, use ivsmooth.sur."
            )
        if len(plan.equations) > 1:
            raise FormulaError(
                f"ivsmooth.binary takes one equation, and this formula has {len(plan.equations)}. For a "
                "binary outcome with an endogenous regressor, use ivsmooth.iv."
            )

    def bind(self, plan: Plan, frame: pd.DataFrame, masks: list[Array]) -> list[Equation]:
        (equation,) = super().bind(plan, frame, masks)
        if not equation.response.is_probability:
            raise DataError(
                f"The response {equation.name!r} is {equation.response.kind}, with {len(set(equation.y)):,} "
                f"distinct values.{stray_values(equation.response, equation.y)} "
                "ivsmooth.binary needs two values, or counts written as "
                "'successes + failures ~ ...'."
            )
        names = tuple(self._link.parameter_names(equation.name))
        if names and equation.held:
            raise FormulaError(
                f"offset() needs a fixed link, because the scale of the index changes with the shape of {self._link}. "
                "Fix the shape, or give the term a coefficient."
            )
        response = Binomial(tuple(equation.response.categories), link=self._link, shape_names=names)
        return [replace(equation, response=response)]


BUILDERS: dict[str, type[Builder]] = {
    builder.kind: builder
    for builder in (IVBuilder, SURBuilder, SelectionBuilder, SwitchingBuilder, BinaryBuilder)
}
