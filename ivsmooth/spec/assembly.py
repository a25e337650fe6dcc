"""From equations bound to data to the `System` that estimators work on, with rough values to start from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg, special

from ivsmooth._arrays import Array, weighted_sd
from ivsmooth.exceptions import DataError, FormulaError, IVSmoothError
from ivsmooth.formula.design import Columns
from ivsmooth.formula.equation import Equation
from ivsmooth.formula.fixed_effects import absorber_of
from ivsmooth.spec.predictors import PredictorBuilder
from ivsmooth.spec.priors import PriorChoice, base_measure, regression_priors
from ivsmooth.system.absorption import Absorber
from ivsmooth.system.covariance import Covariance, Recursion, RegressionPriors
from ivsmooth.system.errors import DirichletProcess, ErrorLaw, NormalErrors, StudentT
from ivsmooth.system.joint import DF_NAME, GAP_MEAN, GAP_SD, JointLikelihood
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.observations import ABSENT, Observations
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.priors import Priors
from ivsmooth.system.system import System

_MOST_DENSE_LEVELS, _MOST_DENSE_CELLS = 600, 3e7
_EXACT = 1e-7
# Residuals have gross outliers if their root mean square is this many times the scale of the central 90%.
_GROSS = 3.0


def assemble(
    equations: Sequence[Equation],
    data: pd.DataFrame,
    *,
    priors: Priors | None,
    errors: ErrorLaw,
    uncorrelated: frozenset[frozenset[int]] = frozenset(),
    weights: Array | None = None,
    repeats: Array | None = None,
) -> System:
    """Sort the rows, and build each equation's predictor and the errors' likelihood.

    With `repeats`, each row is held that many times, and the system is for draws of each row's latent values.
    """
    choice = PriorChoice(priors)
    if choice.priors.link is not None:
        raise IVSmoothError("Priors(link=...) is for ivsmooth.binary; this model has no link to estimate.")
    values = np.zeros((len(equations), len(data)))
    codes = np.full((len(equations), len(data)), ABSENT, dtype=np.int32)
    for j, equation in enumerate(equations):
        values[j, equation.rows] = equation.y
        codes[j, equation.rows] = equation.response.intervals(equation.y)
    order = np.lexsort(
        [_locality(equations, data), *codes[::-1], *np.minimum(codes, 0)[::-1], *(codes == ABSENT)[::-1]]
    )
    absorber = None
    if is_absorbable(equations, errors) and repeats is None:
        order, absorber = np.arange(len(data)), absorber_of(equations[0].fixed_effects, data, weights)
        values = cast(Absorber, absorber).residualize(values.T)[0].T
        equations = [replace(equation, fixed_effects=(), absorbed=Columns(())) for equation in equations]
    elif repeats is not None:
        order = np.repeat(order, repeats[order].astype(np.int64))
    weights = None if weights is None else weights[order]
    values, codes = np.ascontiguousarray(values[:, order]), np.ascontiguousarray(codes[:, order])

    predictors, starts, sds = [], [], np.ones(len(equations))
    for j, equation in enumerate(equations):
        present = np.flatnonzero(codes[j] != ABSENT)
        rows = slice(int(present[0]), int(present[-1]) + 1)
        assert len(present) == rows.stop - rows.start, "Row sets must be nested or disjoint."
        own = None if weights is None else weights[rows]
        location, scale = equation.response.location_and_scale(values[j, rows], own)
        if scale <= 1e-14 * abs(location):
            raise DataError(f"The response {equation.name!r} is constant on the {len(present):,} rows used.")
        frame = data[sorted(equation.variables)].take(order[rows]).reset_index(drop=True)
        predictor = PredictorBuilder(equation, frame, rows, location, scale, choice, own, absorber).build()
        values[j, rows] = (values[j, rows] - predictor.location) / predictor.scale
        robust = not isinstance(errors, NormalErrors)
        start, sds[j] = starting_values(equation, predictor, values[j, rows], codes[j, rows], robust, own)
        predictors.append(predictor)
        starts.append(start)
        if equation.response.n_cuts:
            choice.described[f"cuts({equation.name})"] = (
                f"default: the first is about the mean index, and each gap is log-normal({GAP_MEAN:g}, {GAP_SD:g})"
            )

    recursion = Recursion([predictor.rows for predictor in predictors], uncorrelated)
    units = np.array([predictor.scale for predictor in predictors])
    responses = [equation.response for equation in equations]
    unit_variance = np.array([response.has_levels for response in responses])
    observations = Observations(values, codes, weights)
    likelihood: JointLikelihood
    if isinstance(errors, DirichletProcess):
        _check_mixture(equations, predictors, uncorrelated)
        base = base_measure(choice, errors, units, sds)
        one_cluster = RegressionPriors.inverse_wishart(recursion.free, base.df - len(units) + 1, base.scale)
        covariance = Covariance(recursion, unit_variance, sds, one_cluster)
        likelihood = MixtureLikelihood(predictors, responses, observations, covariance, errors)
        likelihood.base = base
    else:
        regressions = regression_priors(choice, recursion, units, unit_variance, sds)
        covariance = Covariance(recursion, unit_variance, sds, regressions)
        likelihood = JointLikelihood(predictors, responses, observations, covariance, errors)
        likelihood.absorbed = 0 if absorber is None else absorber.rank
        likelihood.is_augmented = weights is None or repeats is not None
    if isinstance(errors, StudentT):
        choice.described[DF_NAME] = (
            f"1 + {errors.df_prior!r}" if errors.df is None else f"fixed at {errors.df:g}"
        )
    return System(predictors, likelihood, order, np.concatenate(starts), choice.finish(), weights)


def is_absorbable(equations: Sequence[Equation], errors: ErrorLaw | None) -> bool:
    """Say whether fixed effects can be taken out exactly: they are common to continuous, normal equations."""
    first, smooths = equations[0], [smooth for equation in equations for smooth in equation.smooths]
    groups = [term.spec for term in first.fixed_effects]
    # Once the effects are out of it, a term's basis is dense.
    levels = [smooth.size for smooth in smooths if smooth.term.kind not in ("ps", "te")]
    return (
        bool(groups)
        and errors == NormalErrors()
        and all({term.spec for term in each.fixed_effects} == set(groups) for each in equations)
        and all(
            not each.response.limited
            and (each.columns or any(not smooth.term.by_group for smooth in each.smooths))
            for each in equations
        )
        and sum(levels) <= min(_MOST_DENSE_LEVELS, _MOST_DENSE_CELLS / len(first.rows))
    )


def _locality(equations: Sequence[Equation], data: pd.DataFrame) -> Array:
    """Return a key that orders the rows by the levels of the largest term that has levels."""
    key = np.zeros(len(data))
    pairs = [(equation, smooth) for equation in equations for smooth in equation.smooths]
    for equation, smooth in sorted(pairs, key=lambda pair: -pair[1].term.size):
        frame = data[sorted(smooth.columns)].take(equation.rows).reset_index(drop=True)
        if (found := smooth.term.sort_key(smooth.inputs(frame))) is not None:
            key[equation.rows] = found
            break
    return key


def _check_mixture(
    equations: Sequence[Equation], predictors: Sequence[Predictor], uncorrelated: frozenset[frozenset[int]]
) -> None:
    for equation, predictor in zip(equations, predictors, strict=True):
        if equation.response.limited:
            raise FormulaError(
                f"Dirichlet-process errors ('dpm') need every response to be continuous, and {equation.name!r} is "
                f"{equation.response.kind}. Use errors='t' or 'normal'."
            )
        if predictor.constant is None:
            raise FormulaError(
                f"With Dirichlet-process errors the equation for {equation.name!r} needs its intercept, because "
                "the mixture's mean would act as one anyway."
            )
    if uncorrelated:
        raise IVSmoothError(
            "A Dirichlet-process mixture cannot have correlations fixed at zero. Fit the equations apart with "
            "ivsmooth.sur, or use errors='t' or 'normal'."
        )


def rough_fit(predictor: Predictor, target: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Fit a working response by lightly penalised least squares; return the coefficients and residuals."""
    design = predictor.design
    weights = np.ones(len(target)) if weights is None else weights
    gram = design.cross(design, weights, design.rows)
    ridge = np.where(np.arange(design.size) < design.n_fixed, 0.0, 1.0 + 1e-10 * np.diag(gram))
    factor = linalg.cho_factor(gram + np.diag(ridge))
    coefs = linalg.cho_solve(factor, design.project((weights * target)[None], design.rows)[0])
    fitted = np.empty(len(target))
    design.times(coefs, fitted)
    return coefs, target - fitted


