"""Rebuild the model of a saved fit, without running code from the file."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import pandas as pd

from ivsmooth._wording import a_type
from ivsmooth.exceptions import IdentificationWarning, IVSmoothError
from ivsmooth.formula.scope import Restricted
from ivsmooth.models.base import Model

_CLASSES = {
    "iv": ("iv_model", "IVModel"),
    "sur": ("sur_model", "SURModel"),
    "selection": ("selection_model", "SelectionModel"),
    "switching": ("switching_model", "SwitchingModel"),
    "binary": ("binary", "BinaryModel"),
}


def restore(
    kind: str,
    formula: str,
    data: pd.DataFrame,
    options: Mapping[str, Any],
    *,
    saved: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> Model:
    """Build a model from a formula that is not trusted.

    The formula may call only the built-in transforms, NumPy's element-wise functions, and what `context`
    holds. The calling code's names are out of its reach.

    Parameters
    ----------
    kind, formula, data, options
        The attributes of the model that was saved.
    saved : dict, optional
        The plain values of its ``context_used``, from the file.
    context : dict, optional
        Names that the caller vouches for. A key may be dotted, as ``"np.sinc"`` or, for a method of a
        column, ``".mean"``.
    """
    if kind not in _CLASSES:
        raise IVSmoothError(f"There is no kind of model called {kind!r}.")
    if context is not None and not isinstance(context, Mapping):
        raise IVSmoothError(f"context must be a dict of names, not {a_type(context)}.")
    if any(map(callable, (saved or {}).values())) or "context" in options:
        raise IVSmoothError("A saved fit may hold values, but no functions.")
    if reserved := {"np", "contr"}.intersection(saved or {}):
        raise IVSmoothError(f"A saved fit may not redefine {min(reserved)}.")
    module, name = _CLASSES[kind]
    model_class = getattr(import_module(f"ivsmooth.models.{module}"), name)
    # The saved values win: a list of the same name in the caller's context would change the model.
    names = Restricted({**(context or {}), **(saved or {})})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)  # given when the model was first built
        return model_class(formula, data, context=names, **options)
