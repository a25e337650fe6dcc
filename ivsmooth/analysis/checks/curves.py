"""The checks of a control function: against the moment conditions, and for being the same on all rows."""

import math

import numpy as np
from scipy import stats

from ivsmooth.analysis.checks.advice import call
from ivsmooth.analysis.checks.answers import own_effect
from ivsmooth.analysis.checks.moments import NotCheckable, Projection, Sample, strongest
from ivsmooth.analysis.checks.stage import Stage, design_of
from ivsmooth.analysis.checks.verdicts import CLEAR, MATERIAL, Outcome, p_text, with_error
from ivsmooth.estimators.curves.moments import fit_moments
from ivsmooth.estimators.curves.restate import endogenous_columns
from ivsmooth.estimators.details import SemiparametricDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.exceptions import IdentificationError

_WAVES, _DRAWS, _POINTS, _TAIL = 4, 200, 400, 0.05


def against_moments(fit: Fit) -> Outcome:
    """Test the conditions on which ``"moments"`` rests at this fit's curve, and fit them only if they are broken."""
    spec, outcome = fit.spec, fit.spec.equations[0]
    if outcome.response.limited:
        raise NotCheckable(
            f"Moments need an error that adds to the outcome, and {outcome.name} is {outcome.response.kind}."
        )
    sample, endogenous = Sample.of(fit, outcome), endogenous_columns(spec)
    stage, probes = Stage(fit, 0, sample, {}), []
    for k in range(1, len(spec.equations)):
        instruments, controls, _ = stage.other(k).parts
        ranks = stats.rankdata(instruments.round(9)) / (len(sample) + 1)
        if len(np.unique(ranks)) < 3 and any(smooth.columns & endogenous for smooth in outcome.smooths):
            raise NotCheckable("With an instrument that has two values, moments identify no curve.")
        probes += [instruments, instruments**2, instruments * controls]
        probes += [np.cos(np.pi * turns * ranks) for turns in range(1, _WAVES + 1)]
    projection, own = (
        Projection(sample, design_of(stage, endogenous, frozenset())[0], sample.weights),
        stage.observed(0),
    )
    left = projection.residuals(np.column_stack([own.y - own.index, *probes]))
    evidence = strongest(list(filter(None, [sample.test(left[:, :1] * left[:, 1:], [""] * len(probes))])))
    figures, p = (evidence.statistic, evidence.pvalue), p_text(evidence.pvalue)
    if evidence.pvalue >= CLEAR:
        return True, f'The residuals meet the conditions of fit("moments") ({p}).', *figures, ""
    try:
        other = fit_moments(spec.as_written, fit.vcov, draws=_DRAWS, seed=0, second_opinion=False)
    except IdentificationError as error:
        raise NotCheckable(str(error)) from None
    finding, distance = (
        f'The residuals break the conditions of fit("moments") ({p})',
        _distance(fit, other, sample),
    )
    if distance <= MATERIAL:
        return True, f"{finding}, but its answer is nearly the same.", *figures, ""
    finding += f", whose answer lies up to {distance:.1f} standard errors away."
    name = spec.equations[1].name
    if (mine := own_effect(fit, 0, name)) and (theirs := own_effect(other, 0, name)):
        finding += f" The {mine.name} of {name} is {with_error(mine)} here, and {with_error(theirs)} there."
    return False, finding, *figures, _advice(fit)


def _distance(fit: Fit, other: Fit, sample: Sample) -> float:
    """Return the largest gap between two fits' centred endogenous terms, in the first one's standard errors."""
    endogenous, frame = endogenous_columns(fit.spec), sample.frame.iloc[:: 1 + len(sample) // _POINTS]
    heights = []
    for each in (fit, other):
        equation, coefs = each.spec.equations[0], each.points(_DRAWS).coefs[0]
        chosen = [at for at, used in enumerate(equation.column_variables) if used & endogenous]
        values = coefs[:, chosen] @ equation.linear(frame)[:, chosen].T
        for smooth in (smooth for smooth in equation.smooths if smooth.columns & endogenous):
            values += (smooth.basis(frame) @ coefs[:, equation.span(smooth)].T).T
        heights.append(values - values.mean(axis=1, keepdims=True))
    gaps = np.abs(heights[0].mean(axis=0) - heights[1].mean(axis=0)) / heights[0].std(axis=0)
    return float(np.nanquantile(gaps, 1 - _TAIL))


def stability(fit: Fit) -> Outcome:
    """Report the test that the fit made of its own control function."""
    if (stability := fit.details_of(SemiparametricDetails).stability) is None:
        raise NotCheckable("This fit was saved without the test. Fit it again.")
    pvalue, holds = stability
    if holds:
        return (
            True,
            f"No change with the instruments or controls would move the estimate ({p_text(pvalue)}).",
            math.nan,
            pvalue,
            "",
        )
    finding = (
        f"The control function is not the same on all rows ({p_text(pvalue)}): the confounding changes with the "
        "instruments or controls, or the outcome's equation lacks a term. The estimate can be biased."
    )
    return False, finding, math.nan, pvalue, _advice(fit)


def _advice(fit: Fit) -> str:
    plain = " on the plain number" * (not fit.spec.equations[0].response.fits_least_squares)
    return f"Use {call(fit, 'moments')}{plain}, which needs only valid instruments."
