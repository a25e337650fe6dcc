"""An equation as written, before it meets the data."""

from dataclasses import dataclass, replace
from functools import cached_property

from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.algebra import Product, Terms, atoms_of
from ivsmooth.formula.atoms import ResponseSpec, SmoothSpec
from ivsmooth.formula.expressions import Expression


@dataclass(frozen=True)
class EquationSpec:
    """A response and its terms.

    Attributes
    ----------
    left, right : str
        The two sides as typed.
    linear : tuple
        The unpenalised terms, main effects first.
    """

    left: str
    right: str
    response: ResponseSpec
    intercept: bool
    linear: tuple[Product, ...]
    smooths: tuple[SmoothSpec, ...]

    @classmethod
    def of(cls, left: str, right: str, response: ResponseSpec, terms: Terms) -> "EquationSpec":
        """Sort an equation's terms into linear and smooth ones."""
        products = list(terms.products.values())
        smooths = [atom for product in products for atom in product if isinstance(atom, SmoothSpec)]
        linear = [product for product in products if not isinstance(product[0], SmoothSpec)]
        smooths = [replace(item, names_basis=False) for item in smooths]
        others = {smooth.name for smooth in smooths if smooth.kind != "re"}
        smooths = [replace(item, names_basis=item.kind == "re" and item.name in others) for item in smooths]
        linear.sort(key=lambda product: len(atoms_of(product)))
        left, right = " ".join(left.split()), " ".join(right.split())
        spec = cls(left, right, response, terms.intercept is not False, tuple(linear), tuple(smooths))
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
    def text(self) -> str:
        """The equation as typed."""
        return f"{self.left} ~ {self.right}"

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything on the right that is computed from the data."""
        linear = (atom for product in self.linear for atom in product if isinstance(atom, Expression))
        return tuple(
            dict.fromkeys([*linear, *(item for smooth in self.smooths for item in smooth.expressions)])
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
