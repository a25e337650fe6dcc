"""Two-step estimators, which add the first step's errors to the outcome's equation.

After a probit, a continuous outcome gets the error's conditional mean (Heckman, 1979): on the selected rows, in
each arm, or on all rows beside a binary treatment. A binary outcome gets the residuals of continuous first stages
(Rivers and Vuong, 1988), and is then put on the scale of an error with unit variance, as the joint model has it.

Every estimate is a sum over the rows of loadings times residuals, the first step's included. That sum gives the
sandwich, and with the residuals' variances under the model it gives the usual covariance.
"""

import math
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._linalg import covariance_root
from ivsmooth.estimators.absorbed import incidental_bias, n_coefficients
from ivsmooth.estimators.details import TwoStepDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov, sandwich_root, vcov_warnings
from ivsmooth.estimators.scores import cluster_factor
from ivsmooth.estimators.twostep.step import Step
from ivsmooth.estimators.uncertainty import DeltaMethod, neighbour_moves
from ivsmooth.exceptions import BoundaryWarning, ConvergenceWarning, IVSmoothWarning, ReliabilityWarning, warn
from ivsmooth.spec.spec import Spec
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.parameters import Parameters

_STEP, _MOST_RHO = 1e-3, 1 - 1e-6


def why_no_two_steps(spec: Spec) -> str | None:
    """Return why a model has no two-step estimator, if it has none."""
    outcomes, stages = spec.outcomes, spec.equations[len(spec.outcomes) :]
    is_heckman = len(stages) == 1 and stages[0].response.is_probability and not outcomes[0].response.limited
    is_probit = spec.kind == "iv" and outcomes[0].response.is_probability
    is_probit &= not any(each.response.limited or spec.regressors(spec.position(each)) for each in stages)
    if spec.kind in ("sur", "binary") or not (is_heckman or is_probit):
        return (
            "fits a continuous outcome after one binary equation (Heckman), or a binary outcome with continuous first "
            "stages that do not feed one another (Rivers and Vuong). Use method='ml'; or '2sls' for a linear model."
        )
    if spec.error_equations:
        return f"cannot fit an equation for {spec.error_equations[0].name}. Use method='ml'."
    if smooths := spec.smooth_names:
        return f"cannot fit penalised terms such as {smooths[0]}. Use method='mcmc', or a basis such as bs(x, df=5)."
    if shrunk := spec.penalised_names:
        return (
            f"cannot fit penalised terms such as {shrunk[0]}. Use method='mcmc', or write its terms plainly."
        )
    if is_probit and outcomes[0].held:
        return "rescales a probit's coefficients, so it cannot hold one at a known value. Use method='ml'."
    if spec.errors != NormalErrors() or spec.uncorrelated:
        return "needs normal errors with free correlations. Use method='ml', or remove errors= and uncorrelated=."
    return None


