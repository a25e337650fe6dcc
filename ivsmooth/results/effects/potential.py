"""The laws of two potential outcomes in a population.

A population is a set of rows, each with a weight and perhaps a window in which the treatment's error lies.
The treated and the untreated are the rows seen in that arm, each with the window that put it there.
Compliers are all rows, each weighted by the chance of the window in which the instrument decides.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.results import predictor
from ivsmooth.results.effects.conditioning import Errors, error_laws
from ivsmooth.results.effects.designs import LazyDesign
from ivsmooth.results.effects.outcome_law import OutcomeLaw, Piece
from ivsmooth.results.effects.population import Population
from ivsmooth.results.effects.question import OBSERVED, Question
from ivsmooth.results.given_selection import Window
from ivsmooth.results.targets import interval_edges
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Continuous

Laws = tuple[OutcomeLaw, ...]
Bounds = tuple[Array, Array]


class PotentialOutcomes:
    """A question's designs on some rows, from which the laws follow at any parameter points."""

    def __init__(self, question: Question, rows: Population) -> None:
        self._question, self._shares = question, rows.shares
        self._equations = equations = question.res.model.equations
        frame, contrast, k = rows.frame, question.contrast, question.treatment
        self._arms = [
            (arm, LazyDesign.at(equations[arm.equation], frame, arm.setting)) for arm in contrast.arms
        ]
        self._others = {
            j: (LazyDesign.at(equations[j], frame), equations[j].observed(frame)) for j in contrast.others
        }
        self._choices = []
        if k is not None and question.kind != "mte":
            settings = question.instrument_settings or ({},)
            self._choices = [LazyDesign.at(equations[k], frame, setting) for setting in settings]

    def laws(self, points: Parameters) -> Laws:
        """Return each arm's law in the question's population."""
        indices, errors, k = self._indices(points), self._errors(points), self._question.treatment
        if k is None:
            return self._assemble(indices, errors)
        lower, upper = self._thresholds(points, k)
        bounds = [(each.standardise(k, lower), each.standardise(k, upper)) for each in errors]
        if self._question.kind == "predictive_complier":
            # With a fresh error for each value of the instrument, compliance says nothing of the outcome's.
            errors = [
                replace(
                    each, weight=each.weight * predictor.cdf(-low, each.df) * predictor.cdf(high, each.df)
                )
                for each, (low, high) in zip(errors, bounds, strict=True)
            ]
            return self._assemble(indices, errors)

        windows = [
            [
                Window(low, np.maximum(low, high), each.correlation(arm.equation, k), each.df)
                for arm, _ in self._arms
            ]
            for each, (low, high) in zip(errors, bounds, strict=True)
        ]
        weights = [each.weight * pair[0].mass for each, pair in zip(errors, windows, strict=True)]
        if self._question.kind in OBSERVED:
            # The row is known to be in the arm, so its pieces share a weight of one.
            total = np.sum(weights, axis=0)
            weights = [np.ones_like(total)] if len(weights) == 1 else [weight / total for weight in weights]
        errors = [replace(each, weight=weight) for each, weight in zip(errors, weights, strict=True)]
        return self._assemble(indices, errors, windows)

    def laws_at(self, points: Parameters, values: Array) -> Iterator[Laws]:
        """Yield each arm's law given that the treatment's error is each column of (S, m) values."""
        indices, errors, k = self._indices(points), self._errors(points), self._question.treatment
        assert k is not None
        for value in values.T[:, :, None]:
            given = [
                replace(each.given(k, value), weight=each.weight * each.density(k, value)) for each in errors
            ]
            yield self._assemble(indices, given)

    def _indices(self, points: Parameters) -> list[Array]:
        return [design.index(points.coefs[arm.equation]) for arm, design in self._arms]

    def _errors(self, points: Parameters) -> list[Errors]:
        """Return the errors' law, given what each row's other endogenous regressors reveal."""
        indices = {j: design.index(points.coefs[j]) for j, (design, _) in self._others.items()}
        seen = [j for j in indices if isinstance(self._equations[j].response, Continuous)]
        errors = error_laws(points, {j: self._others[j][1] - indices[j] for j in seen})
        for j in indices.keys() - seen:
            equation, y = self._equations[j], self._others[j][1]
            codes, edges = equation.response.intervals(y), interval_edges(equation, points.cuts[j])
            lower, upper = (np.where(codes < 0, y, edges[:, codes + end]) - indices[j] for end in (0, 1))
            errors = list(errors[0].given_interval(j, lower, upper))
        return errors

    def _thresholds(self, points: Parameters, k: int) -> Bounds:
        """Return the bounds on the treatment's error that put a row in the population."""
        edges = interval_edges(self._equations[k], points.cuts[k])[:, :, None]
        indices = [design.index(points.coefs[k]) for design in self._choices]
        codes = [arm.code or 0 for arm, _ in self._arms]
        if self._question.kind in OBSERVED:
            code = codes[OBSERVED[self._question.kind]]
            return edges[:, code] - indices[0], edges[:, code + 1] - indices[0]
        # A complier reaches the higher level when encouraged, and does not pass the lower one when not.
        encouraged, discouraged = np.maximum(*indices), np.minimum(*indices)
        return edges[:, max(codes)] - encouraged, edges[:, min(codes) + 1] - discouraged

    def _assemble(
        self, indices: list[Array], errors: list[Errors], windows: list[list[Window]] | None = None
    ) -> Laws:
        weights = [each.weight * self._shares for each in errors]
        total = np.sum([weight.sum(axis=1, keepdims=True) for weight in weights], axis=0)
        if (total <= 0).any():
            raise IVSmoothError(
                f"At some or all of the fitted parameter values, nobody complies: "
                f"{self._question.instrument} moves no one all the way between the levels of "
                f"{self._question.contrast.label}. Choose neighbouring levels=, or instrument_values= that "
                "lie further apart."
            )
        errors = [replace(each, weight=weight / total) for each, weight in zip(errors, weights, strict=True)]
        return tuple(
            OutcomeLaw(
                [
                    Piece(indices[side], each, arm.equation, None if windows is None else windows[n][side])
                    for n, each in enumerate(errors)
                ]
            )
            for side, (arm, _) in enumerate(self._arms)
        )
