"""Each effect that a fit was made for, beside its rivals on the same scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ivsmooth.analysis.checks.answers import benchmark, effect_names, naive, own_effect, written
from ivsmooth.analysis.effects.treatment import treatment_effect
from ivsmooth.estimators.fit import Fit
from ivsmooth.estimators.linear.design import confounded
from ivsmooth.estimators.merged import on_distinct_rows
from ivsmooth.exceptions import IVSmoothError, silenced
from ivsmooth.report.inference import Estimate
from ivsmooth.spec.spec import remembered

OWN, NAIVE = "this fit", "OLS"


class Rivals(NamedTuple):
    """One effect by several methods, the fit's `own` first. Its name says what kind of effect it is."""

    name: str
    own: Estimate
    others: dict[str, Estimate]

    @property
    def label(self) -> str:
        """The kind of effect and its regressor."""
        return f"{self.own.name.replace('coefficient', 'effect')} of {self.name}"


@remembered
def rivals(fit: Fit) -> list[Rivals]:
    """Return the effects of the endogenous regressors or, under selection alone, the outcome's first slopes."""
    fit = on_distinct_rows(fit)
    spec = written(fit).spec
    if spec.kind in ("sur", "binary") or fit.spec.is_reduced or fit.method == "ols" or not confounded(spec):
        return []
    with silenced():
        methods = _or_none(
            lambda: {benchmark(fit, 0).method: [each.fewer for each in benchmark(fit, 0).answers]}
        )
        if fit.method == "2sls":
            methods = {}
        methods |= _or_none(lambda: {NAIVE: naive(fit, 0)})
        found = [
            Rivals(
                name,
                own,
                {by: each for by, listed in methods.items() for each in listed if each.name == name},
            )
            for name in effect_names(fit, 0)
            if (own := own_effect(fit, 0, name)) is not None
        ]
        return _with_compliers(fit, found[0]) if found and spec.kind == "switching" else found


def _or_none(estimates: Callable[[], dict[str, list[Estimate]]]) -> dict[str, list[Estimate]]:
    try:
        return estimates()
    except (IVSmoothError, np.linalg.LinAlgError):
        return {}


def _with_compliers(fit: Fit, average: Rivals) -> list[Rivals]:
    """Put 2SLS beside the compliers' effect, which it estimates, if one binary instrument defines them."""
    try:
        late = treatment_effect(fit, "late", treatment=average.name, levels=None, subset=None, data=None)
    except IVSmoothError:
        return [average]
    others = dict(average.others)
    plain = {NAIVE: others.pop(NAIVE)} if NAIVE in others else {}
    return [average._replace(others=plain), Rivals(average.name, replace(late, name="LATE"), others)]
