"""The allow-list for formulas that come from a file, and so must not run code of their own."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from ivsmooth.formula.scope import MISSING, Scope
from ivsmooth.formula.transforms import BUILT_IN

_NODES = (
    *(ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Dict, ast.keyword, ast.Call, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_CONSTANTS = ("pi", "e", "inf", "nan")
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
# Element-wise, though not ufuncs: the most arguments that each takes before `out`.
_ELEMENTWISE = {"where": 3, "clip": 3, "round": 2, "isin": 2}


class Refused(Exception):
    """A formula holds something that is not on the list."""


def check(tree: ast.expr, scope: Scope, describe: Callable[[ast.AST], str]) -> None:
    """Raise `Refused` unless an expression is arithmetic and calls of listed or supplied functions."""
    callees = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if not isinstance(node, _NODES) or (isinstance(node, ast.Dict) and None in node.keys):
            raise Refused(f"it holds Python syntax that is not allowed there ({type(node).__name__})")
        if isinstance(node, ast.keyword) and (node.arg is None or node.arg == "out" or node.arg[0] == "_"):
            raise Refused(f"it passes the argument {node.arg or '**'}")
        if isinstance(node, ast.Name) and node.id.startswith("__"):
            raise Refused(f"it uses the name {node.id}")
        if isinstance(node, ast.Attribute):
            _check_attribute(node, scope, describe(node), id(node) in callees)
        if isinstance(node, ast.Call):
            _check_call(node, scope, describe(node.func))


def _check_attribute(node: ast.Attribute, scope: Scope, text: str, called: bool) -> None:
    owner = node.value.id if isinstance(node.value, ast.Name) else None
    if owner in ("np", "contr") and owner not in scope.used:
        if owner == "contr" and node.attr in _CONTRASTS:
            return
        listed = (
            _most_arguments(_numpy(node.attr), node.attr) is not None if called else node.attr in _CONSTANTS
        )
        if owner == "np" and listed:
            return
    key = text if owner is not None else f".{node.attr}"
    raise Refused(f"it uses {text}. If you trust that, pass it as context={{{key!r}: ...}}")


def _check_call(node: ast.Call, scope: Scope, text: str) -> None:
    if isinstance(node.func, ast.Attribute):
        name = node.func.attr
        function = _numpy(name) if text.startswith("np.") else None
    elif isinstance(node.func, ast.Name):
        if node.func.id in ("_ivs_column", "_ivs_labels"):
            return
        name, function = "", scope.used.get(node.func.id, MISSING)
        if not callable(function):
            function = BUILT_IN.get(node.func.id, MISSING)
        if function is MISSING:
            raise Refused(f"it calls {text}. If you trust that, pass it as context={{{text!r}: ...}}")
    else:
        raise Refused("it calls the result of another call")
    most = 1 if function is BUILT_IN["exp10"] else _most_arguments(function, name)
    if most is not None and (len(node.args) > most or (isinstance(function, np.ufunc) and node.keywords)):
        raise Refused(f"it gives {text} arguments beyond its inputs")


def _numpy(name: str) -> Any:
    return vars(np).get(name)  # getattr would import submodules


def _most_arguments(function: Any, name: str) -> int | None:
    if isinstance(function, np.ufunc):
        return function.nin if function.signature is None else None
    return _ELEMENTWISE.get(name) if function is not None else None
