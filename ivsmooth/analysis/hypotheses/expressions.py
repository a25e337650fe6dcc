"""Reading functions of the parameters, and hypotheses about them, from text.

Parameters' names hold brackets, commas and operators, so they are found first and replaced by plain keys.
What is left is Python arithmetic, which is walked and never executed.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._wording import not_found
from ivsmooth.exceptions import IVSmoothError

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "tanh": np.tanh,
    "atanh": np.arctanh,
    "expit": special.expit,
    "Phi": special.ndtr,
}
_RELATIONS = {ast.Eq: "=", ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<="}
_HOLDS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOL = re.compile(r"\s+|\*\*|[=<>]=|[-+*/^(),=<>]")
_WORD = re.compile(rf"({'|'.join(_FUNCTIONS)})(?=\s*\()|(and|or|not)\b")
_UNKNOWN = re.compile(r"`[^`]*`|([^\s=<>+\-*/^,()\[\]]|\([^()]*\)|\[[^\]]*\])+|.", re.DOTALL)
_KEY = re.compile(r"_(\d+)_")


class Restriction(NamedTuple):
    """Two sides and their relation. `gap` is the left less the right, at each point."""

    label: str
    relation: str
    gap: Array


class Hypothesis:
    """Text about the named parameters, evaluated at all their points."""

    def __init__(self, text: Any, named: Mapping[str, Array]) -> None:
        if isinstance(text, list | tuple) and all(isinstance(item, str) for item in text):
            text = ", ".join(text)
        if not isinstance(text, str) or not text.strip():
            raise IVSmoothError(f"Give text about the parameters, such as 'x = 0, z = 2 * w', not {text!r}.")
        self.text = " ".join(text.split())
        self._names, self._values = list(named), list(named.values())
        try:
            tree = ast.parse(self._with_keys(text).strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._unreadable() from None
        self._parts = tree.elts if isinstance(tree, ast.Tuple) else [tree]
        if not self._parts or not all(_KEY.search(ast.unparse(part)) for part in self._parts):
            raise IVSmoothError(f"Each part of {self.text!r} must name a parameter.")

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that the text uses."""
        keys = {int(key) for part in self._parts for key in _KEY.findall(ast.unparse(part))}
        return [self._names[key] for key in sorted(keys)]

    def value(self) -> Array:
        """Return the values of one function."""
        if len(self._parts) > 1:
            raise IVSmoothError(f"{self.text!r} lists several functions. Give one at a time.")
        return self._finite(self._parts[0])

    @property
    def lower_bound(self) -> float:
        """The bound of a function such as ``exp(x)`` or ``100 * (exp(x) - 1)``; otherwise minus infinity."""
        return self._lower_bound(self._parts[0])

    def _lower_bound(self, node: ast.expr) -> float:
        """Return c if the function is c plus an exponential."""
        if isinstance(node, ast.Call):
            return 0.0 if ast.unparse(node.func) == "exp" else -np.inf
        if not isinstance(node, ast.BinOp):
            return -np.inf
        left, right = (
            None if _KEY.search(ast.unparse(x)) else self._evaluate(x) for x in (node.left, node.right)
        )
        first, second = self._lower_bound(node.left), self._lower_bound(node.right)
        # A positive constant is an exponential too.
        are_exponentials = [
            (bound == 0 if x is None else x > 0) for x, bound in ((left, first), (right, second))
        ]
        match node.op:
            case ast.Mult() | ast.Div() if all(are_exponentials):
                return 0.0
            case ast.Pow() if are_exponentials[0]:
                return 0.0
            case ast.Add() | ast.Sub() | ast.Mult() | ast.Div() if right is not None and right > 0:
                return float(_ARITHMETIC[type(node.op)](first, right))
            case ast.Add() | ast.Mult() if left is not None and left > 0:
                return float(_ARITHMETIC[type(node.op)](left, second))
        return -np.inf

    def restrictions(self) -> list[Restriction]:
        """Return each relation; a bare function equals zero, and ``a = b = c`` is two."""
        return [restriction for part in self._parts for restriction in self._restrictions(part)]

    def holds(self) -> Array:
        """Mark the points at which inequalities hold. A comma means ``and``."""
        return np.logical_and.reduce([self._holds(part) for part in self._parts])

    def _restrictions(self, node: ast.expr) -> list[Restriction]:
        if not isinstance(node, ast.Compare):
            return [Restriction(f"{self._label(node)} = 0", "=", self._finite(node))]
        found = []
        for left, kind, right in zip(
            [node.left, *node.comparators], node.ops, node.comparators, strict=False
        ):
            relation = _RELATIONS.get(type(kind))
            if relation is None:
                raise self._unreadable()
            label = f"{self._label(left)} {relation} {self._label(right)}"
            found.append(Restriction(label, relation, self._finite(left) - self._finite(right)))
        return found

    def _holds(self, node: ast.expr) -> Array:
        if isinstance(node, ast.BoolOp):
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return join.reduce([self._holds(part) for part in node.values])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ~self._holds(node.operand)
        restrictions = self._restrictions(node)
        if any(restriction.relation == "=" for restriction in restrictions):
            raise IVSmoothError(
                f"{self.text!r} needs < or > in each part: an equality has posterior probability zero. To "
                "examine one, use t_test() or wald_test()."
            )
        return np.logical_and.reduce([_HOLDS[each.relation](each.gap, 0) for each in restrictions])

    def _finite(self, node: ast.expr) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(node), self._values[0].shape)
        return require_finite(values, self._label(node))

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return np.float64(constant)
            case ast.Name(id=key) if found := _KEY.fullmatch(key):
                return self._values[int(found[1])]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._evaluate(operand))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._evaluate(left), self._evaluate(right))
            case ast.Call(func=ast.Name(id=function), args=[argument], keywords=[]) if function in _FUNCTIONS:
                return _FUNCTIONS[function](self._evaluate(argument))
        raise self._unreadable()

    def _label(self, node: ast.expr) -> str:
        return _KEY.sub(lambda key: self._names[int(key[1])], ast.unparse(node))

    def _unreadable(self) -> IVSmoothError:
        return IVSmoothError(
            f"Cannot read {self.text!r} here. Write parameters and numbers with + - * / **, brackets and "
            f"{', '.join(_FUNCTIONS)}; in a hypothesis, relate them by =, < or >, and list several with "
            "commas."
        )

    def _with_keys(self, text: str) -> str:
        patterns = [re.compile(_spelling(name)) for name in self._names]
        pieces, at = [], 0
        while at < len(text):
            # The longest name wins, and a name wins over a function. A column called 2 needs backticks.
            ends = [
                (found.end(), k) for k, pattern in enumerate(patterns) if (found := pattern.match(text, at))
            ]
            number = _NUMBER.match(text, at)
            if ends and not (number and number.end() >= max(ends)[0]):
                # Names that differ only in their spaces both match, and the one typed exactly is meant.
                end, k = max(
                    ends, key=lambda hit: (hit[0], text[at : hit[0]].strip("`") == self._names[hit[1]])
                )
                pieces.append(f" _{k}_ ")
            elif found := number or _SYMBOL.match(text, at) or _WORD.match(text, at):
                end = found.end()
                pieces.append({"=": "==", "^": "**"}.get(found[0], " " if found[0].isspace() else found[0]))
            else:
                unknown = _UNKNOWN.match(text, at)
                assert unknown is not None
                if not re.search(r"\w", unknown[0]):
                    raise self._unreadable()
                raise IVSmoothError(not_found("parameter", unknown[0].strip("`"), self._names))
            at = end
        return "".join(pieces)


def require_finite(values: Array, label: str) -> Array:
    """Refuse a function that has no value at some of the points."""
    if not np.isfinite(values).all():
        raise IVSmoothError(
            f"{label} is undefined or infinite at some plausible values of the parameters, so it has no "
            "estimate. Look for a log or a root of a negative number, or a division by zero."
        )
    return values


def _spelling(name: str) -> str:
    """Return a pattern for a name, bare or in backticks, with free spacing inside its brackets."""
    pattern, depth = "", 0
    for token in re.findall(r"\w+|\s+|.", name, re.DOTALL):
        if token.isspace():
            pattern += r"\s*" if depth else r"\s+"
        elif token in "~:" or (depth and not re.match(r"\w", token)):
            pattern += rf"\s*{re.escape(token)}" + ("" if token in ")]" else r"\s*")
        else:
            pattern += re.escape(token) + (r"\s*" if token in "([" else "")
        depth += (token in "([") - (token in ")]")
    return rf"`{pattern}`|{pattern}(?![\w.(\[]|\s*[~:])"
