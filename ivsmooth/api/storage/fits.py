"""Saving a fit, and opening it again."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth._wording import a_type
from ivsmooth.analysis.predict.matrix import ModelMatrix
from ivsmooth.api.storage import archive
from ivsmooth.api.storage.codec import Encoder, UnstorableError, decode
from ivsmooth.api.storage.migrations import migrated, warn_of_old_prior, with_outcome_as_saved
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.effects import with_estimated_effects
from ivsmooth.estimators.table import ESTIMATORS
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning, silenced, warn
from ivsmooth.formula.code import check_storable
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.scope import Scope, UntrustedCodeError, UntrustedContext
from ivsmooth.spec.kinds import BUILDERS
from ivsmooth.spec.reduced import reduced_form_spec
from ivsmooth.spec.spec import Spec

_CURE = "Pass the functions that it was fitted with as context=, or use the release that saved it."
_PROBES = 32
_TOLERANCE = 1e-9
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def save_fits(fits: Sequence[Fit], path: str | os.PathLike[str]) -> None:
    """Write one fit, or those of several imputed data sets."""
    spec, encode = fits[0].spec, Encoder()
    contents = [_content(fit, encode) for fit in fits]
    archive.write(
        Path(path).expanduser(), {"imputations": contents} if len(fits) > 1 else contents[0], encode.arrays
    )
    try:
        check_storable(spec.formula, Scope(spec.data.columns, spec.nobs, {}))
    except UntrustedCodeError as refusal:
        warn(
            f"load will refuse this file, because it runs no code from a file, and {refusal}. Compute that term as "
            "a column of the data or in a named function, and fit again; or pickle the results.",
            IVSmoothWarning,
        )


def _content(fit: Fit, encode: Encoder) -> dict[str, Any]:
    """Return what rebuilds the model, the fit's record, and what shows that the two still match."""
    spec = fit.spec
    plain = {name: _trimmed(value) for name, value in spec.context_used.items() if _is_plain(value)}
    pairs = zip(spec.all_equations, fit.parameters.all_coefs, strict=True)
    parts = {
        "kind": spec.as_written.kind,
        "formula": spec.formula,
        "options": spec.as_written.options,
        "is_reduced": spec.is_reduced,
        "values": plain | spec.reader.lag_times,
        "left_out": [name for name in spec.context_used if name not in plain],
        "data": spec.data,
        "index": _without_unused_labels(spec.rows.full_index),
        "kept": spec.rows.kept,
        "dropped": spec.rows.left_out,
        "record": {field.name: getattr(fit, field.name) for field in fields(fit)[1:] if field.init},
        "layout": [_layout(equation) for equation in spec.all_equations],
        "probes": [_probes(spec, equation, coefs[0]) for equation, coefs in pairs],
    }
    content = {}
    for name, part in parts.items():
        try:
            content[name] = encode(part)
        except UnstorableError as error:
            raise IVSmoothError(
                f"The fit's {name} cannot be saved: {error}. Use numbers, text or dates there."
            ) from None
    return content


def read_fits(path: str | os.PathLike[str], context: Mapping[str, Any] | None) -> list[Fit]:
    """Return a file's one fit, or those of its imputed data sets."""
    path = Path(path).expanduser()
    document, arrays = archive.read(path)
    try:
        first, *others = (
            {"version": document["version"]} | each for each in document.get("imputations", [document])
        )
    except _MALFORMED as error:
        raise archive.damaged(path, repr(error)) from error
    return [_read_fit(path, each, arrays, context) for each in (first, *others)]


def _read_fit(
    path: Path, document: dict[str, Any], arrays: list[Array], context: Mapping[str, Any] | None
) -> Fit:
    """Rebuild a saved model, check it against the file, and attach its record."""
    try:
        saved = migrated(document, partial(decode, arrays=arrays))
        left_out = list(saved["left_out"])
    except _MALFORMED as error:
        raise archive.damaged(path, repr(error)) from error
    try:
        try:
            return _rebuilt(document, saved, context, first_release=False)
        except IVSmoothError:
            # The layout tells which reading of `.` and square brackets the fit was made under.
            with suppress(IVSmoothError):
                return _rebuilt(document, saved, context, first_release=True)
            raise
    except IVSmoothError as error:
        absent = [name for name in left_out if name.isidentifier() and name not in (context or {})]
        absent = [name for name in absent if name != "np" and not name.startswith("_ivs")]
        hint = (
            f" The file does not hold {', '.join(absent)}: pass context={{{absent[0]!r}: ...}}."
            if absent
            else ""
        )
        raise type(error)(f"The model in {path} cannot be rebuilt. {error}{hint}") from None
    except _MALFORMED as error:
        raise archive.damaged(path, repr(error)) from error


