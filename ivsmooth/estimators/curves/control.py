"""The control-function estimator (Newey, Powell and Vella, 1999; Imbens and Newey, 2009).

The latent outcome is ``f(d) + g(x) + h(v) + noise``, where v is the normal score of the first stage's standardised
error and h has mean zero. It assumes that the outcome's error and v are together independent of the instruments
and controls. For a binary or censored outcome the noise is normal, and the error's law is that of ``h(v) + noise``
over the rows, so that expected outcomes are the average structural function (Blundell and Powell, 2004).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ivsmooth._arrays import Array
from ivsmooth._linalg import matrix_power
from ivsmooth.estimators.curves.columns import Tall
from ivsmooth.estimators.curves.control_function import ControlFunction
from ivsmooth.estimators.curves.draws import Draws
from ivsmooth.estimators.curves.first_stage import FirstStage, curved_variables, fit_first_stage
from ivsmooth.estimators.curves.outcome import OutcomeFit, fit_outcome
from ivsmooth.estimators.curves.record import Doubt, curve_fit, law_of_residuals, normal_mixture, strata
from ivsmooth.estimators.curves.regression import Piece, completed, pieces_of
from ivsmooth.estimators.curves.restate import endogenous_columns, for_control
from ivsmooth.estimators.curves.sample import Sample
from ivsmooth.estimators.curves.smoothing import Caution, mixture_draws
from ivsmooth.estimators.curves.stacking import StackedScores
from ivsmooth.estimators.details import ControlCurve, SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.sandwich import Vcov, vcov_warnings
from ivsmooth.exceptions import IdentificationWarning, ReliabilityWarning
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.spec import Spec
from ivsmooth.system.parameters import Mixture, Parameters

# The smoothness that predicts best leaves too much bias at a sharp turn for the band to cover it.
_CAUTION = Caution(slack=1.3)
_CLEAR, _MATERIAL = 0.01, 0.05
_HEAPED_SHARE, _SMALL_GROUPS = 0.25, 10


def fit_control(spec: Spec, vcov: Vcov, *, draws: int | None = None, seed: Any = None) -> Fit:
    """Fit the first stages, and then the outcome given their control functions."""
    wanted, sample, fitted = Draws.read(draws, seed), Sample(spec.rows, vcov), for_control(spec)
    equation, endogenous = fitted.equations[0], endogenous_columns(spec)
    stages = [
        fit_first_stage(each, frozenset(spec.instruments[each.name]), sample) for each in fitted.equations[1:]
    ]
    controls = [ControlFunction(stage, sample) for stage in stages]
    own = pieces_of(equation, sample, endogenous, _CAUTION)
    added = [piece for each in controls for piece in each.pieces]
    outcome = fit_outcome(equation, [*own, *added, *_shared_bends(fitted, stages)], sample)
    regression, smoothing = outcome.regression, outcome.smoothing

    maps = [
        np.vstack([regression.to_piece(j), regression.to_piece(j + 1)])
        for j in range(len(own), len(own) + len(added), 2)
    ]
    slopes = [each.derivatives(its @ smoothing.mode) for each, its in zip(controls, maps, strict=True)]
    # What is not in the formula is part of its error.
    to_error = regression.transform * (
        (regression.owners >= len(own)) & (regression.owners != outcome.scale_piece)
    )
    control, total_edf = regression.columns.times(to_error @ smoothing.mode), float(smoothing.edf.sum())
    factor, probes = sample.correction(equation, total_edf), np.hstack([each.probes() for each in controls])
    scores = StackedScores(outcome, stages, slopes, control, probes, sample, factor if vcov.small else 1.0)

    normals = wanted.normals(len(scores.own) + regression.size, sample.df(equation, total_edf))
    shared, priors = np.split(normals, [len(scores.own)], axis=1)
    working = mixture_draws(smoothing, shared @ scores.own, priors)
    if equation.response.limited:
        units, law, errors = _latent_law(outcome, working, working @ to_error.T, control, sample)
        working *= units[:, None]
    else:
        errors = control + outcome.factors / outcome.curvature
        law = law_of_residuals(errors, sample, wanted.count)
    coefs = [completed(equation, working @ regression.to_equation().T)]
    edf = regression.edf(smoothing)
    for stage, root in zip(stages, scores.means, strict=True):
        mean = stage.mean.smoothing.mode + shared @ root
        coefs.append(completed(stage.equation, mean @ stage.mean.regression.to_equation().T))
        edf |= stage.mean.regression.edf(stage.mean.smoothing)

    marked = np.array([bool(piece.variables & endogenous) for piece in regression.pieces])[regression.owners]
    pvalue, matters = _independence(outcome, scores, marked)
    curves = {
        stage.equation.name: ControlCurve(
            errors=each.errors, scores=each.knots, values=working @ (each.at_errors() @ its).T
        )
        for stage, each, its in zip(stages, controls, maps, strict=True)
    }
    stability = pvalue, not (matters and pvalue < _CLEAR)
    record = SemiparametricDetails(wanted.seed, _facts(stages, edf, pvalue), curves, stability)
    doubts = _doubts(fitted, sample)
    doubts += [
        (text, ReliabilityWarning)
        for text in vcov_warnings(vcov, factor if equation.fixed_effects else 1.0, {})
    ]
    parameters = _parameters(equation, coefs, law, [errors, *(stage.errors for stage in stages)], sample)
    return curve_fit(fitted, "control", sample, parameters, edf, record, doubts)


def _shared_bends(spec: Spec, stages: Sequence[FirstStage]) -> list[Piece]:
    """Return the bends that the first stages added in controls. Left out here, they would act as instruments."""
    outcome, instruments = spec.equations[0], {name for used in spec.instruments.values() for name in used}
    straight = outcome.variables - curved_variables(outcome) - instruments
    bends = {bend.variables: bend for stage in stages for bend in stage.bends if bend.variables <= straight}
    return [replace(bend, name="", apart=1) for bend in bends.values()]


def _latent_law(
    outcome: OutcomeFit, working: Array, coefs: Array, control: Array, sample: Sample
) -> tuple[Array, Mixture, Array]:
    """Return each draw's unit, the law of ``h(v) + noise`` in that unit, and each row's estimate of h in it.

    The law has one normal for each stratum of h. A probit's unit gives the whole error a variance of one, as in
    the joint model, and a tobit's is that of the data.
    """
    codes, means, variances, shares = strata(control, sample), [], [], []
    for code in range(codes.max() + 1):
        rows = np.flatnonzero(codes == code)
        own = Tall(tuple(block[rows] for block in outcome.regression.columns.blocks))
        weights = sample.weights[rows]
        shares.append(weights.sum() / sample.weights.sum())
        means.append(coefs @ own.project(weights) / weights.sum())
        variances.append(
            1 + np.sum(coefs @ own.gram(weights) * coefs, axis=1) / weights.sum() - means[-1] ** 2
        )
    mean, variance = np.column_stack(means), np.column_stack(variances)
    if outcome.inverse_scale is None:
        units = ((variance + mean**2) @ shares) ** -0.5
    else:
        # With few uncensored rows a normal draw could come near zero, where the true likelihood vanishes.
        inverse_scale = working[:, outcome.inverse_scale]
        units = 1 / np.maximum(inverse_scale, inverse_scale.mean() / 4)
    law = normal_mixture(np.array(shares), mean * units[:, None], variance * units[:, None] ** 2)
    return units, law, control * units.mean()


def _parameters(
    equation: Equation, coefs: list[Array], law: Mixture, errors: list[Array], sample: Sample
) -> Parameters:
    """Join the draws with the errors' covariance, of which only a limited outcome's variance is drawn."""
    residuals, size, scalars = np.column_stack(errors), len(coefs[0]), {}
    cov = np.tile(residuals.T * sample.weights @ residuals / sample.weights.sum(), (size, 1, 1))
    if equation.response.limited:
        cov[:, 0, 0] = np.sum(law.weights * (law.covs[:, :, 0, 0] + law.means[:, :, 0] ** 2), axis=1)
        if not equation.response.has_levels:
            scalars[f"sigma({equation.name})"] = np.sqrt(cov[:, 0, 0])
    return Parameters(
        tuple(coefs), (np.empty((size, 0)),) * len(coefs), cov, scalars=scalars, outcome_law=law
    )


def _independence(outcome: OutcomeFit, scores: StackedScores, endogenous: Array) -> tuple[float, bool]:
    """Test that the probes add nothing; and tell whether adding them would move the `endogenous` columns' fit."""
    smoothing, k = outcome.smoothing, outcome.regression.size
    shared, own = scores.probe_precision[:k], scores.probe_precision[k:]
    pull = smoothing.covariance @ shared
    root = np.vstack([scores.probes - scores.own @ pull, np.sqrt(smoothing.penalty)[:, None] * pull])
    statistic = np.sum((matrix_power(root.T @ root, -0.5) @ scores.probe_scores) ** 2)
    shift = (pull @ matrix_power(own - shared.T @ pull, -1.0) @ scores.probe_scores)[endogenous]
    gram, mode = outcome.regression.gram()[endogenous][:, endogenous], smoothing.mode[endogenous]
    noise = np.sum(gram * smoothing.covariance[endogenous][:, endogenous])
    matters = shift @ gram @ shift > max(noise, _MATERIAL**2 * (mode @ gram @ mode))
    return float(special.chdtrc(len(own), statistic)), bool(matters)


