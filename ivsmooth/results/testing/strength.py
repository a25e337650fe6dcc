"""How much of each endogenous regressor, and of selection, the excluded instruments explain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.results import predictor
from ivsmooth.results.core import ResultsCore
from ivsmooth.results.predict import outcomes
from ivsmooth.results.summary import outcome_name
from ivsmooth.results.testing import design
from ivsmooth.results.testing.design import LinearView
from ivsmooth.results.testing.main_effects import add_main_effects
from ivsmooth.results.testing.reduced_form import ReducedForm
from ivsmooth.system.responses import Binary, Censored

if TYPE_CHECKING:
    from ivsmooth.formula import Equation
    from ivsmooth.models.base import Model

WEAK = 10.0
COLUMNS = ["instruments", "f", "pvalue", "partial_r2", "conditional_f", "conditional_partial_r2"]


@dataclass(frozen=True)
class Errors:
    """The kind of standard errors, with each row's cluster. No kind means that the model's terms decide."""

    cov_type: str | None = None
    groups: Array | None = None


def regressors_of(model: Model) -> list[Equation]:
    """Return the equations of the outcome's confounded regressors, or of a switching treatment."""
    used = model.equations[0].variables
    candidates = [model.equations[k] for k in design.confounded(model)]
    return [equation for equation in candidates if equation.explains & used or model.kind == "switching"]


def outcome_view(res: ResultsCore, indicators: bool = True, main_effects: bool = True) -> LinearView:
    """Return the outcome's regression, with the endogenous responses as its regressors."""
    model = res.model
    arms, needy = outcomes(model), regressors_of(model)
    view = LinearView(
        model.data, np.arange(model.nobs) if len(arms) > 1 else arms[0].rows, [design.constant()]
    )
    view.regressors = [design.response(model, [equation], equation.name) for equation in needy]
    view.outcome = [design.response(model, arms, outcome_name(model))]
    skipped, upstream = design.explained_by(model, design.confounded(model)), list(needy)
    for equation in upstream:
        upstream += [
            each for each in model.equations if each.explains & equation.variables and each not in upstream
        ]
    for equation in [arms[0], *upstream]:
        design.add_terms(view, equation, skipped, arms[0].variables, indicators)
    if main_effects:
        add_main_effects(view, arms[0], skipped)
    if corrects_for_selection(model) and len(model.equations) - 1 in design.confounded(model):
        view.controls.append(design.given("selection term", _selection_term(res)))
        view.notes.append(
            "On the selected rows, given the fitted mean of the selection error, taken as known."
        )
    return view


def selection_view(model: Model, indicators: bool = True) -> LinearView:
    """Return the linear regression of selection on its own equation's terms."""
    rule, included = model.equations[-1], model.equations[0].variables
    view = LinearView(model.data, rule.rows, [design.constant()])
    view.regressors = [design.response(model, [rule], f"selection by {rule.name}")]
    endogenous = design.explained_by(model, range(len(model.equations)))
    design.add_terms(view, rule, frozenset(), included | endogenous, indicators)
    return view


def corrects_for_selection(model: Model) -> bool:
    """Tell whether there is selection whose error's mean is a valid control on the selected rows."""
    if model.kind != "selection":
        return False
    rule = model.equations[-1]
    if any(rule.explains & equation.variables for equation in model.equations):
        return False
    # The mean of a hidden error is a function of the index, and so of any endogenous regressor in it.
    shown = isinstance(rule.response, Censored) and (rule.y < rule.response.upper).all()
    return bool(shown) or not rule.variables & design.explained_by(model, design.confounded(model))


def reduced_form(build: Callable[[bool], LinearView], errors: Errors) -> ReducedForm:
    """Fit a view, whose few groups become indicators unless these would absorb an instrument."""
    view = build(True)
    form = _with_errors(view, errors)
    if view.has_indicators and form.n_dropped:
        other = _with_errors(build(False), errors)
        if other.n_instruments > form.n_instruments:
            return other
    return form


