"""Which checks each kind of fit gets, and the warnings that their results call for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from ivsmooth.analysis.checks.control_function import moment_conditions_check, stability_check
from ivsmooth.analysis.checks.crashes import describe_crash
from ivsmooth.analysis.checks.moment_tests import NotCheckable
from ivsmooth.analysis.checks.robust_estimates import linear_overidentification, robust_estimates
from ivsmooth.analysis.checks.verdicts import (
    CheckResult,
    SpecificationChecks,
    overidentification_check,
    second_maximum_check,
)
from ivsmooth.analysis.instruments.strength import instrument_findings, regressors_of, weak_instrument_warning
from ivsmooth.estimators.details import LinearDetails, MLDetails
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import confounded
from ivsmooth.estimators.merged import on_distinct_rows
from ivsmooth.exceptions import AssumptionWarning, IVSmoothWarning, WeakInstrumentWarning, silenced, warn
from ivsmooth.report.checks import Check
from ivsmooth.report.curve import Curve
from ivsmooth.report.inference import Estimate
from ivsmooth.spec.spec import memoized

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
_OF_INSTRUMENTS = ("weak instruments", "many instruments")
_OF_THE_MODEL = ("agreement", "confounding", "outcome's equation", "first stage", "errors' law")


class Findings(NamedTuple):
    """A fit's checks, and what follows from those that failed: the robust estimate, and the advice."""

    checks: list[Check]
    conclusion: str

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


@memoized
def findings(fit: Fit) -> Findings:
    """Make every check that bears on a fit."""
    fit = on_distinct_rows(fit)
    with silenced():
        checks, conclusion = _check_joint_fit(fit) if is_joint(fit) else _check_other_fit(fit)
        checks += _check_instruments(fit)
        if is_joint(fit) and isinstance(fit.details, MLDetails):
            checks += _run("second maximum", partial(second_maximum_check, fit))
    if not checks:
        other = " See test_link()." if fit.spec.kind == "binary" else ""
        checks = [Check("model", QUESTIONS["model"], None, f"There is no check of this kind of fit.{other}")]
    failed = {each.name: each.advice for each in checks if each.passed is False}
    concluded = [*_OF_THE_MODEL, "stability"]
    if not failed.keys().isdisjoint(_OF_THE_MODEL):
        concluded.append("interval")  # A sandwich repairs no model, so it is advised only where that holds.
    rest = [advice for name, advice in failed.items() if name not in concluded]
    return Findings(checks, " ".join(filter(None, dict.fromkeys([conclusion, *rest]))))


def _run(name: str, check: Callable[[], CheckResult | None]) -> list[Check]:
    """Return a check's result, or nothing if its question does not arise."""
    try:
        result = check()
    except NotCheckable as reason:
        return [Check(name, QUESTIONS[name], None, str(reason))]
    except Exception as error:
        return [_crashed(name, error)]
    return [] if result is None else [Check(name, QUESTIONS[name], *result)]


def _crashed(name: str, error: Exception) -> Check:
    return Check(name, QUESTIONS[name], None, f"It {describe_crash(error)}.", crashed=True)


def _check_instruments(fit: Fit) -> list[Check]:
    try:
        found = instrument_findings(fit)
    except Exception as error:
        return [_crashed("weak instruments", error)]
    return [
        Check(each.name, QUESTIONS[each.name], each.passed, each.text, each.statistic, math.nan, each.advice)
        for each in found
    ]


def _check_joint_fit(fit: Fit) -> Findings:
    spec, model = fit.spec, SpecificationChecks(fit)
    is_confounded = spec.kind != "sur" and bool(confounded(spec))
    checks = _run("agreement", model.agreement)
    if is_confounded and regressors_of(spec) and checks[0].passed is not None:
        test = robust_estimates(fit, 0).overidentification
        checks += _run("over-identification", partial(overidentification_check, fit, test))
    checks += _run("interval", model.standard_errors)
    checks += _run("confounding", model.confounding) if is_confounded else []
    checks += _run("outcome's equation", model.functional_form)
    checks += _run("first stage", model.first_stage) if is_confounded else []
    checks += _run("errors' law", model.error_distribution)
    failed = {each.name: each for each in checks if each.passed is False}
    if not failed:
        return Findings(checks, "")
    comparison = _sentence("The estimate under fewer assumptions", model.comparison_text)
    # One fault often shows in several checks, so the remedy is that of the largest misfit.
    ranked = sorted(
        (name for name in failed if name in _OF_THE_MODEL), key=lambda name: -model.misfits.get(name, -1)
    )
    if not ranked:
        return Findings(checks, comparison)
    estimator = _sentence("The advice", model.estimator_advice)
    remedy = next((failed[name].advice for name in ranked if failed[name].advice), "")
    if not estimator and not remedy:
        estimator = (
            "Report the estimate under fewer assumptions beside this one."
            if comparison
            else "Report the failed checks beside these estimates."
        )
    checks = [
        each._replace(advice=f"{estimator} {each.advice}".strip() or remedy) if each.name in ranked else each
        for each in checks
    ]
    return Findings(checks, " ".join(filter(None, [comparison, estimator, remedy])))


