"""From equations bound to data to the system that backends work on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivsmooth._typing import Array
from ivsmooth.exceptions import DataError, FormulaError, IVSmoothError
from ivsmooth.formula import Equation
from ivsmooth.models import error_priors
from ivsmooth.models.predictors import PredictorBuilder
from ivsmooth.models.prior_choice import PriorChoice
from ivsmooth.models.starting import starting_values
from ivsmooth.system.covariance import Covariance, Recursion, RegressionPriors
from ivsmooth.system.joint import DF_NAME, GAP_MEAN, GAP_SD, JointLikelihood
from ivsmooth.system.laws import DirichletProcess, ErrorLaw, NormalErrors, StudentT
from ivsmooth.system.mixture import MixtureLikelihood
from ivsmooth.system.model import System
from ivsmooth.system.observations import ABSENT, Observations
from ivsmooth.system.predictor import Predictor
from ivsmooth.system.priors import Priors
from ivsmooth.system.responses import Continuous


def assemble(
    equations: Sequence[Equation],
    data: pd.DataFrame,
    *,
    priors: Priors | None,
    errors: ErrorLaw,
    uncorrelated: frozenset[frozenset[int]] = frozenset(),
) -> System:
    """Sort the rows, and build each equation's predictor and the errors' likelihood."""
    choice = PriorChoice(priors)
    if choice.priors.link is not None:
        raise IVSmoothError("Priors(link=...) is for ivsmooth.binary; this model has no link to estimate.")
    values, codes = (
        np.zeros((len(equations), len(data))),
        np.full((len(equations), len(data)), ABSENT, dtype=np.int32),
    )
    for j, equation in enumerate(equations):
        values[j, equation.rows], codes[j, equation.rows] = (
            equation.y,
            equation.response.intervals(equation.y),
        )
    order = np.lexsort(
        [_locality(equations, data), *codes[::-1], *np.minimum(codes, 0)[::-1], *(codes == ABSENT)[::-1]]
    )
    values, codes = np.ascontiguousarray(values[:, order]), np.ascontiguousarray(codes[:, order])

    predictors, starts, sds = [], [], np.ones(len(equations))
    for j, equation in enumerate(equations):
        present = np.flatnonzero(codes[j] != ABSENT)
        rows = slice(int(present[0]), int(present[-1]) + 1)
        assert len(present) == rows.stop - rows.start, "Row sets must be nested or disjoint."
        location, scale = equation.response.location_and_scale(equation.y)
        if scale <= 1e-14 * abs(location):
            raise DataError(f"The response {equation.name!r} is constant on the {len(present):,} rows used.")
        frame = data[sorted(equation.variables)].take(order[rows]).reset_index(drop=True)
        predictor = PredictorBuilder(equation, frame, rows, location, scale, choice).build()
        values[j, rows] = (values[j, rows] - predictor.location) / predictor.scale
        robust = not isinstance(errors, NormalErrors)
        start, sds[j] = starting_values(equation, predictor, values[j, rows], codes[j, rows], robust)
        predictors.append(predictor)
        starts.append(start)
        if equation.response.n_cuts:
            choice.described[f"cuts({equation.name})"] = (
                f"default: the first is about the mean index, and each gap is log-normal({GAP_MEAN:g}, {GAP_SD:g})"
            )

    recursion = Recursion([predictor.rows for predictor in predictors], uncorrelated)
    units = np.array([predictor.scale for predictor in predictors])
    responses = [equation.response for equation in equations]
    unit_variance = np.array([response.unit_variance for response in responses])
    observations = Observations(values, codes)
    likelihood: JointLikelihood
    if isinstance(errors, DirichletProcess):
        _check_mixture(equations, predictors, uncorrelated)
        base = error_priors.base_measure(choice, errors, units, sds)
        one_cluster = RegressionPriors.inverse_wishart(recursion.free, base.df - len(units) + 1, base.scale)
        covariance = Covariance(recursion, unit_variance, sds, one_cluster)
        likelihood = MixtureLikelihood(predictors, responses, observations, covariance, errors)
        likelihood.base = base
    else:
        regressions = error_priors.regression_priors(choice, recursion, units, unit_variance, sds)
        covariance = Covariance(recursion, unit_variance, sds, regressions)
        likelihood = JointLikelihood(predictors, responses, observations, covariance, errors)
    if isinstance(errors, StudentT):
        choice.described[DF_NAME] = (
            f"1 + {errors.df_prior!r}" if errors.df is None else f"fixed at {errors.df:g}"
        )
    return System(predictors, likelihood, order, np.concatenate(starts), choice.finish())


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
        if not isinstance(equation.response, Continuous):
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
