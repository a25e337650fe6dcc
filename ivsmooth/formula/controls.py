"""The controls that ``.`` and square brackets carry from the outcome's equation to another."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ivsmooth.formula.algebra import Product, atoms_of, is_offset, variables_of
from ivsmooth.formula.atoms import SmoothSpec
from ivsmooth.formula.expressions import Expression


def implied_controls(
    outcome: Sequence[Product], own: Iterable[Product], endogenous: frozenset[str]
) -> list[Product]:
    """Return a term for each exogenous variable that the outcome has only beside an endogenous one, as in ``d:x``.

    So does the variable of an offset, which another equation needs with a coefficient of its own.
    One is left out if the receiving equation's `own` terms have it by itself, in whatever form.
    """
    controls = (term for term in outcome if not variables_of(term) & endogenous and not is_offset(term))
    known = {name for term in controls for name in variables_of(term)}
    known |= {name for term in own if len(variables_of(term)) == 1 for name in variables_of(term)}
    found: list[Product] = []
    for term in outcome:
        for part in _exogenous_parts(term, endogenous):
            if part.variables - known:
                found.append((part,))
                known |= part.variables
    return found


def _exogenous_parts(term: Product, endogenous: frozenset[str]) -> Iterator[Expression | SmoothSpec]:
    for atom in atoms_of(term):
        expressions = (atom,) if isinstance(atom, Expression) else atom.expressions
        if isinstance(atom, SmoothSpec) and atom.takes_labels and not atom.inputs[0].variables & endogenous:
            yield replace(atom, by=None)
        for expression in expressions:
            if not expression.variables & endogenous:
                yield expression.offset_of or expression
            elif ".dt." not in expression.name:  # A date is no term by itself.
                yield from (
                    Expression.of_column(name) for name in expression.columns if name not in endogenous
                )
