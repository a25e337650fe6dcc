"""Saving a fit, and opening it again."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning
from ivsmooth.results import predictor
from ivsmooth.results.storage import archive
from ivsmooth.results.storage.codec import Encoder, UnstorableError, decode

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model
    from ivsmooth.results.base import Results

_RECIPE = ("kind", "formula", "data", "options")
_PARTS = (*_RECIPE, "values", "left_out", "index", "kept", "record", "layout", "probes")
_CURE = "Pass the functions that it was fitted with as context=, or use the release that saved it."
_PROBES = 32
_TOLERANCE = 1e-9
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def save(res: Results, path: str | os.PathLike[str]) -> None:
    """Write what rebuilds the model, the backend's record, and what shows that the two still match."""
    model, encode = res.model, Encoder()
    plain = {name: value for name, value in model.context_used.items() if _is_plain(value)}
    pairs = zip(model.equations, res._parameters.coefs, strict=True)
    parts = {
        "kind": model.kind,
        "formula": model.formula,
        "options": model.options,
        "values": plain,
        "left_out": [name for name in model.context_used if name not in plain],
        "data": model.data,
        "index": model.full_index,
        "kept": model.kept,
        "record": res._record,
        "layout": [_layout(equation) for equation in model.equations],
        "probes": [_probes(model, equation, coefs[0]) for equation, coefs in pairs],
    }
    content = {}
    for name, part in parts.items():
        try:
            content[name] = encode(part)
        except UnstorableError as error:
            raise IVSmoothError(
                f"The fit's {name} cannot be saved: {error}. Use numbers, text or dates there."
            ) from None
    archive.write(Path(path).expanduser(), content, encode.arrays)


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a fit that `Results.save` wrote.

    No code from the file is run: its formula may call only the built-in transforms, NumPy's element-wise
    functions, and what `context` holds.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        The other functions that the formula calls, by name.

    Returns
    -------
    Results
        With the same summary, curves, effects and predictions as the fit that was saved.
    """
    from ivsmooth.models import restore  # The one place where results reach up to the models.

    path = Path(path).expanduser()
    document, arrays = archive.read(path)
    try:
        saved = {name: decode(document[name], arrays) for name in _PARTS}
    except _MALFORMED as error:
        raise archive.damaged(path, repr(error)) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IVSmoothWarning)  # They were given when it was first built.
            model: Any = restore(*(saved[name] for name in _RECIPE), saved=saved["values"], context=context)
            if model.nobs != saved["kept"].sum():
                raise IVSmoothError(f"It no longer uses all the rows that were saved. {_CURE}")
            model.full_index, model.kept = saved["index"], saved["kept"]
            model.index, model.n_dropped = model.full_index[model.kept], len(model.kept) - model.nobs
            res = model._wrap(saved["record"])
            _check_match(res.model, saved)  # A backend may give its results a model of their own.
            return res
    except IVSmoothError as error:
        absent = [name for name in saved["left_out"] if name.isidentifier() and name not in (context or {})]
        absent = [name for name in absent if name != "np" and not name.startswith("_ivs")]
        hint = (
            f" The file does not hold {', '.join(absent)}: pass context={{{absent[0]!r}: ...}}."
            if absent
            else ""
        )
        raise type(error)(f"The model in {path} cannot be rebuilt. {error}{hint}") from None
    except _MALFORMED as error:
        raise archive.damaged(path, repr(error)) from error


def _is_plain(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return False  # It could put columns in the file that the model does not use.
    try:
        Encoder()(value)
    except UnstorableError:
        return False
    return not callable(value)


def _layout(equation: Equation) -> dict[str, Any]:
    return {
        "name": equation.name,
        "response": equation.response.kind,
        "number of rows": len(equation.rows),
        "columns": list(equation.column_names),
        "smooths": [[smooth.name, smooth.term.size] for smooth in equation.smooths],
    }


def _probes(model: Model, equation: Equation, coefs: Array) -> Array:
    """Sum the response, the index and the index's rounding scale over a few stripes of rows."""
    linear, smooths = equation.design(model.data.iloc[equation.rows])
    index = predictor.combine(linear, smooths, coefs[None])[0]
    size = predictor.combine(abs(linear), None if smooths is None else abs(smooths), abs(coefs)[None])[0]
    stripes = np.arange(len(index)) % _PROBES
    return np.array([np.bincount(stripes, values) for values in (equation.y, index, abs(equation.y), size)])


def _check_match(model: Model, saved: dict[str, Any]) -> None:
    """Refuse a model in which the stored coefficients would mean something else."""
    if len(model.equations) != len(saved["layout"]):
        raise IVSmoothError(f"It no longer has the equations that were saved. {_CURE}")
    stored = zip(
        model.equations, saved["layout"], saved["probes"], saved["record"].parameters.coefs, strict=True
    )
    for equation, layout, probes, coefs in stored:
        for what, now in _layout(equation).items():
            if now != layout[what]:
                raise IVSmoothError(
                    f"In {equation.name!r}, {what} was {layout[what]} and is now {now}. {_CURE}"
                )
        if not (abs(_probes(model, equation, coefs[0])[:2] - probes[:2]) <= _TOLERANCE * probes[2:]).all():
            raise IVSmoothError(
                f"The terms of {equation.name!r} no longer give the saved fitted values. {_CURE}"
            )
