"""What to try when a check fails: an estimator that does without the assumption, or a model that relaxes it."""

from ivsmooth._wording import listing
from ivsmooth.analysis.checks.specification import OutcomeTests
from ivsmooth.estimators.curves.moments import moments_identify
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.table import ESTIMATORS
from ivsmooth.formula.equation import Equation
from ivsmooth.spec.reduced import is_number
from ivsmooth.spec.rowwise import is_rowwise
from ivsmooth.system.errors import DirichletProcess
from ivsmooth.system.heaping import heaped_responses


def fit_call(fit: Fit, method: str) -> str:
    """Write the call that fits by another method, with standard errors at least as robust as the fit's."""
    if not fit.vcov.has_independent_rows:
        keywords = "groups=..." if fit.vcov.time is None else "time=..."
        return f'fit("{method}", cov_type="{fit.vcov.cov_type}", {keywords})'
    is_plain = ESTIMATORS[method].cov_type != "robust"
    return f'fit("{method}", cov_type="robust")' if is_plain else f'fit("{method}")'


def _takes(fit: Fit, method: str) -> bool:
    return ESTIMATORS[method].refusal(fit.spec.as_written) is None


def _moments_identify(fit: Fit) -> bool:
    return _takes(fit, "moments") and moments_identify(fit.spec.as_written, fit.vcov)


def robust_estimator(fit: Fit, tests: OutcomeTests, control_holds: bool) -> str:
    """Name the estimator that needs least of what the joint model assumes, if there is one.

    `control_holds` says whether the assumptions of a control function have survived the checks.
    """
    kind, outcome = fit.spec.kind, tests.equation
    if kind == "switching" and all(map(is_number, fit.spec.outcomes)):
        return f"For the compliers' effect, which needs no law, use ivsmooth.iv with {fit_call(fit, '2sls')}."
    if kind == "sur" and len(fit.spec.equations) > 1 and not outcome.response.limited:
        return 'Fit each equation by itself, or pass uncorrelated=True, with cov_type="robust".'
    if kind != "iv":
        return ""
    control = f"{fit_call(fit, 'control')}, which lets the confounding take any shape"
    moments = f"{fit_call(fit, 'moments')}, which needs only valid instruments"
    linear = f"{fit_call(fit, '2sls')}, which needs only valid instruments"
    can_control = control_holds and _takes(fit, "control")
    if can_control and (outcome.response.limited or not tests.has_linear_effects):
        return f"Use {control}, or {moments}." if _moments_identify(fit) else f"Use {control}."
    if tests.has_linear_effects and _takes(fit, "2sls"):
        return f"Use {linear}."
    if _moments_identify(fit):
        return f"Use {moments}."
    if _takes(fit, "moments"):
        names = listing(sorted(tests.endogenous))
        return (
            f"The instruments vary too little to identify this equation by themselves. For one slope, keep {names} "
            f"only as a plain term, and use {fit_call(fit, 'moments' if fit.spec.smooth_names else '2sls')}."
        )
    if not outcome.response.limited:
        has_groups = any(smooth.term.by_group for each in fit.spec.equations for smooth in each.smooths)
        clustered = 'Leave the group effects out, and use fit("moments", cov_type="cluster", groups=...).'
        return clustered if has_groups else ""
    other = fit_call(fit, "2sls" if tests.has_linear_effects and not fit.spec.smooth_names else "moments")
    if not is_number(outcome):
        return ""  # No one value stands for an open or wide bracket.
    if outcome.response.is_additive:
        return f"For a rough comparison, give each bracket one value, such as its midpoint, and use {other}."
    return f"For the effect on the observed outcome, make {outcome.name} a plain number and use {other}."


def richer_terms(fit: Fit, label: str, where: str) -> str:
    """Name the term to add. `label` is that of the most significant added variable."""
    term = label or "curves, s(x), and products of the variables"
    if term.startswith("s(") and not fit.has_draws:
        term = f"bs({term[2:-1]}, df=5)"
    return f"Add {term} to {where}, and check again."


def richer_distribution(fit: Fit, equation: Equation, scale_terms: str) -> str:
    """Name the changes to the error distribution: a scale equation in any `scale_terms`, and a mixture."""
    spec, ways = fit.spec, []
    is_mixture = isinstance(spec.errors, DirichletProcess)
    if equation.name in heaped_responses(spec.system):
        return f"No mixture can describe a response as heaped as {equation.name}."
    if scale_terms and not is_mixture:
        correlation = (
            f" | rho({equation.name},{scale_terms}) ~ {scale_terms}" if scale_terms in spec.endogenous else ""
        )
        ways.append(f"add '| sigma({equation.name}) ~ {scale_terms}{correlation}' for a spread that varies")
    if not (is_mixture or is_rowwise(spec.equations)):
        ways.append('build it with errors="dpm" for another shape')
    return f"To keep the joint model, {', or '.join(ways)}, and check again." if ways else ""