def _sentence(subject: str, write: Callable[[], str]) -> str:
    """Return a sentence of the conclusion or, if working it out crashes, one that says so."""
    try:
        return write()
    except NotCheckable:  # It needs a test that cannot be made, which the report shows as such.
        return ""
    except Exception as error:
        return f"{subject} {describe_crash(error)}."


def _check_other_fit(fit: Fit) -> Findings:
    if fit.method == "control":
        checks = _run("agreement", partial(moment_conditions_check, fit))
        checks += _run("stability", partial(stability_check, fit))
        return Findings(checks, " ".join(dict.fromkeys(each.advice for each in checks if each.advice)))
    if not isinstance(fit.details, LinearDetails) or not fit.spec.endogenous:
        return Findings([], "")
    checks = _run(
        "over-identification", lambda: overidentification_check(fit, linear_overidentification(fit))
    )
    return Findings(checks, "")


def _failed_assumptions(fit: Fit) -> list[Check]:
    """Return the failed checks, other than those of the instruments' strength, which have their own warning."""
    return [
        each for each in findings(fit).checks if each.passed is False and each.name not in _OF_INSTRUMENTS
    ]


def with_caveat(fit: Fit, effect: Effect) -> Effect:
    """Mark an effect with the checks of its model that failed or crashed."""
    if not is_checked(fit):
        return effect
    if failed := ", ".join(each.name for each in _failed_assumptions(fit)):
        caveat = f"Warning: this rests on a model that FAILED its checks ({failed}). See check()."
    elif crashed := ", ".join(each.name for each in findings(fit).checks if each.crashed):
        caveat = f"Warning: this rests on a model whose checks are INCOMPLETE ({crashed}). See check()."
    else:
        return effect
    if isinstance(effect, Estimate):
        return replace(effect, caveat=caveat)
    effect.caveat = caveat
    return effect


def _failure_message(fit: Fit) -> str:
    if not (failed := _failed_assumptions(fit)):
        return ""
    checks, conclusion = findings(fit)
    for each in checks:
        conclusion = conclusion.replace(each.advice, "") if each.name in _OF_INSTRUMENTS else conclusion
    lead = "The data contradict this fit's assumptions."
    return " ".join([lead, *(each.finding for each in failed), *conclusion.split(), "See check()."])


def _crash_message(checks: Sequence[Check]) -> str:
    if not (crashed := [f'The check "{each.name}" broke. {each.finding}' for each in checks if each.crashed]):
        return ""
    return (
        f"This fit's checks are incomplete. {' '.join(crashed)} That is a fault in ivsmooth, so please report it. "
        "The estimates are unaffected, but they have not passed that check."
    )


def check_warning_text(fit: Fit) -> str | None:
    """Return the text of the warnings of failed and of crashed checks, for a summary to repeat."""
    return " ".join(filter(None, [_failure_message(fit), _crash_message(findings(fit).checks)])) or None


def give_warnings(fit: Fit, check: bool) -> None:
    """Warn of weak instruments and, with `check`, of failed checks. A check that crashed gets a warning of its own."""
    checks = _check_instruments(fit)
    if any(each.passed is False for each in checks) and (message := weak_instrument_warning(fit)):
        warn(message, WeakInstrumentWarning)
    if check and is_checked(fit):
        checks = findings(fit).checks
        if message := _failure_message(fit):
            warn(message, AssumptionWarning)
    if message := _crash_message(checks):
        warn(message, IVSmoothWarning)
