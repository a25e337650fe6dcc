"""The table of the kinds of penalised term."""

import inspect
from typing import Any

from ivsmooth.terms.base import Inputs, Term
from ivsmooth.terms.groups import RandomIntercept, SpatialField
from ivsmooth.terms.markov import MarkovSmooth
from ivsmooth.terms.pspline import PSpline, TensorProduct

KINDS: dict[str, Any] = {
    term.kind: term for term in (PSpline, MarkovSmooth, TensorProduct, RandomIntercept, SpatialField)
}


def options_of(kind: str) -> list[str]:
    """Return the options that a kind of term takes."""
    return list(inspect.signature(KINDS[kind]).parameters)[2:]


def make_term(kind: str, name: str, inputs: Inputs, **options: Any) -> Term:
    """Build a term from its inputs on the fitted rows."""
    return KINDS[kind](name, inputs, **options)
