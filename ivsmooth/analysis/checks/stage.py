"""An equation as the tests see it: on a sample of its rows, with its residuals, indices and columns."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.moments import Sample
from ivsmooth.analysis.checks.residuals import (
    Observed,
    Residuals,
    evaluated,
    observed,
    residuals,
    unshrunk,
)
from ivsmooth.analysis.effects.slopes import is_curve
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import Chunk, IVDesign, curve_block
from ivsmooth.spec.spec import Spec

Probes = dict[str, Array]
"""Columns by the label that a message gives them. An empty label's column is named by nothing in the formula."""

MOST_FACTORS = 4
_MOST_LEVELS = 5
_CURVE_POINTS = (0.05, 0.25, 0.5, 0.75, 0.95)


def conditioning(spec: Spec, j: int) -> list[int]:
    """Return the equations whose responses say something of equation `j`'s error, on its rows and at its regressors."""
    last = len(spec.equations) - 1
    if spec.kind == "sur":
        return []
    if j < len(spec.outcomes):
        return list(range(len(spec.outcomes), last + 1))
    found = spec.regressors(j) + [last] * (len(spec.equations[j].rows) < spec.nobs)
    for k in found:
        found += [m for m in spec.regressors(k) if m not in found]
    return sorted(set(found) - {j})


class Stage:
    """An equation on a sample: its residuals, and its index split between instruments and controls."""

    def __init__(self, fit: Fit, j: int, sample: Sample, known: dict[int, Observed]) -> None:
        self.fit, self.j, self.sample, self.equation = fit, j, sample, fit.spec.equations[j]
        self._known = known

    def observed(self, k: int) -> Observed:
        """Return an equation on these rows."""
        if k not in self._known:
            self._known[k] = unshrunk(observed(self.fit, k, self.sample.positions), self.fit.spec, k)
        return self._known[k]

    def other(self, k: int) -> "Stage":
        """Return another equation on the same rows."""
        return Stage(self.fit, k, self.sample, self._known)

    def residuals_given(self, given: Sequence[int]) -> Residuals:
        """Return the generalised residuals, given some equations' responses."""
        return residuals(self.fit, self.j, self.observed(self.j), {k: self.observed(k) for k in given})

    @cached_property
    def residuals(self) -> Residuals:
        """The generalised residuals, given all that bears on them."""
        return self.residuals_given(conditioning(self.fit.spec, self.j))

    @cached_property
    def linear(self) -> Array:
        """The linear columns."""
        return evaluated(self.fit, self.j, self.sample.positions)[0]

    def _counts(self, excluded: bool, variables: frozenset[str]) -> bool:
        """Tell whether a term in these variables is an instrument or, if not `excluded`, a control."""
        spec = self.fit.spec
        included = self.equation.variables if spec.kind == "sur" else spec.outcome_variables
        return (
            not variables & spec.explained_by(range(len(spec.equations)))
            and (not variables <= included) == excluded
        )

    def terms(self, excluded: bool) -> str:
        """Write the first few instruments, or controls, as in a formula."""
        equation = self.equation
        used = {term: equation.column_variables[at[0]] for term, at in equation.terms.items() if at}
        used |= {smooth.variables[0]: smooth.columns for smooth in equation.smooths if is_curve(smooth)}
        names = [term for term, variables in used.items() if variables and self._counts(excluded, variables)]
        return " + ".join(names[:MOST_FACTORS] + ["..."] * (len(names) > MOST_FACTORS))

    def _index(self, excluded: bool) -> Array:
        equation, counts = self.equation, partial(self._counts, excluded)
        coefs = self.fit.uncertainty.centre(self.fit.parameters.coefs[self.j])
        chosen = [at for at, used in enumerate(equation.column_variables) if counts(used)]
        index = self.linear[:, chosen] @ coefs[chosen]
        for smooth in equation.smooths:
            if counts(smooth.columns) and not smooth.term.by_group:
                index += smooth.basis(self.sample.frame) @ coefs[equation.span(smooth)]
        return index

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        """The standardised index of the instruments, of the controls, and of both. Groups' effects are left out."""
        instruments, controls = self._index(True), self._index(False)
        first, second, third = self.sample.standardised(
            np.column_stack([instruments, controls, instruments + controls])
        ).T
        return first, second, third

    def plain_columns(self, most: int) -> Probes:
        """Return the standardised exogenous terms that are one linear column, and have no curve beside them."""
        spec, equation = self.fit.spec, self.equation
        skipped = spec.explained_by(range(len(spec.equations))).union(
            *(each.columns for each in equation.smooths)
        )
        found = [
            (term, at[0])
            for term, at in equation.terms.items()
            if len(at) == 1 and len(used := equation.column_variables[at[0]]) == 1 and not used & skipped
        ]
        return {term: self.sample.standardised(self.linear[:, at]) for term, at in found[:most]}


def unnamed(columns: list[Array]) -> Probes:
    """Label probes that no formula can name."""
    return {" " * k: column for k, column in enumerate(columns)}


def design_of(stage: Stage, skipped: frozenset[str], asked: frozenset[str]) -> tuple[Array, Probes]:
    """Return an equation's columns, with a few for each curve, and the contrasts for the terms in `asked` variables.

    A curve's contrasts are its heights at some quantiles, less their mean.
    """
    equation, sample = stage.equation, stage.sample
    kept = [at for at, used in enumerate(equation.column_variables) if not used & skipped]
    blocks = [stage.linear[:, kept]]
    contrasts: Probes = {}
    for found in equation.terms.values():
        if found and equation.column_variables[found[0]] & asked and len(found) <= _MOST_LEVELS:
            contrasts |= {equation.column_names[at]: 1.0 * (np.array(kept) == at) for at in found}
    view, chunk = IVDesign(sample.spec.rows, equation.rows), Chunk(sample.frame, sample.positions)
    for smooth in equation.smooths:
        if smooth.term.by_group or len(smooth.variables) > 2 or smooth.columns & skipped:
            continue
        is_asked, start = bool(smooth.columns & asked), sum(block.shape[1] for block in blocks)
        blocks.append(curve_block(view, smooth, is_control=not is_asked).values(chunk))
        if is_asked:
            by = smooth.by(sample.frame)
            own = np.arange(len(sample)) if by is None else np.flatnonzero(by)
            order = own[np.argsort(smooth.inputs(sample.frame)[0][own], kind="stable")]
            marks = order[(np.array(_CURVE_POINTS) * len(order)).astype(int)]
            heights = blocks[-1][marks] / (1.0 if by is None else by[marks, None])
            for k, row in enumerate(heights - heights.mean(axis=0) * is_curve(smooth)):
                contrasts[smooth.name + " " * k] = np.r_[np.zeros(start), row]
    return np.column_stack(blocks), contrasts
