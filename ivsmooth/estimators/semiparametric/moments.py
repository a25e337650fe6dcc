"""Nonparametric instrumental variables, from ``E[y - f(d) - g(x) | z, x] = 0`` alone (Newey and Powell, 2003).

With m the sum of the moment functions times the residuals, ``exp(-m'Wm / 2)`` stands in for a likelihood (Kato,
2013), and the smooths keep their priors. W is the inverse of the covariance that m would have under homoskedastic
errors, equally correlated within clusters. The efficient W of GMM would give less weight to the moments of rows with
large errors, which biases the estimate when the errors are skewed (Altonji and Segal, 1996). The uncertainty comes
from a sandwich, which needs neither assumption.

With linear terms alone the fit is two-step GMM (Hansen, 1982), or 2SLS where that bias could matter. A count's error
multiplies its mean: see `multiplicative`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ivsmooth._arrays import Array
from ivsmooth._wording import count
from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.glm.effects import Loadings, with_recorded_effects
from ivsmooth.estimators.glm.estimation_sample import EstimationSample
from ivsmooth.estimators.glm.log_linear import mean_of_error
from ivsmooth.estimators.glm.penalised_design import PenalisedDesign
from ivsmooth.estimators.glm.smoothing import SmoothingPosterior, SmoothingPrior
from ivsmooth.estimators.glm.term_bases import equation_terms, response_less_offset, with_offsets_and_effects
from ivsmooth.estimators.linear.least_squares import fit_linear
from ivsmooth.estimators.linear.projection import linear_design
from ivsmooth.estimators.linear.reduced_form import ReducedForm
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.estimators.semiparametric.cross_check import compare_with_control
from ivsmooth.estimators.semiparametric.draws import DrawOptions
from ivsmooth.estimators.semiparametric.fit_from_draws import (
    fit_from_draws,
    residual_distribution,
    warn_of_wide_draws,
)
from ivsmooth.estimators.semiparametric.identification import check_identified
from ivsmooth.estimators.semiparametric.instruments import (
    CandidateSplines,
    MomentFunctions,
    candidate_splines,
    choose_moments,
    written_instruments,
)
from ivsmooth.estimators.semiparametric.moment_covariances import (
    MomentCovariances,
    design_effects_of,
    root_for_draws,
)
from ivsmooth.estimators.semiparametric.multiplicative import MultiplicativeMoments, count_design
from ivsmooth.estimators.semiparametric.supported_models import endogenous_columns, for_moments
from ivsmooth.estimators.separation import PendingWarning
from ivsmooth.exceptions import DataError, IdentificationError, ReliabilityWarning
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Parameters

_UPDATES = 2
# The instruments blur a curve, so they can hardly show that it is straight: the prior keeps away from that.
_CURVE_PRIOR = SmoothingPrior(power=0.4, scale=0.7, df=6.0)
# GMM gives way to 2SLS when its weights could bias it by this many standard errors.
_MOST_BIAS = 0.2


class _MomentEstimate(NamedTuple):
    """The (S, size) draws of the outcome's coefficients, the smooths' edf, and the moments in words."""

    coefs: Array
    edf: dict[str, float]
    description: str
    pending: list[PendingWarning]


def fit_moments(
    spec: Spec, vcov: Vcov, *, draws: int | None = None, seed: Any = None, cross_check: bool = True
) -> Fit:
    """Fit the outcome's equation to its moment conditions, and perhaps compare it with a control function."""
    options, sample = DrawOptions.read(draws, seed), EstimationSample.of(spec.rows, vcov)
    fitted, n_restrictions = for_moments(spec), _linear_restrictions(spec)
    equation = fitted.equations[0]
    loadings: Loadings = {}
    if equation.response.has_own_noise:
        (coefs, edf, description, pending), loadings = _multiplicative(spec, equation, sample, options)
        variance, distribution = 1.0, mean_of_error(np.zeros(options.count))
    else:
        if n_restrictions is None:
            coefs, edf, description, pending = _quasi_posterior(spec, equation, sample, options)
        else:
            coefs, edf, description, pending = _linear(spec, equation, sample, options, n_restrictions)
        residuals = _residuals(equation, coefs, sample)
        variance = float(sample.mean(residuals**2))
        distribution = residual_distribution(residuals, sample, options.count)
    cov = np.full((options.count, 1, 1), variance)
    parameters = Parameters((coefs,), (np.empty((options.count, 0)),), cov, outcome_law=distribution)
    facts = [("Moments", description)]
    try:
        pending += compare_with_control(spec, equation, coefs, sample) if cross_check else []
    except (DataError, IdentificationError):
        facts.append(("Cross-check", "not made, since method='control' refuses these data"))
    details = SemiparametricDetails(seed=options.seed, facts=facts, controls={})
    fit = fit_from_draws(fitted, "moments", sample, parameters, edf, details, pending)
    return warn_of_wide_draws(with_recorded_effects(fit, loadings))


