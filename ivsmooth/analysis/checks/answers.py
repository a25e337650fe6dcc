"""The effects that a fit is asked for, beside their estimates under fewer assumptions and the naive ones.

With endogenous regressors, fewer assumptions means 2SLS, which needs only valid instruments. Under selection it adds
a series in the selection's index. With neither,
it is least squares on the equation alone. All are on the scale of the observed outcome.

The same regression, run on what the fit leaves unexplained, is the gap between that estimate and what the fit says it
should be (Hausman, 1978). So it also serves where the two estimate different averages, as in a switching model.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.moments import NotCheckable, inverse_root
from ivsmooth.analysis.checks.residuals import unexplained
from ivsmooth.analysis.checks.selection_series import SelectionSeries
from ivsmooth.analysis.checks.stage import conditioning
from ivsmooth.analysis.effects.marginal import marginal_effects
from ivsmooth.analysis.effects.slopes import average_slope, is_curve
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.analysis.instruments.strength import outcome_view, regressors_of
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import (
    Block,
    Chunk,
    IVDesign,
    add_terms,
    confounded,
    constant_block,
    given_block,
    linear_blocks,
    on_all_rows,
)
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.smooths import Smooth
from ivsmooth.report.inference import Estimate, estimate_of
from ivsmooth.spec.spec import Spec, remembered

_MOST_ANSWERS = 8
_SELECTION = "selection term"


class Answer(NamedTuple):
    """One effect under fewer assumptions, and its `gap` to what the fit implies."""

    name: str
    fewer: Estimate
    gap: Estimate


class Disagreement(NamedTuple):
    """The test that spare instruments agree, and the most standard errors that leaving one out moves an effect."""

    statistic: float
    pvalue: float
    move: float


@dataclass(frozen=True)
class Benchmark:
    """An outcome's estimates under fewer assumptions, by the `method` named."""

    method: str
    answers: list[Answer]
    disagreement: Disagreement | None


def written(fit: Fit) -> Fit:
    """Return the fit with the equations as written, by which its regressors and instruments are known."""
    return fit if fit.spec.errors is not None else replace(fit, spec=fit.spec.as_written)


def is_additive(spec: Spec, j: int) -> bool:
    """Tell whether outcome `j` is its index plus an error whose mean no instrument moves."""
    explained = spec.explained_by(range(len(spec.equations)))
    is_scaled = any(each.variables & explained for each in spec.error_equations)
    return spec.kind != "switching" and not spec.equations[j].response.limited and not is_scaled


def effect_names(fit: Fit, j: int) -> list[str]:
    """Return the endogenous regressors or, if there are none, the first few other terms that have one slope."""
    spec = written(fit).spec
    return [each.name for each in _endogenous(spec)] or [block.term for block in _slopes(spec.equations[j])]


def _endogenous(spec: Spec) -> list[Equation]:
    return [] if spec.kind in ("sur", "binary") else regressors_of(spec)


def _slopes(equation: Equation) -> list[Block]:
    blocks = [block for block in linear_blocks(equation) if len(block.names) == 1 and block.variables]
    blocks = [replace(block, term=block.names[0]) for block in blocks if block.names[0] != "Intercept"]
    for smooth in equation.smooths:
        if is_curve(smooth) and smooth.by_name is None:
            blocks.append(Block(smooth.name, [smooth.name], smooth.columns, partial(_argument, smooth)))
    return blocks[:_MOST_ANSWERS]


def _argument(smooth: Smooth, chunk: Chunk) -> Array:
    return smooth.inputs(chunk.frame)[0][:, None]


