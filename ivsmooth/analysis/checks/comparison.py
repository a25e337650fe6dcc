"""Each effect for which a model was fitted, beside its robust and its least-squares estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ivsmooth.analysis.checks.crashes import describe_crash
from ivsmooth.analysis.checks.fitted_effects import effect_names, fitted_effect, with_written_spec
from ivsmooth.analysis.checks.moment_tests import NotCheckable
from ivsmooth.analysis.checks.robust_estimates import is_reportable, least_squares_estimates, robust_estimates
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import confounded
from ivsmooth.estimators.merged import on_distinct_rows
from ivsmooth.exceptions import IVSmoothError, IVSmoothWarning, silenced, warn
from ivsmooth.report.inference import Estimate
from ivsmooth.spec.spec import memoized

THIS_FIT, OLS = "this fit", "OLS"

ByMethod = dict[str, list[Estimate]]


class EffectComparison(NamedTuple):
    """One effect of the regressor `name`, by the fit and by other methods. The fit's is named by its kind."""

    name: str
    fitted: Estimate
    others: dict[str, Estimate]

    @property
    def label(self) -> str:
        """The kind of effect and its regressor."""
        return f"{self.fitted.name.replace('coefficient', 'effect')} of {self.name}"


@memoized
def compare_effects(fit: Fit) -> list[EffectComparison]:
    """Return the effects of the endogenous regressors or, under selection alone, the outcome's first slopes."""
    fit = on_distinct_rows(fit)
    spec = with_written_spec(fit).spec
    if spec.kind in ("sur", "binary") or fit.spec.is_reduced or fit.method == "ols" or not confounded(spec):
        return []
    methods: ByMethod = {}
    if is_reportable(spec, 0):
        methods = {} if fit.method == "2sls" else _if_available(lambda: _robust(fit))
        methods |= _if_available(lambda: {OLS: least_squares_estimates(fit, 0)})
    with silenced():
        comparisons = [
            EffectComparison(
                name,
                fitted,
                {method: each for method, listed in methods.items() for each in listed if each.name == name},
            )
            for name in effect_names(fit, 0)
            if (fitted := fitted_effect(fit, 0, name)) is not None
        ]
        return _with_late(fit, comparisons[0]) if comparisons and spec.kind == "switching" else comparisons


def _robust(fit: Fit) -> ByMethod:
    robust = robust_estimates(fit, 0)
    return {robust.method: [each.estimate for each in robust.effects]}


def _if_available(estimate: Callable[[], ByMethod]) -> ByMethod:
    try:
        with silenced():
            return estimate()
    except NotCheckable:
        return {}
    except Exception as error:
        warn(
            f"An estimate to set beside this fit's {describe_crash(error)}, so it is left out.",
            IVSmoothWarning,
        )
        return {}


def _with_late(fit: Fit, average: EffectComparison) -> list[EffectComparison]:
    """Put 2SLS beside the compliers' effect, which it estimates, if one binary instrument defines them."""
    try:
        late = treatment_effect(fit, "late", treatment=average.name, levels=None, subset=None, data=None)
    except IVSmoothError:  # No such instrument.
        return [average]
    others = dict(average.others)
    least_squares = {OLS: others.pop(OLS)} if OLS in others else {}
    compliers = EffectComparison(average.name, replace(late, name="LATE"), others)
    return [average._replace(others=least_squares), compliers]
