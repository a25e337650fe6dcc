"""Penalised terms: each a basis, a penalty and a way to evaluate it on new data."""

import inspect
from typing import Any

from ivsmooth.exceptions import FormulaError
from ivsmooth.terms.base import Inputs, Term
from ivsmooth.terms.groups import RandomIntercept, SpatialField
from ivsmooth.terms.markov import MarkovSmooth
from ivsmooth.terms.pspline import PSpline
from ivsmooth.terms.tensor import TensorProduct

__all__ = ["KINDS", "Term", "make_term"]

KINDS: dict[str, Any] = {
    term.kind: term for term in (PSpline, MarkovSmooth, TensorProduct, RandomIntercept, SpatialField)
}


def make_term(kind: str, name: str, inputs: Inputs, **options: Any) -> Term:
    """Build a term from its inputs on the fitted rows."""
    if kind not in KINDS:
        bases = ", ".join(repr(known) for known in KINDS if known != TensorProduct.kind)
        raise FormulaError(f"In {name}, bs={kind!r} is not a known basis. Choose from {bases}.")
    allowed = list(inspect.signature(KINDS[kind]).parameters)[2:]
    for option in options:
        if option not in allowed:
            others = f"Its options are {', '.join(allowed)}." if allowed else "It has no options."
            raise FormulaError(f"In {name}, the basis {kind!r} has no option {option!r}. {others}")
    return KINDS[kind](name, inputs, **options)
