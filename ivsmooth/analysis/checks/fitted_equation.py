"""A fitted equation on the tests' rows: its residuals, its indices and its columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.projection import Projection
from ivsmooth.analysis.checks.residuals import (
    GeneralisedResiduals,
    ObservedResponse,
    columns_and_index,
    conditioning_equations,
    generalised_residuals,
    observed_response,
)
from ivsmooth.analysis.checks.subsample import Subsample
from ivsmooth.analysis.effects.slopes import is_curve
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import Chunk, IVDesign, curve_block
from ivsmooth.formula.fixed_effects import absorber_of

MAX_INTERACTED = 4
"""How many variables are interacted with one another. Each added column costs a test some power, and these give six."""
# A suggested scale equation has at most this many terms.
_MAX_LISTED = 6
# A term with more columns is taken for a nuisance, such as a set of dummies, whose coefficients nobody reads.
_MAX_COLUMNS_OF_INTEREST = 5
# A curve is judged at these quantiles of its argument, which leave out the tails, where it is hardly estimated.
_CURVE_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Labelled(NamedTuple):
    """A column or a contrast, with the label that a message gives it. That is empty if no formula can name it."""

    label: str
    values: Array


def unlabelled(columns: Sequence[Array]) -> list[Labelled]:
    """Wrap columns that no formula can name."""
    return [Labelled("", column) for column in columns]


class Indices(NamedTuple):
    """An equation's standardised index of the instruments, of the controls, and of both, without groups' effects."""

    instruments: Array
    controls: Array
    total: Array


class FittedEquation:
    """Equation `j` of a fit, on a subsample. The equations on one subsample share their `responses`."""

    def __init__(self, fit: Fit, j: int, sample: Subsample, responses: dict[int, ObservedResponse]) -> None:
        self.fit, self.j, self.sample, self.equation = fit, j, sample, fit.spec.equations[j]
        self._responses = responses
        self._explained = fit.spec.explained_by(range(len(fit.spec.equations)))

    @property
    def observed(self) -> ObservedResponse:
        """The response and the fitted index."""
        if self.j not in self._responses:
            response = observed_response(self.fit, self.j, self.sample.positions)
            if not self.equation.response.limited and (sizes := self._group_sizes()) is not None:
                # The residuals get back the variance that estimating their own group's effect took from them.
                errors = (response.y - response.index) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
                response = replace(response, index=response.y - errors)
            self._responses[self.j] = response
        return self._responses[self.j]

    @cached_property
    def _group_dummies(self) -> dict[str, list[int]]:
        """The columns of each categorical control with many levels, which the tests treat as they do ``fe()``."""
        equation = self.equation
        return {
            term: columns
            for term, columns in equation.terms.items()
            if len(columns) > _MAX_COLUMNS_OF_INTEREST
            and (used := equation.column_variables[columns[0]]) <= equation.level_variables
            and self._role(used) == "control"
        }

    @cached_property
    def _other_columns(self) -> list[int]:
        return sorted(set(range(len(self.equation.columns))).difference(*self._group_dummies.values()))

    def projection(self, columns: Array, information: Array | float = 1.0) -> Projection:
        """Return the projection on some columns and on the equation's groups, with rows weighted by `information`."""
        equation, weights = self.equation, self.sample.weights * information
        at = np.searchsorted(equation.rows, self.sample.positions if equation.fixed_effects else [])
        absorber = absorber_of([term.on(at) for term in equation.fixed_effects], weights)
        dummies = [at for columns in self._group_dummies.values() for at in columns]
        return Projection(columns, weights, absorber, self._linear[:, dummies])

    def _group_sizes(self) -> Array | None:
        """Return the size of each row's group, in the grouping with the most effects; None if there is none."""
        equation, counts = self.equation, self.fit.spec.rows.counts
        absorbed = max(equation.fixed_effects, key=lambda term: len(term.levels), default=None)
        dummies = max(self._group_dummies.values(), key=len, default=[])
        if absorbed is not None and len(absorbed.levels) > len(dummies):
            sizes = np.bincount(absorbed.fitted, None if counts is None else counts[equation.rows])
            return sizes[absorbed.fitted[np.searchsorted(equation.rows, self.sample.positions)]]
        if not dummies:
            return None
        # Whatever the coding of the levels, a generic combination of the columns takes one value for each.
        values = (self._linear[:, dummies] * np.sqrt(np.arange(2, len(dummies) + 2))).sum(axis=1)
        _, groups, sizes = np.unique(values, return_inverse=True, return_counts=True)
        return np.asarray(sizes[groups] * self.fit.spec.rows.size(equation.rows) / len(self.sample))

    def other(self, k: int) -> "FittedEquation":
        """Return another equation on the same rows."""
        return FittedEquation(self.fit, k, self.sample, self._responses)

    def residuals_given(self, given: Sequence[int]) -> GeneralisedResiduals:
        """Return the generalised residuals, given some equations' responses."""
        others = {k: self.other(k).observed for k in given}
        return generalised_residuals(self.fit, self.j, self.observed, others)

    @cached_property
    def residuals(self) -> GeneralisedResiduals:
        """The generalised residuals, given every response that says something of this error."""
        return self.residuals_given(conditioning_equations(self.fit.spec, self.j))

    @cached_property
    def _linear(self) -> Array:
        return columns_and_index(self.fit, self.j, self.sample.positions)[0]

    @cached_property
    def _coefs(self) -> Array:
        return np.asarray(self.fit.uncertainty.centre(self.fit.parameters.coefs[self.j]))

    def _role(self, variables: frozenset[str]) -> str:
        """Say whether a term in these variables is endogenous, a control or an instrument."""
        spec = self.fit.spec
        if variables & self._explained:
            return "endogenous"
        included = self.equation.variables if spec.kind == "sur" else spec.outcome_variables
        return "control" if variables <= included else "instrument"

    def terms_text(self, role: str) -> str:
        """Write the terms of a role, ``"instrument"`` or ``"control"``, as in a formula; of many, the main ones."""
        equation = self.equation
        used = {term: equation.column_variables[at[0]] for term, at in equation.terms.items() if at}
        used = {term: variables for term, variables in used.items() if term not in self._group_dummies}
        used |= {smooth.variables[0]: smooth.columns for smooth in equation.smooths if is_curve(smooth)}
        names = [term for term, variables in used.items() if variables and self._role(variables) == role]
        if len(names) > _MAX_LISTED:
            names = [each.label for each in self.main_variables(_MAX_LISTED) if each.label in names]
        return " + ".join(names)

    def _columns_of(self, role: str) -> list[int]:
        return [at for at in self._other_columns if self._role(self.equation.column_variables[at]) == role]

    def _index(self, role: str) -> Array:
        equation, chosen = self.equation, self._columns_of(role)
        index = self._linear[:, chosen] @ self._coefs[chosen]
        for smooth in equation.smooths:
            if self._role(smooth.columns) == role and not smooth.term.by_group:
                index += smooth.basis(self.sample.frame) @ self._coefs[equation.span(smooth)]
        return index

    @cached_property
    def indices(self) -> Indices:
        """The fitted index, split between the instruments and the controls."""
        instruments, controls = self._index("instrument"), self._index("control")
        roles = [{self._role(frozenset([name])) for name in used} for used in self.equation.column_variables]
        if any("control" in each and len(each) > 1 for each in roles):
            # Beside z:x, the coefficient of x depends on the origin of z. What x explains of both terms does not.
            others = np.column_stack([instruments, self._index("endogenous")])
            columns = self._linear[:, self._columns_of("control")]
            explained = others - self.projection(columns).residuals(others)
            instruments, controls = instruments - explained[:, 0], controls + explained.sum(axis=1)
        together = np.array([instruments, controls, instruments + controls]).T
        return Indices(*self.sample.standardised(together).T)

    def main_variables(self, most: int) -> list[Labelled]:
        """Return the standardised exogenous terms that are one column, in a variable that has no smooth.

        If there are more than `most`, those that move the index most are kept, whatever their place in the formula.
        """
        equation = self.equation
        skipped = self._explained.union(*(each.columns for each in equation.smooths))
        terms = [
            (term, at[0])
            for term, at in equation.terms.items()
            if len(at) == 1 and len(used := equation.column_variables[at[0]]) == 1 and not used & skipped
        ]
        if len(terms) > most:
            # Unlike a coefficient, a covariance with the index does not depend on the origins of interacted variables.
            columns = self.sample.standardised(self._linear[:, [at for _, at in terms]])
            importance = np.abs(self.sample.weights * self.indices.total @ columns)
            terms = [terms[k] for k in np.sort(np.argsort(-importance)[:most])]
        return [Labelled(term, self.sample.standardised(self._linear[:, at])) for term, at in terms]

    def design(
        self, without: frozenset[str] = frozenset(), of_interest: frozenset[str] = frozenset()
    ) -> tuple[Array, list[Labelled]]:
        """Return the columns, with a few for each curve, and contrasts for the terms in the variables `of_interest`.

        A curve's contrasts are its heights at some quantiles, less their mean. Terms in the variables `without` are
        left out, and so are the groups' dummies, which `projection` absorbs.
        """
        equation, sample = self.equation, self.sample
        kept = [at for at in self._other_columns if not equation.column_variables[at] & without]
        blocks, contrasts = [self._linear[:, kept]], self._linear_contrasts(np.array(kept), of_interest)
        view, chunk = IVDesign(sample.spec.rows, equation.rows), Chunk(sample.frame, sample.positions)
        for smooth in equation.smooths:
            if smooth.term.by_group or len(smooth.variables) > 2 or smooth.columns & without:
                continue
            is_of_interest, start = bool(smooth.columns & of_interest), sum(each.shape[1] for each in blocks)
            blocks.append(curve_block(view, smooth, is_control=not is_of_interest).values(chunk))
            if is_of_interest:
                by = smooth.by(sample.frame)
                rows = np.arange(len(sample)) if by is None else np.flatnonzero(by)
                order = rows[np.argsort(smooth.inputs(sample.frame)[0][rows], kind="stable")]
                points = order[(np.array(_CURVE_QUANTILES) * len(order)).astype(int)]
                heights = blocks[-1][points] / (1.0 if by is None else by[points, None])
                heights = heights - heights.mean(axis=0) if is_curve(smooth) else heights
                contrasts += [Labelled(smooth.name, np.r_[np.zeros(start), row]) for row in heights]
        return np.column_stack(blocks), contrasts

    def _linear_contrasts(self, kept: Array, of_interest: frozenset[str]) -> list[Labelled]:
        equation, contrasts = self.equation, []
        for columns in equation.terms.values():
            if not 0 < len(columns) <= _MAX_COLUMNS_OF_INTEREST or columns[0] >= equation.n_estimated:
                continue
            if not (used := equation.column_variables[columns[0]]) & of_interest:
                continue
            own = [Labelled(equation.column_names[at], (kept == at).astype(float)) for at in columns]
            contrasts += own
            if used <= equation.level_variables:
                # With every pair of levels among the contrasts, the reference level is nothing special.
                contrasts += [
                    Labelled(f"{b.label} - {a.label}", b.values - a.values) for a, b in combinations(own, 2)
                ]
        return contrasts