def fit_two_steps(spec: Spec, vcov: Vcov) -> Fit:
    """Fit the first stages, and then each outcome with their errors."""
    first = [Step(spec, each, np.empty((spec.nobs, 0))) for each in spec.equations[len(spec.outcomes) :]]
    errors = np.column_stack([step.residuals for step in first])
    second = [Step(spec, each, errors[each.rows]) for each in spec.outcomes]
    moments = _variance_terms(first, second)
    weights, steps = first[0].weights, [*second, *first]
    estimate = np.concatenate([*(step.coefs for step in steps), [each.mean for each in moments]])
    ends = np.cumsum([0, *(len(step.coefs) for step in steps)])
    spans = [slice(*pair) for pair in pairwise(ends)]

    loadings = _loadings(first, second, moments, spans, vcov.is_sandwich)
    residuals = np.column_stack([_spread(step.residuals, step.rows, spec.nobs) for step in steps])
    spare = np.column_stack([_spread(each.deviations, each.rows, spec.nobs) for each in moments])
    if vcov.is_sandwich:
        influence = np.einsum("snp,ns->np", loadings, residuals)
        influence[:, ends[-1] :] += spare
        root, n_subtracted = sandwich_root(lambda kind: kind.meat(weights[:, None] * influence), vcov)
    else:
        root, n_subtracted = (
            covariance_root(_model_covariance(first, second, moments, loadings, residuals, spare)),
            0,
        )
    n, k = n_coefficients(spec, vcov)
    k += len(first)
    root = root * np.sqrt(cluster_factor(vcov, n, k))
    points = estimate + neighbour_moves(root, _STEP)
    variances = points[:, ends[-1] :]
    if vcov.small:
        linear = [each for each in spec.equations if not each.response.limited]
        sizes = np.array(
            [
                (spec.rows.size(each.rows), each.n_estimated + Vcov().counted(each.fixed_effects))
                for each in linear
            ]
        )
        factors = np.sqrt(sizes[:, 0] / np.maximum(sizes[:, 0] - sizes[:, 1], 1))
        variances = variances * (
            factors**2 if first[0].is_probit else np.outer(factors, factors)[np.triu_indices(len(first))]
        )
    parameters, notes = (_heckman if first[0].is_probit else _rivers_vuong)(
        steps, [points[:, at] for at in spans], variances
    )

    named = spec.system.named(parameters)
    if first[0].is_probit:
        named |= {f"lambda({each.name})": parameters.cov[:, j, -1] for j, each in enumerate(spec.outcomes)}
    notes += [
        (
            f"The probit for {step.equation.name!r} has no finite maximum, because some regressors predict it "
            "perfectly. Their estimates and standard errors mean nothing: drop them, or use fit(method='mcmc').",
            ConvergenceWarning,
        )
        for step in steps
        if not step.converged
    ]
    doubts = vcov_warnings(vcov, vcov.factor(n, k) / cluster_factor(vcov, n, k), {})
    notes += [(text, ReliabilityWarning) for text in (*doubts, *incidental_bias(spec))]
    for text, category in notes:
        warn(text, category)
    read = DeltaMethod(_STEP, vcov.df(n, k) if vcov.small else None, n_subtracted)
    converged = all(step.converged for step in steps)
    return Fit(
        spec,
        "twostep",
        parameters,
        named,
        read,
        vcov,
        converged,
        TwoStepDetails(),
        warnings=tuple(text for text, _ in notes),
    )


class _Moment(NamedTuple):
    """An error variance or covariance: the weighted mean of some rows' terms.

    `deviations` are the terms' gaps from it, over the sum of the weights.
    """

    rows: Array
    mean: float
    deviations: Array

    @classmethod
    def of(cls, step: Step, terms: Array) -> "_Moment":
        mean = float(np.average(terms, weights=step.weights))
        return cls(step.rows, mean, (terms - mean) / step.weights.sum())


def _variance_terms(first: list[Step], second: list[Step]) -> list[_Moment]:
    if not first[0].is_probit:
        return [_Moment.of(a, a.residuals * b.residuals) for a, b in combinations_with_replacement(first, 2)]
    return [_Moment.of(step, step.residuals**2 + _hidden_variance(first[0], step)) for step in second]


def _hidden_variance(probit: Step, outcome: Step) -> Array:
    """Return how much knowing the probit's response lowers the variance of each row's error."""
    return outcome.added(outcome.coefs[None]).item() ** 2 * probit.curvature[outcome.rows]


def _spread(values: Array, rows: Array, size: int) -> Array:
    whole = np.zeros((size, *values.shape[1:]))
    whole[rows] = values
    return whole


def _loadings(
    first: list[Step], second: list[Step], moments: list[_Moment], spans: list[slice], exact: bool
) -> Array:
    """Return the (steps, rows, parameters) effects of each step's weighted residuals on all the estimates.

    Unless `exact`, a term whose mean is zero under the model is left out, as it is from Heckman's formula.
    """
    n_rows, start = len(first[0].rows), spans[-1].stop
    loadings = np.zeros((len(spans), n_rows, start + len(moments)))
    for own, step, at in zip(loadings, [*second, *first], spans, strict=True):
        own[step.rows, at] = step.design @ step.bread
    for j, (step, at) in enumerate(zip(second, spans, strict=False)):
        places = step.added(np.arange(len(step.coefs))[None])[0]
        for own, stage, place in zip(loadings[len(second) :], first, places, strict=True):
            # An added column falls by the stage's curvature when the stage's index rises.
            fall, slope = step.weights * stage.curvature[step.rows], step.coefs[place]
            pulls = (slope * fall * step.curvature)[:, None] * step.design
            pulls[:, place] -= exact * fall * step.residuals
            own[:, at] = stage.passed_on(_spread(pulls, step.rows, n_rows)) @ step.bread
            if stage.is_probit:
                share = step.weights / step.weights.sum()
                shrinkage = stage.curvature[step.rows]
                error = stage.residuals[step.rows]
                bend = error - shrinkage * (2 * error + stage.index[step.rows])
                pull = share * slope * (slope * bend + 2 * exact * step.residuals * shrinkage)
                own[:, start + j] = stage.passed_on(_spread(pull[:, None], step.rows, n_rows))[:, 0]
                loadings[:, :, start + j] += (
                    2 * slope * (share @ shrinkage) * loadings[:, :, at.start + place]
                )
    return loadings


