"""The pieces of an equation that carry options: smooth terms and responses."""

import ast
import re
from dataclasses import dataclass, field, replace
from typing import Any

from ivsmooth._wording import suggestion
from ivsmooth.exceptions import FormulaError
from ivsmooth.families.kinds import FAMILIES
from ivsmooth.formula.code import SMOOTHS, Code, callee
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.scanner import QUOTED, Token
from ivsmooth.formula.scope import Scope
from ivsmooth.terms.kinds import KINDS, options_of

FIXED = "fe"


@dataclass(frozen=True)
class SmoothSpec:
    """A penalised term or fixed effects as written. `settings` is the text of its options, which tells two apart."""

    kind: str
    inputs: tuple[Expression, ...]
    by: Expression | None = None
    settings: str = ""
    options: dict[str, Any] = field(default_factory=dict, compare=False)
    names_basis: bool = field(default=False, compare=False)

    @property
    def name(self) -> str:
        """Its name: without the options, unless the basis is needed to tell it from another term."""
        if self.kind == FIXED:
            base = f"fe({':'.join(item.name for item in self.inputs)})"
            return base if self.by is None else f"{base}:{self.by.name}"
        arguments = [item.name for item in self.inputs] + [f"bs={self.kind!r}"] * self.names_basis
        base = f"{'te' if self.kind == 'te' else 's'}({', '.join(arguments)})"
        return base if self.by is None else f"{base}:{self.by.name}"

    @property
    def takes_labels(self) -> bool:
        """Whether its input names groups."""
        return self.kind == FIXED or KINDS[self.kind].by_group

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Its inputs and its `by`."""
        return self.inputs if self.by is None else (*self.inputs, self.by)

    @property
    def variables(self) -> frozenset[str]:
        """The columns that it uses."""
        return frozenset(column for item in self.expressions for column in item.columns)


@dataclass(frozen=True)
class ResponseSpec:
    """The left side of an equation. `kind` is None where the type is left to the data."""

    expression: Expression
    kind: str | None = None
    options: tuple[tuple[str, Any], ...] = ()
    failures: Expression | None = None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The response, or the successes and the failures."""
        return (self.expression,) if self.failures is None else (self.expression, self.failures)

    @property
    def name(self) -> str:
        """The name of its equation."""
        return self.expression.name

    @property
    def variables(self) -> frozenset[str]:
        """The columns that it uses."""
        return frozenset(column for item in self.expressions for column in item.columns)


Atom = Expression | SmoothSpec | ResponseSpec


def read_atom(token: Token, scope: Scope) -> Atom:
    """Read a "name" or "code" token."""
    if token.kind == "name":
        column = scope.column(token.text)
        if column is not None:
            return Expression.of_column(column)
        owner, dot, _ = token.text.partition(".")
        if not dot or token.formula[token.start] == "`" or owner not in scope.columns:
            raise token.error(scope.unknown_column(token.text))
    if re.match(r"fe\s*\(", token.text) and not callable(scope.supplied(FIXED)):
        return _read_fixed_effects(token, scope)
    code = Code(token, scope)
    if isinstance(code.tree, ast.Call) and callee(code.tree) in SMOOTHS:
        return _read_smooth(code, code.tree)
    if isinstance(code.tree, ast.Call) and callee(code.tree) in FAMILIES:
        return _read_response(code, code.tree)
    return code.expression(code.tree)


def _keywords(code: Code, call: ast.Call) -> dict[str, ast.expr]:
    keywords = {item.arg: item.value for item in call.keywords if item.arg is not None}
    if len(keywords) < len(call.keywords) or any(isinstance(item, ast.Starred) for item in call.args):
        raise code.token.error(f"Write out the arguments of {callee(call)}(), each once and without * or **.")
    return keywords


def _read_smooth(code: Code, call: ast.Call) -> SmoothSpec:
    error, keywords = code.token.error, _keywords(code, call)
    by = keywords.pop("by", None)
    if callee(call) == "te":
        kind = "te"
        if len(call.args) != 2:
            raise error("te() takes two variables, and its options by name: te(x, z, k=8).")
    else:
        if len(call.args) != 1:
            raise error("s() takes one variable, and its options by name: s(x, k=20). A surface is te(x, z).")
        kind = code.value(keywords.pop("bs"), "bs") if "bs" in keywords else "ps"
        bases = [known for known in KINDS if known != "te"]
        if not isinstance(kind, str) or kind not in bases:
            raise error(f"There is no basis bs={kind!r}. Choose from {', '.join(map(repr, bases))}.")
    for option in keywords:
        if option not in options_of(kind):
            known = [*options_of(kind), "by", *(() if kind == "te" else ("bs",))]
            term = "te()" if kind == "te" else f"s() with bs={kind!r}"
            raise error(f"{term} has no option {option!r}. {suggestion(option, known, 'options')}")
    if kind == "mrf" and not keywords:
        raise error("bs='mrf' needs neighbors=, a dict from each region to a list of its neighbours.")
    inputs = tuple(code.expression(argument) for argument in call.args)
    if len(set(inputs)) < len(inputs):
        raise error("te() needs two different variables.")
    if isinstance(by, ast.Constant) and isinstance(by.value, str):
        raise error(f"by= takes a variable without quotes: by={by.value}.")
    no_by = by is None or (isinstance(by, ast.Constant) and by.value is None)
    return SmoothSpec(
        kind,
        inputs,
        by=None if by is None or no_by else code.expression(by),
        settings=", ".join(f"{option}={code.text(node)}" for option, node in sorted(keywords.items())),
        options={option: code.value(node, option) for option, node in keywords.items()},
    )


def _read_fixed_effects(token: Token, scope: Scope) -> SmoothSpec:
    # Python has no a:b, so the colons between the call's own brackets become commas.
    text, depth, crossed = list(token.text), 0, 1
    for at, char in enumerate(QUOTED.sub(lambda quoted: " " * len(quoted[0]), token.text)):
        depth += (char in "([{") - (char in ")]}")
        if char == ":" and depth == 1:
            text[at], crossed = ",", crossed + 1
    code = Code(replace(token, text="".join(text)), scope)
    call = code.tree
    if not isinstance(call, ast.Call) or callee(call) != FIXED:
        raise token.error("fe() must be a term of its own, on the right of ~.")
    keywords = _keywords(code, call)
    if (
        len(call.args) != crossed
        or set(keywords) - {"by"}
        or any(
            isinstance(a, ast.BinOp) and isinstance(a.op, ast.Add | ast.BitXor | ast.Mult) for a in call.args
        )
    ):
        raise token.error(
            "fe() takes one grouping: fe(g), fe(a:b) for the cells of two, or fe(g, by=t) for a slope in each "
            "group. For several sets of effects, write fe(a) + fe(b)."
        )
    by = code.expression(keywords["by"]) if keywords else None
    return SmoothSpec(FIXED, tuple(code.expression(argument) for argument in call.args), by)


def _read_response(code: Code, call: ast.Call) -> ResponseSpec:
    keywords, family = _keywords(code, call), FAMILIES[str(callee(call))]
    positional = dict(zip(family.options, call.args[1:], strict=False))
    if not 1 <= len(call.args) <= 1 + len(family.options) or set(keywords) - (
        set(family.options) - set(positional)
    ):
        raise code.token.error(f"{family.kind}() takes {family.usage}.")
    given = {option: code.value(node, option) for option, node in (positional | keywords).items()}
    try:
        options = family.read_options(given)
    except FormulaError as fault:
        raise code.token.error(str(fault)) from None
    return ResponseSpec(code.expression(call.args[0]), family.kind, tuple(options.items()))