def own_effect(fit: Fit, j: int, name: str) -> Estimate | None:
    """Return the fit's own average effect on the observed outcome, named by its kind; None if it has no single one."""
    spec, equation, read = fit.spec, fit.spec.equations[j], fit.uncertainty
    source = next((each for each in _endogenous(written(fit).spec) if each.name == name), None)
    is_binary = source is not None and source.response.has_levels and len(source.response.categories) == 2
    spellings = [name, f"{name}[T.{source.response.categories[1]}]"] if source and is_binary else [name]
    columns = [at for at, column in enumerate(equation.column_names) if column in spellings]
    curves = [each for each in equation.smooths if name in (each.name, *each.variables) and is_curve(each)]
    terms = [*equation.column_variables, *(smooth.columns for smooth in equation.smooths)]
    is_alone = source is None or sum(bool(used & source.explains) for used in terms) == 1
    if is_alone and not equation.response.limited and spec.kind != "switching":
        if columns:
            values = fit.parameters.coefs[j][:, columns[0]]
            return estimate_of(
                read,
                values * (_step(source) if equation.column_names[columns[0]] == name else 1),
                "coefficient",
            )
        if curves and curves[0].by_name is None:
            return estimate_of(read, average_slope(fit, equation, curves[0]), "average slope")
    try:
        if is_binary or spec.kind == "switching":
            return replace(
                treatment_effect(fit, "ate", treatment=name, levels=None, subset=None, data=None), name="ATE"
            )
        column = name if source is None else source.response_column
        if column not in equation.variables:
            return None
        table = marginal_effects(fit, column, equation.name)
    except IVSmoothError:
        return None
    if len(table) > 1 or not np.isfinite(table["sd"].iloc[0]):
        return None
    return Estimate("average effect", float(table["mean"].iloc[0]), float(table["sd"].iloc[0]), df=read.df)


def _step(source: Equation | None) -> float:
    """Return the change in a regressor, as the data code it, to which its effect refers."""
    if source is None or not source.response.has_levels or (len(source.response.categories) > 2):
        return 1.0
    return float(np.diff(source.response.as_written(np.array([0.0, 1.0])))[0])


def _view(fit: Fit, j: int) -> IVDesign:
    """Return the regression for outcome `j`. Exogenous slopes that are asked for instrument themselves."""
    spec, equation = fit.spec, fit.spec.equations[j]
    if sources := _endogenous(spec):
        view = outcome_view(fit)
        view.controls = [block for block in view.controls if block.term != _SELECTION]
        if spec.kind != "switching":
            view.regressors = [
                block if _step(each) == 1 else given_block(each.name, on_all_rows(spec, [each], [each.y]))
                for each, block in zip(sources, view.regressors, strict=True)
            ]
    else:
        view = IVDesign(spec.rows, equation.rows, [constant_block()], fixed_effects=equation.fixed_effects)
        add_terms(view, equation, frozenset(), equation.variables, True)
        view.regressors = view.instruments = _slopes(equation)
        asked = [block.names[0] for block in view.regressors]
        view.controls = [
            block for block in view.controls if block.term not in asked and block.names[0] not in asked
        ]
    outcomes = spec.outcomes if spec.kind == "switching" else [equation]
    y = [each.response.as_number(each.y) for each in outcomes]
    view.outcome = [given_block(equation.name, on_all_rows(spec, outcomes, y))]
    return view


def _form(fit: Fit, view: IVDesign) -> ReducedForm:
    """Fit a view with the fit's standard errors: clustered by many random effects, or robust to a varying scale."""
    vcov = fit.vcov
    if view.clusters is not None and not vcov.is_sandwich:
        groups = np.zeros(len(view.data), dtype=np.int64)
        groups[view.rows] = np.unique(
            view.clusters.inputs(view.data.iloc[view.rows])[0], return_inverse=True
        )[1]
        vcov = replace(vcov, cov_type="cluster", groups=groups)
    elif fit.spec.error_equations and not vcov.is_sandwich:
        vcov = replace(vcov, cov_type="robust")
    form = ReducedForm(view, vcov)
    if not form.names:
        raise NotCheckable("The equation has no single slope to compare.")
    if form.n_instruments < len(form.names) or form.df < 1:
        raise NotCheckable("Without the model's form, the data do not identify the effect.")
    return form


class _Solution(NamedTuple):
    """2SLS on a form: the (k, outcomes) effects and their standard errors, and what makes and is left of them."""

    values: Array
    se: Array
    influence: Array
    residuals: Array


def _solve(form: ReducedForm) -> _Solution:
    k = len(form.names)
    units = np.linalg.norm(form.coefs[:, :k], axis=0)
    influence = np.linalg.pinv(form.coefs[:, :k] / units) / units[:, None]
    values = influence @ form.coefs[:, k:]
    residuals = np.vstack([-values, np.eye(values.shape[1])])
    if values.shape[1] > 1:
        # The gap is judged as if it were zero, less the bias that many instruments would then give it (Nagar, 1959).
        residuals[:k, 1] = 0
        excess = max(form.n_instruments - k - 1, 0) / (form.n_rows - len(form.kept) - form.n_effects)
        values[:, 1] -= excess * influence @ influence.T @ form.noise[:, :k].T @ form.noise[:, -1]
    covs = _moment_covs(form, residuals, form.vcov.is_sandwich)
    return _Solution(
        values, np.sqrt(np.abs(np.einsum("ei,oij,ej->eo", influence, covs, influence))), influence, residuals
    )


