"""Tests of endogeneity and of selection.

In a joint model the null is that some of the errors' correlations are zero. After least squares it is that the
first stages' fitted values add nothing to the outcome's regression (Wu, 1973; Hausman, 1978).
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._wording import not_found
from ivsmooth.analysis.hypotheses.restrictions import joint_test
from ivsmooth.analysis.hypotheses.terms import band_test
from ivsmooth.analysis.predict.controls import control_curves
from ivsmooth.analysis.predict.error_law import control_function, error_residuals
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import given_block
from ivsmooth.estimators.linear.projection import literal_design
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.table import ESTIMATORS, refit
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning
from ivsmooth.report.inference import P_VALUE, HypothesisTest, verdict
from ivsmooth.spec.spec import Spec

Pair = tuple[int, int]
_QUANTILES = np.linspace(0.025, 0.975, 39)


def chosen(given: Any, what: str, known: Sequence[str]) -> list[str]:
    """Read an argument that names one or several of `known`; None means all."""
    if given is None:
        return list(known)
    names = list(given) if isinstance(given, list | tuple) and given else [given]
    for name in names:
        if name not in known:
            raise IVSmoothError(not_found(what, name, known))
    return list(dict.fromkeys(names))


def endogeneity_test(fit: Fit, regressors: Any) -> HypothesisTest:
    """Test the correlations of the outcome's error with those behind the endogenous regressors."""
    spec = fit.spec
    if fit.curves is not None:
        return _fitted_control_test(fit, regressors)
    if spec.errors is None and spec.endogenous:
        return _wu_hausman(fit, regressors)
    if not spec.endogenous:
        other = " See test_selection()." * (spec.kind == "selection")
        raise IVSmoothError(
            f"This model has no endogenous regressor to test.{other} To test one, give it an equation and an "
            "instrument, as in ivsmooth.iv('y ~ d + x | d ~ z + x', data)."
        )
    names = chosen(regressors, "endogenous regressor", list(spec.endogenous))
    sources = [spec.endogenous[name] for name in names]
    for k in sources:  # A regressor inherits the errors of the equations that feed its own.
        sources += [m for m in spec.regressors(k) if m not in sources]
    pairs = [(j, k) for j in range(len(spec.outcomes)) for k in sorted(sources)]
    claim = f"{names[0]} is" if len(names) == 1 else f"{' and '.join(names)} are"
    finding = f"{' or '.join(names)} is endogenous"
    if fit.parameters.mixture is not None:
        return _control_function_test(fit, sorted(sources), claim, finding)
    return _correlation_test(fit, pairs, "Test of endogeneity", f"{claim} exogenous", finding)


def selection_test(fit: Fit, equations: Any) -> HypothesisTest:
    """Test the correlations of the selection error with those of the equations that it hides."""
    spec = fit.spec
    if spec.kind not in ("selection", "switching"):
        other = " For its regressors, see test_endogeneity()." * bool(spec.endogenous)
        raise IVSmoothError(f"Only ivsmooth.selection and ivsmooth.switching have selection to test.{other}")
    *others, _ = spec.equations
    if equations is None:
        equations = [equation.name for equation in others if len(equation.rows) < spec.nobs]
    names = chosen(equations, "equation to pair with the last", [equation.name for equation in others])
    pairs = [(j, len(others)) for j, equation in enumerate(others) if equation.name in names]
    null = "no selection on unobservables"
    return _correlation_test(fit, pairs, "Test of selection", null, "rows are selected on unobservables")


def _rho(spec: Spec, pair: Pair) -> str:
    return "rho({},{})".format(*(spec.equations[j].name for j in sorted(pair)))


