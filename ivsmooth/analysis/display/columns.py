"""What a regression table shows of one of our fits."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.assumptions import findings
from ivsmooth.analysis.display.scales import latent_scale
from ivsmooth.analysis.effects.changes import is_identifier
from ivsmooth.analysis.effects.marginal import partial_effects
from ivsmooth.analysis.effects.slopes import average_slope, is_curve
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.analysis.fit_statistics import r_squared
from ivsmooth.analysis.instruments.diagnostics import instrument_tests, outcome_form, overidentification
from ivsmooth.analysis.instruments.strength import first_stage_f, forms_of
from ivsmooth.analysis.links.shape import link_intervals, shape_names
from ivsmooth.analysis.names import is_positive, parameter_names
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.table import ESTIMATORS, fit_reduced_form
from ivsmooth.exceptions import IVSmoothError, silenced
from ivsmooth.formula.equation import Equation
from ivsmooth.report.checks import short_verdict, verdict_of
from ivsmooth.report.columns import (
    FIRST_STAGE,
    REDUCED_FORM,
    SELECTION,
    AuxiliaryEquation,
    CheckVerdict,
    EstimatesByName,
    FitColumn,
    ParameterEstimate,
    ParameterKind,
)
from ivsmooth.report.references import contrasts_in
from ivsmooth.spec.spec import Spec, memoized

_reduced = memoized(fit_reduced_form)


def fit_column(fit: Fit, alpha: float, observed: bool) -> FitColumn:
    """Read a fit's coefficients or, if `observed`, its average effects on the observed responses."""
    spec, form = fit.spec, cache(partial(_testable_form, fit))
    own = {each.name: (_effects if observed else _coefficients)(fit, each, alpha) for each in spec.equations}
    estimates = {
        _ancillary_names(each).get(name, each.prefix + name): estimate
        for each in spec.equations
        for name, estimate in own[each.name].items()
    }
    if not observed:
        for each in spec.error_equations:
            estimates |= {
                each.prefix + name: estimate._replace(
                    latent=False, kind="edf" if estimate.kind == "edf" else "error"
                )
                for name, estimate in _coefficients(fit, each, alpha).items()
            }
        rest = {name: values for name, values in fit.named.items() if name not in estimates}
        estimates |= _summarised(fit, rest.items(), alpha, "error")
        for name in shape_names(fit) if spec.kind == "binary" and not fit.has_draws else ():
            lower, upper = link_intervals(fit, alpha).loc[name]
            estimates[name] = estimates[name]._replace(lower=lower, upper=upper)
    elif spec.kind == "switching":
        estimates = _average_treatment_effects(fit, alpha) | estimates
    for each in spec.equations:
        for name in _ancillary_names(each).values() if each.response.ancillary.folded_as else ():
            estimates.pop(name, None)
    statistics: dict[str, Callable[[], Any]] = {
        "outcome": lambda: (
            [each.name for each in spec.equations] if spec.kind == "sur" else [spec.outcome_name]
        ),
        "method": lambda: ESTIMATORS[fit.method].label,
        "fixed_effects": lambda: [term.name for each in _outcomes(spec) for term in each.fixed_effects],
        "errors": partial(_errors, fit),
        "clusters": lambda: ([size for _, size in fit.vcov.ways], fit.vcov.names) if fit.vcov.ways else None,
        "weights": partial(_weights, spec),
        "first_stage_f": lambda: first_stage_f(fit)[0].to_dict() if _is_instrumented(fit) else None,
        "effective_f": lambda: first_stage_f(fit)[1].to_dict() if _is_instrumented(fit) else None,
        "overidentification": lambda: _overidentification(form()),
        "anderson_rubin": lambda: None if form() is None else _anderson_rubin(fit, alpha),
        "checks": partial(_verdict, fit),
        "mean": partial(_mean, spec),
        "r2": lambda: r_squared(fit) if fit.method == "ols" else None,
        "nobs": lambda: fit.nobs,
        "selected": lambda: spec.rows.size(spec.equations[0].rows) if spec.kind == "selection" else None,
    }
    return FitColumn(
        estimates,
        statistics,
        tuple(
            _auxiliary_equation(spec, each, own[each.name])
            for each in spec.equations
            if each not in _outcomes(spec)
        ),
        cache(partial(_reduced_form, fit, alpha, observed)),
        latent_scale=latent_scale(fit, spec.equations[0]),
        is_bayesian=fit.is_bayesian,
        has_average_effects=observed,
        converged=fit.converged,
        references=_references(spec, estimates),
    )


