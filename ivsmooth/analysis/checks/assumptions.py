"""Which questions each kind of fit is asked, and the one warning that their answers may call for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from ivsmooth.analysis.checks.curves import against_moments, stability
from ivsmooth.analysis.checks.moments import NotCheckable
from ivsmooth.analysis.checks.verdicts import Judge, Outcome, disagreement, second_maximum
from ivsmooth.analysis.instruments.strength import instrument_findings, regressors_of, weakness
from ivsmooth.estimators.details import MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import confounded
from ivsmooth.estimators.merged import on_distinct_rows
from ivsmooth.exceptions import AssumptionWarning, WeakInstrumentWarning, silenced, warn
from ivsmooth.report.checks import Check
from ivsmooth.report.curve import Curve
from ivsmooth.report.inference import Estimate
from ivsmooth.spec.spec import remembered

Effect = TypeVar("Effect", Estimate, Curve)

QUESTIONS = {
    "agreement": "Does the fit agree with an estimate under fewer assumptions?",
    "over-identification": "Do the instruments agree with one another?",
    "interval": "Is the interval long enough?",
    "confounding": "Is the confounding a straight line in the first stage's error?",
    "outcome's equation": "Is the outcome's equation right?",
    "first stage": "Is the first stage right?",
    "errors' law": "Do the errors follow their law, where the answer leans on it?",
    "stability": "Is the control function the same on all rows?",
    "weak instruments": "Are the instruments strong?",
    "many instruments": "Are the instruments few enough?",
    "second maximum": "Has the likelihood one maximum that matters?",
    "model": "Does the model hold?",
}
_INSTRUMENTS = ("weak instruments", "many instruments")
_OF_THE_MODEL = ("agreement", "confounding", "outcome's equation", "first stage", "errors' law")


class Findings(NamedTuple):
    """A fit's checks, and what follows from those that failed: the figure under fewer assumptions, and the advice."""

    checks: list[Check]
    conclusion: str

    @property
    def failed(self) -> list[Check]:
        """The checks that failed."""
        return [each for each in self.checks if each.passed is False]

    @property
    def applies(self) -> bool:
        """Whether this kind of fit has any check."""
        return self.checks[0].name != "model"


def is_joint(fit: Fit) -> bool:
    """Tell whether a fit rests on the likelihood of a system."""
    return fit.spec.errors is not None and fit.spec.kind != "binary" and fit.method != "twostep"


def is_checked(fit: Fit) -> bool:
    """Tell whether a fit checks itself unasked. Linear estimators assume too little to need that."""
    return is_joint(fit) or fit.method == "control"


def _asked(name: str, question: Callable[[], Outcome | None]) -> list[Check]:
    """Return a question's answer, or nothing if it does not arise. No fault in a check may spoil a fit."""
    try:
        outcome = question()
    except NotCheckable as reason:
        return [Check(name, QUESTIONS[name], None, str(reason))]
    except Exception as error:
        return [
            Check(
                name,
                QUESTIONS[name],
                None,
                f"It could not be computed here ({type(error).__name__}: {error}).",
            )
        ]
    return [] if outcome is None else [Check(name, QUESTIONS[name], *outcome)]


@remembered
def findings(fit: Fit) -> Findings:
    """Ask a fit every question that bears on it."""
    fit = on_distinct_rows(fit)
    with silenced():
        checks, conclusion = _of_joint_fit(fit) if is_joint(fit) else _of_other_fit(fit)
        for each in instrument_findings(fit):
            checks.append(
                Check(
                    each.name,
                    QUESTIONS[each.name],
                    each.passed,
                    each.text,
                    each.statistic,
                    math.nan,
                    each.advice,
                )
            )
        if is_joint(fit) and isinstance(fit.details, MLDetails):
            checks += _asked("second maximum", partial(second_maximum, fit))
    if not checks:
        other = " See test_link()." * (fit.spec.kind == "binary")
        checks.append(
            Check("model", QUESTIONS["model"], None, f"There is no check of this kind of fit.{other}")
        )
    failed = {each.name: each.advice for each in checks if each.passed is False}
    # A sandwich repairs no model, so it is advised only where nothing else is wrong.
    answered = [*_OF_THE_MODEL, "stability", *["interval"] * (not failed.keys().isdisjoint(_OF_THE_MODEL))]
    rest = [advice for name, advice in failed.items() if name not in answered]
    return Findings(checks, " ".join(filter(None, dict.fromkeys([conclusion, *rest]))))


