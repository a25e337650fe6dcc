"""A whole formula as a system: its equations, and which of them feed which."""

from collections.abc import Sequence
from dataclasses import dataclass

from ivsmooth.exceptions import FormulaError
from ivsmooth.formula import brackets
from ivsmooth.formula.algebra import Product, Terms, variables_of
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.limits import MAX_EQUATIONS
from ivsmooth.formula.parser import Parser, Side, spanning, split_equations
from ivsmooth.formula.scanner import Token, scan
from ivsmooth.formula.scope import Scope
from ivsmooth.formula.specs import EquationSpec


@dataclass(frozen=True)
class Plan:
    """The equations of a formula.

    Attributes
    ----------
    equations : tuple of EquationSpec
        In formula order. Those from square brackets follow the first.
    explains : tuple of frozenset of str
        The columns that each equation makes endogenous.
    """

    equations: tuple[EquationSpec, ...]
    explains: tuple[frozenset[str], ...]

    def regressors(self, j: int) -> list[int]:
        """Return the other equations whose responses equation `j` has on its right."""
        used = self.equations[j].variables
        return [k for k, columns in enumerate(self.explains) if k != j and columns & used]

    def users(self, k: int) -> list[int]:
        """Return the other equations that have the response of equation `k` on their right."""
        return [j for j, spec in enumerate(self.equations) if j != k and self.explains[k] & spec.variables]


def read_formula(formula: str, scope: Scope, *, counts: bool = False) -> Plan:
    """Read a formula. With `counts`, a response may be ``successes + failures``."""
    parser = Parser(scope)
    sides = split_equations(scan(formula))
    responses = [parser.left(left, counts) for left, _ in sides]
    others = [(Expression.of_column(name),) for name in scope.dot if name not in responses[0].variables]
    first = parser.right(sides[0][1], others)
    first_stages = [
        (bracket, response) for bracket in first.brackets for response in brackets.responses(bracket, first)
    ]
    if len(sides) + len(first_stages) > MAX_EQUATIONS:
        raise FormulaError(f"A formula may have at most {MAX_EQUATIONS} equations.")
    outcome = Terms().add(first.terms, sides[0][1][0])
    for bracket in first.brackets:
        outcome.add(brackets.outcome_terms(bracket), bracket.place)

    def equations(dot: Sequence[Product]) -> list[EquationSpec]:
        specs = [EquationSpec.of(_text(sides[0][0]), _text(sides[0][1]), responses[0], outcome)]
        for bracket, response in first_stages:
            terms = Terms().add(bracket.instruments, bracket.place).add(Terms.of(dot), bracket.place)
            specs.append(EquationSpec.of(response.name, "", response, terms))
        for (left, right), response in zip(sides[1:], responses[1:], strict=True):
            terms = _without_brackets(parser.right(right, dot))
            specs.append(EquationSpec.of(_text(left), _text(right), response, terms))
        return specs

    # What `.` stands for depends on which variables are endogenous, and that does not depend on `.`.
    drafts = equations([])
    explains = _explained(drafts)
    endogenous = frozenset().union(*explains)
    written: list[Product] = [*drafts[0].linear, *((smooth,) for smooth in drafts[0].smooths)]
    exogenous = [product for product in written if not variables_of(product) & endogenous]
    plan = Plan(tuple(equations(exogenous)), explains)
    if any(token.kind == "." for token in sides[0][1]):
        if outside := scope.mentioned - set(scope.dot):
            raise FormulaError(
                f"A . in the first equation means all other columns, so {min(outside)!r} must be a column of "
                "the data too."
            )
        scope.mentioned.update(scope.dot)
    return plan


def _text(tokens: Sequence[Token]) -> str:
    return spanning(tokens[:-1]).text


def _without_brackets(side: Side) -> Terms:
    if side.brackets:
        raise side.brackets[0].place.error("Square brackets may stand only in the first equation.")
    return side.terms


def _explained(specs: Sequence[EquationSpec]) -> tuple[frozenset[str], ...]:
    """Find the endogenous columns. In ``I(y / pop) ~ log(pop)``, that is ``y`` alone."""
    explains = []
    for spec in specs:
        own = spec.response.variables
        free = own - spec.variables
        if not free:
            raise FormulaError(
                f"The equation for {spec.name!r} has {min(own)!r} on both sides of ~. Remove it from the "
                "right."
            )
        shared = {column for other in specs if other is not spec for column in other.response.variables}
        apart = {
            column
            for other in specs
            for expression in other.expressions
            if not own <= expression.variables
            for column in expression.columns
        }
        explains.append(free - shared - apart or free - shared or free)
    return tuple(explains)