def forms_of(res: ResultsCore, errors: Errors) -> list[ReducedForm]:
    """Return the regressors' first stage and that of a binary selection, where they have instruments."""
    model, forms = res.model, []
    if model.kind in ("sur", "binary"):
        return []
    if regressors_of(model):
        forms.append(reduced_form(lambda indicators: outcome_view(res, indicators), errors))
    rule = model.equations[-1]
    # A censored response shows its error on the selected rows, so it needs no instrument.
    needs_one = isinstance(rule.response, Binary) and len(model.equations) - 1 in design.confounded(model)
    if model.kind == "selection" and needs_one:
        forms.append(reduced_form(lambda indicators: selection_view(model, indicators), errors))
    return [form for form in forms if form.n_instruments]


def first_stages(forms: list[ReducedForm]) -> pd.DataFrame:
    """Tabulate each regressor's F and partial R-squared: alone, and Sanderson and Windmeijer's."""
    rows = {}
    for form in forms:
        count, spare = form.n_instruments, form.n_instruments - len(form.names) + 1
        for at, name in enumerate(form.names):
            alone = np.eye(form.coefs.shape[1])[at]
            given = form.less_others(at, [other for other in range(len(form.names)) if other != at])
            conditional = (
                [form.f_test(given, spare)[0], form.partial_r2(given)] if spare > 0 else [np.nan] * 2
            )
            rows[name] = [count, *form.f_test(alone, count), form.partial_r2(alone), *conditional]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object), COLUMNS)


def deciding_f(table: pd.DataFrame) -> pd.Series:
    """Return the F by which each regressor is judged: the conditional one, where it exists."""
    return table["conditional_f"].fillna(table["f"]).dropna()


def f_text(value: float) -> str:
    """Write an F statistic so that one just below the threshold does not round up to it."""
    return f"{np.floor(value * 100) / 100:.2f}" if value < WEAK else f"{value:,.1f}"


def errors_text(form: ReducedForm) -> str:
    """Name the kind of errors that a form assumes."""
    named = {"nonrobust": "homoskedastic", "robust": "robust"}
    return named.get(form.cov_type) or f"clustered, {form.n_groups:,} groups"


def _with_errors(view: LinearView, errors: Errors) -> ReducedForm:
    if view.clusters is None or errors.cov_type is not None:
        return ReducedForm(view, errors.cov_type or "nonrobust", errors.groups)
    groups = np.zeros(len(view.data), dtype=np.int64)
    groups[view.rows] = pd.factorize(view.clusters.inputs(view.data.iloc[view.rows])[0])[0]
    view.notes.append(f"The groups of {view.clusters.name} are the clusters.")
    return ReducedForm(view, "cluster", groups)


def _selection_term(res: ResultsCore) -> Array:
    """Return the mean of the standardised selection error on each selected row, at the estimate."""
    model, points, read = res.model, res._parameters, res._uncertainty
    rule, rows = model.equations[-1], model.equations[0].rows
    coefs, scale = read.centre(points.coefs[-1])[None], np.sqrt(read.centre(points.cov[:, -1, -1]))
    df = None if points.df is None else np.atleast_1d(read.centre(points.df))
    term = np.full(model.nobs, np.nan)
    for part in predictor.chunks(len(rows), len(rule.column_names) + 8 * len(rule.smooths)):
        y = rule.y[rows[part]]
        threshold = y if isinstance(rule.response, Censored) else 0.0
        gap = (threshold - predictor.index(rule, model.data.iloc[rows[part]], coefs)) / scale
        bounded = np.minimum(gap, 30.0)
        above = predictor.upper_moment(bounded, df) / predictor.cdf(-bounded, df)
        term[rows[part]] = np.where(rule.response.intervals(y) < 0, gap, above)[0]
    return term
