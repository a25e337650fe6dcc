"""Read the Python inside a term: find its columns, and check its other names."""

import ast
import copy
import keyword
import re
import unicodedata
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import as_term, suggestion
from ivsmooth.exceptions import ignoring_warnings_from
from ivsmooth.families.kinds import FAMILIES
from ivsmooth.formula.expressions import Expression
from ivsmooth.formula.limits import MAX_EXPRESSION_DEPTH
from ivsmooth.formula.scanner import QUOTED, SHRINK, Token, scan, without_arm
from ivsmooth.formula.scope import LagSpec, Scope, UntrustedCodeError, check_syntax, check_trusted
from ivsmooth.formula.transforms import BUILT_IN, PYTHON

SMOOTHS = ("s", "te")
OFFSET = "offset"

_QUOTED_NAME = re.compile(r"_ivs_quoted(\d+)_")
_NEEDS_MISSING = frozenset(
    ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "ffill", "bfill", "combine_first")
)


def callee(node: ast.AST) -> str | None:
    """Return the plain name that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def colons_as_commas(token: Token) -> tuple[Token, int]:
    """Turn ``fe(a:b)``, which is not valid Python, into ``fe(a, b)``; and count the interacted groupings."""
    text, depth, crossed = list(token.text), 0, 1
    for at, char in enumerate(QUOTED.sub(lambda quoted: " " * len(quoted[0]), token.text)):
        depth += (char in "([{") - (char in ")]}")
        if char == ":" and depth == 1:
            text[at], crossed = ",", crossed + 1
    return replace(token, text="".join(text)), crossed


class PythonTerm:
    """The parsed Python code of one term, which gives its expressions and the values of its options."""

    def __init__(self, token: Token, scope: Scope) -> None:
        self.token, self.scope = token, scope
        self._quoted: list[str] = []
        self.tree = self._parse()

    def _parse(self) -> ast.expr:
        def stand_in(match: re.Match[str]) -> str:
            if match.group()[0] != "`":
                return match.group()
            self._quoted.append(match.group()[1:-1])
            return f" _ivs_quoted{len(self._quoted) - 1}_ "

        if "_ivs_" in unicodedata.normalize("NFKC", self.token.text):
            raise self.token.error("Names that contain _ivs_ are reserved.")
        text = QUOTED.sub(stand_in, self.token.text)
        try:
            with ignoring_warnings_from("<formula>"):
                tree = ast.parse(f"({text}\n)", "<formula>", mode="eval").body
        except (SyntaxError, ValueError) as error:
            reserved = [word for word in keyword.kwlist if word in self.scope.columns and word in text]
            hint = f" Write the column {reserved[0]} in backticks." if reserved else ""
            reason = str(getattr(error, "msg", error)).rstrip(".")
            raise self.token.error(f"This is not valid Python: {reason}.{hint}") from None
        except (RecursionError, MemoryError):
            tree = None
        if tree is None or _depth(tree) > MAX_EXPRESSION_DEPTH:
            raise self.token.error(
                f"This term chains more than the limit of {MAX_EXPRESSION_DEPTH} operations. "
                "Compute it as a column of the data."
            )
        return tree

    def text(self, node: ast.AST) -> str:
        """Return a node's text in a standard form."""
        return _QUOTED_NAME.sub(lambda match: self._spelling(int(match[1])), ast.unparse(node))

    def _spelling(self, position: int) -> str:
        name = self._quoted[position]
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

    def identifier(self, node: ast.AST) -> str | None:
        """Return the name that a node spells, with any backticks removed and dots kept."""
        if isinstance(node, ast.Attribute):
            owner = self.identifier(node.value)
            return None if owner is None else f"{owner}.{node.attr}"
        if not isinstance(node, ast.Name):
            return None
        quoted = _QUOTED_NAME.fullmatch(node.id)
        return self._quoted[int(quoted[1])] if quoted else node.id

    def expression(self, node: ast.expr) -> Expression:
        """Return a node as a function of the data's columns."""
        resolver = _Resolver(self, with_columns=True)
        tree = resolver.resolve(node)
        if not resolver.columns:
            name = self.identifier(node)
            if name is not None:
                raise self.token.error(self.scope.unknown_column(name))
            for part in ast.walk(node):
                if isinstance(part, ast.Name) and part.id in resolver.values and part.id not in BUILT_IN:
                    raise self.token.error(self.scope.unknown_column(part.id))
            raise self.token.error(f"{self.text(node)} uses no column of the data.")
        columns = tuple(resolver.columns)
        if callee(tree) == "_ivs_column" and callee(node) != "Q":
            return Expression.of_column(columns[0])
        name = self.text(node)
        if callee(tree) == "_ivs_column":
            return Expression(name, None, columns, parts=frozenset([name, *columns]))
        calls = (part for part in ast.walk(node) if isinstance(part, ast.Call | ast.BinOp | ast.Compare))
        parts = frozenset([name, *columns, *map(self.text, calls)])
        return Expression(
            name, ast.unparse(tree), columns, frozenset(resolver.labels), parts, self.scope.used
        )

    def value(self, node: ast.expr, option: str) -> Any:
        """Return the value of an option, which may use the caller's names but no columns."""
        source = ast.unparse(_Resolver(self, with_columns=False).resolve(node))
        try:
            return Expression(option, source, (), context=self.scope.used).evaluate(pd.DataFrame(), {})
        except Exception as error:
            raise self.token.error(f"The option {option} cannot be evaluated: {error}.") from error


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