def _references(spec: Spec, names: Iterable[str]) -> dict[str, str]:
    """Return the levels that have no contrast of their own: the reference, and any that were merged with it."""
    contrasts, found = contrasts_in(names), {}
    for factor in (factor for each in spec.equations[::-1] for factor in each.columns.factors):
        for name in contrasts_in([f"{factor.expression.name}[T.x]"]).keys() & contrasts.keys():
            found[name] = " or ".join(
                str(level) for level in factor.levels or () if str(level) not in contrasts[name]
            )
    return {name: levels for name, levels in found.items() if levels}


def _outcomes(spec: Spec) -> tuple[Equation, ...]:
    return spec.equations if spec.kind == "sur" else spec.outcomes


def _ancillary_names(equation: Equation) -> dict[str, str]:
    """Map the names of the family's own parameters, such as ``cut1``, to those in the fit, such as ``cut1(y)``."""
    return equation.response.ancillary.labels(equation.name)


def _summarised(
    fit: Fit, named: Iterable[tuple[str, Array]], alpha: float, kind: ParameterKind, latent: bool = False
) -> EstimatesByName:
    """Summarise quantities from their values at the fit's parameter points."""
    if not (given := dict(named)):
        return {}
    values = np.column_stack(list(given.values()))
    rows = np.column_stack([fit.uncertainty.table(values, list(given), alpha), fit.uncertainty.tail(values)])
    return {
        name: ParameterEstimate(
            estimate,
            se,
            lower,
            upper,
            np.nan if is_positive(name) else pvalue,
            kind,
            latent,
            False,
            given[name],
            fit.uncertainty,
        )
        for name, (estimate, se, lower, upper, pvalue) in zip(given, rows.tolist(), strict=True)
    }


def _coefficients(fit: Fit, equation: Equation, alpha: float) -> EstimatesByName:
    """Return an equation's coefficients, its curves' average slopes, and its other penalised terms' edf."""
    names, latent = parameter_names(equation), not equation.response.is_additive
    linear = ((bare, fit.named[name]) for bare, name in names.items() if name in fit.named)
    slopes = ((each.name, average_slope(fit, equation, each)) for each in equation.smooths if is_curve(each))
    estimates = _summarised(fit, linear, alpha, "coefficient", latent) | _summarised(
        fit, slopes, alpha, "slope", latent
    )
    for name in [*(smooth.name for smooth in equation.smooths), *equation.shrunk_columns]:
        if name not in estimates and equation.prefix + name in fit.edf:
            estimates[name] = ParameterEstimate(
                fit.edf[equation.prefix + name], np.nan, np.nan, np.nan, np.nan, "edf"
            )
    return estimates


def _effects(fit: Fit, equation: Equation, alpha: float) -> EstimatesByName:
    if all(is_identifier(fit.spec, [equation], column) for column in equation.variable_order):
        return {}
    return _summarised(fit, partial_effects(fit, None, equation.name), alpha, "coefficient")


def _average_treatment_effects(fit: Fit, alpha: float) -> EstimatesByName:
    """Return each arm's ATE against the first, under the name that a regressor's effect would have."""
    treatment, estimates = fit.spec.equations[-1], {}
    first, *others = treatment.response.categories
    for level in others:
        found = treatment_effect(fit, "ate", treatment=None, levels=[first, level], subset=None, data=None)
        name = treatment.name if [first, *others] == [0, 1] else f"{treatment.name}[{level} vs {first}]"
        estimates[name] = ParameterEstimate(
            found.value,
            found.se,
            *found.conf_int(alpha),
            found.pvalue,
            points=found.points,
            uncertainty=found.uncertainty,
        )
    return estimates


def _auxiliary_equation(spec: Spec, equation: Equation, estimates: EstimatesByName) -> AuxiliaryEquation:
    is_selection = spec.kind == "selection" and equation is spec.equations[-1]
    title = SELECTION if is_selection else FIRST_STAGE
    shown = {name: estimate for name, estimate in estimates.items() if name not in _ancillary_names(equation)}
    return AuxiliaryEquation(title, equation.name, equation.prefix, shown, _excluded(spec, equation, shown))


