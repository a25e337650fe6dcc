"""Read tokens as equations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ivsmooth.formula.algebra import Product, ShrunkTerm, Terms, atoms_of, check_size, is_offset, term_name
from ivsmooth.formula.atoms import Atom, ResponseSpec, SmoothSpec, read_atom
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.limits import MAX_EQUATIONS, MAX_EXPANSION
from ivsmooth.formula.scanner import SHRINK, Token, error_at, without_arm
from ivsmooth.formula.scope import Scope

_ARITHMETIC = "For arithmetic, wrap the term in I(...)."
_LONGEST_NAME = 60  # characters, beyond which the name of a shrink() shows only its first and last terms


@dataclass
class Bracket:
    """``[endogenous ~ instruments]``."""

    endogenous: Terms
    instruments: Terms
    place: Token


@dataclass
class RightSide:
    """The right side of an equation."""

    terms: Terms
    brackets: list[Bracket] = field(default_factory=list)


def split(tokens: Sequence[Token], kind: str) -> list[list[Token]]:
    """Split at a top-level operator. Each part ends with the token that ended it."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        parts[-1].append(token)
        depth += (token.kind in ("(", "[")) - (token.kind in (")", "]"))
        if token.kind == kind and depth == 0:
            parts.append([])
    return parts


def split_equations(tokens: Sequence[Token]) -> list[tuple[list[Token], list[Token]]]:
    """Return the tokens on the left and on the right of each equation."""
    equations: list[tuple[list[Token], list[Token]]] = []
    for part in split(tokens, "|"):
        sides = split(part, "~")
        if len(equations) == MAX_EQUATIONS:
            raise part[0].error(f"A formula may have at most {MAX_EQUATIONS} equations.")
        if len(part) == 1:
            raise part[0].error("An equation is missing here. Write them as y ~ d + x | d ~ z + x.")
        if len(sides) == 1:
            hint = _fixest_hint(split(tokens, "|")) if equations else ""
            raise spanning(part[:-1]).error("This equation has no ~." + hint)
        if len(sides) > 2:
            raise sides[1][-1].error("This equation has a second ~. Separate equations with |.")
        if len(sides[0]) == 1:
            raise part[0].error("The response is missing on the left of ~.")
        equations.append((sides[0], sides[1]))
    return equations


def _fixest_hint(parts: list[list[Token]]) -> str:
    """Rewrite ``y ~ x | g | d ~ z``, in which fixest reads the part without ~ as fixed effects."""
    first, *others = (spanning(part[:-1]).text for part in parts if len(part) > 1)
    terms = [first]
    for text in others:
        effects = (
            re.sub(r"\[(.*)\]$", r", by=\1", name.strip().replace("^", ":")) for name in text.split("+")
        )
        terms += [f"[{text}]"] if "~" in text else [f"fe({name})" for name in effects]
    return (
        " Each part after a | is a whole equation, as in y ~ d + x | d ~ z + x. If this part lists fixed "
        f"effects, write {' + '.join(terms)}"
    )


def spanning(tokens: Sequence[Token]) -> Token:
    """Return one token that covers several."""
    first, last = tokens[0], tokens[-1]
    return Token("span", first.formula[first.start : last.end], first.formula, first.start, last.end)