def _facts(stages: Sequence[FirstStage], edf: dict[str, float], pvalue: float) -> list[tuple[str, str]]:
    lines = []
    for stage in stages:
        name = stage.equation.name
        bends = sum(value for term, value in edf.items() if term.startswith(f"{stage.equation.prefix}bend("))
        spread = stage.log_scale.smoothing.edf.sum() - 1
        lines.append(
            f"{name}: edf {edf[f'control({name})']:.1f} (first stage: bends {bends:.1f}, spread {spread:.1f})"
        )
    shown = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
    return [("Control function", ". ".join(lines)), ("Stability", f"p {shown}")]


def _doubts(spec: Spec, sample: Sample) -> list[Doubt]:
    """Word the signs that a control function does not remove the confounding."""
    outcome, *stages = spec.equations
    other = (
        "method='moments'" if outcome.response.fits_least_squares else "method='moments' on the plain number"
    )
    texts = []
    for stage in stages:
        share = (
            np.bincount(np.unique(stage.y, return_inverse=True)[1], sample.weights).max()
            / sample.weights.sum()
        )
        if share > _HEAPED_SHARE:
            texts.append(
                f"{share:.0%} of the rows have one value of {stage.name!r}. A control function needs a regressor "
                f"that moves smoothly with its error, so the estimate can be biased. Compare {other}."
            )
    if (effects := sum(len(term.levels) for term in outcome.fixed_effects)) > sample.size / _SMALL_GROUPS:
        texts.append(
            f"There are only {sample.size / effects:.1f} rows for each fixed effect, so the first stage's errors are "
            f"poorly known. Confounding that is not linear in them is then only partly removed. Compare {other}."
        )
    return [(text, IdentificationWarning) for text in texts]
