"""Tests of endogeneity and of selection: whether some of the errors' correlations are zero."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ivsmooth.backends.records import Optimum
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning
from ivsmooth.results import error_law
from ivsmooth.results.names import not_found
from ivsmooth.results.predict import outcomes
from ivsmooth.results.testing.refits import assembled
from ivsmooth.results.testing.report import P_VALUE, HypothesisTest, verdict
from ivsmooth.results.testing.restrictions import joint_test
from ivsmooth.results.testing.terms import band_test

if TYPE_CHECKING:
    from ivsmooth.models.base import Model
    from ivsmooth.results.base import Results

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


def endogeneity_test(res: Results, regressors: Any) -> HypothesisTest:
    """Test the correlations of the outcome's error with those behind the endogenous regressors."""
    model = res.model
    if not model.endogenous:
        other = " See test_selection()." * (model.kind == "selection")
        raise IVSmoothError(
            f"This model has no endogenous regressor to test.{other} To test one, give it an equation and an "
            "instrument, as in ivsmooth.iv('y ~ d + x | d ~ z + x', data)."
        )
    names = chosen(regressors, "endogenous regressor", list(model.endogenous))
    sources = [model.endogenous[name] for name in names]
    for k in sources:  # A regressor inherits the errors of the equations that feed its own.
        used = model.equations[k].variables
        sources += [
            m for m, other in enumerate(model.equations) if other.explains & used and m not in sources
        ]
    pairs = [(j, k) for j in range(len(outcomes(model))) for k in sorted(sources)]
    claim = f"{names[0]} is" if len(names) == 1 else f"{' and '.join(names)} are"
    finding = f"{' or '.join(names)} is endogenous"
    if res._parameters.mixture is not None:
        return _control_function_test(res, sorted(sources), claim, finding)
    return _correlation_test(res, pairs, "Test of endogeneity", f"{claim} exogenous", finding)


def selection_test(res: Results, equations: Any) -> HypothesisTest:
    """Test the correlations of the selection error with those of the equations that it hides."""
    model = res.model
    if model.kind not in ("selection", "switching"):
        other = " For its regressors, see test_endogeneity()." * bool(model.endogenous)
        raise IVSmoothError(f"Only ivsmooth.selection and ivsmooth.switching have selection to test.{other}")
    *others, _ = model.equations
    if equations is None:
        equations = [equation.name for equation in others if len(equation.rows) < model.nobs]
    names = chosen(equations, "equation to pair with the last", [equation.name for equation in others])
    pairs = [(j, len(others)) for j, equation in enumerate(others) if equation.name in names]
    null = "no selection on unobservables"
    return _correlation_test(res, pairs, "Test of selection", null, "rows are selected on unobservables")


def _rho(model: Model, pair: Pair) -> str:
    return "rho({},{})".format(*(model.equations[j].name for j in sorted(pair)))


def _correlation_test(
    res: Results, pairs: list[Pair], title: str, claim: str, finding: str
) -> HypothesisTest:
    model = res.model
    free = [pair for pair in pairs if frozenset(pair) not in model.uncorrelated]
    if not free:
        raise IVSmoothError(
            f"uncorrelated= fixes {', '.join(_rho(model, pair) for pair in pairs)} at zero, so there is "
            "nothing to test. Fit the model without it."
        )
    names = [_rho(model, pair) for pair in free]
    values = np.column_stack([res._named[name] for name in names])
    null = f"{claim}: {' = '.join(names)} = 0"
    # Fisher's transform makes a correlation's law nearly normal, and leaves zero where it is.
    unbounded = np.arctanh(np.clip(values, -1 + 1e-15, 1 - 1e-15))
    estimates = res._table(values, names)
    record = res._record
    if isinstance(record, Optimum) and record.cov_type == "nonrobust":
        statistic = 2 * (record.llf - _restricted_llf(model, free))
        if statistic > -1e-6:  # Otherwise one of the two fits is not at its maximum.
            statistic = max(statistic, 0.0)
            pvalue = float(special.chdtrc(len(free), statistic))
            label, reading = "Likelihood-ratio chi2", verdict(pvalue, P_VALUE, finding)
            return HypothesisTest(
                title, null, statistic, pvalue, P_VALUE, label, reading, len(free), estimates
            )
    return joint_test(res, unbounded, title, null, finding, estimates)


def _restricted_llf(model: Model, pairs: list[Pair]) -> float:
    """Maximise the likelihood with some correlations at zero; NaN if that fails."""
    from ivsmooth.backends.ml import maximize

    fixed = model.uncorrelated | frozenset(map(frozenset, pairs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IVSmoothWarning)
        optimum = maximize(assembled(model, model.equations, None, fixed))
    return optimum.llf if optimum.converged else np.nan


def _control_function_test(res: Results, sources: list[int], claim: str, finding: str) -> HypothesisTest:
    """Test for a flat control function: a mixture's errors can be uncorrelated and still confounded."""
    equations = res.model.equations
    curves = [
        error_law.control_function(
            res, equations[k].name, np.quantile(error_law.residuals(res, k), _QUANTILES), None
        )
        for k in sources
    ]
    null = f"{claim} exogenous: {' = '.join(curve.name for curve in curves)} = 0 everywhere"
    test = band_test(
        res, np.hstack([curve._values for curve in curves]), "Test of endogeneity", null, finding
    )
    names = [_rho(res.model, (0, k)) for k in sources]
    return replace(test, estimates=res._table(np.column_stack([res._named[name] for name in names]), names))