def _residuals(equation: Equation, coefs: Array, sample: EstimationSample) -> Array:
    """Return the outcome's residuals at the mean of (S, size) draws."""
    linear, others = equation.design(sample.frame)
    mean = np.split(coefs.mean(axis=0), [linear.shape[1]])
    return np.asarray(equation.y - linear @ mean[0] - (0 if others is None else others @ mean[1]))


def _linear_restrictions(spec: Spec) -> int | None:
    """Count the over-identifying restrictions; None if the model is not linear, or has too few instruments."""
    if spec.smooth_names or spec.equations[0].response.has_own_noise:
        return None
    form = ReducedForm(linear_design(spec, True), Vcov())
    surplus = int(form.n_instruments) - len(form.names)
    return surplus if surplus >= 0 else None


def _linear(
    spec: Spec, equation: Equation, sample: EstimationSample, options: DrawOptions, n_restrictions: int
) -> _MomentEstimate:
    """Draw from the sampling distribution of two-step GMM or, if its weights could bias it, from that of 2SLS."""

    def draws(method: str) -> Array:
        fit = fit_linear(spec, sample.vcov, method=method)
        points, uncertainty = fit.parameters.coefs[0][:, : len(equation.columns)], fit.uncertainty
        added, slopes = uncertainty.root(points), np.eye(points.shape[1])[equation.slopes]
        root = root_for_draws(uncertainty.cov(points), added.T @ added, slopes)
        noise = options.normals(len(root), uncertainty.df) @ root
        return with_offsets_and_effects(equation, uncertainty.centre(points) + noise)

    if n_restrictions and sample.vcov.is_sandwich:
        coefs = draws("2sls")
        # Each restriction adds a bias of about the skewness of the errors' sum (Newey and Smith, 2004).
        if n_restrictions * _skewness_of_sum(_residuals(equation, coefs, sample), sample) > _MOST_BIAS:
            return _MomentEstimate(
                coefs, {}, "the instruments as written, by 2SLS, since skewed errors bias GMM", []
            )
    return _MomentEstimate(draws("gmm"), {}, "the instruments as written, which is two-step GMM", [])


def _skewness_of_sum(residuals: Array, sample: EstimationSample) -> float:
    """Return the absolute skewness of the residuals' weighted sum: over rows or, if that is larger, over clusters."""
    weighted = sample.weights * residuals
    own, with_neighbours = (
        sample.sampling_weights * residuals,
        sample.vcov.neighbours(weighted[:, None])[:, 0],
    )
    least = weighted @ own  # Fixed effects can make the clusters' sums vanish.
    return max(
        float(abs(weighted @ each**2) / max(weighted @ each, least) ** 1.5) for each in (own, with_neighbours)
    )


def _conditions(
    spec: Spec, equation: Equation, sample: EstimationSample
) -> tuple[PenalisedDesign, MomentFunctions, list[PendingWarning]]:
    """Choose the moment functions, and refuse an equation that they do not identify."""
    endogenous = endogenous_columns(spec)
    terms = equation_terms(equation, sample, endogenous, _CURVE_PRIOR)
    if equation.response.has_own_noise:
        design = count_design(equation, terms, sample)
    else:
        design = PenalisedDesign.of(terms, sample, equation.fixed_effects)
    exogenous, written, splines = (
        ~design.uses(endogenous),
        written_instruments(spec, sample),
        CandidateSplines(),
    )
    smooths = [smooth for stage in spec.equations[1:] for smooth in stage.smooths]
    if (
        np.count_nonzero(~exogenous) > sum(block.shape[1] for block in written)
        or not exogenous[design.n_unpenalised :].all()
        or any(smooth.columns - equation.variables - endogenous for smooth in smooths)
    ):
        splines = candidate_splines(spec, sample)
    moments = choose_moments(design, exogenous, written, splines, sample)
    size = len(moments.loadings)
    if 2 * size > sample.size - design.n_effects:
        raise IdentificationError(
            f"{sample.size:,} rows are too few for method='moments', which needs {size} moment conditions here and "
            "two rows for each. Use fewer terms, or a lower k."
        )
    return design, moments, check_identified(spec, design, moments, splines, sample)