def _correlation_test(fit: Fit, pairs: list[Pair], title: str, claim: str, finding: str) -> HypothesisTest:
    spec = fit.spec
    free = [pair for pair in pairs if frozenset(pair) not in spec.uncorrelated]
    if not free:
        raise IVSmoothError(
            f"uncorrelated= fixes {', '.join(_rho(spec, pair) for pair in pairs)} at zero, so there is "
            "nothing to test. Fit the model without it."
        )
    names = [_rho(spec, pair) for pair in free]
    values = np.column_stack([fit.named[name] for name in names])
    null = f"{claim}: {' = '.join(names)} = 0"
    # Fisher's transform makes a correlation's law nearly normal, and leaves zero where it is.
    unbounded = np.arctanh(np.clip(values, -1 + 1e-15, 1 - 1e-15))
    if fit.llf is None and not fit.has_draws:  # Two steps estimate the covariances directly.
        unbounded = np.column_stack([fit.parameters.cov[:, j, k] for j, k in free])
    estimates = fit.uncertainty.table(values, names)
    if (
        fit.llf is not None
        and not (fit.vcov.is_sandwich or fit.vcov.small)
        and fit.spec.rows.sampling is None
    ):
        statistic = 2 * (fit.llf - _restricted_llf(fit, free))
        if statistic > -1e-6:  # Otherwise one of the two fits is not at its maximum.
            statistic = max(statistic, 0.0)
            pvalue = float(special.chdtrc(len(free), statistic))
            label, reading = "Likelihood-ratio chi2", verdict(pvalue, P_VALUE, finding)
            return HypothesisTest(
                title, null, statistic, pvalue, P_VALUE, label, reading, len(free), estimates
            )
    return joint_test(fit, unbounded, title, null, finding, estimates)


def _restricted_llf(fit: Fit, pairs: list[Pair]) -> float:
    """Maximise the likelihood with some correlations at zero; NaN if that fails."""
    fixed = fit.spec.uncorrelated | frozenset(map(frozenset, pairs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IVSmoothWarning)
        restricted = refit(fit, replace(fit.spec, uncorrelated=fixed))
    return cast(float, restricted.llf) if restricted.converged else np.nan


def _control_function_test(fit: Fit, sources: list[int], claim: str, finding: str) -> HypothesisTest:
    """Test for a flat control function: a mixture's errors can be uncorrelated and still confounded."""
    equations = fit.spec.equations
    curves = [
        control_function(fit, equations[k].name, np.quantile(error_residuals(fit, k), _QUANTILES), None)
        for k in sources
    ]
    null = f"{claim} exogenous: {' = '.join(curve.name for curve in curves)} = 0 everywhere"
    test = band_test(
        fit, np.hstack([cast(Array, curve.draws) for curve in curves]), "Test of endogeneity", null, finding
    )
    names = [_rho(fit.spec, (0, k)) for k in sources]
    return replace(
        test, estimates=fit.uncertainty.table(np.column_stack([fit.named[name] for name in names]), names)
    )


def _fitted_control_test(fit: Fit, regressors: Any) -> HypothesisTest:
    """Test that the fitted control functions are zero over the middle 95% of the first stages' errors."""
    curves = control_curves(fit, "test_endogeneity")
    names = chosen(regressors, "endogenous regressor", list(curves))
    values = np.hstack([curves[name]["values"][:, np.abs(curves[name]["scores"]) <= 2] for name in names])
    claim = (
        f"{names[0]} is exogenous: its" if len(names) == 1 else f"{' and '.join(names)} are exogenous: each"
    )
    null = f"{claim} control function is zero everywhere"
    return band_test(fit, values, "Test of endogeneity", null, f"{' or '.join(names)} is endogenous")


def _wu_hausman(fit: Fit, regressors: Any) -> HypothesisTest:
    """Test that the endogenous columns are exogenous, by Wu and Hausman's augmented regression."""
    view, names = literal_design(fit.spec.as_written, True), list(fit.spec.endogenous)
    if len(chosen(regressors, "endogenous regressor", names)) < len(names):
        raise IVSmoothError(
            f"After {ESTIMATORS[fit.method].label} the endogenous columns are tested together. To test some of "
            "them, fit with method='ml'."
        )
    stages = zip(fit.spec.equations[1:], fit.parameters.coefs[1:], strict=True)
    fitted = [
        given_block(each.name, each.linear(fit.spec.data) @ coefs[0, : len(each.columns)])
        for each, coefs in stages
    ]
    view = replace(view, controls=[*view.controls, *view.regressors], regressors=[], pool=None)
    augmented = ReducedForm(replace(view, instruments=fitted), fit.vcov)
    count = augmented.n_instruments
    statistic, pvalue = augmented.f_test(np.ones(1), count) if count else (np.nan, np.nan)
    if np.isnan(statistic):
        raise IVSmoothError(
            "Endogeneity cannot be tested: the instruments fit the regressors exactly, or the clusters "
            "are too few."
        )
    null = f"{names[0]} is exogenous" if len(names) == 1 else f"{' and '.join(names)} are exogenous"
    reading = verdict(pvalue, P_VALUE, f"{' or '.join(names)} is endogenous")
    df = count, augmented.df
    return HypothesisTest(
        "Test of endogeneity", null, statistic, pvalue, P_VALUE, "Wu-Hausman F", reading, df
    )