def _excluded(spec: Spec, equation: Equation, names: Iterable[str]) -> tuple[str, ...]:
    """Return the names that the outcome's equation lacks, both as a term and as a variable's effect."""
    written = spec.as_written
    included, known = written.outcome_variables, set(written.pooled_outcome.column_names)
    variables_of = dict(zip(equation.column_names, equation.column_variables, strict=True))
    variables_of |= {smooth.name: smooth.columns for smooth in equation.smooths}
    variables_of |= {
        term: frozenset().union(*(equation.column_variables[at] for at in found))
        for term, found in equation.shrunk_columns.items()
    }

    def is_excluded(name: str) -> bool:
        if name not in variables_of:  # An average effect, such as g[b vs a].
            return not any(name == each or name.startswith(f"{each}[") for each in included)
        # Least squares takes any column that the outcome lacks for an instrument.
        is_extra = spec.errors is None and name in equation.column_names and name not in known
        return bool(variables_of[name]) and (is_extra or not variables_of[name] <= included)

    return tuple(filter(is_excluded, names))


def _reduced_form(fit: Fit, alpha: float, observed: bool) -> AuxiliaryEquation | None:
    if not _is_instrumented(fit) or fit.spec.as_written.kind not in ("iv", "switching"):
        return None
    reduced = _reduced(fit)
    (equation,) = reduced.spec.equations
    estimates = (_effects if observed else _coefficients)(reduced, equation, alpha)
    return AuxiliaryEquation(
        REDUCED_FORM, equation.name, "", estimates, _excluded(reduced.spec, equation, estimates)
    )


def _is_instrumented(fit: Fit) -> bool:
    return fit.method != "ols" and not fit.spec.is_reduced


def _errors(fit: Fit) -> str:
    if fit.vcov.is_sandwich:
        return fit.vcov.kind.label
    return "posterior" if fit.is_bayesian else "classical"


def _weights(spec: Spec) -> list[str]:
    given = (spec.options.get(keyword) for keyword in ("weights", "freq_weights"))
    return [str(each.name) for each in given if each is not None]


def _testable_form(fit: Fit) -> ReducedForm | None:
    """Return the outcome's linear regression, unless it would misstate the shape of the effects."""
    if not _is_instrumented(fit) or not (forms := forms_of(fit, fit.vcov)):
        return None
    written, outcome = fit.of_written_model, fit.spec.equations[0]
    found = outcome_form(written, forms[0], fit.vcov)
    is_linear = found.has_shape and outcome.response.is_additive
    return found.form if is_linear else None


def _overidentification(form: ReducedForm | None) -> float | None:
    test = overidentification(form) if form is not None and form.n_instruments > len(form.names) else None
    return None if test is None else float(test.pvalue)


def _anderson_rubin(fit: Fit, alpha: float) -> dict[str, tuple[tuple[float, float], ...]] | None:
    try:
        with silenced():
            sets = instrument_tests(fit, alpha, None, None, None, None).confidence_sets
    except IVSmoothError:  # The clusters are too few for any test, so the cell is left empty.
        return None
    return {name: found.intervals for name, found in sets.items()} or None


def _verdict(fit: Fit) -> CheckVerdict | None:
    if (not _is_instrumented(fit) and fit.spec.errors is None) or not (found := findings(fit)).applies:
        return None
    all_passed = all(check.passed for check in found.checks)
    return CheckVerdict(short_verdict(found.checks), "" if all_passed else verdict_of(found.checks))


def _mean(spec: Spec) -> float | None:
    """Return the outcome's weighted mean on the rows that show it, unless it is labels or brackets."""
    outcomes = _outcomes(spec)
    response = outcomes[0].response
    if (spec.kind == "sur" and len(outcomes) > 1) or response.n_variables > 1:
        return None
    if response.n_cuts and not all(isinstance(level, Real) for level in response.categories):
        return None
    rows = np.concatenate([each.rows for each in outcomes])
    y = np.concatenate(
        [each.response.as_written(each.y) if each.trials is None else each.y for each in outcomes]
    )
    weights, trials = spec.rows.weights_of(rows), outcomes[0].trials
    return float(
        np.average(y, weights=weights) / (1 if trials is None else np.average(trials, weights=weights))
    )
