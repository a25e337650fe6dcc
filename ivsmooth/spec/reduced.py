"""A model's reduced form: its outcome, as a number, on every exogenous term of every equation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.families.continuous import Continuous
from ivsmooth.formula.design import Columns
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import FixedEffects
from ivsmooth.spec.redundancy import LinearColumns
from ivsmooth.spec.spec import Spec
from ivsmooth.system.errors import NormalErrors


def reduced(spec: Spec) -> Spec:
    """Restate a model so."""
    spec = spec.as_written
    if spec.kind not in ("iv", "switching"):
        raise IVSmoothError(
            "Only ivsmooth.iv and ivsmooth.switching have a reduced form, since only they have a treatment."
        )
    endogenous, y = spec.explained_by(range(len(spec.outcomes), len(spec.equations))), np.empty(spec.nobs)
    for arm in spec.outcomes:
        y[arm.rows] = arm.response.as_written(arm.y)
    # A term that several equations have is taken from the last, which counts on all rows.
    smooths = {
        each.name: each
        for equation in spec.equations
        for each in equation.smooths
        if not each.columns & endogenous
    }
    effects = {each.spec: each for equation in spec.equations for each in equation.fixed_effects}
    known = tuple(
        each if len(each.fitted) == spec.nobs else FixedEffects.learn(each.spec, spec.data)
        for each in effects.values()
    )
    curved = {
        each.name.removeprefix("s(").removesuffix(")") for each in smooths.values() if not each.term.by_group
    }
    constant, columns = Columns(()), Columns(())
    for equation in spec.equations:
        offered = equation.absorbed + equation.columns
        constant = constant or offered.take(
            at for at, name in enumerate(offered.names) if name == "Intercept"
        )
        unwanted = {"Intercept", *curved, *columns.names}
        columns += offered.take(
            at
            for at, name in enumerate(offered.names)
            if name not in unwanted and not offered.variables[at] & endogenous
        )
    outcome = replace(
        spec.equations[0],
        name=spec.outcome_name,
        prefix="",
        response=Continuous(),
        rows=np.arange(spec.nobs),
        y=y,
        observed=partial(_as_written, spec.equations[0]),
        columns=columns if known else constant + columns,
        absorbed=constant if known else Columns(()),
        smooths=list(smooths.values()),
        fixed_effects=known,
    )
    pool = LinearColumns(spec, [outcome], outcome.fixed_effects)
    repeats = pool.dependent([pool.positions[name] for name in outcome.column_names])
    kept = [at for at, name in enumerate(outcome.column_names) if pool.positions[name] not in repeats]
    return Spec(
        "sur",
        spec.formula,
        spec.options | {"priors": None},
        spec.context_used,
        spec.rows,
        spec.reader,
        (replace(outcome, columns=outcome.columns.take(kept)),),
        NormalErrors(),
        source=spec,
        is_reduced=True,
    )


def _as_written(equation: Equation, frame: pd.DataFrame) -> Array:
    return equation.response.as_written(equation.observed(frame))