def _quasi_posterior(
    spec: Spec, equation: Equation, sample: EstimationSample, options: DrawOptions
) -> _MomentEstimate:
    design, moments, pending = _conditions(spec, equation, sample)
    y = design.columns.demean(response_less_offset(equation, sample))
    smoothing, cov = _solve(design, moments, y, design.residual_sd(y, equation.name))
    precision = smoothing.precision + np.diag(smoothing.penalty)
    root = root_for_draws(cov, precision, design.slope_contrasts(equation) @ smoothing.covariance)
    edf, k = float(smoothing.edf.sum()), design.size
    factor = sample.small_sample_factor(equation, edf)
    normals = options.normals(2 * k, sample.df(equation, edf))
    noise = normals[:, :k] @ root * np.sqrt(factor if sample.vcov.small else 1.0)
    coefs = with_offsets_and_effects(
        equation, smoothing.draws(noise, normals[:, k:]) @ design.to_equation().T
    )
    pending += _vcov_warnings(equation, sample, factor)
    return _MomentEstimate(coefs, design.edf(smoothing), _describe(moments), pending)


def _multiplicative(
    spec: Spec, equation: Equation, sample: EstimationSample, options: DrawOptions
) -> tuple[_MomentEstimate, Loadings]:
    design, moments, pending = _conditions(spec, equation, sample)
    solved = MultiplicativeMoments(equation, design, moments)
    edf = float(solved.smoothing.edf.sum())
    factor = sample.small_sample_factor(equation, edf)
    normals = options.normals(2 * design.size + 1, sample.df(equation, edf))
    coefs = solved.draws(normals, factor if sample.vcov.small else 1.0)
    description = f"multiplicative; {_describe(moments)}"
    if (pvalue := solved.overidentification()) is not None:
        description += "; Hansen's J has " + ("p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}")
    pending += _vcov_warnings(equation, sample, factor)
    return _MomentEstimate(coefs, design.edf(solved.smoothing), description, pending), solved.loadings()


def _vcov_warnings(equation: Equation, sample: EstimationSample, factor: float) -> list[PendingWarning]:
    omitted = factor if equation.fixed_effects else 1.0
    return [(text, ReliabilityWarning) for text in vcov_warnings(sample.vcov, omitted, {})]


def _describe(moments: MomentFunctions) -> str:
    size, controls = len(moments.loadings), moments.n_controls
    return f"{count(size - controls, 'function')} of the instruments, {controls} of the controls"


def _solve(
    design: PenalisedDesign, moments: MomentFunctions, y: Array, sd: float
) -> tuple[SmoothingPosterior, Array]:
    """Update W's variance and correlation from the residuals; return the fit, and its scores' covariance."""
    sample, loadings = design.sample, moments.loadings
    totals = moments.transform.T @ moments.columns.project(y, sample.weights)
    covariances = MomentCovariances(moments, sample)
    working, smoothing = np.eye(len(loadings)) * sample.dispersion(sd**2), None
    design_effects: list[float] = []
    # The share of the errors' variance that the fixed effects leave in the residuals.
    left = 1.0 if sample.is_dependent else 1 - design.n_effects / sample.size
    for _ in range(1 + _UPDATES):
        weighted = left * linalg.solve(working, loadings, assume_a="pos")
        precision = loadings.T @ weighted
        smoothing = SmoothingPosterior(
            precision, weighted.T @ totals, design.blocks, sd, smoothing, design_effects
        )
        working, meat = covariances(y - design.times(smoothing.mode))
        cov = weighted.T @ meat @ weighted
        design_effects = design_effects_of(design, precision, cov)
    assert smoothing is not None
    if sample.vcov.is_jackknife:
        slopes = design.columns.rows(slice(0, len(y))) @ design.transform
        meat = covariances.jackknife(
            y - design.times(smoothing.mode), weighted @ smoothing.covariance, slopes
        )
        cov = weighted.T @ meat @ weighted
    return smoothing, cov
