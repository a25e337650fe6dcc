"""Blocks of many dummies or shrunk columns, which ``fold=True`` shows as one line of a summary or a plot."""

import re
from itertools import groupby

import numpy as np

from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec

_FEWEST_COLUMNS = 10


def dummy_blocks(spec: Spec, equation: Equation) -> dict[str, list[str]]:
    """Return each block's label with its columns' names. Columns of an endogenous variable form no block."""
    names, written = equation.column_names, spec.as_written
    endogenous = written.explained_by(range(1, len(written.equations)))
    blocks = {f"{name}: {len(at)} columns": at for name, at in equation.shrunk_columns.items()}
    terms = {term: at for term, at in equation.terms.items() if at and term not in equation.shrunk}
    for term, at in terms.items():
        if equation.column_variables[at[0]] & equation.level_variables:
            blocks[f"{term}: {len(at)} columns"] = at
    single = [at[0] for at in terms.values() if len(at) == 1]
    for _, alike in groupby(single, lambda at: _stem(names[at])):
        if len(at := list(alike)) >= _FEWEST_COLUMNS and _are_dummies(spec, equation, at):
            blocks[f"{names[at[0]]} to {names[at[-1]]}: {len(at)} columns"] = at
    return {
        label: [names[k] for k in at]
        for label, at in blocks.items()
        if len(at) >= _FEWEST_COLUMNS and not any(equation.column_variables[k] & endogenous for k in at)
    }


def _stem(name: str) -> str:
    """Drop what tells one of a set of ready-made dummies from the next: ``year1990`` or ``state_TX``."""
    return re.sub(r"(_[^_]+|\d+)$", "#", name)


def _are_dummies(spec: Spec, equation: Equation, at: list[int]) -> bool:
    """Tell from about a thousand of the rows whether these columns hold only zeros and ones."""
    rows = equation.rows[:: 1 + len(equation.rows) // 1000]
    return bool(np.isin(equation.columns.take(at).matrix(spec.data.iloc[rows]), (0, 1)).all())
