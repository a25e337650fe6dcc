"""The control-function estimator (Newey, Powell and Vella, 1999; Imbens and Newey, 2009).

The latent outcome is ``f(d) + g(x) + h(v) + noise``, where v is the normal score of the first stage's standardised
error and h has mean zero. It assumes that the outcome's error and v are together independent of the instruments
and controls. For a binary or censored outcome the noise is normal, and the error's distribution is that of
``h(v) + noise`` over the rows, so that expected outcomes are the average structural function (Blundell and Powell,
2004).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import covariance_root, matrix_power
from ivsmooth.estimators.curves.control_function import ControlFunction
from ivsmooth.estimators.curves.draws import DrawOptions
from ivsmooth.estimators.curves.first_stage import FirstStage, fit_first_stage, smoothed_variables
from ivsmooth.estimators.curves.fit_from_draws import (
    fit_from_draws,
    normal_mixture,
    residual_distribution,
    strata,
)
from ivsmooth.estimators.curves.outcome import fit_outcome
from ivsmooth.estimators.curves.supported_models import endogenous_columns, for_control
from ivsmooth.estimators.details import ControlCurve, SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.block_design import BlockDesign
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.irls import GLMFit
from ivsmooth.estimators.glm.responses import TobitResponse
from ivsmooth.estimators.glm.smoothing import SmoothingPrior
from ivsmooth.estimators.glm.stacking import Dependence, Step, stack_scores
from ivsmooth.estimators.glm.term_bases import TermBasis, equation_terms, with_offsets_and_effects
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.estimators.separation import PendingWarning
from ivsmooth.exceptions import IdentificationWarning, ReliabilityWarning
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Mixture, Parameters

# The smoothness that predicts best leaves too much bias at a sharp turn for the band to cover it.
_CURVE_PRIOR = SmoothingPrior(undersmoothing=1.3)
# The stability check fails if its test rejects at this level, and the curve would move by this share of its size.
_ALPHA, _MATERIAL = 0.01, 0.05
_HEAPED_SHARE, _SMALL_GROUPS = 0.25, 10


def fit_control(spec: Spec, vcov: Vcov, *, draws: int | None = None, seed: Any = None) -> Fit:
    """Fit the first stages, and then the outcome given their control functions."""
    options, sample = DrawOptions.read(draws, seed), EstimationSample.of(spec.rows, vcov)
    fitted, endogenous = for_control(spec), endogenous_columns(spec)
    equation = fitted.equations[0]
    stages = [
        fit_first_stage(each, frozenset(spec.instruments[each.name]), sample) for each in fitted.equations[1:]
    ]
    # Sorted, so that the order of the equations cannot move the fit.
    controls = [
        ControlFunction(stage, sample) for stage in sorted(stages, key=lambda each: each.equation.name)
    ]
    own = equation_terms(equation, sample, endogenous, _CURVE_PRIOR)
    added = [*(term for each in controls for term in each.terms), *_shared_nonlinearities(fitted, stages)]
    outcome = fit_outcome(equation, [*own, *added], sample)
    design, total_edf = outcome.design, float(outcome.smoothing.edf.sum())

    to_controls = [
        np.vstack([design.to_term(len(own) + 2 * j), design.to_term(len(own) + 2 * j + 1)])
        for j in range(len(controls))
    ]
    # What is not in the formula is part of its error.
    to_error = design.transform * np.isin(design.term_of, len(own) + np.arange(len(added)))
    confounding = design.columns.times(to_error @ outcome.coefs)
    interactions = design.columns.demean(np.hstack([each.interactions() for each in controls]))
    information = _information(outcome, interactions)
    factor = sample.small_sample_factor(equation, total_edf)
    slopes = [each.derivatives(its @ outcome.coefs) for each, its in zip(controls, to_controls, strict=True)]
    root, stage_roots = _covariance_roots(
        equation,
        outcome,
        controls,
        slopes,
        confounding,
        interactions,
        information,
        factor if vcov.small else 1.0,
    )

    normals = options.normals(len(root) + design.size, sample.df(equation, total_edf))
    shared, of_priors = np.split(normals, [len(root)], axis=1)
    working = outcome.smoothing.draws(shared @ root[:, : design.size], of_priors)
    if equation.response.limited:
        working, distribution, errors = _on_latent_scale(outcome, working, to_error, confounding)
    else:
        errors = confounding + outcome.residuals
        distribution = residual_distribution(errors, sample, options.count)
    coefs = [with_offsets_and_effects(equation, working @ design.to_equation().T)]
    edf = design.edf(outcome.smoothing)
    for stage in stages:
        mean = stage.mean.coefs + shared @ stage_roots[stage.equation.name]
        coefs.append(with_offsets_and_effects(stage.equation, mean @ stage.mean.design.to_equation().T))
        edf |= stage.mean.design.edf(stage.mean.smoothing)

    stability = _test_stability(outcome, interactions, information, root, design.uses(endogenous))
    curves = {
        each.stage.equation.name: ControlCurve(
            errors=each.errors, scores=each.knots, values=working @ (each.at_errors() @ its).T
        )
        for each, its in zip(controls, to_controls, strict=True)
    }
    curves = {stage.equation.name: curves[stage.equation.name] for stage in stages}
    details = SemiparametricDetails(options.seed, _facts(stages, edf, stability[0]), curves, stability)
    pending = identification_warnings(fitted, sample)
    pending += [
        (text, ReliabilityWarning)
        for text in vcov_warnings(vcov, factor if equation.fixed_effects else 1.0, {})
    ]
    parameters = _parameters(
        equation, coefs, distribution, [errors, *(each.errors for each in stages)], sample
    )
    return fit_from_draws(fitted, "control", sample, parameters, edf, details, pending)


def _shared_nonlinearities(spec: Spec, stages: Sequence[FirstStage]) -> list[TermBasis]:
    """Return the splines of controls that the first stages added. Left out here, they would act as instruments."""
    outcome, instruments = spec.equations[0], {name for used in spec.instruments.values() for name in used}
    linear = outcome.variables - smoothed_variables(outcome) - instruments
    terms = {min(term.variables): term for stage in stages for term in stage.nonlinearities}
    return [replace(terms[name], name="", orthogonal_to=1) for name in sorted(linear & set(terms))]


def _information(outcome: GLMFit, interactions: Array) -> Array:
    """Return the (k + q, k + q) precision that the outcome's regression would have with q more columns."""
    design, weights = outcome.design, outcome.design.weights / outcome.dispersion
    cross = np.column_stack([design.project(column) for column in interactions.T]) / outcome.dispersion
    return np.block(
        [[outcome.smoothing.precision, cross], [cross.T, interactions.T * weights @ interactions]]
    )


