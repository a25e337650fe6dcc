"""Fixed effects in the joint estimators: absorbed where that is exact, and otherwise estimated."""

from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.separation import one_sided_stages
from ivsmooth.formula.fixed_effects import absorber_of, with_absorbed, with_loadings
from ivsmooth.spec.assembly import is_absorbable
from ivsmooth.spec.spec import Spec
from ivsmooth.system.absorption import Absorber
from ivsmooth.system.errors import NormalErrors
from ivsmooth.system.parameters import Parameters

# With fewer rows for each effect than this, their errors bias a nonlinear model by several percent.
_SAFE_GROUP = 20


def absorb_fixed_effects(spec: Spec) -> Spec:
    """Restate fixed effects that the system absorbs as loadings on the other coefficients."""
    if not is_absorbable(spec.equations, spec.errors):
        return spec
    absorber = cast(Absorber, absorber_of(spec.equations[0].fixed_effects, spec.rows.weights))
    equations, first = [], spec.equations[0].fixed_effects
    for equation in spec.equations:
        linear, bases = replace(equation, fixed_effects=()).design(spec.data)
        totals = [absorber.totals(np.column_stack([equation.y, linear]), slice(None))]
        totals += [] if bases is None else [absorber.totals(bases, slice(None))]
        effects = dict(
            zip(
                (term.spec for term in first),
                absorber.effects(absorber.solve(np.hstack(totals))),
                strict=True,
            )
        )
        terms = with_loadings(equation.fixed_effects, [effects[term.spec] for term in equation.fixed_effects])
        equations.append(replace(equation, fixed_effects=terms))
    restated = replace(spec, equations=tuple(equations), source=spec.as_written)
    restated.memo.update({key: value for key, value in spec.memo.items() if key == "system"})
    return restated


def restore_fixed_effects(spec: Spec, parameters: Parameters) -> Parameters:
    """Add the coefficients of the loadings, if the system has absorbed the fixed effects."""
    if not is_absorbable(spec.equations, spec.errors):
        return parameters
    pairs = zip(parameters.coefs, spec.equations, strict=True)
    return replace(parameters, coefs=tuple(with_absorbed(coefs, each.fixed_effects) for coefs, each in pairs))


def incidental_bias(spec: Spec) -> list[str]:
    """Return the warning that estimated fixed effects call for in small groups (Neyman and Scott, 1948)."""
    is_linear = spec.errors == NormalErrors() and not any(each.response.limited for each in spec.equations)
    is_linear &= not spec.error_equations
    # The rows whose treatment an instrument decides say nothing about the first stage's effects.
    informative = {j: spec.equations[j].rows[~found.rows] for j, found in one_sided_stages(spec).items()}
    sizes = {
        each.name: spec.rows.size(informative.get(j, each.rows))
        / sum(len(term.levels) for term in each.fixed_effects)
        for j, each in enumerate(spec.all_equations)
        if each.fixed_effects and not is_linear
    }
    if not sizes or min(sizes.values()) >= _SAFE_GROUP:
        return []
    name = min(sizes, key=sizes.__getitem__)
    return [
        f"The equation for {name!r} has only {sizes[name]:.1f} rows for each fixed effect. In a model that is not "
        "linear and normal, small groups bias the estimates, roughly by one part in the group's size (the incidental "
        "parameters problem). Compare with a linear fit, such as method='2sls' or 'ols', or use coarser effects."
    ]


def n_coefficients(spec: Spec, vcov: Vcov) -> tuple[int, int]:
    """Return the numbers of the outcome's observations and coefficients, for the finite-sample factors."""
    outcome = spec.equations[0]
    n, effects = spec.rows.size(outcome.rows), vcov.on(outcome.rows).absorbed_df(outcome.fixed_effects)
    if outcome.trials is not None and not vcov.is_sandwich:  # A sandwich sees only the rows' scores.
        n = round(n * float(np.average(outcome.trials, weights=spec.rows.counts)))
    return n, outcome.n_estimated + len(outcome.smooths) + len(outcome.response.ancillary.names) + effects
