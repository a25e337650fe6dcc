"""Turn ``y ~ x + [d ~ z]`` into equations."""

from ivsmooth.formula.algebra import Product, Terms, atoms_of, variables_of
from ivsmooth.formula.atoms import Atom, ResponseSpec, SmoothSpec
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.parser import Bracket, Side


def outcome_terms(bracket: Bracket) -> Terms:
    """Return the terms that a bracket adds to the outcome, without any wrapper for a response's type."""
    return Terms.of(
        tuple(factor.expression if isinstance(factor, ResponseSpec) else factor for factor in product)
        for product in bracket.endogenous.products.values()
    )


def responses(bracket: Bracket, side: Side) -> list[ResponseSpec]:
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
