"""A formula as written: its equations, those that ``[d ~ z]`` stands for, and which of them feed which."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.algebra import Product, Terms, atoms_of, variables_of
from ivsmooth.formula.atoms import FIXED, Atom, ResponseSpec, SmoothSpec
from ivsmooth.formula.controls import hidden_controls
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.limits import MAX_EQUATIONS
from ivsmooth.formula.parser import Bracket, Parser, Side, spanning, split_equations
from ivsmooth.formula.scanner import Token, scan
from ivsmooth.formula.scope import Scope


@dataclass(frozen=True)
class EquationSpec:
    """A response and its terms.

    Attributes
    ----------
    left, right : str
        The two sides as typed.
    linear : tuple
        The unpenalised terms, main effects first.
    supplied : tuple
        The terms that ``.`` or a bracket gave it, though the outcome has them only beside an endogenous variable.
    supplied_intercept : bool
        Whether a bracket gave it an intercept that the outcome's equation drops.
    """

    left: str
    right: str
    response: ResponseSpec
    intercept: bool
    linear: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]
    fixed_effects: tuple[SmoothSpec, ...] = ()
    supplied: tuple[Product, ...] = ()
    supplied_intercept: bool = False

    @classmethod
    def of(cls, left: str, right: str, response: ResponseSpec, terms: Terms) -> "EquationSpec":
        """Sort an equation's terms into linear and smooth ones."""
        products = list(terms.products.values())
        smooths = [atom for product in products for atom in product if isinstance(atom, SmoothSpec)]
        linear = [product for product in products if not isinstance(product[0], SmoothSpec)]
        # A slope for each group comes with an intercept for each.
        fixed = dict.fromkeys(
            each for item in smooths if item.kind == FIXED for each in (replace(item, by=None), item)
        )
        smooths = [replace(item, names_basis=False) for item in smooths if item.kind != FIXED]
        others = {smooth.name for smooth in smooths if smooth.kind != "re"}
        smooths = [replace(item, names_basis=item.kind == "re" and item.name in others) for item in smooths]
        linear.sort(key=lambda product: len(atoms_of(product)))
        left, right = " ".join(left.split()), " ".join(right.split())
        spec = cls(
            left, right, response, terms.intercept is not False, tuple(linear), tuple(smooths), tuple(fixed)
        )
        spec._check_names()
        return spec

    def _check_names(self) -> None:
        seen = set()
        for name in [*map(term_name, self.linear), *(smooth.name for smooth in self.smooths)]:
            if name in seen:
                raise FormulaError(
                    f"The equation for {self.name!r} has two different terms named {name}. Keep one of them."
                )
            seen.add(name)

    @property
    def name(self) -> str:
        """Its response's name."""
        return self.response.name

    @property
    def products(self) -> list[Product]:
        """All its terms."""
        return [*self.linear, *((smooth,) for smooth in (*self.smooths, *self.fixed_effects))]

    @property
    def text(self) -> str:
        """The equation as typed."""
        return f"{self.left} ~ {self.right}"

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything on the right that is computed from the data."""
        linear = (atom for product in self.linear for atom in product if isinstance(atom, Expression))
        return tuple(
            dict.fromkeys(
                [
                    *linear,
                    *(item for term in (*self.smooths, *self.fixed_effects) for item in term.expressions),
                ]
            )
        )

    @cached_property
    def variables(self) -> frozenset[str]:
        """The columns used on the right."""
        return frozenset(column for expression in self.expressions for column in expression.columns)

    @property
    def all_variables(self) -> frozenset[str]:
        """The columns used on either side."""
        return self.variables | self.response.variables


def term_name(term: Product) -> str:
    """Return a linear term's name."""
    return ":".join(atom.name for atom in atoms_of(term))


def outcome_terms(bracket: Bracket) -> Terms:
    """Return the terms that a bracket adds to the outcome, without any wrapper for a response's type."""
    return Terms.of(
        tuple(factor.expression if isinstance(factor, ResponseSpec) else factor for factor in product)
        for product in bracket.endogenous.products.values()
    )


