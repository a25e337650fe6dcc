"""The effects for which a model is fitted, as the fit itself estimates them on the scale of the observed outcome."""

from dataclasses import replace
from functools import partial

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.marginal import partial_effects
from ivsmooth.analysis.effects.outcome_scale import OutcomeScale
from ivsmooth.analysis.effects.slopes import average_slope, is_curve
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.analysis.instruments.strength import regressors_of
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import Chunk, ColumnBlock, linear_blocks
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.families.survival import Survival
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.report.inference import Estimate, estimate_of
from ivsmooth.spec.spec import Spec, memoized

MAX_EFFECTS = 8
"""How many effects a summary lists, and the checks work out where each takes a pass over the rows."""


def with_written_spec(fit: Fit) -> Fit:
    """Return the fit with the equations as written, by which its regressors and instruments are known."""
    return fit if fit.spec.errors is not None else replace(fit, spec=fit.spec.as_written)


def at_typical_time(fit: Fit, j: int = 0) -> Fit:
    """Return the fit with the risk by a typical time in place of any survival time `j`, which has no mean."""
    equation = fit.spec.equations[j]
    if not isinstance(equation.response, Survival):
        return fit
    return OutcomeScale(time=equation.response.typical_time).applied_to(fit, equation)


def risk_label(fit: Fit) -> str:
    """Name the risk on which a survival time's effects are given. Any other outcome has none."""
    if not fit.spec.equations[0].response.is_survival:
        return ""
    return at_typical_time(fit).spec.equations[0].response.mean_label(fit.spec.outcome_name)


def endogenous_equations(spec: Spec) -> list[Equation]:
    """Return the equations of the outcome's endogenous regressors, or of a switching treatment."""
    return [] if spec.kind in ("sur", "binary") else regressors_of(spec)


def slope_blocks(equation: Equation) -> list[ColumnBlock]:
    """Return a column for each term that has one estimated slope. That of a curve is its argument."""
    estimated = equation.column_names[: equation.n_estimated]
    blocks = [
        replace(block, term=block.names[0])
        for block in linear_blocks(equation)
        if len(block.names) == 1 and block.variables and block.names[0] in estimated
    ]
    for smooth in equation.smooths:
        if is_curve(smooth) and smooth.by_name is None:
            blocks.append(ColumnBlock(smooth.name, [smooth.name], smooth.columns, partial(_argument, smooth)))
    return blocks


def _argument(smooth: Smooth, chunk: Chunk) -> Array:
    return smooth.inputs(chunk.frame)[0][:, None]


def effect_names(fit: Fit, j: int) -> list[str]:
    """Return the endogenous regressors or, if there are none, the first few other terms that have one slope."""
    spec = with_written_spec(fit).spec
    slopes = slope_blocks(spec.equations[j])[:MAX_EFFECTS]
    return [each.name for each in endogenous_equations(spec)] or [block.term for block in slopes]


def level_difference(regressor: Equation | None) -> float:
    """Return the change in a regressor, as the data code it, to which its effect refers: one, unless it is binary."""
    if regressor is None or not _is_binary(regressor):
        return 1.0
    return float(np.diff(regressor.response.as_written(np.array([0.0, 1.0])))[0])


def _is_binary(equation: Equation) -> bool:
    return equation.response.has_levels and len(equation.response.categories) == 2


def has_binary_treatment(fit: Fit, name: str) -> bool:
    """Tell whether a regressor is endogenous and takes two values."""
    return any(
        each.name == name and _is_binary(each) for each in endogenous_equations(with_written_spec(fit).spec)
    )


@memoized
def fitted_late(fit: Fit, name: str) -> Estimate | None:
    """Return the fit's effect for the compliers, if one binary instrument defines them."""
    try:
        late = treatment_effect(
            at_typical_time(fit), "late", treatment=name, levels=None, subset=None, data=None
        )
    except IVSmoothError:  # There is no such instrument.
        return None
    return replace(late, name="LATE")


@memoized
def fitted_effect(fit: Fit, j: int, name: str) -> Estimate | None:
    """Return the fit's average effect on outcome `j` as observed, named by its kind; None if it has no single one."""
    fit = at_typical_time(fit, j)
    spec, equation, uncertainty = fit.spec, fit.spec.equations[j], fit.uncertainty
    regressors = {each.name: each for each in endogenous_equations(with_written_spec(fit).spec)}
    regressor, spellings = regressors.get(name), [name]
    if regressor is not None and _is_binary(regressor):
        spellings.append(f"{name}[T.{regressor.response.categories[1]}]")
    columns = [at for at, column in enumerate(equation.column_names) if column in spellings]
    curves = [each for each in equation.smooths if name in (each.name, *each.variables) and is_curve(each)]
    terms = [*equation.column_variables, *(smooth.columns for smooth in equation.smooths)]
    is_alone = regressor is None or sum(bool(used & regressor.explains) for used in terms) == 1
    if is_alone and not equation.response.limited and spec.kind != "switching":
        if columns:
            change = level_difference(regressor) if equation.column_names[columns[0]] == name else 1.0
            return estimate_of(uncertainty, change * fit.parameters.coefs[j][:, columns[0]], "coefficient")
        if curves and curves[0].by_name is None:
            return estimate_of(uncertainty, average_slope(fit, equation, curves[0]), "average slope")
    column = name if regressor is None else regressor.response_column
    try:
        if spec.kind == "switching" or (regressor is not None and _is_binary(regressor)):
            effect = treatment_effect(fit, "ate", treatment=name, levels=None, subset=None, data=None)
            return replace(effect, name="ATE")
        effects = partial_effects(fit, column, equation.name) if column in equation.variables else []
    except IVSmoothError:  # The model defines no such effect, and asking for it says why.
        return None
    if len(effects) != 1 or not np.isfinite(effects[0][1]).all():
        return None
    return estimate_of(uncertainty, effects[0][1], "average effect")