class _Resolver(ast.NodeTransformer):
    """Replace each reference to a column by its position, so that no column can shadow a function."""

    def __init__(self, code: PythonTerm, with_columns: bool) -> None:
        self.code, self.scope, self.error = code, code.scope, code.token.error
        self.with_columns = with_columns
        self.columns: dict[str, int] = {}
        self.labels: set[str] = set()
        self.values: set[str] = set()
        self.local: set[str] = set()

    def resolve(self, node: ast.expr) -> ast.expr:
        for part in ast.walk(node):
            if isinstance(part, ast.arg):
                self.local.add(part.arg)
            elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                self.local.add(part.id)
            elif isinstance(part, ast.Yield | ast.YieldFrom | ast.Await | ast.NamedExpr):
                raise self.error("A term cannot assign, yield or await.")
        tree = self.visit(copy.deepcopy(node))
        if self.scope.restricted:
            try:
                check_trusted(tree, self.scope, self._describe)
            except UntrustedCodeError as refusal:
                raise self.error(f"A saved formula may not run code of its own, and {refusal}.") from None
        return tree

    def _describe(self, node: ast.AST) -> str:
        names = list(self.columns)
        return re.sub(r"_ivs_\w+\((\d+)\)", lambda match: names[int(match[1])], ast.unparse(node))

    def _reference(self, column: str) -> ast.expr:
        position = self.columns.setdefault(column, len(self.columns))
        return ast.Call(ast.Name("_ivs_column", ast.Load()), [ast.Constant(position)], [])

    def _column(self, node: ast.AST) -> ast.expr | None:
        name = self.code.identifier(node)
        if name is None or name in self.local or not self.with_columns:
            return None
        column = self.scope.column(name)
        return None if column is None else self._reference(column)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if reference := self._column(node):
            return reference
        if node.id in self.local:
            return node
        name = str(self.code.identifier(node))
        if name == node.id and self.scope.resolve(name, called=False):
            self.values.add(name)
            return node
        if self.scope.restricted and name in PYTHON:
            raise self.error(
                f"A saved formula may not run code of its own, and it uses {name}. If you trust that, pass it as "
                f"context={{{name!r}: {name}}}."
            )
        if self.with_columns:
            raise self.error(self.scope.unknown_column(name))
        raise self.error(f"The name {name!r} is not defined. Put text in quotes, or pass it in context=.")

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if reference := self._column(node):
            return reference
        if node.attr in _NEEDS_MISSING and self.with_columns:
            raise self.error(
                f"{node.attr} would see no missing values, because incomplete rows are dropped first. "
                "Compute this term as a column of the data."
            )
        if self.scope.restricted and (supplied := self.scope.stand_in(self.code.text(node))):
            return ast.Name(supplied, ast.Load())
        if (
            self.scope.restricted
            and self._is_of_data(node)
            and (supplied := self.scope.stand_in(f".{node.attr}"))
        ):
            return ast.Call(ast.Name(supplied, ast.Load()), [self.visit(node.value)], [])
        if self.scope.restricted and isinstance(node.value, ast.Name) and not self._is_of_data(node):
            return node  # for the allow-list to judge
        owner = node.value.id if isinstance(node.value, ast.Name) else ""
        if owner in ("np", "contr") and (
            owner not in self.scope.columns or node.attr in dir(BUILT_IN[owner])
        ):
            self.scope.resolve(owner, called=False)
            return node
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            self.labels.update(filter(None, map(self._referenced, sides)))
        return node

    def _referenced(self, node: ast.expr) -> str | None:
        if callee(node) != "_ivs_column":
            return None
        return list(self.columns)[node.args[0].value]  # type: ignore[attr-defined]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = callee(node)
        if name == "Q" and self.with_columns:
            return self._quoted_column(node)
        if name == "lag" and self.with_columns and not callable(self.scope.supplied("lag")):
            return self._lagged_column(node)
        method = node.func if self.scope.restricted and isinstance(node.func, ast.Attribute) else None
        if method and self._is_of_data(method) and (supplied := self.scope.stand_in(f".{method.attr}")):
            node.func, node.args = ast.Name(supplied, ast.Load()), [method.value, *node.args]
        elif name is None:
            node.func = self.visit(node.func)
        elif name not in self.local and not self.scope.resolve(name, called=True):
            self._unknown_function(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if name in ("C", "hashed") and node.args and (column := self._referenced(node.args[0])):
            self.labels.add(column)
            node.args[0].func.id = "_ivs_labels"  # type: ignore[attr-defined]
        return node

    def _is_of_data(self, method: ast.Attribute) -> bool:
        owner = self.code.identifier(method.value)
        if owner is None or self.scope.column(owner) is not None:
            return True
        return isinstance(method.value, ast.Attribute) and self._is_of_data(method.value)

    def _unknown_function(self, name: str) -> None:
        if name in SMOOTHS or (name in ("fe", OFFSET, SHRINK) and not callable(self.scope.supplied(name))):
            raise self.error(f"{name}() must be a term of its own, on the right of ~.")
        if name in FAMILIES:
            raise self.error(f"{name}() gives a response's type, so it must be all that is on the left of ~.")
        if self.scope.restricted:
            return  # the allow-list words this one
        name = str(self.code.identifier(ast.Name(name)))
        if name in self.scope.columns:
            raise self.error(f"{name!r} is a column, not a function. Is a + missing?")
        hint = {"ln": "Write log().", "factor": "Write C().", "c": "Write C(), or a list in [...]."}.get(name)
        if hint is None and callable(vars(BUILT_IN["np"]).get(name)):
            hint = f"Write np.{name}()."
        hint = hint or suggestion(
            name, [*SMOOTHS, *FAMILIES, OFFSET, SHRINK, "Q", "lag", *BUILT_IN], "built-in ones"
        )
        raise self.error(f"There is no function {name!r} in the calling code or in context=. {hint}")

    def _quoted_column(self, node: ast.Call) -> ast.expr:
        name = self.code.value(node.args[0], "of Q()") if len(node.args) == 1 and not node.keywords else None
        if not isinstance(name, str):
            raise self.error('Q() takes one column\'s name in quotes, as in Q("net income").')
        column = self.scope.column(name)
        if column is None:
            raise self.error(self.scope.unknown_column(name))
        return self._reference(column)

    def _lagged_column(self, node: ast.Call) -> ast.expr:
        """Make a lag a column, since it must be taken before any row is dropped."""
        name = self.code.text(node)
        keywords = {item.arg: item.value for item in node.keywords}
        by, time = (self._variables(keywords.pop(option, None), option) for option in ("by", "time"))
        offsets = [
            *node.args[1:],
            *(keywords.pop(option) for option in ("k", "offset") if option in keywords),
        ]
        is_well_formed = node.args and not keywords and len(offsets) <= 1 and len(time) <= 1
        offset = self.code.value(offsets[0], "of lag()") if offsets and is_well_formed else 1
        is_whole = type(offset) is int or isinstance(offset, np.integer)
        if not is_well_formed or not is_whole or abs(offset) >= 2**31:
            raise self.error(
                "lag() takes a variable, a whole number of periods, and a panel's units and time by name, as in "
                "lag(x, 2) or lag(x, 1, by=firm, time=year)."
            )
        self.scope.lags[name] = LagSpec(self.code.expression(node.args[0]), int(offset), by, *time)
        self.scope.mentioned.add(name)
        return self._reference(name)

    def _variables(self, node: ast.expr | None, option: str) -> tuple[Expression, ...]:
        """Read an option that is a variable, a list of variables, or None."""
        if node is None or (isinstance(node, ast.Constant) and node.value is None):
            return ()
        items = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
        for item in items:
            if isinstance(item, ast.Constant) and isinstance(item.value, str):
                raise self.error(
                    f"{option}= takes a variable without quotes: {option}={as_term(item.value)}."
                )
        return tuple(map(self.code.expression, items))


def check_storable(formula: str, scope: Scope) -> None:
    """Raise `UntrustedCodeError` for a formula whose syntax no context would let a saved fit use."""
    for token, following in pairwise(scan(formula)):
        if token.kind == "code":
            plain = without_arm(token)[0] if following.kind == "~" else token
            if re.match(r"fe\s*\(", plain.text):
                plain = colons_as_commas(plain)[0]
            try:
                check_syntax(PythonTerm(plain, scope).tree)
            except UntrustedCodeError as refusal:
                raise UntrustedCodeError(f"in {token.text}, {refusal}") from None
