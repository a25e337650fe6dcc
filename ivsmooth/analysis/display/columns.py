"""What a table shows of one of our fits."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.analysis.checks.assumptions import findings
from ivsmooth.analysis.effects.changes import is_identifier
from ivsmooth.analysis.effects.marginal import partial_effects
from ivsmooth.analysis.effects.slopes import average_slope, is_curve
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.analysis.instruments.anderson_rubin import AndersonRubin
from ivsmooth.analysis.instruments.diagnostics import outcome_form, overidentification
from ivsmooth.analysis.instruments.strength import first_stage_f, forms_of
from ivsmooth.analysis.links.shape import link_intervals, shape_names
from ivsmooth.analysis.names import is_positive, parameter_names
from ivsmooth.analysis.predict.outcome import residuals
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.table import ESTIMATORS, fit_reduced_form
from ivsmooth.estimators.uncertainty import DeltaMethod
from ivsmooth.formula.equation import Equation
from ivsmooth.report.checks import verdict_of
from ivsmooth.report.columns import Column, Entry, Kind, Stage, Verdict
from ivsmooth.spec.spec import Spec, remembered

_reduced = remembered(fit_reduced_form)


def column_of(fit: Fit, alpha: float, observed: bool) -> Column:
    """Read a fit's coefficients or, if `observed`, its average effects on the observed responses."""
    spec, form = fit.spec, cache(partial(_testable_form, fit))
    own = {each.name: (_effects if observed else _coefficients)(fit, each, alpha) for each in spec.equations}
    entries = {
        _cuts(each).get(name, each.prefix + name): entry
        for each in spec.equations
        for name, entry in own[each.name].items()
    }
    if not observed:
        for each in spec.error_equations:
            entries |= {
                each.prefix + name: entry._replace(
                    latent=False, kind="edf" if entry.kind == "edf" else "error"
                )
                for name, entry in _coefficients(fit, each, alpha).items()
            }
        rest = {name: values for name, values in fit.named.items() if name not in entries}
        entries |= _read(fit, rest.items(), alpha, "error")
        for name in shape_names(fit) if spec.kind == "binary" and not fit.has_draws else ():
            lower, upper = link_intervals(fit, alpha).loc[name]
            entries[name] = entries[name]._replace(lower=lower, upper=upper)
    elif spec.kind == "switching":
        entries = _average_treatment_effects(fit, alpha) | entries
    facts: dict[str, Callable[[], Any]] = {
        "outcome": lambda: (
            [each.name for each in spec.equations] if spec.kind == "sur" else [spec.outcome_name]
        ),
        "method": lambda: ESTIMATORS[fit.method].label,
        "fixed_effects": lambda: [term.name for each in _outcomes(spec) for term in each.fixed_effects],
        "errors": partial(_errors, fit),
        "clusters": lambda: ([size for _, size in fit.vcov.ways], fit.vcov.names) if fit.vcov.ways else None,
        "weights": partial(_weights, spec),
        "first_stage_f": partial(_strength, fit, 0),
        "effective_f": partial(_strength, fit, 1),
        "overidentification": lambda: _overidentification(form()),
        "anderson_rubin": lambda: _anderson_rubin(form(), alpha),
        "checks": partial(_verdict, fit),
        "mean": partial(_mean, spec),
        "r2": partial(_r2, fit),
        "nobs": lambda: fit.nobs,
        "selected": lambda: spec.rows.size(spec.equations[0].rows) if spec.kind == "selection" else None,
    }
    return Column(
        entries,
        facts,
        tuple(_stage(spec, each, own[each.name]) for each in spec.equations if each not in _outcomes(spec)),
        cache(partial(_reduced_form, fit, alpha, observed)),
        is_posterior=fit.is_bayesian,
        is_averaged=observed,
        converged=fit.converged,
    )


def _outcomes(spec: Spec) -> tuple[Equation, ...]:
    return spec.equations if spec.kind == "sur" else spec.outcomes


def _cuts(equation: Equation) -> dict[str, str]:
    return {f"cut{k + 1}": f"cut{k + 1}({equation.name})" for k in range(equation.response.n_cuts)}


def _read(
    fit: Fit, named: Iterable[tuple[str, Array]], alpha: float, kind: Kind, latent: bool = False
) -> dict[str, Entry]:
    if not (given := dict(named)):
        return {}
    values = np.column_stack(list(given.values()))
    rows = np.column_stack([fit.uncertainty.table(values, list(given), alpha), fit.uncertainty.tail(values)])
    return {
        name: Entry(estimate, se, lower, upper, np.nan if is_positive(name) else pvalue, kind, latent)
        for name, (estimate, se, lower, upper, pvalue) in zip(given, rows.tolist(), strict=True)
    }


def _coefficients(fit: Fit, equation: Equation, alpha: float) -> dict[str, Entry]:
    """Return an equation's coefficients, its curves' average slopes, and its other penalised terms' sizes."""
    names, latent = parameter_names(equation), not equation.response.is_additive
    linear = ((bare, fit.named[name]) for bare, name in names.items() if name in fit.named)
    slopes = ((each.name, average_slope(fit, equation, each)) for each in equation.smooths if is_curve(each))
    entries = _read(fit, linear, alpha, "coefficient", latent) | _read(fit, slopes, alpha, "slope", latent)
    for name in [*(smooth.name for smooth in equation.smooths), *equation.shrunk_columns]:
        if name not in entries and equation.prefix + name in fit.edf:
            entries[name] = Entry(fit.edf[equation.prefix + name], np.nan, np.nan, np.nan, np.nan, "edf")
    return entries


