"""What "a change in this variable" means: a derivative, a switch between two values, or one more unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivsmooth._arrays import Array
from ivsmooth.analysis.effects.population import observed_values
from ivsmooth.analysis.predict.matrix import Setting, with_values
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.factors import Factor
from ivsmooth.spec.spec import Spec

# A categorical variable with more levels than this is taken for an identifier.
_MOST_LEVELS = 50
# In standard deviations of the variable.
_DERIVATIVE_STEP = 1e-5
# The rows on which a transform is tested for a finite slope, and for jumps.
_SLOPE_ROWS, _JUMP_ROWS = 100_000, 2_000
_HALVINGS, _SMALLEST_JUMP = 40, 1e-3


@dataclass(frozen=True)
class DiscreteChange:
    """A change from one value to another."""

    label: str
    column: str
    before: pd.Series
    after: pd.Series

    def settings(self, frame: pd.DataFrame) -> tuple[Setting, Setting]:
        """Return the column before and after."""
        return {self.column: self.before}, {self.column: self.after}


@dataclass(frozen=True)
class UnitStep:
    """One more unit, for a number whose effect has jumps and so no derivative."""

    label: str
    column: str

    def settings(self, frame: pd.DataFrame) -> tuple[Setting, Setting]:
        """Return the column before and after."""
        return {}, {self.column: frame[self.column].to_numpy() + 1}


@dataclass(frozen=True)
class Derivative:
    """A small step each way, but not beyond the fitted range, where a term may have no value.

    If `relative`, the step shrinks with the value near zero, as a logarithm or a root needs.
    """

    label: str
    column: str
    sd: float
    lowest: float
    highest: float
    relative: bool = False

    def settings(self, frame: pd.DataFrame, size: float = _DERIVATIVE_STEP) -> tuple[Setting, Setting]:
        """Return the column before and after."""
        x = frame[self.column].to_numpy(dtype=float)
        floor = 0.0 if self.lowest > 0 else 1e-4 * self.sd
        shrunk = np.clip(np.abs(x), floor, self.sd)
        step = size * np.where(self.relative & (x != 0), shrunk, self.sd)
        step = np.maximum(step, 16 * np.spacing(np.abs(x)))
        before = np.where(x >= self.lowest, np.maximum(x - step, self.lowest), x - step)
        after = np.where(x <= self.highest, np.minimum(x + step, self.highest), x + step)
        return {self.column: before}, {self.column: after}


Change = DiscreteChange | UnitStep | Derivative


def is_identifier(spec: Spec, equations: list[Equation], column: str) -> bool:
    """Say whether a column only labels groups, whose contrasts nobody wants in a table by default."""
    if _is_label(spec, equations, column) and spec.data[column].nunique() > _MOST_LEVELS:
        return True
    if in_fixed_effects(equations, column):
        return True
    terms = [used for equation in equations for used in equation.column_variables]
    for smooth in (smooth for equation in equations for smooth in equation.smooths):
        if not smooth.term.by_group:
            terms.append(smooth.columns)
        elif smooth.source.by is not None:
            terms.append(frozenset(smooth.source.by.expression.columns))
    return not any(column in used for used in terms)


def endogenous_columns(spec: Spec) -> frozenset[str]:
    """Return the regressors that a fit takes to move with the outcome's error, with or without their own equations."""
    if spec.kind == "sur" or spec.is_reduced:
        return frozenset()
    return spec.as_written.explained_by(spec.as_written.endogenous.values())


def in_fixed_effects(equations: Sequence[Equation], column: str) -> bool:
    """Say whether a column names the groups of some fixed effects, or has a slope in each."""
    return any(column in term.spec.variables for equation in equations for term in equation.fixed_effects)


def check_not_absorbed(equations: Sequence[Equation], column: str) -> None:
    """Refuse the effect of such a column, whose standard error would leave out that of the fixed effects."""
    if in_fixed_effects(equations, column):
        raise IVSmoothError(
            f"{column!r} is part of a fe() term, whose effects have no standard errors. For its own effect, write that "
            "term with C()."
        )