def _covariance_roots(
    equation: Equation,
    outcome: GLMFit,
    controls: Sequence[ControlFunction],
    slopes: Sequence[tuple[Array, Array]],
    confounding: Array,
    interactions: Array,
    information: Array,
    factor: float,
) -> tuple[Array, dict[str, Array]]:
    """Stack the scores of the first stages, of the control functions' mean, and of the outcome.

    `slopes` holds each control function's derivatives in its stage's mean and log scale. Returns columns of one
    root of a covariance: for the scores of the outcome and the interactions, and for each stage's mean coefficients.
    """
    design, sample = outcome.design, outcome.design.sample
    first = [each.stage.steps() for each in controls]
    through = [
        Dependence(step, slope)
        for steps, own in zip(first, slopes, strict=True)
        for step, slope in zip(steps, own, strict=True)
    ]
    # The control functions are centred on their estimated mean, whose error goes to the intercept.
    centre = Step.of_mean(confounding, sample, through)
    depends_on = [Dependence(each.earlier, -outcome.curvature * each.residual) for each in through]
    last = Step.of(outcome, [*depends_on, Dependence(centre, outcome.curvature)], interactions)
    # The outcome's prior adds its noise in the draws, where it varies with the smoothing variances.
    if sample.vcov.is_sandwich:
        is_normal = outcome.response.least_dispersion is not None
        variances = outcome.residuals**2 + (
            sample.mean(outcome.residuals**2) if is_normal else outcome.curvature
        )
        root = design.transform @ covariance_root(outcome.bread).T
        lost = sample.leverage_meat(design.columns, root, outcome.curvature, variances)
        lost = np.pad(design.transform.T @ lost @ design.transform, (0, interactions.shape[1]))
        last, shocks = replace(last, variance=lost), None
    else:
        last = replace(last, variance=outcome.dispersion**2 * information)
        shocks = [{each.earlier: each.earlier.residuals for each in last.depends_on}]
    stacked = stack_scores(
        [last, *(mean for mean, _ in first)],
        sample,
        factor,
        shocks,
        protected=design.slope_contrasts(equation),
    )
    means = {
        each.stage.equation.name: stacked.coefficient_root(mean)
        for each, (mean, _) in zip(controls, first, strict=True)
    }
    return stacked.roots[last] / outcome.dispersion, means


