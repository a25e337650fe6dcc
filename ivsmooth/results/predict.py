"""From a call to `predict` to the equations and rows that answer it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsmooth.exceptions import DataError, IVSmoothError
from ivsmooth.formula.table import Table
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.names import not_found
from ivsmooth.results.prediction import Prediction
from ivsmooth.results.rows import Design, Rows, complete_rows, on_callers_index, warn_of_extrapolation
from ivsmooth.results.targets import Condition, Target
from ivsmooth.system.responses import Continuous, Ordered

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model


def outcomes(model: Model) -> Sequence[Equation]:
    """Return the outcome's equation, or its equation in each arm."""
    return model.equations[:-1] if model.kind == "switching" else model.equations[:1]


def predict_equation(res: ResultsCore, equation: Equation, data: Any, which: str) -> Prediction:
    """Predict one equation on every row that has its regressors."""
    _check_which(equation, which, ["mean", "linear", "prob"])
    rows = complete_rows(res.model, data, [equation])
    return Prediction(res, _targets(res, equation, rows), rows.index, which, equation.response)


def predict_outcome(res: ResultsCore, data: Any, which: str, given_selection: bool, arm: Any) -> Prediction:
    """Predict the outcome, minding selection and arms."""
    model = res.model
    outcome, last = model.equations[0], model.equations[-1]
    if arm is not None and model.kind != "switching":
        raise IVSmoothError(
            "arm= needs a switching model. Here, set the treatment's column in `data` instead."
        )
    if given_selection and model.kind not in ("selection", "switching"):
        raise IVSmoothError("given_selection=True needs a selection or switching model.")
    if which == "selection" and (model.kind != "selection" or given_selection):
        raise IVSmoothError(
            "which='selection' needs a selection model, and does not go with given_selection=True. For a "
            "treatment's probabilities, use equations[name].predict(which='prob')."
        )
    _check_which(outcome, which, ["mean", "linear", "prob", "selection"])

    if model.kind == "switching":
        return _predict_arms(res, data, which, given_selection, arm)
    if which != "selection" and not given_selection:
        return predict_equation(res, outcome, data, which)
    equation = last if which == "selection" else outcome
    rows = complete_rows(model, data, [equation, last])
    # Selected rows are those above the lowest threshold or, if there is only an upper limit, below it.
    edges = (1, -1) if np.isfinite(last.response.thresholds()[0]) else (1, 2)
    return Prediction(res, _targets(res, equation, rows, edges), rows.index, which, equation.response)


def residuals(res: ResultsCore, equations: Sequence[Equation]) -> pd.Series:
    """Subtract the expected responses from those observed, on the rows where the equations count."""
    model = res.model
    observed, targets = np.full(model.nobs, np.nan), []
    for equation in equations:
        response, y = equation.response, equation.y
        if isinstance(response, Ordered):
            y = predictor.scores(response)[y.astype(int)]
        observed[equation.rows] = y if equation.trials is None else y / equation.trials
        design = Design(*equation.design(model.data.iloc[equation.rows]))
        targets.append(Target(res, equation, design, equation.rows))
    fitted = Prediction(res, targets, model.data.index, "mean", equations[0].response).predicted_mean
    return on_callers_index(model, observed - fitted.to_numpy())


def _check_which(equation: Equation, which: str, choices: list[str]) -> None:
    if which not in choices:
        raise IVSmoothError(not_found("prediction which =", which, choices))
    if which == "prob" and isinstance(equation.response, Continuous):
        raise IVSmoothError(f"{equation.name} is continuous, so it has no categories for which='prob'.")


def _predict_arms(res: ResultsCore, data: Any, which: str, given_selection: bool, arm: Any) -> Prediction:
    arms, treatment = outcomes(res.model), res.model.equations[-1]
    levels = list(treatment.response.levels)  # type: ignore[attr-defined]
    if arm is not None and (not pd.api.types.is_scalar(arm) or arm not in levels):
        raise IVSmoothError(f"arm must be one of the levels of {treatment.name}, {levels}, not {arm!r}.")
    if arm is not None and not given_selection:
        return predict_equation(res, arms[levels.index(arm)], data, which)

    needed = [arms[0], treatment] if given_selection else arms[:1]  # All arms have the same terms.
    if data is not None and not treatment.response_variables <= set(Table(data).names):
        raise DataError(
            f"The data do not give the treatment {treatment.name!r}, which says in which arm a row is. Add it"
            + ("." if given_selection else f", or choose one arm for all rows with arm=, from {levels}.")
        )
    rows = complete_rows(res.model, data, needed, also=treatment.response_variables)
    codes = treatment.observed(rows.frame) if len(rows.frame) else np.empty(0)
    targets = []
    for code, own in enumerate(arms):
        equation = own if arm is None else arms[levels.index(arm)]
        targets += _targets(
            res, equation, rows.where(codes == code), (code, code + 1) if given_selection else None
        )
    return Prediction(res, targets, rows.index, which, arms[0].response)


def _targets(
    res: ResultsCore, equation: Equation, rows: Rows, edges: tuple[int, int] | None = None
) -> list[Target]:
    """Build the designs once for all rows; a list, because there is nothing to build for no rows."""
    last = res.model.equations[-1]
    equations = [equation] if edges is None or equation is last else [equation, last]
    if not len(rows.frame):
        return []
    designs = [Design(*each.design(rows.frame)) for each in equations]
    for each in equations:
        warn_of_extrapolation(each, rows.frame)
    condition = None if edges is None else Condition(designs[-1], edges)
    return [Target(res, equation, designs[0], rows.places, condition)]