def changes_in(spec: Spec, equations: list[Equation], column: str) -> list[Change]:
    """Return the changes to report for a column, judged by its values on the first equation's rows."""
    check_not_absorbed(equations, column)
    values = spec.data[column].iloc[equations[0].rows if spec.kind != "switching" else slice(None)]
    few = values.nunique()
    if few == 2 and values.dtype.kind in "biuf" and (values.min(), values.max()) == (0, 1):
        return [DiscreteChange(column, column, *observed_values(values).values())]
    if _is_label(spec, equations, column):
        return _discrete_changes(equations, column, values)

    derivative = Derivative(column, column, float(values.std()), float(values.min()), float(values.max()))
    frame = spec.data.iloc[equations[0].rows]
    for candidate, tolerance in ((derivative, 1e-6), (replace(derivative, relative=True), 1e-2)):
        if all(_is_smooth(factor, frame, candidate, tolerance) for factor in _transforms(equations, column)):
            return [candidate]
    return _discrete_changes(equations, column, values) if few == 2 else [UnitStep(f"{column}[+1]", column)]


def _factors(equations: list[Equation], column: str) -> list[Factor]:
    factors = [factor for equation in equations for factor in equation.factors]
    factors += [factor for each in equations for inputs in each.smooth_inputs for factor in inputs.factors]
    return [factor for factor in factors if column in factor.expression.columns]


def _transforms(equations: list[Equation], column: str) -> list[Factor]:
    return [factor for factor in _factors(equations, column) if factor.expression.source is not None]


def _is_label(spec: Spec, equations: list[Equation], column: str) -> bool:
    """Say whether the values are themselves levels, unlike numbers that a term cuts into classes."""
    values = spec.data[column]
    if values.dtype.kind not in "iuf":
        return True
    return any(
        factor.levels is not None
        and set(factor.expression.columns) == {column}
        and len(factor.levels) >= values.iloc[equation.rows].nunique()
        for equation in equations
        for factor in _factors([equation], column)
    )


def _discrete_changes(equations: list[Equation], column: str, values: pd.Series) -> list[Change]:
    """Compare each level with the one that the formula takes as its reference, or else with the first."""
    levels = observed_values(values)
    names = [
        name
        for equation in equations
        for name, used in zip(equation.column_names, equation.column_variables, strict=True)
        if used == {column}
    ]
    uncoded = [level for level in levels if not any(name.endswith(f"[T.{level}]") for name in names)]
    base = uncoded[0] if len(uncoded) == 1 else next(iter(levels))
    return [
        DiscreteChange(f"{column}[{level} vs {base}]", column, levels[base], value)
        for level, value in levels.items()
        if level != base
    ]


def _is_smooth(factor: Factor, frame: pd.DataFrame, derivative: Derivative, tolerance: float) -> bool:
    """Say whether a transform is continuous on these rows, with a finite slope that is not always zero."""
    if factor.levels is not None:
        return False
    column = derivative.column
    frame = frame[list(factor.expression.columns)].drop_duplicates()
    frame = _spaced(frame[factor.usable(frame)].sort_values(column), _SLOPE_ROWS)

    def slope(size: float) -> Array:
        before, after = (setting[column] for setting in derivative.settings(frame, size))
        rise = _values(factor, frame, column, after) - _values(factor, frame, column, before)
        return rise / (after - before)[:, None]

    with np.errstate(all="ignore"):
        fine, coarse = slope(_DERIVATIVE_STEP), slope(4 * _DERIVATIVE_STEP)
        size = np.abs(fine).mean(axis=0)
        steady = np.isfinite(size).all() and (np.abs(fine - coarse).mean(axis=0) <= tolerance * size).all()
        return bool(steady and size.any() and not _jumps(factor, _spaced(frame, _JUMP_ROWS), column))


def _jumps(factor: Factor, frame: pd.DataFrame, column: str) -> bool:
    """Halve each gap between sorted rows towards its steeper side; only a jump keeps its height."""
    x = frame[column].to_numpy(dtype=float)
    low, high = x, np.append(x[1:], x[-1])
    at_low, at_high = (_values(factor, frame, column, end) for end in (low, high))
    unit = np.maximum(at_low.std(axis=0), np.finfo(float).tiny)

    def height(start: Array, end: Array) -> Array:
        return (np.abs(end - start) / unit).max(axis=1)

    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        at_middle = _values(factor, frame, column, middle)
        left = height(at_low, at_middle) > height(at_middle, at_high)
        low, at_low = np.where(left, low, middle), np.where(left[:, None], at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left[:, None], at_middle, at_high)
        if not (height(at_low, at_high) > _SMALLEST_JUMP).any():
            return False
    return True


def _values(factor: Factor, frame: pd.DataFrame, column: str, x: Array) -> Array:
    return factor.numbers(with_values(frame, {column: x})).reshape(len(frame), -1)


def _spaced(frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return evenly spaced rows, the first and last among them."""
    return frame if len(frame) <= most else frame.iloc[np.linspace(0, len(frame) - 1, most).astype(int)]