def _model_covariance(
    first: list[Step],
    second: list[Step],
    moments: list[_Moment],
    loadings: Array,
    residuals: Array,
    spare: Array,
) -> Array:
    """Return the covariance that the model implies. The variances' own terms keep their sample moments."""
    weights, size = first[0].weights, len(moments)
    root = np.sqrt(weights)[:, None]
    shared = np.linalg.lstsq(root * residuals, root * spare, rcond=None)[0]
    left, cov = root * (spare - residuals @ shared), np.zeros((loadings.shape[2],) * 2)
    cov[-size:, -size:] = left.T @ left
    loadings = loadings + np.pad(shared, ((0, 0), (len(cov) - size, 0)))[:, None]
    if first[0].is_probit:
        own = [
            np.maximum(moment.mean - _hidden_variance(first[0], step), 0)
            for step, moment in zip(second, moments, strict=True)
        ]
        terms = [(j, j, _spread(own[j], step.rows, len(weights))) for j, step in enumerate(second)]
        terms.append((len(second), len(second), first[0].curvature))
    else:
        stages = residuals[:, 1:].T * weights @ residuals[:, 1:] / weights.sum()
        terms = [
            (0, 0, second[0].curvature),
            *((a + 1, b + 1, value) for (a, b), value in np.ndenumerate(stages)),
        ]
    return cov + sum(loadings[a].T * (weights * variance) @ loadings[b] for a, b, variance in terms)


_Notes = list[tuple[str, type[IVSmoothWarning]]]


def _heckman(steps: list[Step], points: list[Array], variances: Array) -> tuple[Parameters, _Notes]:
    cov, notes = np.full((len(variances), len(steps), len(steps)), np.nan), _Notes()
    cov[:, -1, -1] = 1
    for j, step in enumerate(steps[:-1]):
        cov[:, j, -1] = cov[:, -1, j] = slope = step.added(points[j])[:, 0]
        rho = slope[0] / math.sqrt(variances[0, j])
        cov[:, j, j] = variances[:, j] if abs(rho) < _MOST_RHO else (slope / _MOST_RHO) ** 2
        if abs(rho) >= _MOST_RHO:
            text = (
                f"The two steps imply a correlation of {rho:.2f} for {step.equation.name!r}. It is held at its "
                "bound, and sigma follows from lambda. The instruments may be weak, or the errors far from normal."
            )
            notes.append((text, BoundaryWarning))
    coefs = tuple(step.reported(own) for step, own in zip(steps, points, strict=True))
    return Parameters(coefs, (np.empty((len(cov), 0)),) * len(steps), cov), notes


def _rivers_vuong(steps: list[Step], points: list[Array], variances: Array) -> tuple[Parameters, _Notes]:
    cov, (rows, columns) = np.ones((len(variances), len(steps), len(steps))), np.triu_indices(len(steps) - 1)
    cov[:, rows + 1, columns + 1] = cov[:, columns + 1, rows + 1] = variances
    slopes = steps[0].added(points[0])
    shared = np.einsum("sab,sb->sa", cov[:, 1:, 1:], slopes)
    scale = np.sqrt(1 + (shared * slopes).sum(axis=1, keepdims=True))
    cov[:, 0, 1:] = cov[:, 1:, 0] = shared / scale
    outcome, *stages = (step.reported(own) for step, own in zip(steps, points, strict=True))
    return Parameters((outcome / scale, *stages), (np.empty((len(cov), 0)),) * len(steps), cov), []