def bracket_responses(bracket: Bracket, side: Side) -> list[ResponseSpec]:
    """Return one response for each variable that a bracket makes endogenous."""
    products = list(bracket.endogenous.products.values())
    instruments = _variables(bracket.instruments)
    alone = {column for product in products if len(used := variables_of(product)) == 1 for column in used}
    if both := alone & instruments:
        raise bracket.place.error(f"{min(both)!r} is on both sides of ~, so it would instrument itself.")
    # Beside an endogenous variable, as x is in d:x, a variable used elsewhere is exogenous.
    exogenous = (instruments | _variables(side.terms)) - alone
    for product in products:
        if variables_of(product) <= exogenous:
            raise bracket.place.error(
                "Every variable of a term on the left is used as exogenous elsewhere. "
                "Write the equations out: y ~ d + x | d ~ z + x."
            )
    found: dict[Expression, ResponseSpec] = {}
    columns = (column for product in products for atom in atoms_of(product) for column in _columns(atom))
    for column in dict.fromkeys(columns):
        if column not in exogenous:
            response = _response(column, products)
            found.setdefault(response.expression, response)
    return list(found.values())


def _variables(terms: Terms) -> set[str]:
    return {column for product in terms.products.values() for column in variables_of(product)}


def _expressions(atom: Atom) -> tuple[Expression, ...]:
    return atom.expressions if isinstance(atom, SmoothSpec | ResponseSpec) else (atom,)


def _columns(atom: Atom) -> list[str]:
    return [column for expression in _expressions(atom) for column in expression.columns]


def _response(column: str, products: list[Product]) -> ResponseSpec:
    """Choose what to explain: ``log(d)`` if the variable enters only through that, and else ``d``."""
    atoms = [atom for product in products for atom in atoms_of(product) if column in atom.variables]
    for atom in atoms:
        if isinstance(atom, ResponseSpec):
            return atom
    uses = [item for atom in atoms for item in _expressions(atom) if column in item.columns]
    for candidate in uses:
        expands = candidate.name.startswith(("C(", "poly(", "bs(", "cr(", "cs(", "cc("))
        if not expands and all(candidate.name in use.parts for use in uses):
            return ResponseSpec(candidate)
    return ResponseSpec(Expression.of_column(column))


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
        (bracket, response) for bracket in first.brackets for response in bracket_responses(bracket, first)
    ]
    if len(sides) + len(first_stages) > MAX_EQUATIONS:
        raise FormulaError(f"A formula may have at most {MAX_EQUATIONS} equations.")
    outcome = Terms().add(first.terms, sides[0][1][0])
    for bracket in first.brackets:
        outcome.add(outcome_terms(bracket), bracket.place)

    def equations(dots: Iterator[Sequence[Product]]) -> list[EquationSpec]:
        specs = [EquationSpec.of(_text(sides[0][0]), _text(sides[0][1]), responses[0], outcome)]
        for bracket, response in first_stages:
            terms = Terms().add(bracket.instruments, bracket.place).add(Terms.of(next(dots)), bracket.place)
            supplied = outcome.intercept is False and terms.intercept is None and not scope.first_release
            specs.append(
                replace(EquationSpec.of(response.name, "", response, terms), supplied_intercept=supplied)
            )
        for (left, right), response in zip(sides[1:], responses[1:], strict=True):
            terms = _without_brackets(parser.right(right, next(dots)))
            specs.append(EquationSpec.of(_text(left), _text(right), response, terms))
        return specs

    # What `.` stands for depends on which variables are endogenous, and that does not depend on `.`.
    drafts = equations(repeat([]))
    explains = _explained(drafts)
    endogenous = frozenset().union(*explains)
    written = drafts[0].products
    exogenous = [product for product in written if not variables_of(product) & endogenous]
    hidden = [
        [] if scope.first_release else hidden_controls(written, own.products, endogenous) for own in drafts
    ]
    specs = zip(equations([*exogenous, *more] for more in hidden[1:]), hidden, strict=True)
    plan = Plan(
        tuple(
            replace(spec, supplied=tuple(term for term in more if term in spec.linear))
            for spec, more in specs
        ),
        explains,
    )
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
