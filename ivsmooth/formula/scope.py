"""What the names in a formula refer to, and what one that comes from a file may call."""

import ast
import copy
import inspect
import unicodedata
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._wording import a_type, no_such_column
from ivsmooth.exceptions import FormulaError
from ivsmooth.formula.expressions import Context, Expression
from ivsmooth.formula.transforms import BUILT_IN, PYTHON

MISSING: Any = object()

# Imported by habit, these libraries' namesakes of our transforms do not work on columns, or keep no state.
_SHADOWING_LIBRARIES = ("patsy", "formulaic", "math", "sklearn", "builtins")
_NODES = (
    *(ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Dict, ast.keyword, ast.Call, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_CONSTANTS = ("pi", "e", "inf", "nan")
_DATE_PARTS = (
    *("year", "quarter", "month", "day", "hour", "minute", "second", "days", "seconds"),
    *("dayofweek", "day_of_week", "weekday", "dayofyear", "day_of_year", "days_in_month"),
)
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
# Element-wise, though not ufuncs: the most arguments that each takes before `out`.
_ELEMENTWISE = {"where": 3, "clip": 3, "round": 2, "isin": 2}


@dataclass(frozen=True)
class LagSpec:
    """A ``lag()`` as written. Without a `time`, its `offset` counts a unit's rows and not its periods."""

    variable: Expression
    offset: int
    by: tuple[Expression, ...] = ()
    time: Expression | None = None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in it that is computed from the data."""
        return tuple(filter(None, (self.variable, *self.by, self.time)))


class UntrustedContext(dict[str, Any]):
    """A context under which the formula is not trusted: see `check_trusted`.

    With `first_release`, ``.`` and square brackets expand as they did in the files of format 1.
    """

    first_release = False


def callers_names() -> Mapping[str, Any]:
    """Return the local and global names of the first caller outside the package."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == "ivsmooth":
        frame = frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)


class Scope:
    """Resolves names while a formula is read, and records what it took from outside the data.

    Attributes
    ----------
    used : Context
        The caller's functions and constants.
    vectors : dict
        The caller's arrays with a value for each row, which become columns.
    lags : dict
        The columns that ``lag()`` is to make, by name.
    mentioned : set of str
        The columns named anywhere in the formula.
    """

    def __init__(
        self, columns: Iterable[str], n_rows: int, context: Mapping[str, Any] | None, dot: Iterable[str] = ()
    ) -> None:
        """`dot` lists the columns that a ``.`` in the first equation stands for."""
        if context is not None and not isinstance(context, Mapping):
            raise FormulaError(f"context must be a dict of names, not {a_type(context)}.")
        self.columns = dict.fromkeys(columns)
        self.dot = dict.fromkeys(dot)
        self.restricted = isinstance(context, UntrustedContext)
        self.first_release = isinstance(context, UntrustedContext) and context.first_release
        self.used = Context()
        self.vectors: dict[str, Any] = {}
        self.lags: dict[str, LagSpec] = {}
        self.mentioned: set[str] = set()
        self._n_rows = n_rows
        self._context = callers_names() if context is None else context
        # Python normalises identifiers, and an accent can be typed in two ways.
        self._normalised: dict[str, list[str]] = {}
        for column in self.columns:
            self._normalised.setdefault(unicodedata.normalize("NFKC", column), []).append(column)

    def column(self, name: str) -> str | None:
        """Return the column that a name refers to, if any."""
        if name not in self.columns:
            matches = self._normalised.get(unicodedata.normalize("NFKC", name), [])
            if len(matches) == 1:
                name = matches[0]
            elif not self.restricted and self._is_vector(self._context.get(name)):
                self.vectors[name] = self._context[name]
            else:
                return None
        self.mentioned.add(name)
        return name

    def _is_vector(self, value: Any) -> bool:
        if isinstance(value, pd.Series):
            return len(value) >= self._n_rows
        if isinstance(value, list):
            return len(value) == self._n_rows
        return not isinstance(value, type) and getattr(value, "shape", None) == (self._n_rows,)

    def supplied(self, name: str) -> Any:
        """Return the caller's object of this name, or `MISSING`."""
        return self._context.get(name, MISSING)

    def resolve(self, name: str, *, called: bool) -> bool:
        """Say whether a name that is no column is known, and keep it if it is the caller's."""
        value = self.supplied(name)
        own = BUILT_IN.get(name, MISSING if self.restricted else PYTHON.get(name, MISSING))
        if value is MISSING or (own is not MISSING and _yields_to_built_in(name, value, own, called)):
            return own is not MISSING
        if name not in self.used:
            # The caller may change a list or an array later; the model must not follow.
            self.used[name] = (
                copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value
            )
        return True

    def stand_in(self, dotted: str) -> str | None:
        """Return a plain name for an attribute that the caller has vouched for under its dotted name."""
        if dotted not in self._context:
            return None
        name = f"_ivs_supplied{list(self._context).index(dotted)}"
        self.used[name] = self._context[dotted]
        return name

    def unknown_column(self, name: str) -> str:
        """Explain that there is no such column."""
        shape = getattr(self.supplied(name), "shape", None)
        is_array = isinstance(shape, tuple) and shape
        aside = (
            f" Your variable of that name has shape {shape}, not one value for each row." if is_array else ""
        )
        return no_such_column(name, list(self.columns), aside)


def _yields_to_built_in(name: str, value: Any, own: Any, called: bool) -> bool:
    if value is own or name in ("C", "I") or (called and not callable(value)):
        return called or value is own
    return callable(value) and str(getattr(value, "__module__", "")).partition(".")[0] in _SHADOWING_LIBRARIES


class UntrustedCodeError(Exception):
    """A saved formula holds code that is not on the allow-list."""


def check_syntax(tree: ast.expr) -> None:
    """Raise `UntrustedCodeError` unless an expression is made of arithmetic, attributes and plain calls."""
    for node in ast.walk(tree):
        if not isinstance(node, _NODES) or (isinstance(node, ast.Dict) and None in node.keys):
            raise UntrustedCodeError(
                f"it holds Python syntax that is not allowed there ({type(node).__name__})"
            )
        if isinstance(node, ast.keyword) and (node.arg is None or node.arg == "out" or node.arg[0] == "_"):
            raise UntrustedCodeError(f"it passes the argument {node.arg or '**'}")
        if isinstance(node, ast.Name) and node.id.startswith("__"):
            raise UntrustedCodeError(f"it uses the name {node.id}")
        if isinstance(node, ast.Call) and not isinstance(node.func, ast.Name | ast.Attribute):
            raise UntrustedCodeError("it calls the result of another call")


def check_trusted(tree: ast.expr, scope: Scope, describe: Callable[[ast.AST], str]) -> None:
    """Raise `UntrustedCodeError` unless an expression is arithmetic and calls of listed or supplied functions."""
    check_syntax(tree)
    callees = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    date_parts: set[int] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and id(node) not in date_parts:
            if id(node) not in callees and _is_date_part(node):
                date_parts.add(id(node.value))
            else:
                _check_attribute(node, scope, describe(node), id(node) in callees)
        if isinstance(node, ast.Call):
            _check_call(node, scope, describe(node.func))


def _is_date_part(node: ast.Attribute) -> bool:
    return node.attr in _DATE_PARTS and isinstance(node.value, ast.Attribute) and node.value.attr == "dt"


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
    how = (
        f"lambda value, *args, **kwargs: value{key}(*args, **kwargs)"
        if called
        else f"lambda value: value{key}"
    )
    example = "" if owner is not None else f", with {how}"
    raise UntrustedCodeError(
        f"it uses {text}. If you trust that, pass it as context={{{key!r}: ...}}{example}"
    )


def _check_call(node: ast.Call, scope: Scope, text: str) -> None:
    if isinstance(node.func, ast.Attribute):
        name = node.func.attr
        function = _numpy(name) if text.startswith("np.") else None
    else:
        assert isinstance(node.func, ast.Name)
        if node.func.id in ("_ivs_column", "_ivs_labels"):
            return
        name, function = "", scope.used.get(node.func.id, MISSING)
        if not callable(function):
            function = BUILT_IN.get(node.func.id, MISSING)
        if function is MISSING:
            raise UntrustedCodeError(
                f"it calls {text}. If you trust that, pass it as context={{{text!r}: ...}}"
            )
    most = 1 if function is BUILT_IN["exp10"] else _most_arguments(function, name)
    if most is not None and (len(node.args) > most or (isinstance(function, np.ufunc) and node.keywords)):
        raise UntrustedCodeError(f"it gives {text} arguments beyond its inputs")


def _numpy(name: str) -> Any:
    return vars(np).get(name)  # getattr would import submodules


def _most_arguments(function: Any, name: str) -> int | None:
    if isinstance(function, np.ufunc):
        return function.nin if function.signature is None else None
    return _ELEMENTWISE.get(name) if function is not None else None