def _without_gross_outliers(
    predictor: Predictor, target: Array, coefs: Array, residuals: Array
) -> tuple[Array, float]:
    """Refit until a few wild rows no longer set the residuals' scale, as they would the default priors'."""
    scale = float(np.sqrt(np.mean(residuals**2)))
    for _ in range(6):
        central = float(np.quantile(np.abs(residuals), 0.9)) / 1.645
        if not _EXACT < _GROSS * central < 0.99 * scale:
            break
        scale = _GROSS * central
        weights = (scale / np.maximum(np.abs(residuals), scale)) ** 2
        coefs, residuals = rough_fit(predictor, target, np.maximum(weights, 1e-10))
    return coefs, scale


def starting_values(
    equation: Equation, predictor: Predictor, values: Array, codes: Array, robust: bool, weights: Array | None
) -> tuple[Array, float]:
    """Return working coefficients to start from, and the rough working scale of the error."""
    if equation.response.has_levels:
        counts = np.bincount(codes, weights)
        below = np.cumsum(counts) / counts.sum()
        scores = special.ndtri(below - counts / counts.sum() / 2) - special.ndtri(below[0])
        coefs, sd = rough_fit(predictor, scores[codes], weights)[0], 1.0
    else:
        coefs, residuals = rough_fit(predictor, values, weights)
        sd = float(np.sqrt(np.average(residuals**2, weights=weights)))
        if sd < _EXACT:
            raise DataError(
                f"The regressors of {equation.name!r} fit it exactly on the {len(values):,} rows used, so it "
                "has no error to model. Remove the regressor that is made from it, or use more rows."
            )
        if robust:
            coefs, sd = _without_gross_outliers(predictor, values, coefs, residuals)
        if equation.response.limited:
            sd /= weighted_sd(values, weights)
    if predictor.offset is not None:
        coefs -= rough_fit(predictor, predictor.offset)[0]
    # A tight prior will hold a coefficient near its mean, and a start far from there would mislead the rest.
    trust = 1 / (1 + np.exp(-predictor.prior_log_variance) * sd**2 / len(values))
    return predictor.prior_mean + trust * (coefs - predictor.prior_mean), sd