def _of_joint_fit(fit: Fit) -> Findings:
    spec, judge = fit.spec, Judge(fit)
    is_confounded = spec.kind != "sur" and bool(confounded(spec))
    checks = _asked("agreement", judge.agreement)
    if is_confounded and regressors_of(spec) and checks[0].passed is not None:
        checks += _asked("over-identification", partial(disagreement, fit))
    checks += _asked("interval", judge.interval)
    checks += _asked("confounding", judge.confounding) if is_confounded else []
    checks += _asked("outcome's equation", judge.form)
    checks += _asked("first stage", judge.first_stage) if is_confounded else []
    checks += _asked("errors' law", judge.law)
    failed = {each.name: each for each in checks if each.passed is False}
    if not failed:
        return Findings(checks, "")
    figure = _or_nothing(judge.figure)
    if failed.keys().isdisjoint(_OF_THE_MODEL):
        return Findings(checks, figure)
    way_out = _or_nothing(judge.way_out)
    # One fault often shows in several checks, so the advice is that of the largest departure.
    ranked = sorted(failed.keys() & set(_OF_THE_MODEL), key=lambda name: -judge.departures.get(name, -1.0))
    cure = next((failed[name].advice for name in ranked if failed[name].advice), "")
    if not way_out and not cure:
        way_out = "Report the estimate under fewer assumptions beside this one."
    checks = [
        each._replace(advice=f"{way_out} {each.advice}".strip() or cure) if each.name in ranked else each
        for each in checks
    ]
    return Findings(checks, " ".join(filter(None, [figure, way_out, cure])))


def _or_nothing(sentence: Callable[[], str]) -> str:
    try:
        return sentence()
    except Exception:
        return ""


def _of_other_fit(fit: Fit) -> Findings:
    written = fit.spec.as_written
    if fit.method == "control":
        checks = _asked("agreement", partial(against_moments, fit)) + _asked(
            "stability", partial(stability, fit)
        )
        return Findings(checks, " ".join(dict.fromkeys(each.advice for each in checks if each.advice)))
    is_linear_iv = (
        written.kind == "iv"
        and fit.spec.errors is None
        and not fit.is_semiparametric
        and bool(fit.spec.endogenous)
    )
    return Findings(_asked("over-identification", partial(disagreement, fit)) if is_linear_iv else [], "")


def with_caveat(fit: Fit, effect: Effect) -> Effect:
    """Mark an effect with the failed checks of the model on which it rests."""
    if not is_checked(fit) or not (
        failed := [each.name for each in findings(fit).failed if each.name not in _INSTRUMENTS]
    ):
        return effect
    caveat = f"Warning: this rests on a model that FAILED its checks ({', '.join(failed)}). See check()."
    if isinstance(effect, Estimate):
        return replace(effect, caveat=caveat)
    effect.caveat = caveat
    return effect


def doubt(fit: Fit) -> str | None:
    """Word the failed checks, other than those of the instruments' strength, which have their own warning."""
    found = findings(fit)
    if not (failed := [each for each in found.failed if each.name not in _INSTRUMENTS]):
        return None
    conclusion = found.conclusion
    for each in found.failed:
        conclusion = conclusion.replace(each.advice, "") if each.name in _INSTRUMENTS else conclusion
    return " ".join(
        [
            "The data contradict this fit's assumptions.",
            *(each.finding for each in failed),
            *conclusion.split(),
            "See check().",
        ]
    )


def give_warnings(fit: Fit, check: bool) -> None:
    """Warn of weak instruments and, with `check`, of failed checks."""
    if weak := weakness(fit):
        warn(weak, WeakInstrumentWarning)
    if check and is_checked(fit) and (message := doubt(fit)):
        warn(message, AssumptionWarning)