def _on_latent_scale(
    outcome: GLMFit, working: Array, to_error: Array, confounding: Array
) -> tuple[Array, Mixture, Array]:
    """Rescale a probit's or a Tobit's draws; also return the distribution of ``h(v) + noise``, and each row's h.

    That distribution has one normal for each stratum of h. A probit's scale gives the whole error a variance of
    one, as in the joint model, and a Tobit's is that of the data.
    """
    sample, coefs = outcome.design.sample, working @ to_error.T
    codes, means, variances, shares = strata(confounding, sample), [], [], []
    for code in range(codes.max() + 1):
        rows = np.flatnonzero(codes == code)
        columns = BlockDesign(tuple(block[rows] for block in outcome.design.columns.blocks))
        weights = sample.weights[rows] / sample.weights[rows].sum()
        shares.append(sample.weights[rows].sum() / sample.weights.sum())
        means.append(coefs @ columns.project(np.ones(len(rows)), weights))
        variances.append(1 + np.sum(coefs @ columns.gram(weights) * coefs, axis=1) - means[-1] ** 2)
    mean, variance = np.column_stack(means), np.column_stack(variances)
    if isinstance(outcome.response, TobitResponse):
        # With few uncensored rows a normal draw could come near zero, where the true likelihood vanishes.
        at = outcome.response.column(outcome.design)
        working[:, at] = np.maximum(working[:, at], working[:, at].mean() / 4)
        scales = outcome.response.sd / working[:, at, None]
    else:
        scales = ((variance + mean**2) @ shares)[:, None] ** -0.5
    distribution = normal_mixture(np.array(shares), mean * scales, variance * scales**2)
    return working * scales, distribution, confounding * scales.mean()


def _parameters(
    equation: Equation,
    coefs: list[Array],
    distribution: Mixture,
    errors: list[Array],
    sample: EstimationSample,
) -> Parameters:
    """Join the draws with the errors' covariance, of which only a limited outcome's variance is drawn."""
    residuals, size, scalars = np.column_stack(errors), len(coefs[0]), {}
    cov = np.tile(residuals.T * sample.weights @ residuals / sample.weights.sum(), (size, 1, 1))
    if equation.response.limited:
        squares = distribution.covs[:, :, 0, 0] + distribution.means[:, :, 0] ** 2
        cov[:, 0, 0] = np.sum(distribution.weights * squares, axis=1)
        if not equation.response.has_levels:
            scalars[f"sigma({equation.name})"] = np.sqrt(cov[:, 0, 0])
    return Parameters(
        tuple(coefs), (np.empty((size, 0)),) * len(coefs), cov, scalars=scalars, outcome_law=distribution
    )


