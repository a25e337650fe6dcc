"""The head of a summary: the checks' verdict, and each effect beside its rivals."""

from ivsmooth.analysis.checks.assumptions import findings
from ivsmooth.analysis.checks.rivals import NAIVE, OWN, rivals
from ivsmooth.estimators.fit import Fit
from ivsmooth.report.checks import verdict_of
from ivsmooth.report.document import Section
from ivsmooth.report.formatting import interval_headings, number

_ASSUMED = {
    "2SLS": "2SLS assumes only valid instruments",
    "series two-step": "The series two-step assumes no law for the outcome's error",
    "2SLS with a series": "2SLS with a series for selection assumes no law for the outcome's error",
}


def verdict_fact(fit: Fit) -> list[tuple[str, str]]:
    """Return the line on the checks, if this kind of fit has any."""
    found = findings(fit)
    return [("Checks", f"{verdict_of(found.checks)}; see check()")] * found.applies


def _methods(fit: Fit) -> list[str]:
    return sorted(
        {method for effect in rivals(fit) for method in effect.others}, key=lambda name: name == NAIVE
    )


def effects_section(fit: Fit, alpha: float) -> list[Section]:
    """Tabulate the effects, with a standard error under each estimate."""
    methods, rows = _methods(fit), []
    for effect in rivals(fit):
        own, others = effect.own, [effect.others.get(method) for method in methods]
        values = [own.value, *own.conf_int(alpha), *(None if each is None else each.value for each in others)]
        errors = [own.se, None, None, *(None if each is None else each.se for each in others)]
        rows.append([effect.label, *("" if x is None else number(x, spread=own.se) for x in values)])
        rows.append(["", *("" if x is None else f"({number(x, spread=own.se)})" for x in errors)])
    title = f"Effects on {fit.spec.outcome_name} as observed, with standard errors"
    return [Section(title, ["", OWN, *interval_headings(alpha), *methods], rows)] * bool(rows)


def effects_notes(fit: Fit) -> list[str]:
    """Say what the rivals assume, and where they estimate another average."""
    if (methods := _methods(fit)) in ([], [NAIVE]):
        return []
    lines = [f"{_ASSUMED[method]}." for method in methods if method in _ASSUMED]
    lines += [f"{NAIVE} ignores the confounding."] * (NAIVE in methods)
    if any(
        effect.own.name not in ("coefficient", "LATE") and effect.others.keys() - {NAIVE}
        for effect in rivals(fit)
    ):
        lines.append("Where an effect varies, each method averages it with weights of its own.")
    return [" ".join(lines)]
