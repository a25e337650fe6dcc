"""Fixed effects in the joint estimators: absorbed where that is exact, and otherwise estimated."""

from dataclasses import replace
from typing import cast

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth.estimators.sandwich import Vcov
from ivsmooth.estimators.separation import one_sided_stages
from ivsmooth.formula.fixed_effects import absorber_of, with_absorbed, with_loadings
from ivsmooth.spec.assembly import is_absorbable
from ivsmooth.spec.spec import Spec
from ivsmooth.system.absorption import Absorber
from ivsmooth.system.errors import DirichletProcess, NormalErrors
from ivsmooth.system.parameters import Parameters

# With fewer rows for each effect than this, their errors bias a nonlinear model by several percent.
_SAFE_GROUP = 20
# The precision that each fixed effect of a binary outcome adds to Fisher's z of its error's correlation, around zero.
# It is exact if the other response is continuous, and otherwise as measured in bivariate probits.
_PULL_IF_CONTINUOUS, _PULL_IF_LIMITED = 1.0, 0.5
# That is too much if it is this share of the posterior's precision, or moves it by this many standard deviations.
_SAFE_SHARE, _SAFE_SHIFT = 0.25, 0.5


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


def pull_on_correlations(spec: Spec, named: dict[str, Array]) -> list[str]:
    """Return the warning of a posterior in which a binary or ordered outcome's fixed effects bias a correlation.

    To keep the outcome's probabilities, its effects must shrink as the correlation leaves zero. Integrating them out
    under wide priors therefore favours zero, by a factor that grows with their number and not with the rows.
    """
    for outcome in () if spec.kind == "sur" else spec.outcomes:
        size = sum(len(term.levels) for term in outcome.fixed_effects) if outcome.response.has_levels else 0
        for other in spec.equations if size else ():
            if (name := f"rho({outcome.name},{other.name})") not in named:
                continue
            pull = size * (_PULL_IF_LIMITED if other.response.limited else _PULL_IF_CONTINUOUS)
            rho, sd = named[name].mean(), np.arctanh(0.9999 * named[name]).std()
            if pull * (1 - rho**2) * sd**2 > _SAFE_SHARE or pull * abs(rho) * sd > _SAFE_SHIFT:
                return [
                    f"The wide priors on the {size:,} fixed effects of {outcome.name!r} pull {name} towards zero. So "
                    "this fit corrects too little for confounding or selection, and its intervals are too short. "
                    + _advice_of_ml(spec)
                ]
    return []


def _advice_of_ml(spec: Spec) -> str:
    changes = ["write each smooth as bs(x, df=5)"] * bool(spec.penalised_names)
    changes += ["set errors='t'"] * isinstance(spec.errors, DirichletProcess)
    advice = ", and ".join([*changes, "use method='ml', which has no such pull."])
    return advice[0].upper() + advice[1:]


def n_coefficients(spec: Spec, vcov: Vcov) -> tuple[int, int]:
    """Return the numbers of the outcome's observations and coefficients, for the finite-sample factors."""
    outcome = spec.equations[0]
    n, effects = spec.rows.size(outcome.rows), vcov.on(outcome.rows).absorbed_df(outcome.fixed_effects)
    if outcome.trials is not None and not vcov.is_sandwich:  # A sandwich sees only the rows' scores.
        n = round(n * float(np.average(outcome.trials, weights=spec.rows.counts)))
    return n, outcome.n_estimated + len(outcome.smooths) + len(outcome.response.ancillary.names) + effects
