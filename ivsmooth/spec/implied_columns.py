"""Check the columns that ``.`` or a bracket added to a first stage, and drop those that it should not have."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.formula.algebra import term_name
from ivsmooth.formula.equation import Equation, EquationCoding
from ivsmooth.formula.plan import EquationSpec, Plan
from ivsmooth.spec.linear_dependence import (
    at_most_rows,
    is_spanned,
    orthonormal_basis,
    residualize,
    spans_constant,
)


def drop_redundant_implied_columns(
    plan: Plan, equations: list[Equation], frame: pd.DataFrame
) -> list[Equation]:
    """Drop an implied intercept that would act as an instrument, and implied columns that others span."""
    specs = {spec.name: spec for spec in plan.equations[1:]}
    return [
        _trimmed_first_stage(specs[equation.name], equation, equations[0], frame)
        if equation.name in specs
        else equation
        for equation in equations
    ]


def _trimmed_first_stage(
    spec: EquationSpec, stage: Equation, outcome: Equation, frame: pd.DataFrame
) -> Equation:
    supplied = {term_name(term) for term in spec.supplied}
    if spec.supplied_intercept and not spec.fixed_effects:
        others = stage.columns.take(at for at, name in enumerate(stage.column_names) if name != "Intercept")
        if spans_constant(outcome, frame):
            if others and not stage.absorbed and spans_constant(replace(stage, columns=others), frame):
                stage = replace(stage, columns=others)  # A full set of the user's dummies stands for it.
        elif stage.response.limited:  # Its intercept places a threshold, and cannot go.
            supplied.add("Intercept")
        else:
            own = frame.iloc[stage.rows]
            stage = EquationCoding(replace(spec, intercept=False), own).bind(
                own, stage.rows, name=stage.name, prefix=stage.prefix, explains=stage.explains
            )
    if not supplied:
        return stage
    places = [at for term, found in stage.terms.items() if term in supplied - {"Intercept"} for at in found]
    sample = at_most_rows(stage.rows, 1_000 + 2 * len(stage.columns))
    repeats = _spanned_columns(stage, frame, sample, places)
    if repeats and len(sample) < len(stage.rows):
        repeats = _spanned_columns(stage, frame, stage.rows, places)
    columns = stage.columns.take(at for at in range(len(stage.columns)) if at not in repeats)
    return replace(stage, columns=columns, supplied=frozenset(supplied))


def _spanned_columns(stage: Equation, frame: pd.DataFrame, rows: Array, places: list[int]) -> set[int]:
    """Find the columns among `places` that add nothing, as the second of ``d:male + d:female`` does."""
    own = frame.iloc[rows]
    design = stage.linear(own)
    basis = orthonormal_basis(np.hstack([stage.absorbed.matrix(own), np.delete(design, places, axis=1)]))
    repeats = set()
    for at in places:
        if is_spanned(design[:, [at]], basis)[0]:
            repeats.add(at)
        else:
            basis = np.hstack([basis, orthonormal_basis(residualize(design[:, [at]], basis))])
    return repeats