def _rebuilt(
    document: dict[str, Any], saved: dict[str, Any], context: Mapping[str, Any] | None, first_release: bool
) -> Fit:
    arguments = (saved[name] for name in ("kind", "formula", "data", "options"))
    spec = restore(*arguments, saved=saved["values"], context=context, first_release=first_release)
    if spec.nobs != saved["kept"].sum():
        raise IVSmoothError(f"It no longer uses all the rows that were saved. {_CURE}")
    spec = replace(
        spec,
        rows=replace(
            spec.rows, full_index=saved["index"], kept=saved["kept"], table=None, left_out=saved["dropped"]
        ),
    )
    if saved["is_reduced"]:
        spec = reduced_form_spec(spec, keeps_family=saved["layout"][0]["response"] != "continuous")
    record = saved["record"]
    spec = with_estimated_effects(ESTIMATORS[record["method"]].restate(spec), record.get("loadings", {}))
    fit = Fit(spec, **record)
    fit = with_outcome_as_saved(fit, document)
    _check_match(fit.spec, saved)
    warn_of_old_prior(fit, document)
    return fit


def _without_unused_labels(index: pd.Index) -> pd.Index:
    """Forget the labels of rows that the user removed, which a filtered index still lists."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_without_unused_labels(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def _trimmed(value: Any) -> Any:
    return value.set_axis(_without_unused_labels(value.index)) if isinstance(value, pd.Series) else value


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
        "smooths": [[term.name, term.size] for term in equation.sparse_terms],
    }


def _probes(spec: Spec, equation: Equation, coefs: Array) -> Array:
    """Sum the response, the index and the index's rounding scale over a few stripes of rows."""
    linear, smooths = equation.design(spec.data.iloc[equation.rows])
    index = ModelMatrix(linear, smooths).index(coefs[None])[0]
    size = ModelMatrix(abs(linear), None if smooths is None else abs(smooths)).index(abs(coefs)[None])[0]
    stripes = np.arange(len(index)) % _PROBES
    return np.array([np.bincount(stripes, values) for values in (equation.y, index, abs(equation.y), size)])


def _check_match(spec: Spec, saved: dict[str, Any]) -> None:
    """Refuse a model in which the stored coefficients would mean something else."""
    if len(spec.all_equations) != len(saved["layout"]):
        raise IVSmoothError(f"It no longer has the equations that were saved. {_CURE}")
    stored = zip(
        spec.all_equations,
        saved["layout"],
        saved["probes"],
        saved["record"]["parameters"].all_coefs,
        strict=True,
    )
    for equation, layout, probes, coefs in stored:
        for what, now in _layout(equation).items():
            if now != layout[what]:
                raise IVSmoothError(
                    f"In {equation.name!r}, {what} was {layout[what]} and is now {now}. {_CURE}"
                )
        if not (abs(_probes(spec, equation, coefs[0])[:2] - probes[:2]) <= _TOLERANCE * probes[2:]).all():
            raise IVSmoothError(
                f"The terms of {equation.name!r} no longer give the saved fitted values. {_CURE}"
            )


def restore(
    kind: str,
    formula: str,
    data: pd.DataFrame,
    options: Mapping[str, Any],
    *,
    saved: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
    first_release: bool = False,
) -> Spec:
    """Build a model from a formula that is not trusted.

    The formula may call only the built-in transforms, NumPy's element-wise functions, and what `context`
    holds. The calling code's names are out of its reach. `saved` holds the plain values from the file.
    """
    if kind not in BUILDERS:
        raise IVSmoothError(f"There is no kind of model called {kind!r}.")
    if context is not None and not isinstance(context, Mapping):
        raise IVSmoothError(f"context must be a dict of names, not {a_type(context)}.")
    if any(map(callable, (saved or {}).values())) or "context" in options:
        raise IVSmoothError("A saved fit may hold values, but no functions.")
    if reserved := {"np", "contr"}.intersection(saved or {}):
        raise IVSmoothError(f"A saved fit may not redefine {min(reserved)}.")
    # The saved values win: a list of the same name in the caller's context would change the model.
    names = UntrustedContext({**(context or {}), **(saved or {})})
    names.first_release = first_release
    with silenced():  # They were given when it was first built.
        return BUILDERS[kind](options).build(formula, data, names)