def _test_stability(
    outcome: GLMFit, interactions: Array, information: Array, root: Array, endogenous: Array
) -> tuple[float, bool]:
    """Return the p-value of the score test that the interactions add nothing, and whether the fit passes.

    It also passes if adding them would hardly move the fit of the `endogenous` working columns.
    """
    smoothing, k = outcome.smoothing, outcome.design.size
    scores = (outcome.design.sample.weights * outcome.residuals) @ interactions / outcome.dispersion
    projection = smoothing.covariance @ information[:k, k:]
    efficient = np.vstack(
        [root[:, k:] - root[:, :k] @ projection, np.sqrt(smoothing.prior_noise)[:, None] * projection]
    )
    statistic = np.sum((matrix_power(efficient.T @ efficient, -0.5) @ scores) ** 2)
    pvalue = float(special.chdtrc(len(scores), statistic))
    schur = information[k:, k:] - information[k:, :k] @ projection
    shift = (projection @ matrix_power(schur, -1.0) @ scores)[endogenous]
    own = np.ix_(endogenous, endogenous)
    precision, coefs = smoothing.precision[own], outcome.coefs[endogenous]
    noise = np.sum(precision * smoothing.covariance[own])
    matters = shift @ precision @ shift > max(noise, _MATERIAL**2 * (coefs @ precision @ coefs))
    return pvalue, not (matters and pvalue < _ALPHA)


def _facts(stages: Sequence[FirstStage], edf: dict[str, float], pvalue: float) -> list[tuple[str, str]]:
    lines = []
    for stage in stages:
        name, of_mean = stage.equation.name, sum(edf[term.name] for term in stage.nonlinearities)
        of_scale = stage.log_scale.smoothing.edf.sum() - 1
        lines.append(
            f"{name}: edf {edf[f'control({name})']:.1f} (first stage: bends {of_mean:.1f}, spread {of_scale:.1f})"
        )
    shown = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
    return [("Control function", ". ".join(lines)), ("Stability", f"p {shown}")]


def identification_warnings(spec: Spec, sample: EstimationSample) -> list[PendingWarning]:
    """Word the signs that a control function does not remove the confounding."""
    outcome, *stages = spec.equations
    other = (
        "method='moments'" if outcome.response.fits_least_squares else "method='moments' on the plain number"
    )
    texts = []
    for stage in stages:
        codes = np.unique(stage.y, return_inverse=True)[1]
        if (share := np.bincount(codes, sample.weights).max() / sample.weights.sum()) > _HEAPED_SHARE:
            texts.append(
                f"{share:.0%} of the rows have one value of {stage.name!r}. A control function needs a regressor "
                f"that moves smoothly with its error, so the estimate can be biased. Compare {other}."
            )
        elif not sample.is_dependent and _is_set_for_groups(
            codes, spec.instruments[stage.name], outcome.y, sample
        ):
            texts.append(
                f"{stage.name!r} and its instruments are constant within {codes.max() + 1:,} groups of rows, so its "
                "first stage has only that many observations. Counting every row biases the estimate. Pass "
                "cov_type='cluster', with groups= naming the level at which they are set."
            )
    if (effects := sum(len(term.levels) for term in outcome.fixed_effects)) > sample.size / _SMALL_GROUPS:
        texts.append(
            f"There are only {sample.size / effects:.1f} rows for each fixed effect, so the first stage's errors are "
            f"poorly known. Confounding that is not linear in them is then only partly removed. Compare {other}."
        )
    return [(text, IdentificationWarning) for text in texts]


def _is_set_for_groups(codes: Array, instruments: Sequence[str], y: Array, sample: EstimationSample) -> bool:
    """Tell whether rows that share a regressor's value share the instruments too, and are no mere copies."""
    if 2 * (codes.max() + 1) > len(codes):
        return False
    example = np.empty(codes.max() + 1, dtype=int)
    example[codes] = np.arange(len(codes))
    columns = (sample.frame[name].to_numpy() for name in instruments)
    return all((each == each[example[codes]]).all() for each in columns) and bool(
        (y != y[example[codes]]).any()
    )