def _moment_covs(form: ReducedForm, residuals: Array, is_robust: bool) -> Array:
    """Return, for each combination of the targets, the covariance of the instruments' products with it."""
    size, count = form.n_controls + len(form.names) + form.n_effects, form.n_instruments
    factor = form.vcov.factor(form.n_rows, size) if form.vcov.small or form.vcov.ways else 1.0
    if not is_robust:
        squares = np.square(np.vstack([form.coefs, form.noise]) @ residuals).sum(axis=0)
        return np.asarray(factor * squares[:, None, None] / form.n_rows * np.eye(count))
    meat = form.score_products(residuals, form.n_controls).reshape(residuals.shape[1], count, -1, count)
    return np.asarray(factor * np.einsum("oioj->oij", meat))


@remembered
def benchmark(fit: Fit, j: int) -> Benchmark:
    """Estimate outcome `j`'s effects under fewer assumptions; in a switching model, both arms' together."""
    spec, view = written(fit).spec, _view(written(fit), j)
    if fit.spec.errors is not None:
        arms = range(len(spec.outcomes)) if spec.kind == "switching" else [j]
        left = [unexplained(fit, k, [] if is_additive(spec, j) else conditioning(spec, k)) for k in arms]
        view.outcome.append(given_block("left", on_all_rows(spec, [spec.equations[k] for k in arms], left)))
    series = None
    if spec.kind == "selection" and len(spec.equations) - 1 in confounded(spec):
        series = SelectionSeries(fit)
        view.controls += [given_block(f"{_SELECTION} {k}", term) for k, term in enumerate(series.terms)]
    form = _form(fit, view)
    values, se, influence, residuals = _solve(form)
    if series is not None:
        se = np.sqrt(se**2 + series.added_variance(form, influence, residuals[:, :1])[:, None])
    df = form.df if form.vcov.small else None
    answers = [
        Answer(name, *(Estimate(name, float(value[o]), float(error[o]), df=df) for o in (0, -1)))
        for name, value, error in zip(form.names, values, se, strict=True)
    ]
    method = "2SLS" if _endogenous(spec) else "OLS"
    if series is not None:
        method = "2SLS with a series" if _endogenous(spec) else "series two-step"
    return Benchmark(method, answers, _disagreement(form, se[:, -1]))


@remembered
def naive(fit: Fit, j: int) -> list[Estimate]:
    """Estimate the same effects by least squares, as if nothing were endogenous or selected."""
    view = _view(written(fit), j)
    view.instruments = view.regressors
    form = _form(fit, view)
    values, se, *_ = _solve(form)
    df = form.df if form.vcov.small else None
    return [
        Estimate(*row, df=df)
        for row in zip(form.names, values[:, 0].tolist(), se[:, 0].tolist(), strict=True)
    ]


def _disagreement(form: ReducedForm, se: Array) -> Disagreement | None:
    """Return Hansen's (1982) test, robust if the plain one raises a doubt; None without spare instruments."""
    k, spare = len(form.names), form.n_instruments - len(form.names)
    if not spare or 0 < form.vcov.n_clusters <= form.n_instruments + 2:
        return None
    residual = form.less_others(form.coefs.shape[1] - 1, list(range(k)))[:, None]
    moments, slopes = (
        form.coefs @ residual[:, 0],
        form.coefs[:, :k] / np.linalg.norm(form.coefs[:, :k], axis=0),
    )
    for is_robust in [True] if form.vcov.is_sandwich else [False, True]:
        whiten = inverse_root(_moment_covs(form, residual, is_robust)[0]).T
        left = whiten @ (moments - slopes @ np.linalg.lstsq(whiten @ slopes, whiten @ moments)[0])
        if (pvalue := float(special.chdtrc(spare, left @ left))) > 0.05:
            break
    # Leaving an instrument out, among the controls, removes the direction that it alone adds.
    own = form.orthonormal[form.n_controls :, form.n_controls :]
    moves = [0.0]
    for direction in own / np.linalg.norm(own, axis=1, keepdims=True):
        rest = form.coefs[:, :k] - np.outer(direction, direction @ form.coefs[:, :k])
        moves.append(float(np.abs(np.linalg.lstsq(rest, moments)[0] / se).max()))
    return Disagreement(float(left @ left), pvalue, max(moves))
