"""Differences between the potential outcomes' means."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.effects.averaging import cdf_cost
from ivsmooth.results.effects.designs import LazyDesign, difference
from ivsmooth.results.effects.population import Population
from ivsmooth.results.effects.potential import Laws, PotentialOutcomes
from ivsmooth.results.effects.question import COMPLIERS, OBSERVED, Question
from ivsmooth.system.parameters import Parameters
from ivsmooth.system.responses import Continuous


def mean_effect(question: Question) -> Array:
    """Return the (S,) average effects in the question's population."""
    if (constant := constant_effect(question)) is not None:
        return constant
    if question.shares_error and question.kind not in COMPLIERS:
        return _index_effect(question)
    question.check_subset()
    if question.treatment is None and isinstance(question.outcome.response, Continuous):
        return _index_effect(question)

    def measure(rows: Population) -> Callable[[Parameters], Array]:
        outcomes = PotentialOutcomes(question, rows)
        return lambda points: _gap(question, outcomes.laws(points), points)[:, None]

    return question.averager.evaluate(measure, _cost(question), question.pieces)[:, 0]


def marginal_treatment_effect(question: Question, resistance: Array) -> Array:
    """Return the (S, m) average effects at quantiles of the resistance to treatment."""
    if (constant := constant_effect(question)) is not None:
        return np.repeat(constant[:, None], len(resistance), axis=1)
    question.check_subset()

    def treatment_errors(points: Parameters) -> Array:
        return -predictor.quantile(np.tile(resistance, (len(points), 1)), points.df)

    if isinstance(question.outcome.response, Continuous) and not question.contrast.others:
        points, (before, after) = question.res._parameters, question.contrast.arms
        slope = (
            points.cov[:, after.equation, question.treatment]
            - points.cov[:, before.equation, question.treatment]
        )
        return _index_effect(question)[:, None] + slope[:, None] * treatment_errors(points)

    def measure(rows: Population) -> Callable[[Parameters], Array]:
        outcomes = PotentialOutcomes(question, rows)
        return lambda points: np.column_stack(
            [_gap(question, laws, points) for laws in outcomes.laws_at(points, treatment_errors(points))]
        )

    return question.averager.evaluate(measure, len(resistance) * _cost(question), question.pieces)


def constant_effect(question: Question) -> Array | None:
    """Return the (S,) effects if everybody has the same one, so that all populations and quantiles do."""
    if not (question.shares_error and _enters_alone(question)):
        return None
    frame = question.regressors.frame.iloc[:1]
    before, after = (arm.setting for arm in question.contrast.arms)
    change = difference(question.outcome, frame, before, after)
    return change.index(question.res._parameters.coefs[0], slice(None))[:, 0]


def _enters_alone(question: Question) -> bool:
    outcome, column = question.outcome, question.contrast.column
    terms = [*outcome.column_variables, *(smooth.columns for smooth in outcome.smooths)]
    return all(used == {column} for used in terms if column in used)


def _index_effect(question: Question) -> Array:
    """Return the mean change in the index, which needs only the mean of the design's rows."""
    rows, equations = question.regressors, question.res.model.equations
    before, after = (
        question.res._parameters.coefs[arm.equation]
        @ LazyDesign.at(equations[arm.equation], rows.frame, arm.setting).mean(rows.shares)
        for arm in question.contrast.arms
    )
    return after - before


def _gap(question: Question, laws: Laws, points: Parameters) -> Array:
    if question.shares_error:
        return laws[1].centre() - laws[0].centre()
    before, after = (
        law.expected(question.outcome.response, points.cuts[arm.equation])
        for arm, law in zip(question.contrast.arms, laws, strict=True)
    )
    return after - before


def _cost(question: Question) -> float:
    points, response = question.res._parameters, question.outcome.response
    windowed = question.treatment is not None and question.kind in (*OBSERVED, "late")
    thresholds = response.n_cuts + int(np.isfinite(response.thresholds()).sum())
    sides = 2 if question.kind in COMPLIERS else 1
    weighing = 2 * sides * cdf_cost(points) if question.kind not in ("ate", "mte") else 0
    return 2 + weighing + 2 * thresholds * (sides * cdf_cost(points, 2) if windowed else cdf_cost(points))