def _effects(fit: Fit, equation: Equation, alpha: float) -> dict[str, Entry]:
    if all(is_identifier(fit.spec, [equation], column) for column in equation.variable_order):
        return {}
    return _read(fit, partial_effects(fit, None, equation.name), alpha, "coefficient")


def _average_treatment_effects(fit: Fit, alpha: float) -> dict[str, Entry]:
    """Return each arm's ATE against the first, under the name that a regressor's effect would have."""
    rule, entries = fit.spec.equations[-1], {}
    first, *others = rule.response.categories
    for level in others:
        found = treatment_effect(fit, "ate", treatment=None, levels=[first, level], subset=None, data=None)
        scores = np.array([found.value, found.value + found.se, found.value - found.se])
        pvalue = (
            fit.uncertainty.tail(found.draws)
            if found.draws is not None
            else DeltaMethod(1.0, found.df).tail(scores)
        )
        name = rule.name if [first, *others] == [0, 1] else f"{rule.name}[{level} vs {first}]"
        entries[name] = Entry(found.value, found.se, *found.conf_int(alpha), float(pvalue))
    return entries


def _stage(spec: Spec, equation: Equation, entries: dict[str, Entry]) -> Stage:
    is_selection = spec.kind == "selection" and equation is spec.equations[-1]
    title = "Selection" if is_selection else "First stage"
    shown = {name: entry for name, entry in entries.items() if name not in _cuts(equation)}
    return Stage(title, equation.name, equation.prefix, shown, _excluded(spec, equation, shown))


def _excluded(spec: Spec, equation: Equation, names: Iterable[str]) -> tuple[str, ...]:
    """Return the names that the outcome's equation lacks, both as a term and as a variable's effect."""
    written = spec.as_written
    included, known = written.outcome_variables, set(written.pooled_outcome.column_names)
    behind = dict(zip(equation.column_names, equation.column_variables, strict=True))
    behind |= {smooth.name: smooth.columns for smooth in equation.smooths}
    behind |= {
        term: frozenset().union(*(equation.column_variables[at] for at in found))
        for term, found in equation.shrunk_columns.items()
    }

    def is_excluded(name: str) -> bool:
        if name not in behind:  # An average effect, such as g[b vs a].
            return not any(name == each or name.startswith(f"{each}[") for each in included)
        # Least squares takes any column that the outcome lacks for an instrument.
        is_extra = spec.errors is None and name in equation.column_names and name not in known
        return bool(behind[name]) and (is_extra or not behind[name] <= included)

    return tuple(filter(is_excluded, names))


def _reduced_form(fit: Fit, alpha: float, observed: bool) -> Stage | None:
    if not _is_instrumented(fit) or fit.spec.as_written.kind not in ("iv", "switching"):
        return None
    reduced = _reduced(fit)
    (equation,) = reduced.spec.equations
    entries = (_effects if observed else _coefficients)(reduced, equation, alpha)
    return Stage("Reduced form", equation.name, "", entries, _excluded(reduced.spec, equation, entries))


def _is_instrumented(fit: Fit) -> bool:
    return fit.method != "ols" and not fit.spec.is_reduced


def _errors(fit: Fit) -> str:
    vcov = fit.vcov
    if vcov.time is not None:
        return f"Newey-West ({vcov.lags})"
    if vcov.is_sandwich:
        return "clustered" if vcov.ways else "robust"
    return "posterior" if fit.is_bayesian else "classical"


def _weights(spec: Spec) -> list[str]:
    given = (spec.options.get(keyword) for keyword in ("weights", "freq_weights"))
    return [str(each.name) for each in given if each is not None]


def _strength(fit: Fit, which: int) -> dict[str, float] | None:
    return first_stage_f(fit)[:2][which].to_dict() or None if _is_instrumented(fit) else None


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


def _anderson_rubin(
    form: ReducedForm | None, alpha: float
) -> dict[str, tuple[tuple[float, float], ...]] | None:
    if (
        form is None
        or form.n_instruments < len(form.names)
        or (len(form.names) > 1 and form.vcov.is_sandwich)
    ):
        return None
    inference = AndersonRubin(form)
    if np.isnan(inference.no_effect()[0]):
        return None
    return {name: inference.confidence_set(at, alpha).intervals for at, name in enumerate(form.names)}


def _verdict(fit: Fit) -> Verdict | None:
    if (not _is_instrumented(fit) and fit.spec.errors is None) or not (found := findings(fit)).applies:
        return None
    states = [check.passed for check in found.checks]
    short = "failed" if False in states else f"{states.count(True)} passed" if True in states else "none made"
    return Verdict(short, "" if all(states) else verdict_of(found.checks))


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


def _r2(fit: Fit) -> float | None:
    spec, outcome = fit.spec, fit.spec.equations[0]
    if fit.method != "ols" or outcome.held:
        return None
    left = residuals(fit, [outcome]).to_numpy()[spec.rows.kept][outcome.rows]
    weights = spec.rows.weights_of(outcome.rows)
    has_level = bool(outcome.fixed_effects) or "Intercept" in outcome.column_names
    total = outcome.y - has_level * np.average(outcome.y, weights=weights)
    return float(1 - np.average(left**2, weights=weights) / np.average(total**2, weights=weights))