class Parser:
    """Reads the sides of a formula's equations, by recursive descent."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._atoms: dict[int, Atom] = {}
        self._tokens: Sequence[Token] = ()
        self._at = 0
        self._dot: Sequence[Product] | None = None
        self._brackets: list[Bracket] = []
        self._in_bracket = False
        self._formed = 0

    def left(self, tokens: Sequence[Token], counts: bool, arms: bool = False) -> ResponseSpec:
        """Read a response; with `counts`, it may be ``successes + failures``, and with `arms`, ``y[1]``."""
        tokens = tokens[:-1]
        while len(tokens) > 2 and tokens[0].kind == "(" and tokens[-1].kind == ")":
            tokens = tokens[1:-1]
        shape = ["atom" if token.kind in ("name", "code") else token.kind for token in tokens]
        if shape == ["atom"]:
            token, arm = without_arm(tokens[0]) if arms else (tokens[0], None)
            atom = read_atom(token, self._scope, is_response=True)
            if isinstance(atom, SmoothSpec):
                raise token.error("A smooth cannot be a response. Put its variable on the left of ~.")
            if is_offset((atom,)):
                raise token.error("offset() belongs on the right of ~.")
            return replace(atom if isinstance(atom, ResponseSpec) else ResponseSpec(atom), arm=arm)
        if shape[0] == SHRINK:
            raise spanning(tokens).error("shrink() belongs on the right of ~.")
        if shape == ["atom", "+", "atom"] and counts:
            successes, failures = self._atom(tokens[0]), self._atom(tokens[2])
            if isinstance(successes, Expression) and isinstance(failures, Expression):
                return ResponseSpec(successes, "binary", failures=failures)
        if shape[:2] == ["atom", "atom"]:
            raise spanning(tokens).error("A response is one variable. Put a name with spaces in backticks.")
        raise spanning(tokens).error(
            f"An equation has one response; give each its own, separated by |. {_ARITHMETIC}"
        )

    def right(self, tokens: Sequence[Token], dot: Sequence[Product]) -> RightSide:
        """Read a right side, in which ``.`` stands for the given terms."""
        self._tokens, self._at, self._dot, self._brackets = tokens, 0, dot, []
        terms = self._sum(top=True)
        if self._at < len(tokens) - 1:
            raise self._unexpected()
        return RightSide(terms, self._brackets)

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *kinds: str) -> Token | None:
        if self._next.kind not in kinds or self._at == len(self._tokens) - 1:
            return None
        self._at += 1
        return self._tokens[self._at - 1]

    def _counted(self, terms: Terms, place: Token) -> Terms:
        """Bound the work of a formula that expands and removes terms again and again."""
        self._formed += len(terms.products) + terms.effort
        terms.effort = 0
        if self._formed > MAX_EXPANSION:
            raise place.error(f"Expanding the formula forms more than the limit of {MAX_EXPANSION:,} terms.")
        return terms

    def _unexpected(self) -> Exception:
        token = self._next
        if token.kind == "|":
            return token.error(
                "Inside parentheses, | only makes a random intercept, (1|g). "
                "A random slope is s(g, bs='re', by=x)."
            )
        if token.kind == "~":
            return token.error("An instrumented term goes in square brackets: y ~ x + [d ~ z].")
        return token.error(
            "An operator such as + is missing before this. Put a name with spaces in backticks."
        )

    def _sum(self, top: bool = False) -> Terms:
        terms = Terms()
        operator = self._take("+", "-") or self._next
        while True:
            negative = operator.kind == "-"
            while sign := self._take("+", "-"):
                negative ^= sign.kind == "-"
            if top and self._next.kind == "[" and not negative:
                self._bracket()
            else:
                start = self._at
                operand = self._counted(self._product(), operator)
                self._check_scales(operand, start)
                absent = (term for key, term in operand.products.items() if key not in terms.products)
                if negative and any(map(is_offset, absent)):
                    raise spanning(self._tokens[start : self._at]).error(
                        "A minus sign only removes terms. For a coefficient of -1, write + offset(-x)."
                    )
                terms = terms.subtract(operand) if negative else terms.add(operand, operator)
            following = self._take("+", "-")
            if following is None:
                return terms
            operator = following

    def _check_scales(self, terms: Terms, start: int) -> None:
        if any(not atoms_of(product) for product in terms.products.values()):
            raise spanning(self._tokens[start : self._at]).error(f"A number is not a term. {_ARITHMETIC}")

    def _product(self) -> Terms:
        start, terms = self._at, self._interaction()
        while operator := self._take("*", "/", "%in%"):
            other = self._interaction()
            for operand in (terms, other):
                self._check_scales(operand, start)
            if operator.kind == "*":
                terms = terms.cross(other, operator)
            else:
                terms = terms.nest(other, operator) if operator.kind == "/" else other.nest(terms, operator)
            self._counted(terms, operator)
        return terms

    def _interaction(self) -> Terms:
        terms = self._power()
        while operator := self._take(":"):
            terms = self._counted(terms.interact(self._power(), operator), operator)
        return terms

    def _power(self) -> Terms:
        terms = self._primary()
        while operator := self._take("**", "^"):
            exponent = self._take("number")
            if exponent is None or not exponent.text.isdigit() or not 1 <= float(exponent.text) < 1000:
                raise operator.error(
                    f"Between terms, {operator.text} takes a small positive whole number, as in (a + b)**2. "
                    + _ARITHMETIC
                )
            terms = self._counted(terms.power(int(float(exponent.text)), operator), operator)
        return terms

    def _primary(self) -> Terms:
        if token := self._take("name", "code"):
            atom = self._atom(token)
            if isinstance(atom, ResponseSpec) and not (self._in_bracket and self._dot is None):
                raise token.error(
                    f"{atom.kind}() gives a response's type, so it belongs on the left of ~. "
                    f"On the right, write {atom.name}."
                )
            return Terms.of([(atom,)])
        if self._next.kind == SHRINK:
            return self._shrunk()
        if token := self._take("number"):
            if token.text in ("0", "1"):
                return Terms(intercept=token.text == "1")
            return Terms.of([(float(token.text),)])
        if token := self._take("."):
            if self._dot is None or self._in_bracket:
                raise token.error(
                    "A . cannot be used in square brackets, which add the exogenous terms anyway."
                )
            check_size(len(self._dot), token)
            return Terms.of(self._dot)
        if self._take("("):
            terms = self._random_intercept() or self._sum()
            if not self._take(")"):
                raise self._unexpected()
            terms.intercept = terms.intercept or None  # as in patsy, (x - 1) removes nothing outside itself
            return terms
        if self._next.kind == "[":
            raise self._next.error("Square brackets must be added to the first equation: y ~ x + [d ~ z].")
        if self._at == len(self._tokens) - 1:
            end = len(self._next.formula[: self._next.start].rstrip())
            hint = "" if self._at else " For an intercept alone, write ~ 1."
            raise error_at(self._next.formula, end - 1, end, f"A term is missing after this.{hint}")
        raise self._next.error(f"A term is missing before this {self._next.text}.")

    def _shrunk(self) -> Terms:
        start = self._at
        self._take(SHRINK)
        self._take("(")
        terms = self._sum()
        if not self._take(")"):
            raise self._unexpected()
        place, products = spanning(self._tokens[start : self._at]), list(terms.products.values())
        if self._in_bracket and self._dot is None:
            raise place.error(
                "In square brackets, shrink() goes around the instruments: [d ~ shrink(z1 + z2)]."
            )
        if terms.intercept is not None or any(
            is_offset(term) or isinstance(term[0], SmoothSpec) for term in products
        ):
            raise place.error(
                "shrink() takes linear terms only. Write 0, 1, smooths, fe() and offset() outside it."
            )
        names = [term_name(term) for term in products]
        if len(names) > 2 and len(" + ".join(names)) > _LONGEST_NAME:
            names[1:-1] = ["..."]
        return Terms.of(ShrunkTerm.of(term, f"{SHRINK}({' + '.join(names)})") for term in products)

    def _random_intercept(self) -> Terms | None:
        if [token.text for token in self._tokens[self._at : self._at + 2]] != ["1", "|"]:
            return None
        self._at += 2
        token = self._take("name", "code")
        group = None if token is None else self._atom(token)
        if not isinstance(group, Expression) or self._next.kind != ")":
            raise (token or self._next).error(
                "A random intercept takes one grouping variable, as in (1|g). "
                "For nested or combined groups, make a column that names each one."
            )
        return Terms.of([(SmoothSpec("re", (group,)),)])

    def _bracket(self) -> None:
        start, dot = self._at, self._dot
        self._take("[")
        self._in_bracket, self._dot = True, None
        endogenous = self._sum()
        if not self._take("~"):
            raise self._next.error("Square brackets need a ~, as in [d ~ z].")
        self._dot = dot
        instruments = self._sum()
        if not self._take("]"):
            raise self._unexpected()
        self._in_bracket = False
        place = spanning(self._tokens[start : self._at])
        if not endogenous.products or endogenous.intercept is not None:
            raise place.error(
                "The left of ~ in square brackets must hold the endogenous terms, and only them."
            )
        self._brackets.append(Bracket(endogenous, instruments, place))

    def _atom(self, token: Token) -> Atom:
        if token.start not in self._atoms:
            is_response = self._in_bracket and self._dot is None
            self._atoms[token.start] = read_atom(token, self._scope, is_response=is_response)
        return self._atoms[token.start]
